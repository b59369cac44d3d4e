"""A program written against commit ef87863, using all that it added. It must run unchanged for ever."""

import warnings

import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import tmap_gpu
from tmap_gpu import estimators

EYE = np.eye(4)

# Groups. With orthonormal columns, each group of b is shrunk by its threshold.
b, labels = np.array([3.0, 0.3, 4.0, 0.4]), [7, 2, 7, 2]
grouped = {"groups": labels, "penalty_weights": [1, 1]}
for A in (EYE, scipy.sparse.csr_array(EYE), aslinearoperator(EYE)):
    assert_allclose(tmap_gpu.solve(A, b, 1.0, **grouped).x, [2.4, 0, 3.2, 0], atol=1e-6)
assert_allclose(tmap_gpu.solve(EYE, [3.0, 4.0, 0.3, 0.4], 0.5**0.5, groups=2).x, [2.4, 3.2, 0, 0], atol=1e-6)
assert_allclose(tmap_gpu.gamma_max(EYE, b, **grouped), 5)
assert_allclose(tmap_gpu.solve_path(EYE, b, [5.0, 2.5], **grouped).x.toarray()[:, 0], [0, 1.5], atol=1e-6)
batch = tmap_gpu.solve_many(EYE, np.c_[b, 2 * b], 2.5, **grouped)
assert_allclose(batch.x.toarray()[:, 2], [2, 6], atol=1e-6)
functions = (lambda x: np.sum((x - b) ** 2) / 2, lambda x: x - b, lambda x, v: v)
assert_allclose(tmap_gpu.minimize(*functions, np.zeros(4), 1.0, **grouped).x, [2.4, 0, 3.2, 0], atol=1e-5)

# Joint outputs.
B = np.array([[3.0, 4.0], [0.3, 0.4]])
result = tmap_gpu.solve(np.eye(2), B, 1.0, joint=True, offset=np.zeros((2, 2)), x0=np.zeros((2, 2)))
assert_allclose(result.x, [[2.4, 0], [3.2, 0]], atol=1e-6)
assert result.intercept.shape == (2,) and result.duality_gap <= 1e-8 * result.objective
assert_allclose(tmap_gpu.gamma_max(np.eye(2), B, joint=True), 5)
assert_allclose(tmap_gpu.solve_path(np.eye(2), B, [2.5], joint=True).x.toarray(), [[1.5, 0, 2, 0]], atol=1e-6)
batch = tmap_gpu.solve_many(np.eye(2), np.stack([B, 2 * B], axis=2), 2.5, joint=True)
assert_allclose(batch.x.toarray(), [[1.5, 0, 2, 0], [4.5, 0, 6, 0]], atol=1e-6)
assert tmap_gpu.solve(np.eye(3), [0, 1, 2], 0.01, loss="multinomial", joint=True).x.shape == (3, 3)

# Complex data.
for A in (1j * np.eye(2), scipy.sparse.csr_array(1j * np.eye(2)), aslinearoperator(1j * np.eye(2))):
    assert_allclose(tmap_gpu.solve(A, [3 + 4j, 0.5], 1.0).x, [3.2 - 2.4j, 0], atol=1e-6)
result = tmap_gpu.solve([[1.0], [-1.0]], [3 + 6j, -3 - 2j], 5.0, fit_intercept=True)
assert_allclose([*result.x, result.intercept], [1.5 + 2j, 2j], atol=1e-6)
assert tmap_gpu.solve(np.complex64([[1j]]), np.complex64([3 + 4j]), 1.0).x.dtype == np.complex64
assert_allclose(tmap_gpu.gamma_max([[1j]], [3 + 4j]), 5)
assert_allclose(tmap_gpu.solve_path([[1j]], [3 + 4j], [2.5]).x.toarray(), [[2 - 1.5j]], atol=1e-6)
assert_allclose(tmap_gpu.solve_many([[1j]], [[5, 5j]], 1.0).x.toarray(), [[-4j], [4]], atol=1e-6)

# Cox regression. With one event among two rows the loss is log(1 + exp(-x)) / 2.
X, times = np.array([[1.0], [0.0]]), np.array([[1.0, 1.0], [2.0, 0.0]])
structured = np.array([(True, 1.0), (False, 2.0)], dtype=[("event", bool), ("time", float)])
for loss, y in (("cox", times), (tmap_gpu.Cox(), structured), (tmap_gpu.Cox(ties="breslow"), times)):
    assert_allclose(tmap_gpu.solve(X, y, 0.1, loss=loss).x, np.log(4), atol=1e-5)
assert tmap_gpu.Cox().ties == "efron"
assert_allclose(tmap_gpu.gamma_max(X, times, loss="cox"), 0.25)
assert_allclose(tmap_gpu.solve_path(X, times, [0.1], loss="cox").x.toarray(), np.log(4), atol=1e-5)
batch = tmap_gpu.solve_many(X, np.stack([times, times[::-1]], axis=2), 0.1, loss="cox")
assert_allclose(batch.x.toarray().ravel(), [np.log(4), -np.log(4)], atol=1e-5)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    result = tmap_gpu.solve(X, times, 0.0, loss="cox")
assert result.status is tmap_gpu.Status.NO_MINIMUM and result.status.value == "no_minimum"
assert not result.converged and issubclass(caught[0].category, tmap_gpu.ConvergenceWarning)

