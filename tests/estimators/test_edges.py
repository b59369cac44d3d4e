"""Offsets, rare classes, free columns, extreme scales, rounding at bounds, and what users are told."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize_scalar
from scipy.special import expit, softmax, xlogy
from sklearn import metrics
from sklearn.model_selection import KFold

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.estimators import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    SparseGLM,
    SparseGLMCV,
)

from .. import reference

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
X, NOISE, OFFSETS = RNG.standard_normal((90, 4)), RNG.standard_normal(90), RNG.standard_normal((90, 3))
Y, WEIGHTS, OFFSET = X[:, 0] - X[:, 1] + NOISE, np.arange(90.0) % 4, OFFSETS[:, 0]
DEVIANCES = {
    "squared": (Y, lambda z, y: (z - y) ** 2),
    "huber": (3 * Y, lambda z, y: np.where(abs(z - y) < 1, (z - y) ** 2, 2 * abs(z - y) - 1)),
    "logistic": (1.0 * (Y > 0), lambda z, y: 2 * (np.logaddexp(0, z) - y * z)),
    "poisson": (np.round(np.exp(Y / 2)), lambda z, y: 2 * (xlogy(y, y) - y * z - y + np.exp(z))),
    "gamma": (np.exp(Y / 2), lambda z, y: 2 * (z - np.log(y) + y * np.exp(-z) - 1)),
}


def clusters(y):
    return np.random.default_rng(0).standard_normal((len(y), y.max() + 1)) + 2 * np.eye(y.max() + 1)[y]


@pytest.mark.parametrize("loss", DEVIANCES)
@pytest.mark.parametrize("constant", [False, True])
def test_the_null_model_keeps_the_offset_and_the_weights(loss, constant):
    y, deviance = DEVIANCES[loss]
    model = SparseGLM(loss, 0.01).fit(X, y, WEIGHTS, offset=OFFSET)
    y = np.full(90, 2.0) if constant and loss != "logistic" else y
    null = minimize_scalar(
        lambda c: WEIGHTS @ deviance(OFFSET + c, y), bounds=(-9, 9), options={"xatol": 1e-9}
    ).fun
    found = WEIGHTS @ deviance(X @ model.coef_ + model.intercept_ + OFFSET, y)
    assert model.score(X, y, WEIGHTS, offset=OFFSET) == pytest.approx(1 - found / null)


def test_a_null_model_that_is_exact_leaves_nothing_to_explain():
    assert SparseGLM(alpha=0.1).fit(X, Y).score(X, OFFSET, offset=OFFSET) == 0
    assert SparseGLM("poisson", 0.1).fit(X, abs(Y)).score(X, 0 * Y, offset=OFFSET) == 0


@pytest.mark.parametrize("classes", [2, 3])
def test_classifiers_keep_the_offset_everywhere(backend, classes):
    offset = OFFSET if classes == 2 else OFFSETS
    y = 1 * (Y + OFFSET > 0) if classes == 2 else (X[:, :3] + OFFSETS).argmax(axis=1)
    data, moved = (backend.put(X), backend.put(y), WEIGHTS), {"offset": backend.put(offset)}
    model = LogisticRegression(C=0.5).fit(*data, **moved)
    z = (X @ model.coef_.T + model.intercept_).reshape(offset.shape) + offset
    probabilities = softmax(z, axis=1) if classes > 2 else np.column_stack([expit(-z), expit(z)])
    gradient = ((probabilities - np.eye(classes)[y]).T * WEIGHTS @ X)[-len(model.coef_) :]
    assert_allclose(gradient[model.coef_ != 0], -2 * np.sign(model.coef_[model.coef_ != 0]), atol=1e-5)
    assert_allclose(backend.get(model.decision_function(data[0], **moved)), z)
    assert_allclose(backend.get(model.predict_proba(data[0], **moved)), probabilities)
    assert_array_equal(backend.get(model.predict(data[0], **moved)), probabilities.argmax(axis=1))
    assert model.score(*data, **moved) == pytest.approx(
        np.average(probabilities.argmax(axis=1) == y, weights=WEIGHTS)
    )

    search = LogisticRegressionCV(Cs=[0.5], cv=KFold(3), scoring="neg_log_loss").fit(*data, **moved)
    assert_allclose(search.coef_, model.coef_, atol=1e-6)
    assert search.score(*data, **moved) == pytest.approx(
        -metrics.log_loss(y, probabilities, sample_weight=WEIGHTS)
    )
    part = LogisticRegression(C=0.5).fit(X[30:], y[30:], WEIGHTS[30:], offset=offset[30:])
    held_out = metrics.log_loss(
        y[:30], part.predict_proba(X[:30], offset=offset[:30]), sample_weight=WEIGHTS[:30]
    )
    assert search.scores_[1][0, 0] == pytest.approx(-held_out, rel=1e-5)


def test_one_number_serves_as_an_offset(backend):
    A, b = backend.put(np.ones((1, 1))), backend.put(np.array([10.0]))
    for offset in (np.log(3), backend.put(np.array(np.log(3)))):
        assert_allclose(backend.get(tmap_gpu.solve(A, b, 1.0, loss="poisson", offset=offset).x), np.log(3))
    assert_allclose(tmap_gpu.solve_many(A, [[5.0, 7.0]], 1.0, offset=2).x.toarray(), [[2], [4]])
    model = SparseGLM(alpha=0.1).fit(X, Y, offset=2)
    assert_allclose(model.predict(X, offset=2), Lasso(0.1).fit(X, Y).predict(X), atol=1e-7)
    with pytest.raises(ValueError, match="offset holds NaN"):
        model.predict(X, offset=np.nan)


RARE = {
    "one row": (np.append(np.arange(60) % 3, 3), {}),
    "three rows": (np.repeat([0, 1, 2], [25, 25, 3]), {}),
    "no weight": (np.arange(61) % 4, {"class_weight": {0: 1, 1: 1, 2: 1, 3: 0}}),
    "many": (np.arange(150) % 30, {}),
}
SCORERS = [
    *("accuracy", "balanced_accuracy", "neg_log_loss", "f1_macro", "precision_weighted", "top_k_accuracy"),
    *("roc_auc_ovo", "roc_auc_ovr", "roc_auc_ovo_weighted", "matthews_corrcoef"),
    metrics.make_scorer(metrics.log_loss, greater_is_better=False, response_method="predict_proba"),
    metrics.make_scorer(metrics.roc_auc_score, response_method="predict_proba", multi_class="ovo"),
]


@pytest.mark.parametrize("scoring", SCORERS, ids=lambda scoring: str(scoring)[:25])
@pytest.mark.parametrize("kind", RARE)
@pytest.mark.slow
def test_rare_classes_work_under_every_scorer(kind, scoring):
    y, settings = RARE[kind]
    if kind == "many" and "ovo" in str(scoring):
        y = y[y < 8]
    model = LogisticRegressionCV(Cs=[1e-3, 3.0], scoring=scoring, rule="1se", **settings).fit(clusters(y), y)
    assert np.isfinite(model.scores_[0]).all() and model.C_[0] == 3


@pytest.mark.parametrize(
    "name", ["roc_auc_ovo", "roc_auc_ovr", "roc_auc_ovo_weighted", "roc_auc_ovr_weighted"]
)
def test_a_weight_counts_as_copies_in_the_area_under_the_curve(name):
    y = (X[:, :3] + OFFSETS).argmax(axis=1)
    model, rows = (
        LogisticRegressionCV(Cs=[1.0], scoring=name).fit(X, y),
        np.arange(90).repeat(WEIGHTS.astype(int)),
    )
    assert model.score(X, y, WEIGHTS) == pytest.approx(metrics.get_scorer(name)(model, X[rows], y[rows]))


def test_a_fold_that_its_class_weights_leave_with_one_class_is_left_out():
    y, rows = np.repeat([0, 1, 2], 10), np.arange(30)
    folds = [(rows[::2], rows[1::2]), (rows[:20], rows[20:])]
    with pytest.warns(UserWarning, match="fold 1 trains on one class"):
        model = LogisticRegressionCV(Cs=3, cv=folds, class_weight={0: 0, 1: 1, 2: 1}).fit(clusters(y), y)
    assert np.isnan(model.scores_[1]).all(axis=1).tolist() == [False, True]


@pytest.mark.parametrize("loss", ["squared", "poisson"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("standardize", [False, True])
def test_a_grid_starts_where_the_first_coefficient_enters(loss, sign, standardize):
    A = np.column_stack([X[:, 0], X[:, 0] + 0.5 * X[:, 1], X[:, 2:]])
    y = np.exp(X[:, 0] + sign * X[:, 1] / 2)
    settings = {"penalty_weights": [0, 1, 1, 1], "standardize": standardize}
    search = SparseGLMCV(loss, l1_ratio=[0.05, 0.5, 1], alphas=2, eps=0.5, cv=2, **settings).fit(
        A, y, WEIGHTS
    )
    for ratio, (top, _) in zip(search.l1_ratio, search.alphas_, strict=True):
        fits = [SparseGLM(loss, top * k, ratio, **settings).fit(A, y, WEIGHTS) for k in (0.9999, 1, 1.5, 4)]
        assert [abs(fit.coef_[1:]).max() > 1e-9 for fit in fits] == [True, False, False, False]


def test_a_grid_starts_empty_if_a_free_column_explains_all():
    A = np.column_stack([X[:, 0], X[:, 0] + X[:, 1]])
    coefs = estimators.enet_path(A, 3 * X[:, 0], penalty_weights=[0, 1], l1_ratio=0.1, alphas=50)[1]
    assert coefs[1, 0] == 0 and coefs[1, 1] > 0


@pytest.mark.parametrize("scale", [1e-130, 1e-80, 1e80, 1e130])
def test_one_standard_error_at_any_scale(scale):
    plain, scaled = (LassoCV(rule="1se").fit(X, Y * factor) for factor in (1, scale))
    assert plain.alpha_ > LassoCV().fit(X, Y).alpha_
    assert_allclose([scaled.alpha_ / scale, *scaled.coef_ / scale], [plain.alpha_, *plain.coef_], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.01),
        ElasticNetCV(alphas=[0.01]),
        SparseGLM("logistic", 0.01),
        LogisticRegression(),
        LogisticRegressionCV(Cs=[1.0], refit=False, cv=3),
        None,
    ],
)
def test_bounds_hold_in_the_dtype_that_is_returned(model, dtype):
    A, y, bounds = X.astype(dtype), 1.0 * (Y > 0), (-0.1, 0.1)
    if model is None:
        coef = estimators.lasso_path(A, Y, bounds=bounds)[1]
    else:
        coef = model.set_params(bounds=bounds).fit(A, y).coef_
    assert coef.dtype == dtype and 0.1 - 1e-8 < float(abs(coef).max()) <= 0.1


@pytest.mark.parametrize("settings", [{"max_iter": 1}, {"tol": 0.0}])
@pytest.mark.parametrize("kind", [Lasso, LassoCV, SparseGLM, LogisticRegression, LogisticRegressionCV])
@pytest.mark.slow
def test_a_warning_names_the_estimators_own_parameters(kind, settings):
    A, b, _ = reference.problem(60, 40, correlation=0.9)
    model = kind(**settings, **{"alpha": 1e-3} if kind in (Lasso, SparseGLM) else {})
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        model.fit(A, b > 0)
    assert seen and all("(tol " in str(warning.message) for warning in seen)
    assert not any(re.search("x0|gap_tol|gamma|rmatvec|result", str(warning.message)) for warning in seen)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LassoCV(n_alphas=0).fit(X, Y), "^n_alphas must"),
        (lambda: SparseGLM().fit(X, Y, offset=OFFSETS), r"^offset must be a vector.*\(90, 3\)$"),
        (lambda: SparseGLM("logistic").fit(X, WEIGHTS), "use LogisticRegression$"),
        (lambda: SparseGLM("gamma").fit(X, WEIGHTS), "^y must be positive for the Gamma loss"),
        (lambda: LogisticRegression(class_weight={0: 0, 1: 0}).fit(X, Y > 0), "^class_weight leaves"),
        (lambda: LogisticRegression().fit(X, WEIGHTS).predict(X, offset=OFFSETS), "3 columns.*4 classes"),
    ],
)
def test_an_error_names_the_estimators_own_parameters(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("kind", [ElasticNet, LassoCV, SparseGLMCV, LogisticRegression, LogisticRegressionCV])
def test_text_is_refused_for_every_flag(kind):
    defaults = kind().get_params()
    for name in [name for name, value in defaults.items() if isinstance(value, bool) or name == "verbose"]:
        with pytest.raises(TypeError, match=f"^{name} must be True or False"):
            kind(**{name: "False"}).fit(X, Y > 0)


@pytest.mark.parametrize(
    ("function", "name"),
    [
        *((estimators.lasso_path, name) for name in ("verbose", "return_n_iter", "positive", "copy_X")),
        (tmap_gpu.solve_path, "progress"),
        (lambda *data, **flag: tmap_gpu.solve(*data, 1.0, **flag), "verbose"),
        (lambda *data, **flag: tmap_gpu.solve_many(*data, 1.0, **flag), "progress"),
    ],
)
def test_functions_refuse_text_for_a_flag_too(function, name):
    with pytest.raises(TypeError, match=f"^{name} must be True or False"):
        function(X, Y, **{name: "no"})
