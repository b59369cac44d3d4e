"""Intercepts, weights, the l2 term, bounds and losses."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import tmap_gpu
from tmap_gpu.losses import as_loss

from .. import optional, reference

sm = optional.module("statsmodels.api")

RNG = np.random.default_rng(0)
FEATURES = {
    "fit_intercept": True,
    "sample_weight": RNG.integers(0, 4, 90).astype(float),
    "penalty_weights": np.concatenate([[0, 0, np.inf], RNG.uniform(0.5, 2, 797)]),
    "l2": 0.05,
    "positive": True,
}
COMBINATIONS = [
    {name: value for (name, value), on in zip(FEATURES.items(), switches, strict=True) if on}
    for switches in product([False, True], repeat=5)
]


@pytest.mark.parametrize("settings", COMBINATIONS, ids=lambda settings: "+".join(settings))
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_every_combination_has_the_right_gamma_max_solution_and_gap(backend, loss, settings):
    A, b, _ = reference.problem(90, 800, loss, density=0.3)
    kind = ("F", "csr", "operator")[len(settings) % 3]
    settings = settings | {"loss": loss}
    moved = {name: backend.put(value) for name, value in settings.items()}
    top = tmap_gpu.gamma_max(backend.matrix(A, kind), backend.put(b), **moved)
    penalised = settings.get("penalty_weights", np.ones(800)) > 0
    assert not backend.solve(A, b, top, kind, **settings)[1][penalised].any()
    assert backend.solve(A, b, 0.99 * top, kind, **settings)[1][penalised].any()

    result, x = backend.solve(A, b, 0.2 * top, kind, tol=1e-10, **settings)
    assert reference.violation(A, b, 0.2 * top, x, result.intercept, **settings).max() < 1e-9
    assert "positive" not in settings or x.min() == 0
    best = reference.objective(A, b, 0.2 * top, x, result.intercept, **settings)
    assert result.objective == pytest.approx(best) and result.duality_gap >= 0
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        # With face correction, one iteration can be enough.
        plain = tmap_gpu.Options(face_corrections=0)
        early, x = backend.solve(A, b, 0.2 * top, kind, max_iter=1, options=plain, **settings)
    assert (
        0
        < reference.objective(A, b, 0.2 * top, x, early.intercept, **settings) - best
        <= early.duality_gap * (1 + 1e-9)
    )


@pytest.mark.parametrize("loss", reference.LOSSES)
def test_integer_weights_equal_repeated_rows(backend, loss):
    A, b, gamma = reference.problem(90, 40, loss)
    counts = FEATURES["sample_weight"].astype(int)
    weighted, x = backend.solve(A, b, gamma, loss=loss, sample_weight=counts, fit_intercept=True)
    repeated, expected = backend.solve(
        A.repeat(counts, 0), b.repeat(counts), gamma, loss=loss, fit_intercept=True
    )
    assert_allclose([*x, weighted.intercept], [*expected, repeated.intercept], atol=1e-7)
    assert weighted.objective == pytest.approx(repeated.objective)


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
@pytest.mark.parametrize(("m", "n"), [(100, 700), (30_000, 40)])
def test_intercept_under_means_a_million_times_the_spread(backend, loss, kind, m, n):
    A, b, gamma = reference.problem(m, n, loss, 0.03, density=0.1)
    means = 1e6 * (np.arange(n) % 9 == 0) if m < n else np.full(n, 1e6)
    expected = tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True)
    result, x = backend.solve(A + means, b, gamma, kind, loss=loss, fit_intercept=True)
    assert result.converged
    assert_allclose(x, expected.x, atol=1e-6)
    assert result.intercept + means @ x == pytest.approx(expected.intercept, abs=1e-6)


@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
@pytest.mark.parametrize("gamma", [0.0, 0.5])
def test_constant_targets_and_columns_with_an_intercept(backend, kind, gamma):
    A = np.column_stack([reference.design(30, 3), np.full(30, 0.1)])
    result, x = backend.solve(A, np.full(30, 0.7), gamma, kind, fit_intercept=True)
    assert result.converged and not x.any() and result.intercept == pytest.approx(0.7)
    result, x = backend.solve(A, A[:, 0] + 2, 0.0, kind, fit_intercept=True)
    assert_allclose([*x, result.intercept], [1, 0, 0, 0, 2], atol=1e-10)


def test_all_weights_zero_is_least_squares(backend):
    A, b, _ = reference.problem(60, 20)
    result, x = backend.solve(A, b, 5.0, penalty_weights=np.zeros(20))
    assert result.converged and tmap_gpu.gamma_max(A, b, penalty_weights=np.zeros(20)) == 0
    assert_allclose(x, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-10)


def test_ridge_and_non_negative_least_squares(backend):
    A, b, _ = reference.problem(60, 20)
    assert_allclose(
        backend.solve(A, b, 0.0, l2=3.0)[1], np.linalg.solve(A.T @ A + 3 * np.eye(20), A.T @ b), atol=1e-7
    )
    assert_allclose(backend.solve(A, b, 0.0, positive=True)[1], nnls(A, b)[0], atol=1e-9)


def test_warm_start_on_a_zero_column(backend):
    A, b, gamma = reference.problem(60, 20)
    A[:, 4] = 0
    x0 = backend.solve(A, b, gamma)[1]
    x0[4] = 0.1
    result, x = backend.solve(A, b, gamma, x0=x0)
    assert result.converged and x[4] == 0


def test_poisson_agrees_with_statsmodels(backend):
    A, b, gamma = reference.problem(300, 8, "poisson")
    peer = sm.GLM(b, sm.add_constant(A), family=sm.families.Poisson())
    free, x = backend.solve(A, b, 0.0, loss="poisson", fit_intercept=True)
    assert_allclose([free.intercept, *x], peer.fit(tol=1e-13).params, atol=1e-9)
    penalised, x = backend.solve(A, b, gamma, loss="poisson", fit_intercept=True)
    expected = peer.fit_regularized(alpha=np.array([0] + [gamma] * 8), cnvrg_tol=1e-12, maxiter=500).params
    assert_allclose([penalised.intercept, *x], expected, atol=1e-4)


@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_poisson_far_from_unit_rates(size):
    A, b, gamma = reference.problem(200, 30, "poisson")
    settings = {"loss": "poisson", "fit_intercept": True}
    scaled, plain = (
        tmap_gpu.solve(A, size * b, size * gamma, **settings),
        tmap_gpu.solve(A, b, gamma, **settings),
    )
    assert_allclose([*scaled.x, scaled.intercept - np.log(size)], [*plain.x, plain.intercept], atol=1e-6)


@pytest.mark.parametrize("size", [1e-4, 1e-2, 1e3])
def test_huber_threshold_scales_the_problem(size):
    A, b, gamma = reference.problem(200, 30, "huber")
    result = tmap_gpu.solve(A, b, size * gamma, loss=tmap_gpu.Huber(threshold=size), fit_intercept=True)
    found = reference.violation(
        A, b / size, gamma, result.x / size, result.intercept / size, loss="huber", fit_intercept=True
    )
    assert found.max() < 1e-6 * gamma


def test_huber_far_into_its_straight_part():
    A, b, gamma = reference.problem(5000, 10, "huber", 1e-3, correlation=0.9)
    result = tmap_gpu.solve(A, 1e5 * b, gamma, loss="huber", fit_intercept=True)
    found = reference.violation(
        A, 1e5 * b, gamma, result.x, result.intercept, loss="huber", fit_intercept=True
    )
    assert result.n_iter <= 100 and found.max() < 1e-4 * gamma


class SquaredHinge:
    mean = True

    def value(self, z, b):
        return (1 - b * z).clip(0, np.inf) ** 2 / 2

    def derivative(self, z, b):
        return -b * (1 - b * z).clip(0, np.inf)

    def curvature(self, z, b):
        return b * z < 1


class SquaredHingeWithDual(SquaredHinge):
    def conjugate(self, theta, b):
        return theta * b + theta**2 / 2


@pytest.mark.parametrize("loss", [SquaredHinge(), SquaredHingeWithDual()])
@pytest.mark.parametrize("tol", [None, 1e-12])
def test_a_users_loss(backend, loss, tol):
    A, b, gamma = reference.problem(100, 700, "logistic")
    result, x = backend.solve(A, b, gamma, loss=loss, fit_intercept=True, tol=tol)
    dloss = loss.derivative(A @ x + result.intercept, b) / 100
    assert result.converged and (result.duality_gap is None) == (not hasattr(loss, "conjugate"))
    assert_allclose((A.T @ dloss)[x != 0], -gamma * np.sign(x[x != 0]), rtol=1e-7)
    assert abs(A.T @ dloss).max() <= gamma * (1 + 1e-7) and abs(dloss.sum()) < 1e-12


def test_nan_from_a_users_loss_is_refused():
    loss = SquaredHinge()
    loss.derivative = lambda z, b: z * np.nan
    with pytest.raises(ValueError, match=r"loss\.derivative returned NaN"):
        tmap_gpu.solve(*reference.problem(loss="logistic"), loss=loss)


@pytest.mark.parametrize("name", reference.LOSSES)
def test_change_is_accurate_for_tiny_and_huge_steps(name):
    loss, z, b = as_loss(name), np.array([-30.0, -1.5, 0.3, 1.2, 30.0]), np.ones(5)
    assert_allclose(loss.change(z, np.full(5, 1e-14), b), 1e-14 * loss.derivative(z, b), rtol=1e-9)
    for step in (-200.0, -0.7, 2.0, 200.0):
        expected = loss.value(z + step, b) - loss.value(z, b)
        assert_allclose(loss.change(z, np.full(5, step), b), expected, rtol=1e-12, atol=1e-14)
