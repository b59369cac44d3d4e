"""Sparse matrices on the host, under the compiled kernels. A tidy CSR or CSC matrix is read where it lies."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .. import kernels
from ..backend import CPU, costs, device_of, slices
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, RowValues
from ..kernels.threads import threads_for
from .base import Columns, Matrix
from .sparse import PIECES, SparseMatrix, canonical, dense_capacity_by_fill

# A strip of this many rows keeps its share of the vectors in a core's cache.
STRIP_ROWS = 2**14
# A strip needs this many entries in an average column to repay starting on each.
STRIP_ENTRIES = 8


def sparse_matrix(matrix: Any) -> Matrix:
    """A SciPy or CuPy sparse matrix as the solver sees it, converted once if it must be."""
    if not device_of(matrix).has_kernels:
        return SparseMatrix(canonical(matrix))
    if matrix.format not in ("csr", "csc"):
        return CompiledColumns.of(matrix.tocsc())
    # SciPy sorts, sums and prunes entries in place, even within calls that only read. So only a matrix that
    # it would leave alone is read where it lies.
    has_zeros = np.count_nonzero(matrix.data) < matrix.data.size
    if matrix.format == "csc":
        return CompiledColumns.of(matrix.copy() if has_zeros else matrix)
    rows = CompiledRows(matrix)
    return rows if rows.lines.is_canonical and not has_zeros else CompiledRows(matrix.copy())


def _as_batch(vectors: Array) -> Array:
    return vectors if vectors.ndim == 2 else vectors[None]


class CompiledColumns(SparseMatrix):
    """Some columns of a canonical CSC matrix, or all."""

    device = CPU
    prices = costs.COMPILED_SPARSE

    def __init__(self, lines: Any, chosen: Indices | None = None) -> None:
        """`lines` is the kernels' `Compressed`, whose lines are the columns of CSC, or the rows of CSR."""
        self.lines, self.chosen = lines, chosen
        self.shape = lines.length, lines.count if chosen is None else len(chosen)
        self.entries = lines.entries if chosen is None else int(self._counts.sum())

    @classmethod
    def of(cls, matrix: Any) -> CompiledColumns:
        """From a CSC matrix."""
        return cls.of_arrays((matrix.indptr, matrix.indices, matrix.data), matrix.shape[0])

    @classmethod
    def of_arrays(cls, arrays: tuple[Array, Array, Array], m: int) -> CompiledColumns:
        """From the pointers, indices and values of a CSC matrix with m rows."""
        lines = kernels.compiled.Compressed(*arrays, m)
        if not lines.is_canonical:
            return cls.of(canonical(cls(lines).compressed))
        wanted = max(threads_for(costs.COMPILED_SPARSE.entry * lines.entries), m // STRIP_ROWS)
        if (strips := min(wanted, lines.entries // (STRIP_ENTRIES * lines.count + 1))) > 1:
            lines.cut_into_strips(strips)
        return cls(lines)

    @cached_property
    def compressed(self) -> Any:
        pointers, indices, values = self._arrays()
        return scipy.sparse.csc_matrix((values, indices, pointers), shape=self.shape)

    def matvec(self, x: Coefficients) -> RowValues:
        self.passes += 1
        product = kernels.compiled.combine_lines(self.lines, self.chosen, _as_batch(x), self._threads)
        return product if x.ndim == 2 else product[0]

    def rmatvec(self, r: RowValues) -> Coefficients:
        self.passes += 1
        return self._dots(r)

    def normal_product(
        self, v: Coefficients, weights: RowValues | None, offset: DevicePerProblem | None
    ) -> tuple[Coefficients, DevicePerProblem]:
        threads = self._threads
        if 2 * self.lines.strips <= threads:
            # Without enough strips, only separate products can use the threads.
            return super().normal_product(v, weights, offset)
        self.passes += 2
        return kernels.compiled.normal_product(self.lines, self.chosen, v, weights, offset, threads)

    def gather(self, index: Indices, out: Array) -> None:
        kernels.compiled.fill_dense(self.lines, self._in_lines(index), 0, out, threads_for(out.size))

    def restrict(self, index: Indices | None) -> CompiledColumns:
        return self if index is None else self.of_arrays(self.narrow(index)._arrays(), self.shape[0])

    def narrow(self, index: Indices) -> CompiledColumns:
        return CompiledColumns(self.lines, self._in_lines(index))

    def take_rows(self, rows: Indices) -> CompiledColumns:
        """A copy of some rows, which are in order."""
        arrays = kernels.compiled.take_indices(self.lines, self.chosen, rows, self._threads)
        return self.of_arrays(arrays, len(rows))

    def row_squares(self, factors: Array) -> Array:
        """Each row's sum of squares, once the columns are multiplied by these factors."""
        compiled, ones = kernels.compiled, np.ones((1, self.shape[1]))
        squared = compiled.Entries.SQUARED
        return compiled.combine_lines(self.lines, self.chosen, ones, self._threads, squared, factors)[0]

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        chosen, m = self._chosen(index), self.shape[0]
        for rows in slices(m, 16 * self.device.tile_entries // chosen.shape[1]):
            tile = np.empty((chosen.shape[1], rows.stop - rows.start))
            kernels.compiled.fill_dense(self.lines, chosen.chosen, rows.start, tile, threads_for(tile.size))
            yield rows, tile.T

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        chosen, compiled = self._chosen(columns.index), kernels.compiled
        weights = np.ones(self.shape[0]) if weights is None else weights
        squares = chosen._dots(weights, compiled.Entries.SQUARED, columns.center, columns.scale)
        if columns.center is None:
            return squares
        return self._with_zeros(squares, chosen._dots(weights, compiled.Entries.ONES), columns, weights)

    def product_cost(self, problems: int = 1) -> float:
        return costs.compiled_sparse_product(self.entries, self.shape[0], problems)

    def _pair_products(self, scale: Array | None, weights: RowValues, start: int) -> Array:
        scaled = self if scale is None else self._like(self._with_values(Columns(scale=scale)))
        threads = threads_for(self._pair_cost(self.shape[1], start))
        return kernels.compiled.gram_of_lines(scaled.lines, scaled.chosen, weights, start, threads)

    def _like(self, compressed: Any) -> CompiledColumns:
        return self.of(compressed)

    def _chosen(self, index: Indices | None) -> CompiledColumns:
        return self if index is None else self.narrow(index)

    def _dots(self, vectors: Array, *entries: Any) -> Array:
        batch = _as_batch(vectors)
        product = kernels.compiled.dot_lines(self.lines, self.chosen, batch, self._threads, *entries)
        return product if vectors.ndim == 2 else product[0]

    def _in_lines(self, index: Indices) -> Array:
        return index if self.chosen is None else self.chosen[index]

    def _arrays(self) -> tuple[Array, Array, Array]:
        if self.chosen is None:
            return self.lines.pointers, self.lines.indices, self.lines.values
        return kernels.compiled.take_lines(self.lines, self.chosen, self._threads)

    @cached_property
    def _threads(self) -> int:
        return threads_for(costs.COMPILED_SPARSE.entry * self.entries)

    @cached_property
    def _counts(self) -> Array:
        pointers, chosen = self.lines.pointers, self.chosen
        return pointers[1:] - pointers[:-1] if chosen is None else pointers[chosen + 1] - pointers[chosen]


class CompiledRows(Matrix):
    """A CSR matrix. Working sets are cut straight out of it, so it is never converted."""

    device, sparse = CPU, True

    def __init__(self, matrix: Any) -> None:
        self.shape = matrix.shape
        self.lines = kernels.compiled.Compressed(matrix.indptr, matrix.indices, matrix.data, matrix.shape[1])
        self._threads = threads_for(costs.COMPILED_SPARSE.entry * self.lines.entries)

    def matvec(self, x: Coefficients) -> RowValues:
        self.passes += 1
        product = kernels.compiled.dot_lines(self.lines, None, _as_batch(x), self._threads)
        return product if x.ndim == 2 else product[0]

    def rmatvec(self, r: RowValues) -> Coefficients:
        self.passes += 1
        product = kernels.compiled.combine_lines(self.lines, None, _as_batch(r), self._threads)
        return product if r.ndim == 2 else product[0]

    def fits_dense(self, index: Indices) -> int:
        return dense_capacity_by_fill(self, len(index), self._crosswise.counts(index).sum())

    def gather(self, index: Indices, out: Array) -> None:
        self.restrict(index).gather(np.arange(len(index)), out)

    def restrict(self, index: Indices | None) -> CompiledColumns:
        index = np.arange(self.shape[1]) if index is None else index
        return CompiledColumns.of_arrays(self._crosswise.take(index, self._threads), self.shape[0])

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        if columns.index is None:
            return self._squares_in_parts(columns, weights, self.shape[1] // PIECES + 1)
        return self.restrict(columns.index).squares(Columns(None, columns.center, columns.scale), weights)

    def product_cost(self, problems: int = 1) -> float:
        return costs.compiled_sparse_product(self.lines.entries, self.shape[1], problems)

    def gram_cost(self, count: int, start: int) -> float:
        entries, prices = self.lines.entries, costs.COMPILED_SPARSE
        by_pairs = prices.pair * entries**2 / self.shape[0] + prices.sorting * entries
        return min(by_pairs, super().gram_cost(count, start))

    @cached_property
    def _crosswise(self) -> Any:
        return kernels.compiled.Crosswise(self.lines, self._threads)
