"""CG's float32 products and samples of rows, with their thresholds lowered to reach small problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.backend import CPU
from tmap_gpu.backend.device import Host
from tmap_gpu.linear_solvers import history
from tmap_gpu.matrices.compiled import CompiledColumns, sparse_matrix
from tmap_gpu.working_set import base, sampling
from tmap_gpu.working_set.grouping import Grouping

from .. import oracle, reference

BY_CG = tmap_gpu.Options(max_direct=0)


@pytest.fixture(autouse=True)
def small(monkeypatch, three_threads):
    for module, name, value in (
        (base, "FLOAT32_OVERHEADS", 0),
        (sampling, "SAMPLED_COST", 0),
        (history, "SAMPLING_STEPS", 0),
        (Host, "lbfgs_cost", 0),
    ):
        monkeypatch.setattr(module, name, value)


def words(m, n):
    """Columns from common to rare."""
    rng = np.random.default_rng(0)
    return rng.standard_normal((m, n)) * (rng.random((m, n)) < np.geomspace(0.6, 0.02, n))


@pytest.mark.parametrize(("loss", "intercept"), [("logistic", False), ("logistic", True), ("poisson", True)])
def test_sampling_flat_rows_loses_no_column(needs_kernels, monkeypatch, loss, intercept):
    """Under the Poisson loss, half of the columns live on rows with a millionth of the others' curvature."""
    cuts, original = [], CompiledColumns.take_rows
    monkeypatch.setattr(CompiledColumns, "take_rows", lambda *given: cuts.append(1) or original(*given))
    A = reference.design(6000, 30, density=0.2)
    b = np.sign(A @ np.linspace(-1, 2, 30) + 1e-9)
    if loss == "poisson":
        A[:1000, 15:] = A[1000:, :15] = 0
        A[:1000, 0], b = 1, reference.targets(A, loss) * np.where(np.arange(6000) < 1000, 1e6, 1)
    settings = {"loss": loss, "fit_intercept": intercept}
    result = tmap_gpu.solve(sp.csr_matrix(A), b, 1e-5, options=BY_CG, **settings)
    assert cuts and not oracle.wrong_coordinates(A, b, 1e-5, result.x, result.intercept, **settings)


@pytest.mark.parametrize("form", [sp.csr_matrix, np.asarray])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("l2", [0.0, 0.01])
@pytest.mark.parametrize("size", [1.0, 1e60])
def test_rows_without_weight_may_hold_anything(form, loss, l2, size):
    A = words(900, 60)
    b, used = reference.targets(A, loss), np.arange(900) % 2 == 0
    settings = {"loss": loss, "l2": l2, "fit_intercept": True}
    wanted = tmap_gpu.solve(A[used], b[used], 0.005, **settings)
    A[~used] *= size
    result = tmap_gpu.solve(form(A), b, 0.005, sample_weight=1.0 * used, options=BY_CG, **settings)
    assert_allclose(result.x, wanted.x, atol=1e-5)
    assert result.n_iter < 40


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_path_in_batches_is_optimal(loss):
    A = words(900, 60)
    b, settings = reference.targets(A, loss), {"loss": loss, "fit_intercept": True}
    path = tmap_gpu.solve_path(sp.csr_matrix(A), b, options=BY_CG, **settings)
    for gamma, x, intercept in list(zip(path.gammas, path.x.toarray(), path.intercept, strict=True))[1::9]:
        assert not oracle.wrong_coordinates(A, b, gamma, x, intercept, **settings)


def test_a_sample_that_misleads_is_given_up(needs_kernels, monkeypatch):
    """With half of the true curvature, every step would overshoot to the same height."""
    monkeypatch.setattr(base, "sample_rows", lambda columns, weights, _: (columns, weights / 1.98))
    A = words(900, 60) * (np.random.default_rng(1).random((900, 60)) < 0.5)
    b = reference.targets(A, "logistic")
    result = tmap_gpu.solve(sp.csr_matrix(A), b, 1e-3, loss="logistic", options=BY_CG)
    assert result.n_iter < 30 and not oracle.wrong_coordinates(A, b, 1e-3, result.x, loss="logistic")


def test_a_sampled_product_with_an_intercept_is_symmetric(needs_kernels):
    rng, A, positions = np.random.default_rng(0), words(3000, 30).clip(0), np.arange(30)
    columns = base.WorkingSet(
        sparse_matrix(sp.csr_matrix(A)), None, Grouping(None, CPU), center=True, rescale=True
    )
    columns.resize(None, positions, 0.0)
    weights = np.exp(5 * rng.standard_normal((1, 3000)))
    means = columns.rmatvec(weights) / weights.sum()
    exact, sampled = (
        np.concatenate(
            [columns.normal_product(positions, weights, means, squares)(v[None]) for v in np.eye(30)]
        )
        for squares in (None, columns.squares(weights))
    )
    size = abs(exact).max()
    assert 1e-8 * size < abs(sampled - exact).max() < 0.2 * size
    assert_allclose(sampled, sampled.T, rtol=0, atol=1e-12 * size)
