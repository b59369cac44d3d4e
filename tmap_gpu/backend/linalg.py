"""The linear algebra that differs between NumPy and CuPy."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .device import Array, namespace

EPS = float(np.finfo(np.float64).eps)
# OpenBLAS stays on one thread below these sizes. Above them, its spinning threads would compete
# with our own pool (dot products) or with NumPy's separate copy of OpenBLAS (SciPy's LAPACK).
SERIAL_DOT = 10_000
SERIAL_CHOLESKY = 96


def dot(left: Array, right: Array) -> Array:
    """Inner product of two vectors, left on their device."""
    if type(left) is np.ndarray and left.size > SERIAL_DOT:
        return np.einsum("i,i->", left, right)
    return left.dot(right)


def largest(values: Array) -> Array:
    """The maximum of non-negative values, or zero if there are none."""
    return values.max() if values.size else 0.0


def safe_norm(vector: Array) -> Array:
    """Euclidean norm of a vector whose squares may overflow or vanish."""
    peak = largest(abs(vector)) + 1e-300
    unit = vector / peak
    return peak * dot(unit, unit) ** 0.5


def scatter(values: Array, index: Array, length: int) -> Array:
    """A vector of zeros with `values` at `index`."""
    out = namespace(values).zeros(length, dtype=values.dtype)
    out[index] = values
    return out


def cholesky(matrix: Array) -> Callable[[Array], Array] | None:
    """Factor a symmetric matrix and return its solver, or None if it is not positive definite."""
    xp = namespace(matrix)
    if xp is np and len(matrix) <= SERIAL_CHOLESKY:
        upper, failed = lapack.dpotrf(matrix.T, clean=False)
        return None if failed else lambda rhs: lapack.dpotrs(upper, rhs)[0]
    try:
        if xp is np:
            upper = np.linalg.cholesky(matrix.T).T
            return lambda rhs: (
                blas.dtrsv(upper, blas.dtrsv(upper, rhs, trans=1))
                if rhs.ndim == 1
                else lapack.dpotrs(upper, rhs)[0]
            )
        with importlib.import_module("cupyx").errstate(linalg="raise"):
            lower = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    triangular = importlib.import_module("cupyx.scipy.linalg").solve_triangular
    return lambda rhs: triangular(lower, triangular(lower, rhs, lower=True), lower=True, trans="T")


def power_of_two(value: float) -> float:
    """A power of two near a positive value: dividing by it rounds nothing."""
    return math.ldexp(0.5, math.frexp(value)[1])


def add_to_diagonal(matrix: Array, values: Array) -> Array:
    """Add to the diagonal of a contiguous square matrix in place, and return the matrix."""
    flat = (matrix if matrix.flags.c_contiguous else matrix.T).reshape(-1)
    flat[:: len(matrix) + 1] += values
    return matrix
