"""Each equation of the paper's section 3, against values worked out by hand or by dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tmap_gpu import Options
from tmap_gpu.algorithm.cg import conjugate_gradients
from tmap_gpu.algorithm.control import Control
from tmap_gpu.algorithm.direct import DirectSystem
from tmap_gpu.algorithm.face import correct_face
from tmap_gpu.algorithm.linesearch import Path, backtrack, gradient_map, required_decrease
from tmap_gpu.algorithm.newton import FreeSet, NewtonSystem, allowed_error, damping
from tmap_gpu.algorithm.partition import limit_entry, orthant_gradient, partition, project
from tmap_gpu.problem.penalty import Penalty

# One coordinate for each case of eqs. 20 to 28, with gamma = 1 and epsilon = 0.1.
X = np.array([2.0, 0.05, 0.0, -2.0, -0.05, 0.0, 0.0, -0.05, 0.05])
GRADIENT = np.array([5.0, -1.0, -3.0, -5.0, 1.0, 2.0, 0.5, -2.0, 2.0])
PENALTY = Penalty(np.ones(9), positive=False)
SPLIT = partition(X, GRADIENT, PENALTY, 0.1)


def test_partition_covers_every_case():
    assert_array_equal(SPLIT.sign, [1, 1, 1, -1, -1, -1, 0, 0, 0])
    assert_array_equal(SPLIT.free, [True] * 6 + [False] * 3)


def test_partition_frees_no_negative_orthant_under_a_bound():
    split = partition(np.zeros(2), np.array([3.0, -3.0]), Penalty(np.ones(2), positive=True), 0.1)
    assert_array_equal(split.sign, [0, 1])


def test_unpenalised_coordinates_cross_zero():
    penalty = Penalty(np.array([0.0, 1.0]), positive=False)
    split = partition(np.ones(2), np.ones(2), penalty, 0.1)
    assert_array_equal(project(-np.ones(2), split, penalty, 1.0), [-1, 0])


def test_omega():
    assert_array_equal(orthant_gradient(GRADIENT, SPLIT, PENALTY), [6, 0, -2, -6, 0, 1, 0.5, -2, 2])


def test_residual_is_the_distance_to_the_proximal_step():
    assert_allclose(PENALTY.residual(X, GRADIENT), [4, 0, -2, -4, 0, 1, 0, -1, 1], atol=1e-15)


def test_damping():
    slope = orthant_gradient(GRADIENT, SPLIT, PENALTY)
    mu = damping(PENALTY.residual(X, GRADIENT), slope, SPLIT.free, 0.1, 0.5)
    assert mu == pytest.approx(0.1 * (36 + 4 + 36 + 1 + 1 + 1) ** 0.25)


@pytest.mark.parametrize(("mu", "expected"), [(0.1, 0.05), (10.0, 0.2)])
def test_allowed_error_takes_the_smaller_bound(mu, expected):
    assert allowed_error(np.array([3.0, 4.0]), 4.0, mu, 0.1) == pytest.approx(expected**2)


def test_projection():
    point = np.array([-1.0, 0.3, 0.2, 1.0, -0.3, -0.2, 0.4, -2.0, 2.0])
    assert_allclose(project(point, SPLIT, PENALTY, 0.5), [0, 0.3, 0.2, 0, -0.3, -0.2, 0, -1.5, 1.5])


def test_entry_limit_keeps_the_steepest():
    limited = limit_entry(X, orthant_gradient(GRADIENT, SPLIT, PENALTY), SPLIT, 1)
    assert_array_equal(limited.sign, [1, 1, 1, -1, -1, 0, 0, 0, 0])


def test_gradient_map_and_required_decrease():
    path = Path(X, GRADIENT, SPLIT, PENALTY, 1.0)
    point = path.at(0.5)
    assert_allclose(gradient_map(path, point, 0.5), [0, 0, 0, 0, 0, 0, 0, -1, 1])
    required = required_decrease(path, point, 0.5, 3.0, Options.paper())
    assert required == pytest.approx(0.1 * 0.5 * 0.9 * 3 + 0.1 * 0.5 * 2)


def test_backtracking_is_a_loop():
    """For x^2 / 2 from 1, with a step 100 times too long, only the fourth trial is short enough."""
    x, penalty, accepted = np.ones(1), Penalty(np.zeros(1), positive=False), []
    model = SimpleNamespace(x=x, try_point=lambda new: (new @ new - 1) / 2, accept=lambda: accepted.append(1))
    path = Path(x, np.array([100.0]), partition(x, x, penalty, 0.1), penalty, 1.0)
    assert backtrack(model, path, 1.0, Options.paper()) == pytest.approx((0.008, 0.48))
    assert accepted == [1]


def spd(size=12):
    factor = np.random.default_rng(0).standard_normal((2 * size, size))
    return factor.T @ factor, np.arange(1.0, size + 1)


@pytest.mark.parametrize("preconditioned", [False, True])
def test_masked_cg_solves_the_submatrix(backend, preconditioned):
    H, rhs = spd()
    mask, moved = np.arange(12) % 3 > 0, backend.put(H)
    result = conjugate_gradients(
        lambda v: moved @ v,
        backend.put(rhs),
        mask=backend.put(mask),
        inverse_diagonal=backend.put(1 / H.diagonal()) if preconditioned else None,
        allowed=lambda p: 1e-24,
        max_steps=50,
    )
    solution = backend.get(result.solution)
    assert result.finished
    assert_allclose(solution[mask], np.linalg.solve(H[np.ix_(mask, mask)], rhs[mask]))
    assert not solution[~mask].any()


def test_cg_stops_at_negative_curvature_with_a_descent_direction(backend):
    diagonal = backend.put(np.array([4.0, -1.0]))
    result = conjugate_gradients(
        lambda v: diagonal * v,
        backend.put(np.ones(2)),
        mask=None,
        inverse_diagonal=None,
        allowed=lambda p: 0.0,
        max_steps=20,
    )
    assert_allclose(backend.get(result.solution), [2 / 3, 2 / 3])


@pytest.mark.parametrize("size", [12, 520])
def test_direct_solves_with_more_and_more_held(backend, size):
    H, rhs = spd(size)
    system, guess = DirectSystem(backend.put(H), backend.put(rhs)), np.linspace(-1, 1, size)
    for every in (12, 6, 2):
        mask = np.arange(size) % every > 0
        solution = backend.get(system.solve(backend.put(mask), backend.put(guess)))
        assert_array_equal(solution[~mask], guess[~mask])
        assert_allclose((H @ solution)[mask], rhs[mask])


def test_an_indefinite_matrix_is_not_factored(backend):
    assert DirectSystem(backend.put(np.diag([1.0, -1.0])), backend.xp.ones(2)).solve(None, None) is None


def newton_system(H, free, options):
    hessian = SimpleNamespace(apply=H.__matmul__, diagonal=lambda: None, matrix=H.copy, costs=lambda: (1, 1))
    return NewtonSystem(hessian, free, mu=0.05, curvature=1.0, forcing=options.tau, control=Control(options))


def test_newton_direction_meets_equation_33():
    H, rhs = spd()
    p = newton_system(H, FreeSet(None, np.zeros(12), np.zeros(12), rhs), Options.paper()).solve()
    error = np.linalg.norm(H @ p + 0.05 * p - rhs)
    assert error <= 0.1 * min(0.05 * np.linalg.norm(p), np.linalg.norm(rhs))


@np.errstate(all="ignore")
def test_face_correction_finds_the_minimum_on_the_face():
    H, x, rhs = np.array([[1.0, 0.9], [0.9, 1.0]]), np.array([1.0, 1.0]), np.array([1.0, 0.2])
    system = newton_system(H, FreeSet(None, x, np.ones(2), rhs), Options())
    target = system.solve()
    assert target[0] > 1
    assert_allclose(correct_face(system, target, 5), [1, (0.2 - 0.9) / (1 + system.mu)])
