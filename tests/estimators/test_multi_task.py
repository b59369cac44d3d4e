"""The multi-task estimators, and `feature_groups` and `joint` on the others."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold

import tmap_gpu
from tmap_gpu import estimators, plot

from .. import oracle, reference
from ..penalties.test_groups import several_targets

X = reference.design(60, 24, correlation=0.6) + 1
Y = several_targets(X)
LABELS = np.arange(24) % 7
TIGHT = {"tol": 1e-13, "max_iter": 100_000}
NAMES = ["MultiTaskLasso", "MultiTaskElasticNet", "MultiTaskLassoCV", "MultiTaskElasticNetCV"]


@pytest.mark.parametrize("name", NAMES)
def test_scikit_learns_parameters_are_taken(name):
    theirs = getattr(linear_model, name)()
    ours = getattr(estimators, name)(**theirs.get_params()).fit(X, Y[:, :1])
    assert ours.coef_.shape == (1, 24) and ours.intercept_.shape == (1,) and ours.predict(X).shape == (60, 1)
    assert not {"positive", "bounds"} & set(ours.get_params())


@pytest.mark.parametrize("name", NAMES[:2])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_fits_match_scikit_learn(backend, name, fit_intercept):
    theirs = getattr(linear_model, name)(0.2, fit_intercept=fit_intercept, **TIGHT).fit(X, Y)
    ours = getattr(estimators, name)(0.2, fit_intercept=fit_intercept).fit(backend.put(X), backend.put(Y))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(backend.get(ours.predict(backend.put(X))), theirs.predict(X), atol=1e-5)
    assert np.ndim(ours.dual_gap_) == np.ndim(ours.n_iter_) == 0 and not ours.coef_.all()


@pytest.mark.parametrize(("name", "settings"), [(NAMES[2], {}), (NAMES[3], {"l1_ratio": [0.3, 0.9]})])
@pytest.mark.parametrize("m", [20, 60])
def test_cross_validation_matches_scikit_learn(backend, name, settings, m):
    ours = getattr(estimators, name)(alphas=8, eps=0.03, cv=3, **settings).fit(
        backend.put(X[:m]), backend.put(Y[:m])
    )
    theirs = getattr(linear_model, name)(eps=0.03, cv=3, **settings, **TIGHT)
    theirs = theirs.set_params(**{"alphas" if theirs.alphas is not None else "n_alphas": 8}).fit(X[:m], Y[:m])
    for attribute in ("alphas_", "mse_path_", "alpha_", "coef_", "intercept_"):
        assert_allclose(getattr(ours, attribute), getattr(theirs, attribute), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["lasso_path", "enet_path"])
def test_paths_with_several_targets_match_scikit_learn(name):
    alphas, coefs, gaps = getattr(estimators, name)(X, Y, alphas=6, eps=0.01)
    wanted = getattr(linear_model, name)(X, Y, alphas=alphas, **TIGHT)[1]
    assert_allclose(coefs, wanted, atol=1e-6)
    assert gaps.shape == (6,) and not coefs[..., 0].any() and coefs[..., 1].any()


def test_weights_sparse_data_warm_starts_and_pickles():
    counts = 1 + np.arange(60) % 3
    model = estimators.MultiTaskElasticNet(0.1, warm_start=True, tol=1e-12).fit(sp.csr_matrix(X), Y, counts)
    repeated = clone(model).fit(X.repeat(counts, axis=0), Y.repeat(counts, axis=0))
    assert_allclose(model.coef_, repeated.coef_, atol=1e-8)
    assert repeated.n_iter_ > 3 >= model.fit(X, Y, counts).n_iter_
    assert_allclose(pickle.loads(pickle.dumps(model.sparsify())).predict(X), repeated.predict(X), atol=1e-7)
    with pytest.raises(ValueError, match="warm_start needs the shapes"):
        model.fit(X, Y[:, :2])


@pytest.mark.parametrize(
    ("model", "y", "settings"),
    [
        (estimators.Lasso(0.3), Y[:, 0], {"gamma": 18.0}),
        (
            estimators.ElasticNet(0.3, standardize=True),
            Y[:, 0],
            {"gamma": 9.0, "l2": 9.0, "standardize": True},
        ),
        (estimators.MultiTaskLasso(0.3), Y, {"gamma": 18.0, "joint": True}),
        (estimators.SparseGLM("poisson", 0.2), abs(Y[:, 0]), {"gamma": 0.2, "loss": "poisson"}),
        (
            estimators.LogisticRegression(C=0.5, joint=True),
            1.0 * (Y[:, 0] > 0),
            {"gamma": 1 / 30, "loss": "logistic"},
        ),
        (estimators.LogisticRegression(C=0.5), Y.argmax(axis=1), {"gamma": 1 / 30, "loss": "multinomial"}),
        (
            estimators.LogisticRegression(C=0.5, joint=True),
            Y.argmax(axis=1),
            {"gamma": 1 / 30, "loss": "multinomial", "joint": True},
        ),
    ],
)
def test_feature_groups(model, y, settings):
    model = clone(model).set_params(feature_groups=LABELS).fit(X, y)
    found = {"x": model.coef_, "c": model.intercept_, "groups": LABELS, "fit_intercept": True}
    assert model.coef_.any() and not oracle.judge_groups(X, y, **found, **settings)[0]


def test_each_column_of_y_has_its_own_groups_in_a_lasso():
    model = estimators.Lasso(0.5, feature_groups=4, penalty_weights=np.arange(1, 7))
    assert_allclose(clone(model).fit(X, Y).coef_, [clone(model).fit(X, y).coef_ for y in Y.T], atol=1e-6)


@pytest.mark.parametrize("standardize", [False, True])
def test_folds_with_feature_groups_match_separate_fits(standardize):
    settings, folds = {"feature_groups": LABELS, "standardize": standardize}, np.arange(60) % 3
    search = estimators.LassoCV(alphas=5, cv=GroupKFold(3), **settings).fit(X, Y[:, 0], groups=folds)
    for k, (train, test) in enumerate(GroupKFold(3).split(X, groups=folds)):
        fits = [estimators.Lasso(alpha, **settings).fit(X[train], Y[train, 0]) for alpha in search.alphas_]
        assert_allclose(
            search.mse_path_[:, k], [np.mean((f.predict(X[test]) - Y[test, 0]) ** 2) for f in fits], rtol=1e-5
        )
    path = estimators.lasso_path(X, Y[:, 0], alphas=[1.0], **settings)[1]
    assert_allclose(
        path[:, 0], estimators.Lasso(1.0, fit_intercept=False, **settings).fit(X, Y[:, 0]).coef_, atol=1e-6
    )


def test_joint_classes_are_cross_validated():
    model = estimators.LogisticRegressionCV(Cs=[0.1, 0.3], cv=KFold(3), joint=True).fit(X, Y.argmax(axis=1))
    assert_array_equal(model.coef_.any(axis=0), model.coef_.all(axis=0))
    assert model.coef_.any() and not model.coef_.all()


def test_the_plots_take_them():
    assert plot.cv_curve(estimators.MultiTaskLassoCV(alphas=4).fit(X, Y)).lines
    (line,) = plot.coefficient_path(tmap_gpu.solve_path([[1j]], [3 + 4j], [1.0, 2.0])).lines
    assert_allclose(line.get_ydata(), [4, 3])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimators.MultiTaskLassoCV().fit(X, Y[:, 0]), "For mono-task outputs, use LassoCV"),
        (
            lambda: estimators.Lasso(feature_groups=LABELS[1:]).fit(X, Y),
            "feature_groups has 23 labels but X has 24",
        ),
        (
            lambda: estimators.Lasso(feature_groups=4, positive=True).fit(X, Y),
            "feature_groups cannot be.*positive",
        ),
        (
            lambda: estimators.Lasso(feature_groups=4, penalty_weights=LABELS).fit(X, Y),
            "feature_groups makes 6",
        ),
        (lambda: estimators.lasso_path(X, Y, positive=True), "y with several columns cannot be.*positive"),
        (lambda: estimators.MultiTaskLasso().fit(X, Y + 1j), "y holds complex"),
        (lambda: estimators.Lasso().fit(sp.csr_matrix(X + 1j), Y), "X holds complex"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
