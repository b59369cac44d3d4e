"""Small relatives of problems that defeat Algorithm 1 as printed, and inputs that break other solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import PolynomialFeatures

import tmap_gpu

from .. import campaign, optional, reference
from ..conftest import Backend


def hard_matrix(name):
    rng = np.random.default_rng(1)
    return {
        "correlated": lambda: reference.design(80, 900, correlation=0.99),
        "polynomial": lambda: PolynomialFeatures(4).fit_transform(rng.uniform(-1, 1, (100, 6)) ** 3),
        "unscaled": lambda: (reference.design(300, 12) + 3) * 10.0 ** rng.uniform(-2, 4, 12),
        "spectra": lambda: 5 + reference.design(40, 300).cumsum(axis=1).cumsum(axis=1) / 1e3,
        "one-hot": lambda: np.hstack([np.eye(6)[rng.integers(6, size=400)] for _ in range(8)]),
        "microarray": lambda: reference.design(30, 2500) + 2 * reference.design(30, 1, seed=2),
    }[name]()


@pytest.mark.parametrize("name", ["correlated", "polynomial", "unscaled", "spectra", "one-hot", "microarray"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("kind", ["C", "csr"])
def test_hard_kinds_are_certified(backend, name, loss, kind):
    A = hard_matrix(name)
    b = reference.targets(A - A.mean(axis=0), loss)
    gamma = 1e-4 * abs(A.T @ reference.dloss(np.zeros(len(b)), b, loss)).max()
    result, x = backend.solve(A, b, gamma, kind, loss=loss)
    assert result.converged and result.n_iter <= 150
    assert reference.relative_gap(A, b, gamma, x, loss) <= 1.1e-8


def test_the_support_never_runs_far_past_the_rank():
    A, b, gamma = reference.problem(600, 1800, fraction=1e-4, correlation=0.95)
    result = tmap_gpu.solve(A, b, gamma)
    assert result.n_iter <= 150 and max(entry.n_nonzero for entry in result.history) <= 1.15 * 600


@pytest.mark.parametrize("name", ["correlated", "polynomial"])
def test_systems_too_large_to_factor(name):
    A = hard_matrix(name)
    b = reference.targets(A)
    gamma = 1e-3 * abs(A.T @ b).max()
    result = tmap_gpu.solve(A, b, gamma, options=tmap_gpu.Options(max_direct=0))
    assert all(entry.n_cg for entry in result.history)
    assert reference.relative_gap(A, b, gamma, result.x) <= 1.1e-8


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
@pytest.mark.parametrize("fraction", [1e-2, 1e-4, 1e-7])
def test_float32_is_converged_only_if_it_is(fraction):
    A = hard_matrix("correlated").astype(np.float32)
    b = reference.targets(A).astype(np.float32)
    gamma = fraction * float(abs(A.T @ b).max())
    result = tmap_gpu.solve(A, b, gamma)
    gap = reference.relative_gap(A.astype(float), b.astype(float), gamma, result.x.astype(float))
    assert result.converged == (gap <= 1e-4)


@pytest.mark.parametrize(
    ("a", "s"), [(1e-12, 1), (1e12, 1), (1, 1e-12), (1, 1e12), (1e-12, 1e12), (1e12, 1e12)]
)
@pytest.mark.parametrize("kind", ["F", "csc", "operator"])
def test_units_do_not_matter(backend, a, s, kind):
    A, b, gamma = reference.problem(100, 700, fraction=0.03)
    result, x = backend.solve(a * A, s * b, a * s * gamma, kind)
    assert result.converged
    assert_allclose(x * a / s, tmap_gpu.solve(A, b, gamma, tol=1e-11).x, atol=1e-7)


@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_columns_of_very_different_scales(backend, kind, loss):
    A, b, gamma = reference.problem(100, 700, loss)
    scales = np.geomspace(1e-4, 1e4, 700)
    _, x = backend.solve(A * scales, b, gamma, kind, loss=loss, penalty_weights=scales)
    assert_allclose(x * scales, tmap_gpu.solve(A, b, gamma, loss=loss, tol=1e-12).x, atol=1e-6)


def test_one_gamma_across_columns_1e8_apart(backend):
    A, b, gamma = reference.problem(100, 20)
    scales = np.where(np.arange(20) < 3, 1e8, 1.0)
    result, x = backend.solve(A * scales, b, gamma)
    assert result.converged
    assert reference.violation(A, b, gamma, x * scales, penalty_weights=1 / scales).max() < 1e-6


@pytest.mark.parametrize("size", [1e100, 1e-200, 1e200])
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_logistic_with_extreme_entries(backend, size, kind):
    A, b, gamma = reference.problem(100, 700, "logistic", density=0.2)
    _, x = backend.solve(size * A, b, size * gamma, kind, loss="logistic")
    assert_allclose(x * size, tmap_gpu.solve(A, b, gamma, loss="logistic").x, atol=1e-6)


@pytest.mark.parametrize("gamma", [1e-6, 1e-12, 1e-30])
def test_separable_data_with_tiny_gamma(backend, gamma):
    A = reference.design(50, 10)
    b = np.sign(A[:, 0] + A[:, 1])
    result, x = backend.solve(A, b, gamma, loss="logistic")
    assert result.converged and reference.violation(A, b, gamma, x, loss="logistic").max() < 1e-6 * gamma


def test_separable_data_without_a_penalty_has_no_minimum():
    A = reference.design(50, 3)
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        assert not tmap_gpu.solve(A, A[:, 0] > 0, 0.0, loss="logistic").converged


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize(
    ("A", "b", "gamma", "expected"),
    [
        ([[0, 0, -1], [0, -1, 0]], [-4, -4], 0.5, [0, 3.5, 3.5]),
        ([[1, 2, -1]], [3], 1, [0, 1.25, 0]),
        ([[1], [2], [0]], [1, 1, 7], 0.5, [0.5]),
        ([[1, 2], [3, 4]], [0, 0], 0.1, [0, 0]),
        ([[0, 0], [0, 0]], [1, 2], 0.0, [0, 0]),
        ([[1, 0], [1, 0]], [1, 3], 0.0, [2, 0]),
    ],
    ids=["ties", "one row", "one column", "zero b", "zero A", "zero column"],
)
def test_degenerate_shapes(backend, kind, A, b, gamma, expected):
    result, x = backend.solve(np.array(A, float), np.array(b, float), gamma, kind)
    assert result.converged
    assert_allclose(x, expected, rtol=1e-7)


@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_gamma_zero_is_least_squares(backend, kind):
    A = np.vander(np.linspace(0, 1, 50), 8)
    b = reference.targets(A)
    result, x = backend.solve(A, b, 0.0, kind)
    assert result.converged and result.duality_gap is None
    assert_allclose(x, np.linalg.lstsq(A, b, rcond=None)[0], rtol=1e-5)


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("factor", [1, 10, 1e200])
def test_gamma_max_and_above_give_zeros_at_once(backend, loss, factor):
    A, b, gamma = reference.problem(loss=loss, fraction=factor)
    result, x = backend.solve(A, b, gamma, loss=loss)
    assert result.converged and result.n_iter == 0 and not x.any()


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("size", [1e3, 1e150])
def test_far_warm_start(backend, loss, size):
    A, b, gamma = reference.problem(loss=loss)
    _, x = backend.solve(A, b, gamma, loss=loss, x0=np.full(150, size))
    assert reference.violation(A, b, gamma, x, loss=loss).max() < 1e-7 * gamma


@pytest.mark.parametrize("seed", [110, 155, 186, 201, 858, 905, 1341, 1435])
def test_what_the_campaign_found(backend, seed):
    """Columns that live only in rows without weight, exact fits, and a start on a flat part of the loss."""
    assert campaign.check(backend, seed, twist=None, way="cold")[0] == "converged"


def test_exact_fit_by_many_parallel_columns(backend):
    fixed = {
        "m": 2,
        "n": 342,
        "structure": "low rank",
        "scale": 0,
        "depth": 0,
        "kind": "C",
        "loss": "squared",
        "twist": None,
    }
    assert campaign.check(backend, 0, **fixed)[0] == "converged"


def test_a_free_column_that_is_empty_under_one_problems_weights_stays_at_zero():
    """Centred for the whole batch, its gradient is rounding error, which an exact step cancels."""
    assert campaign.check(Backend(np, "cpu"), 6249, extended=True)[0] == "converged"


@pytest.mark.parametrize("seed", range(2000, 2030))
def test_random_problems_on_a_gpu(gpu, seed):
    assert campaign.check(gpu, seed, twist=None)[0] == "converged"


@pytest.mark.slow
@optional.property_test(
    200,
    lambda st: {
        "seed": st.integers(0, 2**32 - 1),
        "m": st.integers(2, 120),
        "n": st.integers(1, 800),
        "structure": st.sampled_from(campaign.STRUCTURES),
        "scale": st.integers(-12, 12),
        "depth": st.floats(-4, 0.2),
        "kind": st.sampled_from(reference.KINDS),
        "loss": st.sampled_from(reference.LOSSES),
    },
)
def test_random_problems_are_solved(seed, m, n, structure, scale, depth, kind, loss):
    fixed = {
        "m": m,
        "n": n,
        "structure": structure,
        "scale": scale,
        "depth": depth,
        "kind": kind,
        "loss": loss,
    }
    assert campaign.check(Backend(np, "cpu"), seed, twist=None, **fixed)[0] == "converged"


@pytest.mark.parametrize("twist", sorted(set(campaign.TWISTS) - {None}))
def test_no_answer_is_wrongly_converged(twist):
    """Rounding puts a few of these beyond a gap of 1e-8, and then they must say so."""
    statuses = [campaign.check(Backend(np, "cpu"), seed, twist=twist)[0] for seed in range(25)]
    assert statuses.count("converged") >= 18


@pytest.mark.parametrize("seed", range(1000, 1100))
def test_random_offsets_bounds_standardising_and_further_losses(backend, seed):
    assert campaign.check(backend, seed, twist=None, extended=True)[0] == "converged"
