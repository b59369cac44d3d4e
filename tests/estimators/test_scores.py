"""Scores, grids and searches that could go wrong with no sign of it."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.estimators.concordance import concordance

from .. import reference, survival

pytestmark = pytest.mark.filterwarnings("error")
X, COUNTS, _ = reference.problem(200, 3, "poisson")
OFFSET = np.linspace(-1, 1, 200)


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (estimators.SparseGLM("poisson", 0.01), COUNTS),
        (estimators.SparseGLMCV("poisson", alphas=3), COUNTS),
        (estimators.LogisticRegression(), COUNTS > 0),
        (estimators.LogisticRegressionCV(Cs=2), COUNTS > 0),
        (estimators.CoxRegression(), survival.times(X)),
        (estimators.CoxRegressionCV(alphas=3), survival.times(X)),
    ],
)
def test_a_forgotten_offset_warns_and_its_advice_works(model, y):
    fitted = pickle.loads(pickle.dumps(clone(model).fit(X, y, offset=OFFSET)))
    for method in (name for name in dir(fitted) if name.startswith(("predict", "decision", "score"))):
        if callable(call := getattr(fitted, method)):
            given = (X, y) if method == "score" else (X,)
            with pytest.warns(UserWarning, match="fitted with an offset.*set_score_request"):
                assert_allclose(call(*given), call(*given, offset=0.0))
    fitted.fit(X, y).predict(X)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = clone(model).set_fit_request(offset=True).set_score_request(offset=True)
        GridSearchCV(routed, {"standardize": [False, True]}, cv=2, error_score="raise").fit(
            X, y, offset=OFFSET
        )


OWN_LOSSES = {
    "poisson": (lambda z, b: np.exp(z) - b * z, lambda z, b: np.exp(z) - b, lambda z, b: np.exp(z)),
    "squared": (lambda z, b: z * z / 2 - b * z, lambda z, b: z - b, lambda z, b: 1 + 0 * z),
    "gamma": (lambda z, b: z + b / np.exp(z), lambda z, b: 1 - b / np.exp(z), lambda z, b: b / np.exp(z)),
}


@pytest.mark.parametrize(
    ("name", "y"), [("poisson", COUNTS), ("squared", 1e3 * COUNTS), ("gamma", COUNTS + 0.1)]
)
def test_a_loss_with_no_conjugate_has_the_right_deviance(name, y):
    value, derivative, curvature = OWN_LOSSES[name]
    own = SimpleNamespace(mean=True, value=value, derivative=derivative, curvature=curvature)
    fits = [estimators.SparseGLMCV(loss, alphas=[0.1, 0.01]).fit(X, y, offset=OFFSET) for loss in (own, name)]
    assert_allclose(fits[0].deviance_path_, fits[1].deviance_path_, rtol=1e-6)
    assert_allclose(*(fit.score(X, y, offset=OFFSET) for fit in fits), rtol=1e-6)


def test_float32_scores_that_are_large_beside_their_spread(backend):
    rows, y = np.arange(40)[:, None] / 8, np.c_[40 - np.arange(40), np.ones(40)]
    far = backend.put((2e5 + rows).astype(np.float32))
    model, near = (estimators.CoxRegression().fit(each, y) for each in (far, rows))
    assert model.score(far, y) == 1
    assert_allclose(
        backend.get(model.predict_survival_function(far)), near.predict_survival_function(rows), atol=1e-5
    )


def test_near_ties_do_not_chain():
    ranks, step = 2 * np.arange(100)[::-1] + 1.0, 4 * np.finfo(float).eps
    assert concordance(ranks, 1 + step * np.arange(100), np.ones(100)) == 1
    assert concordance(ranks, 1 + step * (np.arange(100) > 50), np.ones(100)) == 0.5


def test_the_l0_grid_is_in_its_own_units():
    A, l0 = reference.design(50, 4), tmap_gpu.L0()
    b = A @ [100, 1, 1, 0] + 0.01 * np.sin(np.arange(50))
    assert_allclose(estimators.LassoCV(nonconvex=l0).fit(A, b).coef_, [100, 1, 1, 0], atol=0.01)
    grids = {
        1e-6: (tmap_gpu.solve_path(A, b, penalty=l0).gammas, estimators.lasso_path(A, b, nonconvex=l0)[0]),
        0.1: (
            tmap_gpu.solve_path(A, b, penalty=l0, min_ratio=0.1).gammas,
            estimators.lasso_path(A, b, nonconvex=l0, eps=0.1)[0],
        ),
    }
    for ratio, pair in grids.items():
        assert_allclose([grid[-1] / grid[0] for grid in pair], ratio)


@pytest.mark.parametrize("penalty", [tmap_gpu.L0(), tmap_gpu.MCP(a=0.01)])
def test_a_concave_grid_starts_at_its_top_under_a_ridge(penalty):
    A = np.tile([[1.0], [-1.0]], (5, 1))
    top = estimators.ElasticNetCV(nonconvex=penalty, alphas=2).fit(A, 200 * A[:, 0]).alphas_[0]
    fits = (
        estimators.ElasticNet(share * top, nonconvex=penalty).fit(A, 200 * A[:, 0]) for share in (1, 0.999)
    )
    assert [fit.coef_.any() for fit in fits] == [False, True]


@pytest.mark.parametrize(
    ("thing", "name", "value"),
    [
        (tmap_gpu.MCP(), "a", 2.0),
        (tmap_gpu.SCAD(), "a", 5.0),
        (tmap_gpu.Huber(), "threshold", 0.5),
        (tmap_gpu.Tweedie(), "power", 1.2),
        (tmap_gpu.NegativeBinomial(2), "theta", 3.0),
        (tmap_gpu.Cox(), "ties", "breslow"),
    ],
)
def test_losses_and_penalties_have_parameters(thing, name, value):
    changed, expected = clone(thing).set_params(**{name: value}), vars(thing) | {name: value}
    assert changed == type(thing)(**{name: value}) != thing and changed.get_params() == expected
    for bad in ({name: -1}, {"other": 1}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            changed.set_params(**bad)
    assert changed.get_params() == expected and clone(tmap_gpu.L0()).get_params() == {}


def test_a_search_reaches_into_a_penalty_and_a_loss():
    model = estimators.SparseGLM(tmap_gpu.Huber(), 0.5, nonconvex=tmap_gpu.MCP())
    search = GridSearchCV(model, {"nonconvex__a": [1.5, 30], "loss__threshold": [0.01, 9]}).fit(X, X[:, 0])
    assert search.best_params_ == {"nonconvex__a": 1.5, "loss__threshold": 9}
    assert model.nonconvex == tmap_gpu.MCP()
