"""Complex A or b."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tmap_gpu
from benchmarks import groups as benchmark
from tmap_gpu.matrices import base, distributed, placement

from .. import oracle, reference
from ..conftest import Operator
from ..penalties.test_groups import CPU, SCATTERED, assert_solves, held_elsewhere
from .test_large import traced


def problem(m=60, n=300, density=1.0):
    A = (reference.design(m, n) + 1j * reference.design(m, n, seed=1)) * (
        reference.design(m, n, density=density) != 0
    )
    return A, A[:, :40:5] @ np.exp(1j * np.arange(8)) + 0.1 * np.exp(1j * np.arange(m) ** 2) + 2 - 1j


def test_the_modulus_shrinks_and_the_phase_stays(backend):
    result, x = backend.solve(np.diag([1j, 1]), np.array([3 + 4j, 0.6j]), 1.0)
    assert_allclose(x, [3.2 - 2.4j, 0])
    assert result.objective == pytest.approx(0.5 + 0.18 + 4) and result.intercept == 0


@pytest.mark.parametrize("kind", ["C", "F", "csr", "coo", "operator"])
@pytest.mark.parametrize("real", ["neither", "A", "b"])
def test_each_kind_of_matrix(backend, kind, real):
    A, b = problem(density=0.3)
    A, b = A.real.copy() if real == "A" else A, b.real if real == "b" else b
    assert assert_solves(backend, A, b, 0.05, kind, fit_intercept=True).dtype == np.complex128


@pytest.mark.parametrize("kind", ["C", "F", "csc", "operator"])
@pytest.mark.parametrize("joint", [False, True])
def test_every_term(kind, joint):
    (A, b), rng = problem(density=0.3), np.random.default_rng(0)
    A, b = A * np.geomspace(0.1, 10, 300), np.c_[b, b.conj()] if joint else b
    A[:, 7] = 3 + 1j
    terms = {
        "sample_weight": rng.integers(3, size=60) * 1.0,
        "offset": 1j * np.cos(b),
        "l2": 0.1,
        "standardize": True,
    }
    x = assert_solves(CPU, A, b, 0.05, kind, groups=SCATTERED, joint=joint, fit_intercept=True, **terms)
    assert not x[..., 7].any()


def test_a_free_constant_column_leaves_the_mean_to_the_intercept():
    A, b = problem()
    A[:, 0] = 0.3 + 0.7j
    assert assert_solves(CPU, A, b, 0.1, fit_intercept=True, penalty_weights=np.r_[0.0, np.ones(299)])[0] == 0


def test_paths_batches_and_starts():
    A, b = problem()
    path = tmap_gpu.solve_path(A, b, n_gammas=6, min_ratio=0.02, fit_intercept=True)
    many = tmap_gpu.solve_many(A, np.c_[b, 1j * b], path.gammas[-1], fit_intercept=True)
    x, intercept = path.x.toarray()[-1], path.intercept[-1]
    assert x.any() and not oracle.judge_groups(A, b, path.gammas[-1], x, intercept, fit_intercept=True)[0]
    assert_allclose(
        np.c_[many.x.toarray(), many.intercept], np.outer([1, 1j], np.append(x, intercept)), atol=1e-6
    )
    seen = []
    warm = tmap_gpu.solve(
        A, b, path.gammas[-1], fit_intercept=True, x0=1.01 * x, callback=lambda step: seen.append(step)
    )
    assert 0 < warm.n_iter <= 4 and seen[-1].n_nonzero == np.count_nonzero(x)
    assert_allclose(seen[-1].x, x, atol=1e-6)


@pytest.mark.parametrize("how", ["file", "chunks", "sparse chunks", "workers", "strided", "big-endian"])
def test_matrices_that_are_not_plain_arrays(monkeypatch, tmp_path, how):
    if how == "workers":
        monkeypatch.setattr(base, "SMALL_BYTES", 0)
        monkeypatch.setattr(distributed, "CLIENT_SHARE", 0)
    A, b = problem(120, density=0.3)
    given = {"strided": A.repeat(2, axis=1)[:, ::2], "big-endian": A.astype(">c16")}.get(how)
    found = tmap_gpu.solve(
        held_elsewhere(A, how, tmp_path) if given is None else given, b, 10.0, fit_intercept=True
    )
    assert (
        found.x.any() and not oracle.judge_groups(A, b, 10.0, found.x, found.intercept, fit_intercept=True)[0]
    )


@pytest.mark.parametrize("kind", ["C", "F", "csr", "operator"])
@pytest.mark.parametrize("share", [0, 0.6])
def test_host_data_on_a_gpu(gpu, monkeypatch, kind, share):
    monkeypatch.setattr(placement, "UPLOAD_SHARE", share)
    A, b = problem(density=0.3)
    result = tmap_gpu.solve(CPU.matrix(A, kind), b, 10.0, device="cuda")
    assert result.device == gpu.device and result.x.any() and not oracle.judge_groups(A, b, 10.0, result.x)[0]


@pytest.mark.parametrize("order", "CF")
def test_complex64_is_not_copied_and_gives_complex64(order):
    rng = np.random.default_rng(0)
    A = np.asarray(rng.standard_normal((600, 16000), np.float32).view(np.complex64), order=order)
    b = A[:, :20].sum(axis=1)
    result, peak = traced(lambda: tmap_gpu.solve(A, b, 50.0))
    assert result.converged and result.x.dtype == np.complex64 and peak < A.nbytes / 4
    exact = tmap_gpu.solve(A, b.astype(complex), 50.0).x
    assert exact.dtype == np.complex128 and not oracle.judge_groups(A, b, 50.0, exact)[0]
    assert_allclose(result.x, exact, atol=1e-4)


def test_complex64_is_not_copied_on_a_gpu(gpu, allocations):
    A = np.random.default_rng(0).standard_normal((300, 8000), np.float32).view(np.complex64)
    for moved in (gpu.put(A), gpu.put(np.asfortranarray(A))):
        b = moved[:, 0] + moved[:, 1]
        with allocations:
            assert tmap_gpu.solve(moved, b, 50.0).x.dtype == np.complex64
    assert max(allocations.sizes) < A.nbytes / 2


def test_an_operator_need_not_declare_its_dtype():
    A, b = problem()
    bare = Operator(A)
    bare.rmatvec = lambda r: r @ A.conj()
    del bare.dtype
    assert_allclose(tmap_gpu.solve(bare, b, 20.0).x, tmap_gpu.solve(aslinearoperator(A), b, 20.0).x)


@pytest.mark.parametrize(("decibels", "fraction"), [(0, 0.3), (20, 0.01), (60, 0.001)])
def test_fourier_samples_take_far_fewer_products_than_fista(decibels, fraction):
    case = benchmark.fourier_case(2**12, decibels, fraction)
    case.A.products = 0
    result = tmap_gpu.solve(case.A, case.b, case.gamma)
    assert result.n_passes == case.A.products <= 0.6 * 2 * benchmark.fista(case)
    assert case.error(result.x) <= 1e-8


A, B = problem(8, 40)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss": "logistic"}, "A holds complex numbers, which need loss='squared', not loss='logistic'"),
        ({"bounds": (-1, 1)}, "complex A cannot be combined with bounds"),
        ({"A": A.real, "positive": True}, "complex b cannot be combined with positive"),
        ({"A": np.where(np.arange(40) == 33, np.nan, A)}, "A holds NaN or infinity in column 33"),
        ({"A": sp.csr_matrix(np.where(np.arange(40) == 33, complex(0, np.inf), A))}, "in column 33"),
        ({"A": LinearOperator(A.shape, A.dot, dtype=complex)}, "without rmatvec"),
        ({"A": LinearOperator(A.shape, A.dot, lambda r: r @ A * np.nan, dtype=complex)}, "A.* returned NaN"),
        ({"b": B[1:]}, "b has shape .* but A has 8 rows"),
        ({"b": B + complex(0, np.nan)}, "b holds NaN"),
        ({"x0": B}, "x0 has 8 entries but A has 40 columns"),
        ({"sample_weight": B}, "sample_weight holds complex"),
        ({"A": A.real, "b": B.real, "x0": A[0]}, "x0 holds complex"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tmap_gpu.solve(**{"A": A, "b": B, "gamma": 0.1} | change)


def test_an_intercept_needs_shared_row_weights():
    with pytest.raises(ValueError, match="complex A with fit_intercept=True needs one sample_weight"):
        tmap_gpu.solve_many(A, B, 1.0, fit_intercept=True, sample_weight=np.ones((8, 2)))
