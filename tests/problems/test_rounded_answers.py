"""Answers that are right but for the rounding of x or of the intercept converge, and no others do."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import estimators

from .. import reference
from ..conftest import Backend

FREE = np.arange(20) > 2


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize(
    ("share", "model"),
    [
        (1, {"penalty_weights": FREE}),
        (1, {"penalty_weights": FREE, "fit_intercept": True}),
        (1, {"penalty_weights": FREE[::4], "groups": 4}),
        (0, {}),
        (0, {"positive": True}),
    ],
)
def test_float32_with_unpenalised_columns(loss, kind, share, model):
    A, b, gamma = reference.problem(300, 20, loss)
    A, b = A.astype(np.float32), b.astype(np.float32)
    exact = tmap_gpu.solve(A, b.astype(float), share * gamma, loss=loss, **model)
    result, x = Backend(np, "cpu").solve(A, b, share * gamma, kind, loss=loss, **model)
    assert result.converged and x.dtype == np.float32
    assert_allclose(x, exact.x, atol=1e-4 * abs(exact.x).max())


def test_float32_paths_batches_and_exact_fits(backend):
    A, b, gamma = (np.float32(each) for each in reference.problem(300, 20))
    stored, targets = backend.put(A), backend.put(np.c_[b, -b, A[:, 0], A @ np.linspace(0, 1, 20, dtype="f")])
    assert tmap_gpu.solve_path(stored, backend.put(b), n_gammas=9, penalty_weights=FREE).converged
    assert tmap_gpu.solve_many(stored, targets, gamma, penalty_weights=FREE).converged
    batch = tmap_gpu.solve_many(stored, targets, 0.0, positive=True)
    expected = [scipy.optimize.nnls(A, target)[0] for target in backend.get(targets).T]
    assert batch.converged
    assert_allclose(batch.x.toarray(), expected, atol=1e-5)


def test_a_fit_that_float32_cannot_hold_does_not_converge():
    """Two columns differ in their last bits, and the answer multiplies that by a million."""
    rng = np.random.default_rng(0)
    first = rng.standard_normal(200).astype(np.float32)
    A = np.c_[first, first + 1e-6 * rng.standard_normal(200)].astype(np.float32)
    b = (A.astype(float) @ [-1.1e6, 1.1e6 + 0.07] + 1e-3 * rng.standard_normal(200)).astype(np.float32)
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        result = tmap_gpu.solve(A, b, 0.0)
    least = np.linalg.lstsq(A.astype(float), b.astype(float), rcond=None)[1] / 2
    assert reference.objective(A.astype(float), b, 0.0, result.x.astype(float)) > 1.001 * least


@pytest.mark.parametrize(
    "model", [{}, {"groups": 3}, {"loss": "huber"}, {"joint": True}, {"penalty": tmap_gpu.MCP()}]
)
@pytest.mark.parametrize("level", [1.7e9, -3e10])
def test_targets_with_a_huge_mean(backend, model, level):
    A, b, _ = reference.problem(40, 9)
    far = (np.c_[b, -b] if "joint" in model else b) + level
    result, x = backend.solve(A, far, 0.8, fit_intercept=True, **model)
    near = tmap_gpu.solve(A, far - level, 0.8, fit_intercept=True, **model)
    assert result.converged
    assert_allclose(x, near.x, atol=1e-7)
    intercept = backend.get(result.intercept) if "joint" in model else result.intercept
    assert_allclose(intercept, near.intercept + level, rtol=1e-15)


@pytest.mark.parametrize("shape", [(200, 9), (30, 300)])
def test_huge_means_in_batches_and_folds(shape):
    A, b, gamma = reference.problem(*shape)
    levels = np.array([1.7e9, 0, -2e9, 5, 1e9])
    far = b[:, None] + levels
    batch, near = (tmap_gpu.solve_many(A, each, gamma, fit_intercept=True) for each in (far, far - levels))
    assert batch.converged
    assert_allclose(batch.x.toarray(), near.x.toarray(), atol=1e-6)
    assert_allclose(batch.intercept - levels, near.intercept, atol=1e-6)
    fits = [estimators.LassoCV(alphas=9).fit(A, each) for each in (far[:, 0], far[:, 0] - levels[0])]
    assert_allclose(fits[0].mse_path_, fits[1].mse_path_, rtol=1e-4)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_huge_mean_beside_a_weightless_row_or_in_the_offset(backend, loss):
    (A, b, gamma), weights = reference.problem(60, 4), np.arange(60) > 0
    model, far = {"loss": loss, "fit_intercept": True, "sample_weight": weights}, (b + 1.7e9) * weights
    near = tmap_gpu.solve(A, (far - 1.7e9) * weights, gamma / 100, **model)
    for targets, offset in ((far, None), (far - 1.7e9, -1.7e9)):
        result, x = backend.solve(A, targets, gamma / 100, offset=offset, **model)
        assert result.converged
        assert_allclose(x, near.x, atol=1e-7)
    trend = b + 1e9 + 1e6 * A[:, 0]
    assert backend.solve(A, trend, gamma / 10, loss=loss, fit_intercept=True)[0].converged


def test_an_intercept_that_float64_cannot_hold_does_not_converge():
    A, b, gamma = reference.problem(40, 9)
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        tmap_gpu.solve(A, b + 1e14, gamma, fit_intercept=True)
