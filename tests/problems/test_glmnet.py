"""The manual's table of conversions, row by row, against glmnet itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu

from .. import optional, reference

glmnet = optional.module("glmnet")


A = reference.design(200, 12, correlation=0.5) * np.linspace(0.5, 4, 12) + 1
WEIGHTS = 1.0 + np.arange(200) % 3
LAMBDAS = np.array([0.1, 0.03, 0.01])
FACTORS = np.linspace(0.5, 3, 12)
CASES = pytest.mark.parametrize(
    ("a", "standardize", "intercept", "limits", "factors"),
    [
        (1.0, False, True, np.inf, None),
        (0.5, False, True, np.inf, FACTORS),
        (0.5, True, True, np.inf, None),
        (1.0, True, True, 0.1, FACTORS),
        (0.5, True, False, np.inf, None),
    ],
)


def compare(kind, b, loss, scale, ridge, a, standardize, intercept, limits, factors):
    shared = {"standardize": standardize, "fit_intercept": intercept}
    limit = {"lower_limits": np.full(12, -limits), "upper_limits": np.full(12, limits)}
    weights = None if factors is None else factors / factors.mean()
    peer = kind(alpha=a, lambda_path=LAMBDAS, n_splits=0, tol=1e-22, max_iter=10**8, **shared, **limit)
    peer.fit(A, b, sample_weight=WEIGHTS, relative_penalties=factors)
    path = tmap_gpu.solve_path(
        A,
        b,
        scale * LAMBDAS * a,
        l2=scale * LAMBDAS * (1 - a) / ridge,
        loss=loss,
        sample_weight=WEIGHTS,
        penalty_weights=weights,
        l2_weights=weights,
        bounds=(-limits, limits),
        **shared,
    )
    assert path.x.nnz > 6
    assert_allclose(path.x.toarray(), peer.coef_path_.reshape(-1, 3).T, atol=1e-5)
    intercepts = peer.intercept_path_.T.squeeze()
    centre = intercepts.mean(axis=1, keepdims=True) if loss == "multinomial" else 0
    assert_allclose(path.intercept, intercepts - centre, atol=1e-4)


@CASES
def test_gaussian(a, standardize, intercept, limits, factors):
    b = reference.targets(A)
    sd = np.average((b - np.average(b, weights=WEIGHTS)) ** 2, weights=WEIGHTS) ** 0.5
    compare(glmnet.ElasticNet, b, "squared", WEIGHTS.sum(), sd, a, standardize, intercept, limits, factors)


@CASES
@pytest.mark.parametrize("classes", [2, 3])
def test_binomial_and_multinomial(classes, a, standardize, intercept, limits, factors):
    loss = "logistic" if classes == 2 else "multinomial"
    b = reference.labels(A - 1, classes)
    compare(glmnet.LogitNet, b, loss, 1, 1, a, standardize, intercept, limits, factors)
