"""Sparse matrices on either device, held by columns so that a working set is cheap to cut out."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import (
    Device,
    all_entries,
    costs,
    device_of,
    fetch_floats,
    fused,
    largest,
    namespace,
    to_host,
    total,
)
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..backend.compressed import dense_rows, entry_columns, is_canonical, marked_canonical, with_values
from .base import Columns, Matrix

# Columns at least this full take about as much memory dense as sparse, and are far faster so.
DENSE_FILL = 0.4
# A Gram matrix may be centred after it is formed if that leaves this share of each diagonal entry.
CENTERED_SHARE = 0.05
# A matrix with more entries than this many of the device's tiles is centred in this many pieces.
WHOLE_TILES, PIECES = 4, 16


class SparseMatrix(Matrix):
    """One compressed matrix. All but the products need it to be CSC, and on a GPU all need it canonical."""

    sparse, prices = True, costs.LIBRARY_SPARSE

    def __init__(self, compressed: Any) -> None:
        self.shape, self.device = compressed.shape, device_of(compressed.data)
        self.compressed = marked_canonical(compressed) if self.device.is_gpu else compressed
        self.transposed, self.entries = self.compressed.T, compressed.nnz
        self._multiplied = False

    def matvec(self, x: Coefficients) -> RowValues:
        self.passes += 1
        repeated, self._multiplied = self._multiplied, True
        return _times_rows(self._by_rows if repeated and self.device.is_gpu else self.compressed, x)

    def rmatvec(self, r: RowValues) -> Coefficients:
        self.passes += 1
        return _times_rows(self.transposed, r)

    def column_counts(self) -> Array:
        return self._counts

    def fits_dense(self, index: Indices) -> int:
        return dense_capacity_by_fill(self, len(index), self._stored(index))

    def restrict(self, index: Indices | None) -> SparseMatrix:
        return self if index is None else SparseMatrix(self.compressed[:, index])

    def centered(self, mean: Array, index: Indices | None = None) -> tuple[Matrix, Array]:
        # Only a column with no zeros can have a mean far above its spread, and it takes no fill.
        chosen = self._chosen(index)
        taken = mean * (chosen._counts == self.shape[0])
        return chosen._like(chosen._with_values(Columns(center=taken))), mean - taken

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        chosen = self._chosen(index).compressed
        return dense_rows(chosen, 16 * self.device.tile_entries // chosen.shape[1])

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        plain = columns.center is None and columns.scale is None
        if not plain and columns.index is None and self.entries > WHOLE_TILES * self.device.tile_entries:
            # Centring makes several copies of the entries.
            return self._squares_in_parts(columns, weights, self.shape[1] // PIECES + 1)
        chosen = self._chosen(columns.index)
        if weights is None:
            weights = self.device.xp.ones(self.shape[0])
        if plain:
            return _times_rows(chosen._squared, weights)
        stored = chosen._transform(columns)
        squares = _times_rows(chosen._transposed_with(stored * stored), weights)
        if columns.center is None:
            return squares
        present = _times_rows(chosen._transposed_with(self.device.xp.ones(stored.size)), weights)
        return self._with_zeros(squares, present, columns, weights)

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        chosen = self._chosen(columns.index)
        xp, count = self.device.xp, chosen.shape[1]
        columns = Columns(None, columns.center, columns.scale)
        costly = chosen._pair_cost(count, start) >= self._dense_cost(count, start)
        if not costly and weights is not None and weights.ndim > 1:
            return xp.stack([chosen.gram(columns, row, start) for row in weights])
        if costly or chosen._cancels(columns, weights):
            return Matrix.gram(chosen, columns, weights, start)
        weights = xp.ones(self.shape[0]) if weights is None else weights
        gram = chosen._pair_products(columns.scale, weights, start)
        if columns.center is not None:
            center = -columns.transform(xp.zeros(count))
            sums = Columns(scale=columns.scale).transform(chosen.rmatvec(weights))
            gram -= center[start:, None] * (sums - weights.sum() * center) + sums[start:, None] * center
        return gram

    def product_cost(self, problems: int = 1) -> float:
        return costs.library_sparse_product(self.entries, self.shape[0], problems)

    def gram_cost(self, count: int, start: int) -> float:
        return min(self._pair_cost(count, start), self._dense_cost(count, start))

    def _dense_cost(self, count: int, start: int) -> float:
        return super().gram_cost(count, start) + self.prices.fill * self.shape[0] * count

    def _pair_cost(self, count: int, start: int) -> float:
        """Cost of a Gram matrix by a sparse product, were the entries spread evenly."""
        if self.device.is_gpu:
            # cuSPARSE's product is reported to raise, or to return zeros, at such sizes (CuPy issue 10033).
            return np.inf
        # The columns that a solution uses tend to be the fullest.
        per_column = self._fullest[min(count, self.shape[1]) - 1] / count if count else 0.0
        pairs = per_column**2 * count * (count - start) / self.shape[0]
        return self.prices.pair * (pairs + count * (count - start)) + self.prices.sorting * per_column * count

    def _pair_products(self, scale: Array | None, weights: RowValues, start: int) -> Array:
        """`gram` of the scaled columns, by a sparse product."""
        values = self._transform(Columns(scale=scale))
        weighted = self._transposed_with(values * weights[self.compressed.indices])
        return ((weighted[start:] if start else weighted) @ self._transposed_with(values).T).toarray()

    def _with_zeros(self, squares: Array, present: Array, columns: Columns, weights: RowValues) -> Array:
        """Add the squares of the entries that are not stored, given the weight of those that are."""
        zero = columns.transform(self.device.xp.zeros(squares.shape[-1]))
        return _plus_absent(squares, present, total(weights), zero).reshape(squares.shape)

    def _cancels(self, columns: Columns, weights: RowValues | None) -> bool:
        """Whether some column is so near its mean that centring after the product would lose accuracy."""
        if columns.center is None or fetch_floats(largest(self._counts))[0] <= self.shape[0] / 2:
            return False
        whole = self.squares(Columns(scale=columns.scale), weights)
        return not all_entries(self.squares(columns, weights) >= CENTERED_SHARE * whole)

    def _chosen(self, index: Indices | None) -> SparseMatrix:
        return self.restrict(index)

    def _like(self, compressed: Any) -> SparseMatrix:
        return SparseMatrix(compressed)

    def _with_values(self, columns: Columns) -> Any:
        return with_values(self.compressed, self._transform(columns))

    def _transform(self, columns: Columns) -> Array:
        """The stored values, centred and scaled."""
        values = self.compressed.data
        if columns.center is not None:
            values = values - columns.center[self._column_of_entry]
        return values if columns.scale is None else values * columns.scale[self._column_of_entry]

    def _transposed_with(self, values: Array) -> Any:
        return with_values(self.transposed, values)

    def _stored(self, index: Indices) -> float:
        """The number of entries in some columns."""
        return fetch_floats(total(self._counts[index]))[0]

    @cached_property
    def _by_rows(self) -> Any:
        """For repeated products on a GPU: that of a CSC matrix is cuSPARSE's slow, transposed one."""
        return marked_canonical(self.compressed.tocsr())

    @cached_property
    def _counts(self) -> Array:
        return self.compressed.indptr[1:] - self.compressed.indptr[:-1]

    @cached_property
    def _fullest(self) -> Array:
        """The entries in the fullest column, in the fullest two, and so on."""
        return np.sort(self._counts)[::-1].cumsum(dtype=float)

    @cached_property
    def _column_of_entry(self) -> Array:
        return entry_columns(self.compressed)

    @cached_property
    def _squared(self) -> Any:
        return self._transposed_with(self.compressed.data * self.compressed.data)


