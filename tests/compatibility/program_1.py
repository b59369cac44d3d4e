"""A program written against commit 7a8beb4, using every public name. It must run unchanged for ever."""

import warnings

import dask.array as da
import distributed  # noqa: F401
import numpy as np
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from sklearn.model_selection import GroupKFold, cross_validate

import tmap_gpu
from tmap_gpu import estimators, plot

EYE, B = np.eye(2), np.array([3.0, 0.5])

seen = []
result = tmap_gpu.solve(
    EYE,
    B,
    1.0,
    loss="squared",
    l2=1.0,
    penalty_weights=[1, 0],
    sample_weight=[1, 1],
    fit_intercept=False,
    positive=True,
    x0=[0.5, 0.0],
    tol=1e-9,
    gap_tol=1e-9,
    max_iter=50,
    device="cpu",
    options=tmap_gpu.Options(epsilon=1e-8, sigma=0.1, beta=0.2, tau=0.1, c=0.3, delta=0.7, continuation=0.2),
    callback=seen.append,
    verbose=True,
)
assert isinstance(result, tmap_gpu.Result) and result.status is tmap_gpu.Status.CONVERGED
assert_allclose([*result.x, result.intercept, result.objective], [1, 0.25, 0, 3.5625])
assert result.converged and result.residual <= 1e-9 and 0 <= result.duality_gap <= 1e-8
assert result.n_iter == len(result.history) == len(seen) and result.n_cg >= 0 and result.n_passes >= 0
assert result.device == "cpu" and "Converged" in result.message
last = seen[-1]
assert isinstance(last, tmap_gpu.Iteration) and (last.gamma, last.n_nonzero, last.n_working) == (1, 2, 2)
assert_allclose([*last.x, last.objective, last.step], [1, 0.25, 3.5625, 1])

switches = tmap_gpu.Options(
    working_set=False, rescale=False, adaptive=False, face_corrections=0, max_direct=0
)
for A in (EYE.tolist(), scipy.sparse.csr_matrix(EYE), aslinearoperator(EYE), da.from_array(EYE, chunks=1)):
    for options in (None, switches, tmap_gpu.Options.paper("squared")):
        assert_allclose(tmap_gpu.solve(A, B[:, None], 1.0, options=options).x, [2, 0], atol=1e-6)
assert_allclose(tmap_gpu.solve([[1.0]] * 4, [1, 1, 1, 0], 0.05, loss="logistic").x, np.log(7 / 3))
assert_allclose(tmap_gpu.solve([[1.0]], [3], 1, loss="poisson").x, np.log(2))
assert_allclose(tmap_gpu.solve([[1.0]] * 3, [1, 1, 100], 0.1, loss=tmap_gpu.Huber(threshold=0.5)).x, 1.2)


class OneVectorAtATime:
    def value(self, z, b):
        return np.array([(z[i] - b[i]) ** 2 / 2 for i in range(len(b))])

    def derivative(self, z, b):
        assert z.shape == b.shape == (2,)
        return z - b

    def curvature(self, z, b):
        return np.ones(len(z))


path = tmap_gpu.solve_path(EYE, B, [1.0, 2.0, 0.25], loss=OneVectorAtATime(), l2=[0, 0, 0], progress=True)
assert isinstance(path, tmap_gpu.PathResult) and path.converged and np.isnan(path.duality_gap).all()
assert_allclose(path.x.toarray(), [[2, 0], [1, 0], [2.75, 0.25]])
assert_allclose(tmap_gpu.solve_path(EYE, B, n_gammas=3, min_ratio=0.25).gammas, [3, 1.5, 0.75])
assert tmap_gpu.gamma_max(EYE, B, loss="squared", fit_intercept=True, device="auto") == 1.25

functions = (lambda x: np.sum(np.exp(x) - 3 * x), lambda x: np.exp(x) - 3, lambda x, v: np.exp(x) * v)
assert_allclose(tmap_gpu.minimize(*functions, [0.0], 1.0, positive=True, penalty_weights=[1]).x, np.log(2))

A, b, gamma = tmap_gpu.datasets.gaussian_lasso(64, 0.2, seed=1, dtype=np.float32, order="C", device="cpu")
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert tmap_gpu.solve(A, b, gamma, max_iter=0).status is tmap_gpu.Status.MAX_ITER
    assert tmap_gpu.solve(A, b, gamma, callback=lambda _: True).status is tmap_gpu.Status.STOPPED
assert [warning.category for warning in caught] == [tmap_gpu.ConvergenceWarning] * 2
assert issubclass(tmap_gpu.DeviceError, RuntimeError) and tmap_gpu.Status.STALLED.value == "stalled"

X, y = np.array([[0.0], [2.0]]), np.array([0.0, 4.0])
lasso = estimators.Lasso(0.5, precompute=False, copy_X=True, selection="cyclic").fit(X, y, None, True)
assert_allclose([*lasso.coef_, lasso.intercept_, *lasso.sparse_coef_.data], [1.5, 0.5, 1.5])
assert_allclose(lasso.predict(da.from_array(X)).compute(), [0.5, 3.5])
assert_allclose(estimators.ElasticNet(1.0, l1_ratio=0.5, tol=1e-10, device="cpu").fit(X, y).coef_, 1)

X, labels = np.array([[-1.0], [1.0]] * 6), np.array(["no", "yes"] * 6)
groups = np.arange(12) // 4
classifier = estimators.LogisticRegression(C=10 / 6).fit(X, labels)
assert classifier.l1_ratio == 1 and classifier.score(X, labels, np.ones(12)) == 1
assert_allclose(classifier.predict_proba([[1.0]]), [[0.05, 0.95]])
assert estimators.LogisticRegression("l2", C=0.01).fit(X, labels).coef_.all()
assert estimators.LogisticRegression(C=0.01, l1_ratio=0.5).fit(X, labels).coef_ == 0
chosen = estimators.LogisticRegressionCV(Cs=[0.01, 10 / 6], cv=GroupKFold(3))
chosen.fit(X, labels, groups=groups)
assert chosen.C_.tolist() == [10 / 6] and chosen.scores_["yes"].tolist() == [[0.5, 1]] * 3
for kind in (estimators.LassoCV, estimators.ElasticNetCV):
    model = kind(n_alphas=4, eps=0.1, cv=GroupKFold(2)).fit(X, 2 * X[:, 0], groups=groups)
    assert model.mse_path_.shape == (4, 2) and model.alpha_ == model.alphas_[-1]
with sklearn.config_context(enable_metadata_routing=True):
    chosen.fit(X, labels, np.ones(12), groups=groups)
    routed = sklearn.clone(model).set_fit_request(groups=True)
    assert min(cross_validate(routed, X, X[:, 0], cv=3, params={"groups": groups})["test_score"]) > 0.9

assert plot.cv_curve(chosen).get_xlabel() == "C" and plot.cv_curve(model).get_xlabel() == "alpha"
assert plot.coefficient_path(path, feature_names=["a", "b"], ax=plot.convergence(result)).lines
