import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess_prod

import tmap_gpu

from .. import reference


def least_squares(A, b, offset=0.0):
    return (
        lambda x: 0.5 * ((A @ x - b) ** 2).sum() + offset,
        lambda x: (A @ x - b) @ A,
        lambda x, v: (A @ v) @ A,
    )


def stationarity(gradient, x, gamma):
    return np.where(x == 0, np.maximum(abs(gradient) - gamma, 0), abs(gradient + gamma * np.sign(x))).max()


@pytest.mark.parametrize("offset", [0.0, 1e9])
@pytest.mark.parametrize("options", [None, tmap_gpu.Options.paper()], ids=["default", "paper"])
def test_reaches_1e_10_whatever_the_size_of_f(backend, offset, options):
    A, b, gamma = reference.problem()
    functions = least_squares(backend.put(A / 8), backend.put(b), offset)
    result = tmap_gpu.minimize(*functions, backend.xp.zeros(150), gamma / 8, tol=1e-10, options=options)
    assert result.converged and result.duality_gap is None and result.device == backend.device
    assert reference.residual(A / 8, b, gamma / 8, backend.get(result.x)) <= 1e-10


@pytest.mark.parametrize(("a", "s"), [(1e-12, 1), (1e12, 1), (1, 1e-12), (1e-6, 1e12)])
@pytest.mark.parametrize("fraction", [0.1, 0.0])
def test_default_stop_is_free_of_units(a, s, fraction):
    A, b, gamma = reference.problem(60, 30, fraction=fraction)
    result = tmap_gpu.minimize(*least_squares(a * A, s * b), np.zeros(30), a * s * gamma)
    assert result.converged
    assert reference.violation(A, b, gamma, result.x * a / s).max() < 1e-6


@pytest.mark.parametrize("gamma", [0.0, 0.1, 3.0])
@pytest.mark.parametrize("start", [-1.2, 0.0, 3.0])
def test_rosenbrock(gamma, start):
    result = tmap_gpu.minimize(rosen, rosen_der, rosen_hess_prod, np.full(10, start), gamma, tol=1e-9)
    assert result.converged and stationarity(rosen_der(result.x), result.x, gamma) < 1e-8


@pytest.mark.parametrize("options", [None, tmap_gpu.Options.paper()], ids=["default", "paper"])
def test_double_well_from_negative_curvature(backend, options):
    x0 = backend.put(np.array([0.3, -0.3, 0.01]))
    functions = (lambda x: (x**4 / 4 - x**2 / 2).sum(), lambda x: x**3 - x, lambda x, v: (3 * x**2 - 1) * v)
    result = tmap_gpu.minimize(*functions, x0, 0.171, options=options)
    assert_allclose(backend.get(result.x), [0.9, -0.9, 0], atol=1e-7)


def test_infinity_marks_the_outside_of_the_domain():
    functions = (
        lambda x: -np.log(x).sum() if (x > 0).all() else np.inf,
        lambda x: -1 / x,
        lambda x, v: v / x**2,
    )
    assert_allclose(tmap_gpu.minimize(*functions, [50.0, 1e-3], 2.0).x, 0.5)


def test_a_start_that_dwarfs_the_solution():
    result = tmap_gpu.minimize(*least_squares(np.diag([1.0, 2.0]), np.array([3.0, 4.0])), [1e30, -1e30], 1.0)
    assert_allclose(result.x, [2, 1.75])


def test_solution_at_zero_without_a_penalty():
    result = tmap_gpu.minimize(lambda x: x @ x / 2, lambda x: x, lambda x, v: v, [1.0, -2.0], 0.0)
    assert result.converged and abs(result.x).max() < 1e-20


def test_weights_bounds_and_float32():
    b, weights = np.float32([3, 3, 3, -3]), [0, 2, np.inf, 1]
    functions = least_squares(np.eye(4, dtype=np.float32), b)
    result = tmap_gpu.minimize(
        *functions, np.ones(4, np.float32), 1.0, penalty_weights=weights, positive=True
    )
    assert result.converged and result.x.dtype == np.float32
    assert_allclose(result.x, [3, 1, 0, 0], atol=1e-5)


@pytest.mark.parametrize(("position", "name"), [(0, "fun"), (1, "grad"), (2, "hessp")])
@pytest.mark.parametrize("good_calls", [0, 2])
def test_nan_from_a_function_is_refused_by_name(position, name, good_calls):
    A, b, gamma = reference.problem()
    functions, calls = list(least_squares(A, b)), iter(range(10**6))
    honest = functions[position]
    functions[position] = lambda *args: honest(*args) * (1 if next(calls) < good_calls else np.nan)
    with pytest.raises(ValueError, match=f"(?i){name} returned nan"):
        tmap_gpu.minimize(*functions, np.zeros(150), gamma)


def test_wrong_gradient_is_not_converged():
    fun, grad, hessp = least_squares(np.eye(3), np.ones(3))
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        assert not tmap_gpu.minimize(fun, lambda x: -grad(x), hessp, np.zeros(3), 0.1).converged


def test_unbounded_objective_ends():
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        assert not tmap_gpu.minimize(
            lambda x: -x @ x, lambda x: -2 * x, lambda x, v: -2 * v, [1.0], 0.1
        ).converged


def test_wrong_length_is_refused():
    with pytest.raises(ValueError, match="result of grad has 1 entries but should have 2"):
        tmap_gpu.minimize(lambda x: x @ x, lambda x: x[:1], lambda x, v: v, [1.0, 1.0], 0.1)