@fused
def _plus_absent(squares: Array, present: Array, total_weight: Array, zero: Array) -> Array:
    absent = total_weight - present
    # What rounding leaves of it in a full column would swamp a small spread.
    return squares + namespace(squares).where(absent > 1e-12 * total_weight, absent, 0.0) * (zero * zero)


def _times_rows(matrix: Any, vectors: Array) -> Array:
    if vectors.ndim == 1 or len(vectors) == 1:
        return (matrix @ vectors.reshape(-1)).reshape(*vectors.shape[:-1], -1)
    return namespace(vectors).ascontiguousarray((matrix @ vectors.T).T)


def dense_capacity_by_fill(matrix: Matrix, count: int, entries: float) -> int:
    """`Matrix.fits_dense` for `count` sparse columns with this many entries."""
    return min(matrix.shape[1], 2 * count) if entries >= DENSE_FILL * matrix.shape[0] * count else 0


def canonical(matrix: Any) -> Any:
    """The matrix as CSC with sorted indices, no duplicates and float64 values."""
    if device_of(matrix).is_gpu:
        if is_canonical(matrix):
            return marked_canonical(_as_float64(marked_canonical(matrix)).tocsc())
        # CuPy's conversions sum duplicates in place, in the caller's buffers unless we copy first.
        matrix = _as_float64(matrix.copy()).tocsc()
    else:
        matrix = _as_float64(matrix.tocsc(copy=True))
    matrix.sum_duplicates()
    return matrix


def for_products(matrix: Any) -> SparseMatrix:
    """The matrix in its own format, if products can use that without changing it."""
    usable = matrix.format in ("csr", "csc")
    if usable and device_of(matrix).is_gpu:
        # CuPy's products sum duplicates in place, and take only floating-point values.
        usable = matrix.dtype.kind == "f" and is_canonical(matrix)
    return SparseMatrix(matrix if usable else canonical(matrix))


def _as_float64(matrix: Any) -> Any:
    return matrix if matrix.dtype == np.float64 else matrix.astype(np.float64)


def indexable(entries: int, shape: tuple[int, int], device: Device) -> bool:
    """Whether a sparse matrix may be uploaded. Before 14.1, CuPy cuts larger indices short with no check."""
    return max(entries, *shape) <= device.most_entries


def upload(matrix: Any, device: Device) -> SparseMatrix:
    """Copy an `indexable` sparse matrix from elsewhere to a GPU."""
    host = canonical(to_host(matrix))
    layout = device.put(host.data), device.put(host.indices, np.int32), device.put(host.indptr, np.int32)
    return SparseMatrix(device.sparse.csc_matrix(layout, shape=host.shape))
