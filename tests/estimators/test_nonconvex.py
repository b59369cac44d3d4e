"""The estimators' `nonconvex` parameter."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold

from tmap_gpu import L0, MCP, SCAD, estimators

from .. import nonconvex, reference, survival

X = reference.design(150, 40, correlation=0.3)
TRUTH = np.r_[2.0, -2.0, 1.5, np.zeros(37)]
Y = X @ TRUTH + 0.5 * np.random.default_rng(1).standard_normal(150)
LABELS = 1.0 * (Y + 3 * np.random.default_rng(2).logistic(size=150) > 0)


@pytest.mark.parametrize("penalty", [MCP(), SCAD(), L0()], ids=str)
def test_alpha_is_on_the_mean_loss(backend, penalty):
    model = estimators.ElasticNet(0.1, l1_ratio=0.8, nonconvex=penalty).fit(backend.put(X), Y)
    terms = {"penalty": penalty, "l2": 150 * 0.02, "fit_intercept": True}
    assert not nonconvex.judge(X, Y, 150 * 0.08, model.coef_, model.intercept_, **terms)[1]
    assert np.isnan(model.dual_gap_)


def test_logistic_regression_keeps_the_meaning_of_c():
    model = estimators.LogisticRegression(C=0.1, nonconvex=MCP(10)).fit(X, LABELS)
    terms = {"penalty": MCP(10), "loss": "logistic", "fit_intercept": True}
    assert (
        model.coef_.any()
        and not nonconvex.judge(X, LABELS, 1 / 15, model.coef_, model.intercept_, **terms)[1]
    )


@pytest.mark.parametrize("penalty", [MCP(), SCAD(), L0()], ids=str)
def test_cross_validation_finds_the_unshrunk_fit(backend, penalty):
    model = estimators.LassoCV(alphas=25, nonconvex=penalty, standardize=True, rule="1se", cv=3)
    model = pickle.loads(pickle.dumps(model.fit(backend.put(X), Y)))
    assert_array_equal(model.coef_ != 0, TRUTH != 0)
    assert_allclose(
        model.coef_[:3], np.linalg.lstsq(np.c_[X[:, :3], np.ones(150)], Y, rcond=None)[0][:3], atol=0.1
    )
    assert_allclose(
        model.coef_, estimators.Lasso(model.alpha_, nonconvex=penalty, standardize=True).fit(X, Y).coef_
    )


def test_each_fold_has_its_own_total_weight():
    model = estimators.LassoCV(alphas=[1.0], nonconvex=MCP(), cv=3).fit(X, Y)
    for error, (train, test) in zip(model.mse_path_, KFold(3).split(X), strict=True):
        alone = estimators.Lasso(1.0, nonconvex=MCP()).fit(X[train], Y[train])
        assert error == pytest.approx(np.mean((alone.predict(X[test]) - Y[test]) ** 2))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (estimators.ElasticNetCV(alphas=6, l1_ratio=[0.5, 0.9]), Y),
        (estimators.SparseGLMCV("huber", alphas=6, eps=0.05), Y),
        (estimators.LogisticRegressionCV(Cs=[0.01, 0.1], l1_ratios=[0.9]), LABELS),
        (estimators.CoxRegressionCV(alphas=6, eps=0.2), survival.times(X[:, :3])),
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_search_takes_it(model, y):
    sparse, plain = (clone(model).set_params(nonconvex=penalty).fit(X, y) for penalty in (MCP(), None))
    assert np.isnan(sparse.dual_gap_) and sparse.coef_.any() and not np.allclose(sparse.coef_, plain.coef_)


def test_a_grid_search_over_penalties_and_a_path():
    search = GridSearchCV(estimators.Lasso(0.3), {"nonconvex": [None, MCP()]}).fit(X, Y)
    assert search.best_params_ == {"nonconvex": MCP()}
    coefs = estimators.lasso_path(X, Y, alphas=[0.3], nonconvex=MCP())[1]
    assert_allclose(
        coefs[:, 0], clone(search.best_estimator_).set_params(fit_intercept=False).fit(X, Y).coef_
    )


def test_errors_name_the_parameter():
    with pytest.raises(ValueError, match="feature_groups cannot be combined with nonconvex"):
        estimators.Lasso(nonconvex=MCP(), feature_groups=2).fit(X, Y)
    with pytest.raises(TypeError, match=r"nonconvex must be None.*'mcp'"):
        estimators.Lasso(nonconvex="mcp").fit(X, Y)
