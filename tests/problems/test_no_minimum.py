"""Coefficients that no penalty holds back: what is reported, how soon, and what a search makes of them."""

import warnings

import numpy as np
import pytest

import tmap_gpu
from tmap_gpu import Status, estimators
from tmap_gpu.algorithm import newton

from .. import optional, reference, survival

pd = optional.module("pandas")


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(4, 1), (200, 5), (30, 100)])
def test_separable_classes_end_promptly(backend, loss, dtype, shape):
    A = reference.design(*shape).astype(dtype)
    b = np.digitize(A[:, 0], np.quantile(A[:, 0], [0.5] if loss == "logistic" else [0.3, 0.7])).astype(dtype)
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="no minimum.*l2"):
        result, x = backend.solve(A, b, 0.0, loss=loss, fit_intercept=True)
    assert result.status is Status.NO_MINIMUM and result.n_iter <= 24
    z = A @ x.T + (result.intercept if loss == "logistic" else backend.get(result.intercept))
    assert ((z > 0 if loss == "logistic" else z.argmax(axis=1)) == b).all()


def level_with_no_events(loss):
    A, b, gamma = reference.problem(200, 5, loss)
    A[:, 1] = np.arange(200) < 20
    b[:20] = b.min()
    return A, b, gamma, {"loss": loss, "fit_intercept": True, "penalty_weights": [0, 0, 1, 1, 1]}


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_a_free_level_with_no_events_keeps_its_answer_and_is_named(backend, loss):
    A, b, gamma, model = level_with_no_events(loss)
    with pytest.warns(UserWarning, match=r"along column 1 of A.*l2") as caught:
        result, x = backend.solve(A, b, gamma, **model)
    assert result.converged and x[1] < -15 and len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        backend.solve(A, b, gamma, l2=1e-9, **model)
        b[0] = b.max()
        backend.solve(A, b, gamma, **model)


def test_paths_and_estimators_name_such_a_level_once():
    A, b, gamma, model = level_with_no_events("poisson")
    X = pd.DataFrame(A, columns=["age", "rare", "c", "d", "e"])
    calls = [
        lambda: tmap_gpu.solve_path(X, b, n_gammas=5, **model),
        lambda: tmap_gpu.solve_many(X, np.c_[b, b], gamma, **model),
        lambda: estimators.SparseGLM(alpha=gamma, **model).fit(X, b),
        lambda: estimators.SparseGLMCV(alphas=3, **model).fit(X, b),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match=r"along column 'rare' of .*l2") as caught:
            call()
        assert [each.filename for each in caught] == [__file__]


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
@pytest.mark.parametrize("penalty", [tmap_gpu.MCP(), tmap_gpu.SCAD()])
@pytest.mark.parametrize("seed", range(3))
def test_a_search_chooses_a_fit_that_has_a_minimum(penalty, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((60, 100))
    y, shared = X[:, 0] + 0.5 * rng.standard_normal(60) > 0, {"nonconvex": penalty, "standardize": True}
    gammas = [
        estimators.LogisticRegressionCV(**shared).fit(X, y).alpha_[0] / 60,
        estimators.LogisticRegressionCV(Cs=np.geomspace(0.03, 1, 12), **shared).fit(X, y).alpha_[0] / 60,
        estimators.SparseGLMCV("logistic", alphas=12, eps=0.05, **shared).fit(X, y).alpha_,
    ]
    model = {"loss": "logistic", "penalty": penalty, "standardize": True, "fit_intercept": True}
    results = [tmap_gpu.solve(X, y, gamma, **model) for gamma in gammas]
    # The default grid is so coarse that it may step from no feature to no minimum.
    assert all(result.converged for result in results) and all(result.x[0] > 0 for result in results[1:])


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["cox", "poisson"])
def test_an_indefinite_system_does_not_send_a_path_to_cg(needs_kernels, monkeypatch, loss):
    A, steps, by_cg = reference.design(150, 120), [], newton.conjugate_gradients
    b = (
        survival.times(A)
        if loss == "cox"
        else np.random.default_rng(0).poisson(np.exp(A[:, :5].sum(axis=1) / 3))
    )

    def counted(*arguments):
        steps.append((result := by_cg(*arguments)).steps)
        return result

    monkeypatch.setattr(newton, "conjugate_gradients", counted)
    path = tmap_gpu.solve_path(A, b, loss=loss, penalty=tmap_gpu.MCP(), standardize=True)
    assert sum(steps) < 1500 and set(path.status) <= {Status.CONVERGED, Status.NO_MINIMUM}


@pytest.mark.parametrize(("gamma", "l2", "blamed"), [(0, 0, True), (0.01, 0, False), (0, 0.01, False)])
def test_max_iter_blames_a_missing_penalty_only_if_there_is_none(gamma, l2, blamed):
    A, b, _ = reference.problem(200, 5, "logistic")
    for solve in (tmap_gpu.solve, tmap_gpu.solve_many):
        with pytest.warns(tmap_gpu.ConvergenceWarning, match="Raise max_iter") as caught:
            solve(A, b, gamma, l2=l2, loss="logistic", max_iter=1)
        assert ("no penalty" in str(caught[0].message)) == blamed
