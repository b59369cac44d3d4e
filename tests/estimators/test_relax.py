"""The relaxed LASSO, and the information criteria."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.model_selection import KFold

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.algorithm.driver import Solver
from tmap_gpu.estimators import (
    CoxRegression,
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    SparseGLM,
    SparseGLMCV,
)

from .. import oracle, reference, survival

X = reference.design(100, 25, correlation=0.4)
Y, WEIGHTS = reference.targets(X), 1 + np.arange(100) % 3
TIMES = survival.times(X, per_unit=10)


def least_squares(X, y, support, weights):
    roots, coef = weights**0.5, np.zeros(X.shape[1] + 1)
    columns = np.c_[X, np.ones(len(X))][:, np.append(support, True)]
    coef[np.append(support, True)] = np.linalg.lstsq(columns * roots[:, None], y * roots, rcond=None)[0]
    return coef


@pytest.mark.parametrize(
    "model",
    [
        Lasso(0.3),
        ElasticNet(0.5, standardize=True),
        Lasso(0.3, feature_groups=5),
        Lasso(0.3, nonconvex=tmap_gpu.MCP()),
    ],
)
@pytest.mark.parametrize("kind", ["C", "csr"])
def test_the_fit_moves_towards_least_squares_on_its_support(backend, model, kind):
    plain = clone(model).fit(X, Y, WEIGHTS)
    start, end = np.append(plain.coef_, plain.intercept_), least_squares(X, Y, plain.coef_ != 0, WEIGHTS)
    for relax in (0.25, 1.0):
        found = clone(model).set_params(relax=relax).fit(backend.matrix(X, kind), Y, WEIGHTS)
        assert_allclose(np.append(found.coef_, found.intercept_), start + relax * (end - start), atol=1e-7)


def test_each_target_has_its_own_support_and_bounds_hold():
    B = np.c_[Y, 0 * Y, X[:, 3] - X[:, 7]]
    model = Lasso(0.2, relax=1.0, positive=True, fit_intercept=False).fit(X, B)
    for coef, b in zip(model.coef_, B.T, strict=True):
        used, expected = Lasso(0.2, positive=True, fit_intercept=False).fit(X, b).coef_ != 0, np.zeros(25)
        expected[used] = scipy.optimize.nnls(X[:, used], b)[0] if used.any() else 0
        assert_allclose(coef, expected, atol=1e-8)


def test_other_losses_are_refitted_with_their_offsets_and_strata(backend):
    counts, offset, strata = reference.targets(X, "poisson"), np.sin(np.arange(100)), np.arange(100) % 4
    glm = SparseGLM("poisson", 0.3, relax=1.0).fit(backend.put(X), counts, offset=offset)
    used, model = glm.coef_ != 0, {"loss": "poisson", "offset": offset, "fit_intercept": True}
    assert 0 < used.sum() < 20 and not oracle.wrong_coordinates(
        X[:, used], counts, 0.0, glm.coef_[used], glm.intercept_, **model
    )
    cox = CoxRegression(0.1, relax=1.0).fit(backend.put(X), TIMES, strata=strata)
    used = cox.coef_ != 0
    assert (
        0 < used.sum() < 20
        and not survival.judge(X[:, used], TIMES, 0.0, cox.coef_[used], loss=tmap_gpu.Cox(strata=strata))[1]
    )


def test_the_search_over_relax_is_that_of_separate_fits(backend):
    grid = {"alphas": [2.0, 0.6, 0.2, 0.05], "l1_ratio": [0.5, 1.0], "relax": [0.0, 0.5, 1.0]}
    model, errors = ElasticNetCV(cv=KFold(3), **grid).fit(backend.put(X), Y), np.zeros((3, 2, 4, 3))
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        for i, j in np.ndindex(2, 4):
            fit = ElasticNet(grid["alphas"][j], l1_ratio=grid["l1_ratio"][i]).fit(X[train], Y[train])
            end = np.c_[X, np.ones(100)] @ least_squares(
                X[train], Y[train], fit.coef_ != 0, np.ones(len(train))
            )
            for k, relax in enumerate(grid["relax"]):
                errors[k, i, j, fold] = np.mean(((1 - relax) * fit.predict(X) + relax * end - Y)[test] ** 2)
    k, i, j = np.unravel_index(errors.mean(axis=3).argmin(), (3, 2, 4))
    assert k and (model.relax_, model.alpha_) == (grid["relax"][k], grid["alphas"][j])
    assert_allclose(model.mse_path_, errors[k], rtol=1e-6)
    assert_allclose(
        model.coef_,
        ElasticNet(model.alpha_, l1_ratio=model.l1_ratio_, relax=model.relax_).fit(X, Y).coef_,
        atol=1e-7,
    )


def test_the_refits_of_a_path_are_one_batch(monkeypatch):
    sizes, run = [], Solver.run

    def counting(solver, start):
        if solver.descent.problem.settings.strict:
            sizes.append(np.size(solver.places))
        return run(solver, start)

    monkeypatch.setattr(Solver, "run", counting)
    SparseGLMCV("poisson", cv=2, relax=[0, 1]).fit(X, reference.targets(X, "poisson"))
    assert len(sizes) <= 3 and min(sizes[:2]) > 15


@pytest.mark.parametrize("cv", [3, "aic"])
@pytest.mark.filterwarnings("error")
def test_a_refit_with_no_minimum_is_not_chosen(cv):
    """The first column separates the classes, and is in every support but the empty one."""
    model = SparseGLMCV("logistic", cv=cv, alphas=8, eps=0.05, relax=[0, 1]).fit(X, X[:, 0] > 0)
    assert model.relax_ == 0 and 0 < model.coef_[0] < 10
    assert not clone(model).set_params(relax=[1]).fit(X, X[:, 0] > 0).coef_.any()


@pytest.mark.parametrize(
    ("model", "rows", "y"),
    [(SparseGLM("logistic", 0.1), 100, X[:, 0] > 0), (ElasticNet(0.01, l1_ratio=0.1), 10, Y),
     (SparseGLMCV("logistic", alphas=[0.1]), 100, X[:, 0] > 0)],
)  # fmt: skip
def test_a_fit_that_cannot_be_relaxed_says_so(model, rows, y):
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="relax is ignored"):
        relaxed = clone(model).set_params(relax=0.5).fit(X[:rows], y[:rows])
    assert_allclose(relaxed.coef_, clone(model).fit(X[:rows], y[:rows]).coef_, atol=1e-7)


@pytest.mark.parametrize(("name", "price"), [("aic", 2), ("bic", np.log(199)), ("ebic", np.log(199 * 25**2))])
@pytest.mark.parametrize("loss", ["squared", "poisson", "cox"])
def test_criteria_are_a_deviance_and_a_price(backend, name, price, loss):
    y = TIMES if loss == "cox" else reference.targets(X, loss)
    kind, settings = ("CoxRegression", {}) if loss == "cox" else ("SparseGLM", {"loss": loss})
    model = getattr(estimators, kind + "CV")(cv=name, alphas=12, **settings).fit(backend.put(X), y, WEIGHTS)
    fits, expected = (
        [getattr(estimators, kind)(alpha=a, **settings).fit(X, y, WEIGHTS) for a in model.alphas_],
        [],
    )
    for fit in fits:
        z = X @ fit.coef_ + fit.intercept_
        deviance = {
            "squared": lambda z: 199 * np.log(WEIGHTS @ (z - y) ** 2 / 199),
            "poisson": lambda z: 2 * WEIGHTS @ reference.half_deviance(z, y, 1),
            "cox": lambda z: 2 * 199 * survival.likelihood(z, y, "efron", WEIGHTS)[0],
        }[loss](z)
        expected.append(float(deviance + price * np.count_nonzero(fit.coef_)))
    # Under the Cox loss they differ by the saturated model's constant.
    assert_allclose(
        model.criterion_ + (loss == "cox") * (expected[0] - model.criterion_[0]), expected, rtol=1e-6
    )
    assert_allclose(model.coef_, fits[np.argmin(expected)].coef_, atol=1e-6)
    assert not hasattr(model, "deviance_path_")


def test_only_supports_under_half_of_the_rows_compete():
    model = LassoCV(cv="aic").fit(X[:20], Y[:20])
    assert np.count_nonzero(model.coef_) < 10 and np.isnan(model.criterion_[-1])
    assert_allclose(clone(model).fit(X[:20], Y[:20], np.full(20, 0.05)).coef_, model.coef_, atol=1e-7)
    assert not hasattr(model.set_params(cv=3).fit(X, Y), "criterion_")
    with pytest.raises(ValueError, match="fewer than 10 nonzeros"):
        LassoCV(cv="aic", alphas=[1e-4]).fit(X[:20], Y[:20])


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (Lasso(relax=1.5), "relax must be between 0 and 1"),
        (Lasso(relax=[0, 1]), "relax must be a real number"),
        (LassoCV(relax=[0, -1]), r"relax\[1\] must be non-negative"),
        (LassoCV(cv="BIC"), "'aic', 'bic' or 'ebic', not 'BIC'"),
        (LassoCV(cv="bic", rule="1se"), "cv='bic' cannot be combined with rule='1se'"),
        (estimators.LogisticRegressionCV(cv="bic"), "SparseGLMCV"),
        (estimators.MultiTaskLassoCV(cv="bic"), "cv='bic' is not built for MultiTaskLassoCV"),
    ],
)
def test_refusals(model, words):
    with pytest.raises((TypeError, ValueError), match=words):
        model.fit(X, Y > 0)
