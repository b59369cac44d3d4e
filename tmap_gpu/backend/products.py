"""Products of some vectors with a dense matrix, cut up to suit each device's libraries.

When the cores are busy, as under a second notebook, a threaded call to BLAS can wait a whole time slice for
its other threads. Their number is a setting of the process, so short products are cut into calls that BLAS
does not thread.
"""

from __future__ import annotations

import numpy as np

from .device import Array, device_of, namespace, slices

# OpenBLAS stays on one thread for this many multiplications.
SERIAL_PRODUCT = 450_000
# A product is short if the matrix has at most this many entries, or twice that for several vectors, its
# pieces would be this wide, and it has at most this many multiplications.
SHORT_ENTRIES, SHORT_WIDTH, SHORT_PRODUCT = 2**20, 16, 2**24
# Below about this many vectors, a matrix of this many entries is faster read again than repacked.
LONE_VECTORS, LONE_ENTRIES = 4, 2**16
# A matrix beyond the cache meets up to this many vectors a tile at a time.
FEW_VECTORS = 24
CACHED_BYTES, TILE_BYTES, TILE_ROWS = 2**24, 2**22, 64


def times(left: Array, matrix: Array) -> Array:
    """left @ matrix. A GPU gets it in blocks if the matrix has more entries than its libraries can index."""
    if type(matrix) is np.ndarray:
        if not _is_short(left, matrix):
            return left @ matrix
        if 1 < len(left) < LONE_VECTORS and matrix.size > LONE_ENTRIES:
            parts = slices(len(left), 1)
        elif left.size * SHORT_WIDTH <= SERIAL_PRODUCT:
            return serial_product(left, matrix)
        else:
            parts = slices(len(left), SERIAL_PRODUCT // (SHORT_WIDTH * len(matrix)) // 8 * 8)
        return np.concatenate([serial_product(left[part], matrix) for part in parts])
    if max(left.size, matrix.size) <= (most := device_of(matrix).most_entries):
        return left @ matrix
    if matrix.flags.c_contiguous or left.size > most:
        parts = slices(len(matrix), most // max(matrix.shape[1], left.size // len(matrix)))
        return sum(left[..., part] @ matrix[part] for part in parts)
    products = [left @ matrix[:, part] for part in slices(matrix.shape[1], most // len(matrix))]
    return namespace(matrix).concatenate(products, axis=-1)


def times_rows(vectors: Array, matrix: Array) -> Array:
    """vectors @ matrix.T, for a matrix with its rows together in memory.

    For a few vectors, OpenBLAS spends most of its time repacking the matrix. That is faster with the matrix
    on the left and in tiles, and for very few it is better to read each tile again from the cache.
    """
    few = type(matrix) is np.ndarray and vectors.ndim == 2 and 1 < len(vectors) <= FEW_VECTORS
    if not few or _is_short(vectors, matrix):
        return times(vectors, matrix.T)
    height = TILE_BYTES // matrix[0].nbytes if matrix.nbytes > CACHED_BYTES else len(matrix)
    lone = len(vectors) <= LONE_VECTORS
    out = np.empty((len(vectors), len(matrix)), matrix.dtype)
    for part in slices(len(matrix), max(height, TILE_ROWS)):
        tile = matrix[part]
        out[:, part] = (tile @ vectors[:, :, None])[:, :, 0] if lone else (tile @ vectors.T).T
    return out


def serial_product(left: Array, right: Array) -> Array:
    """The product of two matrices on the host, on one thread."""
    if left.size * right.shape[1] <= SERIAL_PRODUCT:
        return left @ right
    width = max(8, SERIAL_PRODUCT // left.size // 8 * 8)
    out, whole = np.empty((len(left), right.shape[1]), left.dtype), right.shape[1] // width * width
    source, target = (
        array[:, :whole].reshape(len(array), -1, width).swapaxes(0, 1) for array in (right, out)
    )
    np.matmul(left, source, out=target)
    np.matmul(left, right[:, whole:], out=out[:, whole:])
    return out


def _is_short(left: Array, matrix: Array) -> bool:
    work = len(left) * matrix.size
    if left.ndim != 2 or matrix.size > SHORT_ENTRIES * min(len(left), 2) or work > SHORT_PRODUCT:
        return False
    if left.size * SHORT_WIDTH <= SERIAL_PRODUCT:
        return True
    return len(matrix) * SHORT_WIDTH**2 <= SERIAL_PRODUCT / 2 and work > SERIAL_PRODUCT
