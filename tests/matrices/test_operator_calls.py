"""An operator's `matmat` takes a batch, where it has one of its own."""

from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator

import tmap_gpu

from .. import oracle, reference
from ..conftest import Operator


def problem(dtype):
    A, b, gamma = reference.problem(40, 100)
    return (A + 1j * A[::-1] if dtype is complex else A), np.c_[b, b[::-1], -b, 2 * b].astype(dtype), gamma


class WithMatrices(Operator):
    batches = 0

    def matmat(self, X):
        self.batches += 1
        return self.A @ X

    def rmatmat(self, R):
        self.batches += 1
        return self.A.conj().T @ R


@pytest.mark.parametrize("dtype", [float, complex])
def test_batches_go_through_matmat(backend, dtype):
    A, B, gamma = problem(dtype)
    plain, own = Operator(backend.put(A)), WithMatrices(backend.put(A))
    slow, fast = (tmap_gpu.solve_many(operator, backend.put(B), gamma) for operator in (plain, own))
    assert_allclose(fast.x.toarray(), slow.x.toarray(), atol=1e-6)
    assert own.batches and fast.n_passes < slow.n_passes == plain.calls


@pytest.mark.parametrize("own", [False, True])
def test_scipys_loop_is_not_taken_for_a_matmat(own):
    """It would hand `matvec` columns, which a transform along the last axis gets wrong."""
    A, B, gamma = problem(float)
    seen = Counter()

    def times(matrix, name):
        return lambda v: seen.update([(name, v.ndim)]) or matrix @ v

    batches = {"matmat": times(A, "matmat"), "rmatmat": times(A.T, "matmat")} if own else {}
    operator = LinearOperator(A.shape, times(A, "matvec"), times(A.T, "matvec"), dtype=float, **batches)
    assert tmap_gpu.solve_many(2 * operator, B, gamma).converged
    assert set(seen) == {("matvec", 1)} | ({("matmat", 2)} if own else set())


def test_a_matmat_that_disagrees_is_not_used():
    A, B, gamma = problem(float)
    operator = WithMatrices(A)
    operator.matmat = lambda X: 2 * A @ X
    for x, b in zip(tmap_gpu.solve_many(operator, B, gamma).x.toarray(), B.T, strict=True):
        assert not oracle.wrong_coordinates(A, b, gamma, x)


def test_standardising_leaves_a_complex_operators_columns_uncentred():
    A, B, gamma = problem(complex)
    A, b = A[:8, :30] + 3, B[:8, 0]
    x = tmap_gpu.solve(Operator(A), b, gamma / 50, standardize=True).x
    assert not oracle.judge_groups(A, b, gamma / 50, x, standardize=True)[0]
