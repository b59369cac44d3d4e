"""Cholesky factors of single matrices."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from .arrays import Array
from .device import namespace
from .fusion import fused
from .per_problem import count, dot, fetch_floats
from .products import times, weighted_gram

# OpenBLAS stays on one thread up to this order. Beyond it, SciPy's own copy would compete with NumPy's.
SERIAL_ORDER = 127
# Well above the relative rounding error in the squared length of a factor's row, at any order.
ROW_ERROR = 1e-10


def cholesky(matrix: Array) -> Callable[[Array], Array] | None:
    """Factor a symmetric matrix and return its solver, or None if it is not positive definite."""
    if namespace(matrix) is np:
        try:
            return partial(_substitute, *_factor(matrix))
        except np.linalg.LinAlgError:
            return None
    if (lower := _on_gpu(matrix)) is None:
        return None
    # The transpose is in Fortran order, which CuPy's triangular solve does not copy.
    upper, triangular = lower.T, _triangular()
    return lambda rhs: triangular(upper, triangular(upper, rhs, trans="T"), overwrite_b=True)


def inverse_factor(matrix: Array) -> Array | None:
    """The lower triangle F for which F' F is a symmetric matrix's inverse; None unless positive definite."""
    xp, size = namespace(matrix), len(matrix)
    if xp is not np:
        lower = _on_gpu(matrix)
        return None if lower is None else _triangular()(lower.T, xp.eye(size), trans="T")
    if size <= SERIAL_ORDER:
        lower, failed = lapack.dpotrf(matrix.T, lower=True)
        return None if failed else lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    # By halves, so that the work is in matrix products, and SciPy's threads are not started.
    half, out = size // 2, np.zeros((size, size))
    if (first := inverse_factor(matrix[:half, :half])) is None:
        return None
    coupling = times(first, matrix[:half, half:])
    if (second := inverse_factor(matrix[half:, half:] - weighted_gram(coupling, None, 0))) is None:
        return None
    out[:half, :half], out[half:, half:] = first, second
    out[half:, :half] = times(-second, times(coupling.T, first))
    return out


def _on_gpu(matrix: Array) -> Array | None:
    """The lower factor."""
    try:
        lower = namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    bad = _bad_pivots(lower.diagonal(), dot(lower, lower)[:, 0], matrix.diagonal())
    return None if fetch_floats(bad)[0] else lower


def _triangular() -> Callable[..., Array]:
    return importlib.import_module("cupyx.scipy.linalg").solve_triangular


@fused
def _bad_pivots(pivots: Array, row_squares: Array, diagonal: Array) -> Array:
    """CuPy's factorisation fails silently, and its own test of that takes seconds to compile.

    At the pivot where it failed, no positive number gives the factor's row the length that it should have.
    """
    return count(~((pivots > 0) & (abs(row_squares - diagonal) <= ROW_ERROR * diagonal)))


def _factor(matrix: Array) -> tuple[Array, bool]:
    """A triangle in Fortran order, and whether it is the lower one."""
    if len(matrix) > SERIAL_ORDER:
        return np.linalg.cholesky(matrix.T).T, False
    lower, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError
    return lower, True


def _substitute(factor: Array, lower: bool, rhs: Array) -> Array:
    """One vector at a time, since SciPy's OpenBLAS would start its threads for several."""
    if rhs.ndim > 1:
        return np.array([_substitute(factor, lower, vector) for vector in rhs.T]).T
    if len(factor) <= SERIAL_ORDER:
        return lapack.dpotrs(factor, rhs, 1)[0]
    return blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=lower, trans=not lower), lower=lower, trans=lower)
