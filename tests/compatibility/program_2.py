"""A program written against commit d1f1761, using all that it added. It must run unchanged for ever."""

import warnings

import numpy as np
import pandas
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold

import tmap_gpu
from tmap_gpu import estimators, plot

EYE = np.eye(2)
assert isinstance(tmap_gpu.__version__, str)

batch = tmap_gpu.solve_many(
    EYE,
    [[3.0, 0.5], [0.5, -4.0]],
    [1.0, 0.25],
    loss="squared",
    l2=[0.0, 1.0],
    penalty_weights=[[1, 1], [1, 4]],
    sample_weight=[[2, 1], [1, 1]],
    fit_intercept=False,
    positive=False,
    offset=np.zeros((2, 2)),
    bounds=(-1, [5, 5]),
    standardize=False,
    tol=1e-9,
    gap_tol=1e-9,
    max_iter=50,
    device="cpu",
    options=tmap_gpu.Options(),
    progress=True,
)
assert isinstance(batch, tmap_gpu.BatchResult) and isinstance(batch, tmap_gpu.PathResult) and batch.converged
assert_allclose(batch.x.toarray(), [[2.5, 0], [0.125, -1]])
assert batch.gammas.tolist() == [1, 0.25] and batch.status == (tmap_gpu.Status.CONVERGED,) * 2
for field in (batch.intercept, batch.objective, batch.residual, batch.duality_gap, batch.n_iter):
    assert field.shape == (2,)
assert batch.device == "cpu" and batch.n_passes >= 0

assert_allclose(tmap_gpu.solve([[1.0]], [10.0], 1.0, loss="poisson", offset=np.log([3.0])).x, np.log(3))
assert_allclose(tmap_gpu.solve([[1.0], [1.0]], [0.7, 0.9], 0.1, loss="logistic").x, np.log(7 / 3))
assert_allclose(tmap_gpu.solve([[1.0]], [6.0], 1.0, loss=tmap_gpu.Tweedie(power=2)).x, np.log(3))
assert tmap_gpu.Tweedie().power == 1.5
assert_allclose(tmap_gpu.solve(EYE, [5.0, -5.0], 1.0, bounds=([-1, -np.inf], [3, 0])).x, [3, -4])
assert_allclose(tmap_gpu.solve(EYE, [5.0, -5.0], 1.0, bounds=(None, 2), verbose=1).x, [2, -4])
square = np.array([[0.0, 0.0], [2.0, 0.0], [0.0, 200.0], [2.0, 200.0]])
terms = {"fit_intercept": True, "standardize": True, "offset": np.ones(4), "bounds": (-9, 9)}
y = square @ [2.0, 0.02]
for A in (square, scipy.sparse.csc_array(square), pandas.DataFrame(square)):
    assert_allclose(tmap_gpu.solve(A, y, 4.0, **terms).x, [1, 0.01])
assert_allclose(tmap_gpu.gamma_max(square, y, **terms), 8)
assert_allclose(
    tmap_gpu.solve_path(square, y, [4.0, 8.0], **terms).x.toarray(), [[1, 0.01], [0, 0]], atol=1e-9
)
functions = (lambda x: np.sum(np.exp(x) - 3 * x), lambda x: np.exp(x) - 3, lambda x, v: np.exp(x) * v)
assert tmap_gpu.minimize(*functions, [0.0], 1.0, bounds=(0, 0.5)).x == 0.5

seen = []
classes = {"loss": "multinomial", "offset": np.zeros((3, 3)), "fit_intercept": True}
result = tmap_gpu.solve(np.eye(3), [0, 1, 2], 1 / 30, x0=np.eye(3), callback=seen.append, **classes)
assert_allclose(result.x, np.log(18) * np.eye(3), atol=1e-6)
assert result.intercept.shape == (3,) and seen[-1].x.shape == (3, 3)
path = tmap_gpu.solve_path(np.eye(3), [0, 1, 2], n_gammas=2, **classes)
assert path.x.shape == (2, 9) and path.intercept.shape == (2, 3)
assert plot.coefficient_path(path, feature_names="abc").lines


