"""The linear algebra that differs between NumPy and CuPy."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

import numpy as np

from .arrays import Array, Indices, Mask
from .device import namespace
from .per_problem import SERIAL_DOT, dot


def column_squares(tile: Array) -> Array:
    """The sum of squares of each column, with no copy of the tile."""
    if not isinstance(tile, np.ndarray):
        return dot(tile.T, tile.T).reshape(-1)
    if tile.strides[0] == tile.itemsize and len(tile) <= SERIAL_DOT:
        # This is BLAS's dot for each column, which is over twice as fast.
        return (tile.T[:, None, :] @ tile.T[:, :, None]).ravel()
    return np.einsum("ij,ij->j", tile, tile)


def scatter(values: Array, index: Indices, length: int) -> Array:
    """Vectors of zeros with `values` at `index`."""
    out = namespace(values).zeros((*values.shape[:-1], length), dtype=values.dtype)
    out[..., index] = values
    return out


def marked_columns(mask: Mask) -> Indices:
    """The positions that the mask marks for any problem."""
    return namespace(mask).flatnonzero(mask if len(mask) == 1 else mask.any(axis=0))


def least_by_label(values: Array, labels: Array, count: int) -> Array:
    """For each entry of a vector, the least with its label. Labels are numbered below `count`."""
    xp = namespace(values)
    if xp is np:
        least = np.full(count, np.inf)
        np.minimum.at(least, labels, values)
        return least[labels]
    # CuPy's `minimum.at` rounds to float32.
    order = xp.lexsort(xp.stack([values, labels.astype(np.float64)]))
    return values[order[xp.searchsorted(labels[order], labels)]]


def solve_stack(matrices: Array, rhs: Array) -> Array | None:
    """Solve each matrix with its row of `rhs`, or its matrix. A singular one gives None, or on a GPU NaN."""
    try:
        return namespace(rhs).linalg.solve(matrices, rhs.reshape(*rhs.shape[:2], -1)).reshape(rhs.shape)
    except np.linalg.LinAlgError:
        return None


def add_to_diagonal(matrices: Array, values: Array) -> Array:
    """Add to the diagonal of a square matrix, or of each in a stack, and return it. It may be changed."""
    size = matrices.shape[-1]
    if not (matrices.flags.c_contiguous or (matrices.ndim == 2 and matrices.flags.f_contiguous)):
        matrices = namespace(matrices).ascontiguousarray(matrices)
    flat = (matrices if matrices.flags.c_contiguous else matrices.T).reshape(*matrices.shape[:-2], -1)
    flat[..., :: size + 1] += values
    return matrices


def identity_outside(matrices: Array, mask: Mask) -> Array:
    """A new stack, with the identity's rows and columns where each matrix's row of the mask is false."""
    if type(matrices) is not np.ndarray:
        return _masking_kernel()(matrices, mask[:, :, None], mask[:, None, :], mask.shape[1])
    return add_to_diagonal(matrices * (mask[:, :, None] & mask[:, None, :]), ~mask)


@cache
def _masking_kernel() -> Any:
    given = "T entry, bool down, bool across, int64 order"
    operation = "out = down && across ? entry : i % order == i / order % order"
    return sys.modules["cupy"].ElementwiseKernel(given, "T out", operation, "tmap_identity_outside")


def top(values: Array, size: int) -> Indices:
    """Where the `size` largest values are, in order of position."""
    xp, rest = namespace(values), len(values) - size
    if not rest:
        return xp.arange(size)
    # CuPy's partition waits for the device twice, and then sorts anyway.
    positions = (np.argpartition(values, rest) if xp is np else values.argsort())[rest:]
    positions.sort()
    return positions


def take_rows(source: Array, index: Indices, out: Array) -> None:
    """out[:] = source[index] with no temporary, which NumPy makes unless it may skip checking the index."""
    source.take(index, axis=0, out=out, **({"mode": "clip"} if isinstance(source, np.ndarray) else {}))


def fill_holes(staying: Mask, size: int) -> Indices:
    """Positions to keep, ordered so that the fewest columns move: the last ones fill the gaps."""
    xp = namespace(staying)
    keep = xp.arange(size)
    keep[xp.flatnonzero(~staying[:size])] = size + xp.flatnonzero(staying[size:])
    return keep
