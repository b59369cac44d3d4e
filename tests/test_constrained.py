"""`solve_constrained`: a noise level or a radius in place of gamma."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import Status, solve_constrained
from tmap_gpu.working_set.base import WorkingSet

from . import campaign, constrained, optional, oracle, reference
from .conftest import Backend

pylops = optional.module("pylops")


def noisy(m=40, n=100, seed=0):
    rng, A = np.random.default_rng(seed), reference.design(m, n, seed=seed)
    noise = 0.1 * rng.standard_normal(m)
    return A, A[:, :5] @ rng.uniform(1, 2, 5) + noise, np.linalg.norm(noise)


@pytest.mark.parametrize(
    ("given", "x", "objective"),
    [
        ({"sigma": 1.25**0.5}, [2, 0], 2),
        ({"sigma": 0.0}, [3, 0.5], 3.5),
        ({"sigma": 1e-15}, [3, 0.5], 3.5),
        ({"sigma": 4.0}, [0, 0], 0),
        ({"radius": 2.0}, [2, 0], 0.625),
        ({"radius": 0.0}, [0, 0], 4.625),
        ({"radius": 9.0}, [3, 0.5], 0),
        ({"radius": 1.0, "l2": 1.0}, [1, 0], 2.625),
        ({"radius": 9.0, "l2": 1.0}, [1.5, 0.25], 2.3125),
    ],
)
def test_closed_forms(given, x, objective):
    result = solve_constrained(np.eye(2), [3.0, 0.5], **given)
    assert result.converged
    assert_allclose([*result.x, result.objective], [*x, objective], atol=1e-6)
    assert_allclose(tmap_gpu.solve(np.eye(2), [3, 0.5], result.gamma, l2=given.get("l2", 0)).x, x, atol=1e-6)


@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_the_answer_is_a_lasso_solution_at_the_limit(backend, kind):
    A, b, sigma = noisy()
    for given in ({"sigma": sigma}, {"radius": 5.0}):
        result = solve_constrained(backend.matrix(A, kind), backend.put(b), **given)
        x = backend.get(result.x)
        assert result.converged and result.device == backend.device
        assert not oracle.wrong_coordinates(A, b, result.gamma, x)
        assert_allclose(
            np.linalg.norm(A @ x - b) if "sigma" in given else abs(x).sum(), *given.values(), 1e-6
        )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("gap_tol", [1e-8, 1e-2])
def test_basis_pursuit_is_the_linear_programme_within_its_gap(seed, positive, gap_tol):
    A, b, _ = noisy(30, 120, seed)
    parts = A if positive else np.c_[A, -A]
    least = scipy.optimize.linprog(np.ones(parts.shape[1]), A_eq=parts, b_eq=b).fun
    result = solve_constrained(A, b, sigma=0, positive=positive, gap_tol=gap_tol)
    assert result.converged and np.linalg.norm(A @ result.x - b) <= gap_tol * np.linalg.norm(b)
    assert abs(result.x).sum() - result.duality_gap <= least * (1 + 1e-11)
    assert_allclose(result.objective, least, 10 * gap_tol)


@pytest.mark.parametrize("max_iter", [1, 2, 4, 1000])
def test_the_gap_is_a_bound_wherever_the_search_ends(max_iter, recwarn):
    A, b, sigma = noisy()
    for given in ({"sigma": sigma}, {"radius": 5.0}):
        exact, result = (solve_constrained(A, b, max_iter=most, **given) for most in (1000, max_iter))
        assert result.objective - result.duality_gap <= exact.objective * (1 + 1e-9)
        assert result.n_iter <= max_iter and result.converged == (max_iter == 1000)
    assert all("Raise max_iter" in str(warning.message) for warning in recwarn)


def test_complex_groups_with_weights_and_an_intercept(backend):
    A, b, sigma = noisy()
    A, b = A + 1j * A[::-1], b + 2j
    model = {"groups": np.arange(100) // 4, "sample_weight": np.linspace(1, 2, 40), "fit_intercept": True}
    result = solve_constrained(backend.put(A), backend.put(b), sigma=3 * sigma, **model)
    x = backend.get(result.x)
    loss, norm = constrained.measures(A, b, x, result.intercept, **model)
    assert result.converged and not oracle.judge_groups(A, b, result.gamma, x, result.intercept, **model)[0]
    assert_allclose(np.float64([(2 * loss) ** 0.5, norm]), [3 * sigma, result.objective], 1e-6)


@pytest.mark.parametrize("kind", ["C", "operator"])
@pytest.mark.parametrize("share", [1.0, 0.0])
def test_float32_is_judged_as_it_is_returned(kind, share):
    A, b, sigma = (np.float32(each) for each in noisy())
    b = b if share else A[:, :3].sum(axis=1)
    result = solve_constrained(Backend(np, "cpu").matrix(A, kind), b, sigma=share * sigma)
    assert result.converged and result.x.dtype == np.float32
    assert np.linalg.norm(A @ result.x.astype(float) - b) <= (
        1.0001 * sigma if share else 1e-4 * np.linalg.norm(b)
    )


@pytest.mark.parametrize("sigma", [0.0, 0.5])
def test_a_noise_level_below_the_least_residual(sigma):
    A, b, _ = noisy(60, 10)
    least = np.linalg.lstsq(A, b, rcond=None)[0]
    with pytest.warns(
        tmap_gpu.ConvergenceWarning, match=f"sigma={sigma:g} cannot be met: the least residual"
    ):
        result = solve_constrained(A, b, sigma=sigma)
    assert pickle.loads(pickle.dumps(result)).status is Status.INFEASIBLE
    assert_allclose(result.x, least, atol=1e-8)


def test_columns_that_explain_nothing():
    assert solve_constrained([[1.0], [1.0]], [1.0, -1.0], radius=1.0).x == 0
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="least residual is 1.414"):
        solve_constrained([[1.0], [1.0]], [1.0, -1.0], sigma=1.0)


def test_all_solves_share_one_working_set(monkeypatch):
    grown, resize = set(), WorkingSet.resize
    monkeypatch.setattr(WorkingSet, "resize", lambda own, *rest: grown.add(own) or resize(own, *rest))
    A, b, sigma = noisy(200, 1000)
    result = solve_constrained(A, b, sigma=sigma)
    assert len({entry.gamma for entry in result.history}) > 2 and len(grown) == 1
    assert result.n_passes <= 15


def test_a_start_a_callback_and_tol():
    A, b, sigma = noisy(100, 400)
    cold = solve_constrained(A, b, sigma=sigma, tol=1e-9)
    assert reference.residual(A, b, cold.gamma, cold.x) <= 2e-9
    warm = solve_constrained(A, b, sigma=sigma, x0=cold.x)
    assert warm.converged and warm.n_iter <= 1
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="callback"):
        assert solve_constrained(A, b, sigma=sigma, callback=lambda _: True).n_iter == 1


def test_an_operator_of_pylops():
    rng, x = np.random.default_rng(0), np.zeros(256)
    x[[3, 40, 90]] = 1, -2, 3
    A = (
        pylops.Restriction(256, np.sort(rng.choice(256, 64, replace=False)))
        @ pylops.signalprocessing.DCT(256).H
    )
    assert_allclose(solve_constrained(A, A @ x, sigma=0).x, x, atol=1e-6)
    assert_allclose(tmap_gpu.solve_many(A, np.c_[A @ x, A @ -x], 1e-5).x.toarray(), [x, -x], atol=1e-3)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "exactly one of sigma and radius"),
        ({"sigma": 1, "radius": 1}, "exactly one of sigma and radius"),
        ({"sigma": -1}, "sigma must be non-negative"),
        ({"radius": np.inf}, "radius must be finite"),
        ({"sigma": 1, "l2": 1}, "sigma cannot be combined with l2"),
        ({"radius": 1, "loss": "huber"}, "radius needs loss='squared'"),
        ({"sigma": 1, "penalty": tmap_gpu.MCP()}, "sigma cannot be combined with penalty"),
    ],
)
def test_refusals(given, words):
    with pytest.raises(ValueError, match=words):
        solve_constrained(np.eye(2), [3.0, 0.5], **given)


def test_every_result_has_its_gamma():
    assert tmap_gpu.solve([[1.0]], [3.0], 0.5).gamma == 0.5
    assert tmap_gpu.minimize(lambda x: x @ x, lambda x: 2 * x, lambda _, v: 2 * v, [1.0], 0.25).gamma == 0.25


@pytest.mark.parametrize("first", [0, 30])
def test_random_problems(first):
    seeds = range(first, first + 30)
    found = [campaign.check_constrained(Backend(np, "cpu"), seed, extended=seed % 2)[0] for seed in seeds]
    assert found == ["converged"] * 30


def test_a_loose_answer_that_happens_to_meet_the_limit_does_not_end_the_search(no_proposals):
    # With these data a loose solve lands on the radius, and the exact one at its gamma just beyond.
    A, b = (np.ldexp(np.round(256 * m) / 256, e) for m, e in map(np.frexp, reference.problem(60, 300)[:2]))
    result = tmap_gpu.solve_constrained(A, b, radius=3.0)
    assert result.converged and abs(result.x).sum() == pytest.approx(3.0, rel=1e-8)
