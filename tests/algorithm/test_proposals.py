"""Points from the compiled kernels: the same answers as the loop's own, and never taken on trust."""

import os
import signal
import threading
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu import ConvergenceWarning, Status, kernels
from tmap_gpu.algorithm import descent, proposals
from tmap_gpu.problems.settings import Settings
from tmap_gpu.working_set.grams import Grams

from .. import oracle, reference

pytestmark = pytest.mark.usefixtures("needs_kernels")

MODELS = {
    "plain": {},
    "ridge": {"l2": 2.0, "fit_intercept": True},
    "positive": {"positive": True, "standardize": True},
    "bounds": {"bounds": (-0.2, 0.3)},
    "weights": {"penalty_weights": np.r_[0.0, np.inf, np.linspace(0.5, 2, 118)], "fit_intercept": True},
    "groups": {"groups": np.arange(120) // 4},
    "logistic": {"loss": "logistic", "fit_intercept": True},
    "poisson": {"loss": "poisson", "l2": 0.01},
    "huber": {"loss": "huber", "bounds": (-0.2, 0.3)},
}


@pytest.fixture
def calls(monkeypatch):
    """Each call of the kernels as "proposal", and each step of the loop's own as "step"."""
    made, minimise, take_step = [], proposals._minimise, descent.take_step
    monkeypatch.setattr(proposals, "_minimise", lambda *a, **k: made.append("proposal") or minimise(*a, **k))
    monkeypatch.setattr(descent, "take_step", lambda *given: made.append("step") or take_step(*given))
    return made


def wrong(*point, **model):
    return (
        oracle.judge_groups(*point, **model)[0]
        if "groups" in model
        else oracle.wrong_coordinates(*point, **model)
    )


def path(A, b, model, **settings):
    found = tmap_gpu.solve_path(A, b, n_gammas=12, min_ratio=0.03, gap_tol=1e-11, **model, **settings)
    assert found.converged
    return found


@pytest.mark.parametrize("m", [40, 400])
@pytest.mark.parametrize("name", MODELS)
def test_every_way_gives_the_same_path(backend, calls, monkeypatch, m, name):
    model = MODELS[name]
    A, b, _ = reference.problem(m, 120, model.get("loss", "squared"), correlation=0.5)
    proposed = path(A, b, model)
    assert calls.count("proposal") > calls.count("step")
    calls.clear()
    others = [path(A, b, model, options=tmap_gpu.Options.paper("logistic" if "loss" in model else "squared"))]
    with monkeypatch.context() as patch:
        patch.setattr(kernels, "compiled", None)
        others.append(path(A, b, model))
    if backend.xp is np:
        monkeypatch.setattr(Settings, "allow_proposals", False)
    others.append(path(backend.put(A), backend.put(b), model))
    assert set(calls) == {"step"}
    for other in others:
        assert_allclose(proposed.x.toarray(), other.x.toarray(), atol=1e-6)
    for gamma, x, c in zip(proposed.gammas, proposed.x.toarray(), proposed.intercept, strict=True):
        assert not wrong(A, b, gamma, x, c, **model)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(
    "spoil", [lambda x: x + 1, lambda x: 0.9 * x, lambda x: 0 * x, lambda x: np.nan * x], ids=range(4)
)
def test_a_wrong_proposal_costs_only_time(monkeypatch, loss, spoil):
    def lying(*given, **named):
        proposal = minimise(*given, **named)
        if proposal.trail is not None:
            proposal.trail[:, 0] = spoil(proposal.trail[:, 0])
        return proposal._replace(x=spoil(proposal.x), optimal=proposal.optimal | True)

    minimise = proposals._minimise
    monkeypatch.setattr(proposals, "_minimise", lying)
    A, b, gamma = reference.problem(loss=loss)
    result, found = tmap_gpu.solve(A, b, gamma, loss=loss), path(A, b, {"loss": loss})
    assert result.converged and not oracle.wrong_coordinates(A, b, gamma, result.x, loss=loss)
    assert not oracle.wrong_coordinates(A, b, found.gammas[-1], found.x.toarray()[-1], loss=loss)


@pytest.mark.parametrize("limit", ["algorithm.proposals.MOST_ITERATIONS", "backend.costs.LONGEST_CALL"])
@pytest.mark.parametrize("model", [{}, {"groups": np.arange(150) // 5}])
def test_the_loop_carries_on_where_the_kernels_give_up(calls, monkeypatch, limit, model):
    monkeypatch.setattr(f"tmap_gpu.{limit}", 1)
    A, b, gamma = reference.problem(fraction=0.02)
    result = tmap_gpu.solve(A, b, gamma, **model)
    assert result.converged and calls[0] == "proposal" and set(calls[1:]) == {"step"}
    assert not wrong(A, b, gamma, result.x, 0.0, **model)


@pytest.mark.parametrize("model", [{}, {"l2": 1.0}, {"groups": np.arange(150) // 5}])
def test_history_callbacks_and_max_iter_see_the_same_iterates(calls, model):
    A, b, gamma = reference.problem(fraction=0.02)
    objective, seen = reference.group_objective if "groups" in model else reference.objective, []
    plain, watched = (tmap_gpu.solve(A, b, gamma, callback=each, **model) for each in (None, seen.append))
    assert set(calls) == {"proposal"} and plain.n_iter == watched.n_iter == len(seen) > 2
    assert_array_equal(plain.x, watched.x)
    for entry, iterate in zip(plain.history, seen, strict=True):
        assert entry.objective == pytest.approx(float(objective(A, b, gamma, iterate.x, **model)), rel=1e-11)
        assert entry.n_nonzero == np.count_nonzero(iterate.x)
        with pytest.warns(ConvergenceWarning) if iterate is not seen[-1] else nullcontext():
            cut_short = tmap_gpu.solve(A, b, gamma, max_iter=entry.n_iter, **model)
        assert_array_equal(cut_short.x, iterate.x)
        assert cut_short.residual == pytest.approx(entry.residual, rel=1e-6, abs=1e-10)


def test_max_iter_holds_for_each_point_of_a_stretch():
    A, b, _ = reference.problem(correlation=0.9)
    with pytest.warns(ConvergenceWarning):
        found = tmap_gpu.solve_path(A, b, n_gammas=6, max_iter=2)
    assert (
        found.n_iter.max() == 2
        and found.status[0] is Status.CONVERGED
        and found.status[-1] is Status.MAX_ITER
    )


def test_a_gamma_far_below_the_gradient_gets_continuation():
    A, b, gamma = reference.problem(30, 120, fraction=1e-7)
    result = tmap_gpu.solve(A, b, gamma)
    assert result.history[0].gamma > 1e5 * gamma and not oracle.wrong_coordinates(A, b, gamma, result.x)


@pytest.mark.parametrize("shape", [(3000, 1700), (700, 1200)])
def test_many_targets_share_one_gram_matrix_at_any_width(monkeypatch, shape):
    formed, extend = [], Grams.extend
    monkeypatch.setattr(Grams, "extend", lambda grams: formed.append(len(grams.working_set)) or extend(grams))
    A = reference.design(*shape)
    B = A[:, :60] + np.random.default_rng(0).standard_normal((len(A), 60))
    gamma = 0.1 * abs(A.T @ B).max()
    found = tmap_gpu.solve_many(A, B, gamma)
    assert found.converged and formed == [shape[1]] and found.n_passes <= 4
    assert not oracle.wrong_coordinates(A, B[:, -1], gamma, found.x.toarray()[-1])


def test_a_path_leaves_out_repeated_columns(monkeypatch):
    widths, minimise = [], proposals._minimise
    monkeypatch.setattr(
        proposals,
        "_minimise",
        lambda model, *a, **k: widths.append(model.x.shape[1]) or minimise(model, *a, **k),
    )
    A, b, _ = reference.problem(40, 300)
    A = np.tile(A, 4)
    found = path(A, b, {})
    assert set(widths) == {300} and not oracle.wrong_coordinates(
        A, b, found.gammas[-1], found.x.toarray()[-1]
    )


def test_ctrl_c_ends_a_call_that_would_take_minutes():
    n, count = 600, 20_000
    B = reference.design(n, n)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT))
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            kernels.compiled.minimise_quadratics(
                (B.T @ B)[None], 0, False, np.broadcast_to(0.0, (count, n)), B[0], 1e-6,
                ridge=None, bounds=None, starts=None, rank=n, tolerance=0.0, residual_size=1.0,
                earlier=0, most_iterations=50, capacity=n, budget=2e9, trail=False, threads=2,
            )  # fmt: skip
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