class Linked:
    mean = True

    def value(self, z, b):
        return np.exp(z) - b * z

    def derivative(self, z, b):
        return np.exp(z) - b

    def curvature(self, z, b):
        return np.exp(z)

    def inverse_link(self, z):
        return np.exp(z)


X, shared = np.array([[0.0], [1.0]]), {"penalty_weights": [1], "bounds": (-9, 9), "standardize": False}
for loss in ("poisson", tmap_gpu.Tweedie(power=1), Linked()):
    glm = estimators.SparseGLM(loss, 0.25, 1.0, warm_start=True, positive=True, **shared)
    assert_allclose(glm.fit(X, [1, 5], [1, 1], offset=[0, 0]).predict(X, offset=[0, 0]), [1.5, 4.5], 1e-6)
assert 0 < estimators.SparseGLM("poisson", alpha=0.25).fit(X, [1, 5]).score(X, [1, 5], offset=[0, 0]) < 1
assert scipy.sparse.issparse(glm.sparsify().coef_) and glm.densify().coef_.shape == (1,)

rng = np.random.default_rng(0)
X, groups = rng.standard_normal((90, 3)), np.arange(90) % 3
counts = rng.poisson(np.exp(X[:, 0]))
search = estimators.SparseGLMCV(
    "poisson", l1_ratio=[0.5, 1], alphas=6, eps=0.01, cv=GroupKFold(3), rule="1se"
)
search.fit(X, counts, np.ones(90), offset=np.zeros(90), groups=groups)
assert search.deviance_path_.shape == (2, 6, 3) and search.alpha_ in search.alphas_ and search.coef_[0] > 0.3
assert search.l1_ratio_ in (0.5, 1) and plot.cv_curve(search).get_xlabel() == "alpha"
lasso = estimators.LassoCV(alphas=6, rule="1se", standardize=True, verbose=1).fit(X, X[:, 0])
assert lasso.alpha_ in lasso.alphas_ and lasso.coef_[0] > 0.9

labels = np.array(["a", "b", "c"])[X.argmax(axis=1)]
classifier = estimators.LogisticRegression(alpha=0.1, class_weight="balanced", verbose=1).fit(X, labels)
assert classifier.coef_.shape == classifier.predict_proba(X[:3]).shape == (3, 3)
assert classifier.score(X, labels) > 0.9 and classifier.decision_function(X).shape == (90, 3)
assert_allclose(np.exp(classifier.predict_log_proba(X)).sum(axis=1), 1)
assert SelectFromModel(classifier, prefit=True).get_support().all()
for refit in (True, False):
    chosen = estimators.LogisticRegressionCV(
        alphas=[1e3, 0.1], scoring="neg_log_loss", rule="1se", refit=refit
    )
    assert_allclose(chosen.fit(X, labels).alpha_, [0.1] * 3)
    assert chosen.alphas_.tolist() == [1e3, 0.1] and chosen.coefs_paths_["a"].shape == (5, 2, 4)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    estimators.LogisticRegression(C=100, max_iter=1).fit(X, labels)
assert issubclass(caught[0].category, tmap_gpu.ConvergenceWarning)

alphas, coefs, gaps, n_iter = estimators.enet_path(
    [[1.0], [1.0]], [3.0, 3.0], l1_ratio=0.5, alphas=[2.0, 4.0], return_n_iter=True, tol=1e-10, **shared
)
assert_allclose(coefs, [[1 / 3, 1]])
assert alphas.tolist() == [4, 2] and gaps.shape == (2,) and len(n_iter) == 2
assert_allclose(
    estimators.lasso_path([[1.0], [1.0]], [3.0, 3.0], n_alphas=2, eps=1 / 3)[1], [[0, 2]], atol=1e-9
)
assert estimators.Lasso.path is estimators.enet_path and estimators.LassoCV.path is estimators.lasso_path
