"""The linear algebra that differs between NumPy and CuPy."""

from __future__ import annotations

import importlib
import math
import os
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from .device import Array, Device, device_of, namespace, read, slices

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


def times(left: Array, matrix: Array) -> Array:
    """left @ matrix, in blocks if the matrix has more entries than a GPU's libraries can index."""
    if type(matrix) is np.ndarray or max(left.size, matrix.size) <= (most := device_of(matrix).most_entries):
        return left @ matrix
    if matrix.flags.c_contiguous or left.size > most:
        parts = slices(len(matrix), most // max(matrix.shape[1], left.size // len(matrix)))
        return sum(left[..., part] @ matrix[part] for part in parts)
    products = [left @ matrix[:, part] for part in slices(matrix.shape[1], most // len(matrix))]
    return namespace(matrix).concatenate(products, axis=-1)


def true_float32(device: Device) -> bool:
    """Whether float32 products keep all their bits. CUPY_TF32=1 leaves them ten."""
    return not device.is_gpu or (os.environ.get("CUPY_TF32", "0").strip() == "0" and _keeps_bits(device))


@cache
def _keeps_bits(device: Device) -> bool:
    """CuPy reads its setting once, so it may hold a value that the environment no longer shows."""
    probe = device.xp.full((64, 64), 1 + 2.0**-15, dtype=np.float32)
    return read((probe @ probe)[0, 0])[0] > 64


def column_squares(tile: Array) -> Array:
    """The sum of squares of each column, with no copy of the tile."""
    return (
        np.einsum("ij,ij->j", tile, tile) if isinstance(tile, np.ndarray) else _squares_kernel()(tile, axis=0)
    )


@cache
def _squares_kernel() -> Any:
    cupy = importlib.import_module("cupy")
    return cupy.ReductionKernel("T x", "T y", "x * x", "a + b", "y = a", "0", "tmap_squares")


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
            # The transpose is in Fortran order, which CuPy's triangular solve does not copy.
            upper = xp.linalg.cholesky(matrix).T
    except np.linalg.LinAlgError:
        return None
    triangular = importlib.import_module("cupyx.scipy.linalg").solve_triangular
    return lambda rhs: triangular(upper, triangular(upper, rhs, trans="T"), overwrite_b=True)


def power_of_two(value: float) -> float:
    """A power of two near a positive value: dividing by it rounds nothing."""
    return math.ldexp(0.5, math.frexp(value)[1])


def add_to_diagonal(matrix: Array, values: Array) -> Array:
    """Add to the diagonal of a contiguous square matrix in place, and return the matrix."""
    flat = (matrix if matrix.flags.c_contiguous else matrix.T).reshape(-1)
    flat[:: len(matrix) + 1] += values
    return matrix