cox = estimators.CoxRegression(0.1, 1.0, ties="breslow", warm_start=True, positive=True)
cox.fit(X, structured, [1, 1], offset=[0, 0])
assert_allclose(cox.predict(X, offset=[0, 0]), [np.log(4), 0], atol=1e-5)
assert_allclose(cox.predict_cumulative_hazard_function(X, [0.5, 1.5]), [[0, 0.8], [0, 0.2]], atol=1e-5)
assert_allclose(cox.predict_survival_function(X, offset=[0, 0]), np.exp([[-0.8], [-0.2]]), atol=1e-5)
assert_allclose([*cox.event_times_, *np.exp(cox.log_baseline_hazard_)], [1, 0.2], atol=1e-5)
assert cox.score(X, times, [1, 1], offset=[0, 0]) == 1 and cox.n_iter_ > 0 and cox.dual_gap_ < 1e-6

# Nonconvex penalties. For one unit column they are the textbook's thresholding rules.
assert (tmap_gpu.MCP().a, tmap_gpu.SCAD().a) == (3, 3.7)
for penalty, expected in (
    (tmap_gpu.MCP(a=3), [0, 1.5, 3, 5]),
    (tmap_gpu.SCAD(a=4), [0, 1, 2.5, 5]),
    (tmap_gpu.L0(), [0, 2, 3, 5]),
):
    result = tmap_gpu.solve([[1.0]], [3.0], 1.0, penalty=penalty)
    assert result.converged and result.duality_gap is None
    batch = tmap_gpu.solve_many([[1.0]], [[0.5, 2, 3, 5]], 1.0, penalty=penalty)
    assert_allclose([*batch.x.toarray().ravel(), *result.x], [*expected, expected[2]], atol=1e-5)
assert_allclose(tmap_gpu.gamma_max([[1.0]], [3.0], penalty=tmap_gpu.L0()), 4.5)
assert_allclose(
    tmap_gpu.solve_path([[1.0]], [3.0], [5.0, 4.0], penalty=tmap_gpu.L0()).x.toarray(), [[0], [3]]
)

# The estimators.
X, Y = np.array([[0.0], [2.0]]), np.array([[0.0, 0.0], [6.0, 8.0]])
assert_allclose(estimators.MultiTaskLasso(2.5, warm_start=True).fit(X, Y).coef_, [[1.5], [2]], atol=1e-6)
net = estimators.MultiTaskElasticNet(2.0, l1_ratio=0.5).fit(X, Y, sample_weight=[1, 1])
assert_allclose(net.predict(X), [[1.8, 2.4], [4.2, 5.6]], atol=1e-6)
assert_allclose(estimators.lasso_path(X - 1, Y - [3, 4], alphas=[2.5])[1], [[[1.5]], [[2]]], atol=1e-6)

rng = np.random.default_rng(0)
X = rng.standard_normal((120, 6))
y = 2 * X[:, 0] - X[:, 1] + 0.3 * rng.standard_normal(120)
search = {"alphas": 6, "eps": 0.02, "cv": 3}
for model in (
    estimators.MultiTaskLassoCV(**search),
    estimators.MultiTaskElasticNetCV(l1_ratio=[1], **search),
):
    assert model.fit(X, np.c_[y, -y]).score(X, np.c_[y, -y]) > 0.9 and model.mse_path_.shape == (6, 3)
for terms in ({"feature_groups": 2}, {"nonconvex": tmap_gpu.MCP(a=30)}):
    for model in (estimators.Lasso(0.3, **terms), estimators.ElasticNet(0.3, l1_ratio=0.9, **terms)):
        assert np.flatnonzero(model.fit(X, y).coef_).tolist() == [0, 1]
    for model in (estimators.LassoCV(**search, **terms), estimators.ElasticNetCV(**search, **terms)):
        assert model.fit(X, y).score(X, y) > 0.9
    for model in (
        estimators.SparseGLM("poisson", 0.05, 0.5, **terms),
        estimators.SparseGLMCV("poisson", l1_ratio=0.5, **search, **terms),
    ):
        assert model.fit(X, np.round(np.exp(y / 3))).coef_[0] > 0.3
assert np.isnan(estimators.Lasso(0.3, nonconvex=tmap_gpu.SCAD()).fit(X, y).dual_gap_)
classes = X[:, :3].argmax(axis=1)
for model in (
    estimators.LogisticRegression(C=0.1, joint=True),
    estimators.LogisticRegressionCV(alphas=[100.0, 10.0], cv=2, scoring="neg_log_loss", joint=True),
):
    assert (model.fit(X, classes).coef_ != 0).tolist() == [[True] * 3 + [False] * 3] * 3
assert estimators.LogisticRegression(C=0.1, feature_groups=2).fit(X, y > 0).score(X, y > 0) > 0.9

times = np.c_[rng.exponential(np.exp(-X[:, 0])), rng.random(120) < 0.8]
chosen = estimators.CoxRegressionCV(l1_ratio=[0.5, 1], rule="1se", standardize=True, **search).fit(X, times)
assert chosen.deviance_path_.shape == (2, 6, 3) and chosen.fold_weights_.tolist() == [40] * 3
assert chosen.alpha_ in chosen.alphas_ and chosen.l1_ratio_ in (0.5, 1) and chosen.score(X, times) > 0.65
