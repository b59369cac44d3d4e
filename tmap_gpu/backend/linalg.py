"""The linear algebra that differs between NumPy and CuPy."""

from __future__ import annotations

import os
from functools import cache

import numpy as np

from .arrays import Array, Indices, Mask
from .device import Device, namespace
from .per_problem import dot, read

EPS = float(np.finfo(np.float64).eps)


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
    if isinstance(tile, np.ndarray):
        return np.einsum("ij,ij->j", tile, tile)
    return dot(tile.T, tile.T).reshape(-1)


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


def top(values: Array, size: int, above: Array | None = None) -> Indices:
    """Where the `size` largest values are, in order of position. That many must exceed `above`."""
    xp, rest = namespace(values), len(values) - size
    if xp is np and above is not None:  # NumPy's partition is slow where most values are equal.
        candidates = np.flatnonzero(values > above)
        return candidates[top(values[candidates], size)]
    if not rest:
        return xp.arange(size)
    # CuPy's partition waits for the device twice, and then sorts anyway.
    return xp.sort((np.argpartition(values, rest) if xp is np else xp.argsort(values))[rest:])


def take_rows(source: Array, index: Indices, out: Array) -> None:
    """out[:] = source[index] with no temporary, which NumPy makes unless it may skip checking the index."""
    source.take(index, axis=0, out=out, **({"mode": "clip"} if isinstance(source, np.ndarray) else {}))


def fill_holes(staying: Mask, size: int) -> Indices:
    """Positions to keep, ordered so that the fewest columns move: the last ones fill the gaps."""
    xp = namespace(staying)
    keep = xp.arange(size)
    keep[xp.flatnonzero(~staying[:size])] = size + xp.flatnonzero(staying[size:])
    return keep
