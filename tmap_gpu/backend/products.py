"""Products with dense matrices.

On the host, the compiled kernels take all but the shortest and the longest. BLAS would start threads of its
own, which spin for a tenth of a second afterwards, and which it waits for even when the cores are busy.

On a GPU, cuBLAS takes several vectors with a float64 matrix, and the kernels of `lines.py` take the rest.
"""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..kernels.threads import threads_for
from . import costs, lines
from .arrays import Array
from .device import device_of, namespace, slices

# Up to this many multiplications OpenBLAS stays on one thread. From this many, its spinning matters little,
# and it may have wider instructions than the kernels.
SHORT_PRODUCT, LONG_PRODUCT = 250_000, 2**32
# One vector reads a matrix of this many entries at the speed of memory in BLAS too. And BLAS is not slowed
# by its own spinning threads, as ours are when the caller has just used it.
STREAMED_ENTRIES = 2**20
# Packing a matrix pays for more than this many vectors.
FEW_VECTORS = 12


def times(left: Array, matrix: Array) -> Array:
    """left @ matrix. cuBLAS gets it in blocks if the matrix has more entries than it can index."""
    if type(matrix) is np.ndarray:
        work = left.size * matrix.shape[1]
        most = STREAMED_ENTRIES if work == matrix.size and matrix.flags.forc else LONG_PRODUCT
        if SHORT_PRODUCT < work < most and kernels_can_read(matrix):
            return compiled_times(left, matrix)
        return left @ matrix
    n_vectors = 1 if left.ndim == 1 else len(left)
    if left.dtype == np.float64 and (n_vectors == 1 or (n_vectors and matrix.dtype != np.float64)):
        if lines.can_read(matrix):
            return lines.CombineLines(matrix, n_vectors)(left)
        if lines.can_read(transposed := matrix.T):
            return lines.DotLines(transposed, n_vectors)(left)
    if max(left.size, matrix.size) <= (most := device_of(matrix).most_entries):
        return left @ matrix
    if matrix.flags.c_contiguous or left.size > most:
        parts = slices(len(matrix), most // max(matrix.shape[1], left.size // len(matrix)))
        return sum(left[..., part] @ matrix[part] for part in parts)
    products = [left @ matrix[:, part] for part in slices(matrix.shape[1], most // len(matrix))]
    return namespace(matrix).concatenate(products, axis=-1)


def kernels_can_read(matrix: Array) -> bool:
    compiled = kernels.compiled
    return type(matrix) is np.ndarray and compiled is not None and compiled.holds_floats(matrix)


def compiled_times(left: Array, matrix: Array) -> Array:
    """left @ matrix in the dtype of `left`, which may be finer than the matrix's."""
    compiled, vectors = kernels.compiled, left if left.ndim == 2 else left[None]
    threads = threads_for(matrix.size * (len(vectors) + 3) / costs.KERNEL_SPEED)
    few = len(vectors) <= FEW_VECTORS
    if few and matrix.shape[1] > 1 and compiled.has_contiguous_rows(matrix):
        product = compiled.combine_rows(vectors, matrix, None, threads)
    elif few and compiled.has_contiguous_rows(matrix.T):
        product = compiled.dot_rows(vectors, matrix.T, threads)
    else:
        product = compiled.matrix_product(np.require(vectors, requirements="A"), matrix, threads)
    return product if left.ndim == 2 else product[0]


def times_own_matrix(vectors: Array, matrices: Array, choice: Array) -> Array:
    """With the compiled kernels: each vector times matrices[choice]. `choice` never falls."""
    threads = threads_for(matrices[0].size * (len(vectors) + 3) / costs.KERNEL_SPEED)
    return kernels.compiled.combine_rows(vectors, matrices, choice, threads)


def weighted_gram(matrix: Array, weights: Array | None, start: int) -> Array:
    """Rows `start:` of matrix.T @ diag(weights) @ matrix, for a float64 matrix."""
    work = len(matrix) * (matrix.shape[1] ** 2 - start**2) / 2
    # BLAS cannot leave out the upper triangle of some rows.
    if work > SHORT_PRODUCT / 2 and (start or work < LONG_PRODUCT) and kernels_can_read(matrix):
        threads = threads_for(work / costs.KERNEL_SPEED)
        return kernels.compiled.gram_of_columns(matrix, weights, start, threads)
    if start:
        new = matrix[:, start:]
        return times((new if weights is None else new * weights[:, None]).T, matrix)
    # With the same array on both sides, NumPy computes one triangle only.
    matrix = matrix if weights is None else matrix * weights[:, None] ** 0.5
    return matrix.T @ matrix
