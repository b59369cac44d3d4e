"""The manual's recipes, against the answers of R glmnet 5.0 with `thresh = 1e-20`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import log_softmax
from sklearn.model_selection import PredefinedSplit

import tmap_gpu
from tmap_gpu.estimators import SparseGLMCV

A, B = np.array([[-2.0, 0], [-1, 0], [1, 1], [2, 1]]), np.array([10.0, 11, 11, 14])
OFFSET, WEIGHTS = np.array([4.0, -4, 4, -4]), np.array([1.0, 2, 3, 1])


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"fit_intercept": False}, [0, -4.419806, 17.859722]),
        ({"offset": OFFSET}, [13.762813, 2.802979, -4.525626]),
        (
            {"fit_intercept": False, "offset": OFFSET, "sample_weight": WEIGHTS, "standardize": True},
            [0, -4.216944, 14.670244],
        ),
    ],
)
def test_the_scale_of_a_gaussian_response(model, expected):
    model = {"fit_intercept": True, "offset": 0.0, "sample_weight": np.ones(4)} | model
    response, weights = B - model["offset"], model["sample_weight"]
    response = response - model["fit_intercept"] * np.average(response, weights=weights)
    strength = weights.sum() * 0.5 * 0.5
    result = tmap_gpu.solve(
        A, B, strength, l2=strength / np.average(response**2, weights=weights) ** 0.5, **model
    )
    assert_allclose([result.intercept, *result.x], expected, atol=2e-6)


def test_an_infinite_penalty_factor_counts_as_one():
    factors = np.array([3, np.inf])
    weights = factors / np.where(np.isinf(factors), 1, factors).mean()
    result = tmap_gpu.solve(A, B, 4 * 0.5, penalty_weights=weights, fit_intercept=True)
    assert_allclose([result.intercept, *result.x], [11.5, 0.5, 0], atol=1e-7)


@pytest.mark.parametrize(
    ("loss", "strength", "offset", "expected"),
    [
        ("poisson", 0.5, [0.1, 0, 0.2, 0], [2.315728, 0.017426, 0]),
        ("gamma", 0.02, 0, [2.414354, 0.046606, 0]),
    ],
)
def test_poisson_and_gamma(loss, strength, offset, expected):
    model = {"loss": loss, "offset": offset, "sample_weight": WEIGHTS, "fit_intercept": True}
    result = tmap_gpu.solve(A, B, strength * 0.5, l2=strength * 0.5, **model)
    assert_allclose([result.intercept, *result.x], expected, atol=1e-6)


ROWS, LAMBDAS = np.arange(60), 0.2 / 2.0 ** np.arange(6)
X = np.sin(np.outer(0.7 * ROWS + 1, np.arange(1, 5)))
SIGNAL, W = X[:, 0] - X[:, 1] + np.cos(ROWS**2), 1.0 + ROWS % 7 * (ROWS < 20)
FOLD = np.digitize(ROWS, [12, 30, 42])
# cvm and cvsd of cv.glmnet(X, y, weights = W, foldid = FOLD + 1, lambda = LAMBDAS, standardize = FALSE).
CURVES = {
    "squared": (
        [0.796100, 0.660602, 0.622558, 0.618978, 0.621543, 0.623628],
        [0.187151, 0.098490, 0.074099, 0.068250, 0.066887, 0.066760],
    ),
    "logistic": (
        [1.333946, 1.173822, 1.055120, 1.026381, 1.011955, 1.014134],
        [0.039803, 0.039043, 0.051579, 0.063451, 0.086058, 0.105029],
    ),
    "multinomial": (
        [2.231066, 2.027788, 1.852498, 1.872715, 1.916379, 1.944704],
        [0.054437, 0.108898, 0.120531, 0.143309, 0.150689, 0.153246],
    ),
}


def multinomial_deviances(y, held_out):
    path = tmap_gpu.solve_path(
        X, y, LAMBDAS, loss="multinomial", fit_intercept=True, sample_weight=W * ~held_out
    )
    logits = path.x.toarray().reshape(6, 3, 4) @ X.T + path.intercept[:, :, None]
    return -2 * np.average(log_softmax(logits, axis=1)[:, y, ROWS], axis=1, weights=W * held_out)


@pytest.mark.parametrize("loss", CURVES)
def test_the_curve_of_cv_glmnet(loss):
    if loss == "multinomial":
        y = np.digitize(SIGNAL, [-0.5, 0.5])
        deviances = np.column_stack([multinomial_deviances(y, k == FOLD) for k in range(4)])
    else:
        y = SIGNAL if loss == "squared" else SIGNAL > 0
        deviances = SparseGLMCV(loss, alphas=LAMBDAS, cv=PredefinedSplit(FOLD)).fit(X, y, W).deviance_path_
    sizes = np.bincount(FOLD, W)
    cvm = np.average(deviances, axis=1, weights=sizes)
    cvsd = np.sqrt(np.average((deviances - cvm[:, None]) ** 2, axis=1, weights=sizes) / (len(sizes) - 1))
    assert_allclose([cvm, cvsd], CURVES[loss], atol=2e-6)
