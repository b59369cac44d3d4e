"""Dense arrays on either device: any order, any real dtype, in memory or memory-mapped.

The array is never converted whole. What neither BLAS nor our kernels can read as it lies is converted a
tile at a time.
"""

from __future__ import annotations

import mmap
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ..backend import TINY, TRANSFER_BYTES, costs, device_of, safe_norm, slices, take_rows
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from ..backend.device import BFloat16
from ..backend.lines import BFLOAT16, CombineLines, DotLines, gather_columns
from ..backend.products import compiled_times, kernels_can_read, times, weighted_gram
from .base import Columns, Matrix, dense_capacity

# Fewer rows than this leave a Gram product bound by memory instead of arithmetic.
GRAM_ROWS = 1024
# A float32 inner product errs by about eps * |a| * |r| at most in practice; this is the margin on top.
FLOAT32_ERROR = 16 * float(np.finfo(np.float32).eps)
# Outside this range for the sum of its squares, float32 products with a matrix could vanish or overflow.
FLOAT32_SQUARES = (1e-20, 1e38)


def is_mapped(array: Array) -> bool:
    """Whether the array's memory is a mapped file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


class DenseMatrix(Matrix):
    #: What a GPU's kernels are to read the entries as, if not their dtype.
    _entry: Any = None

    def __init__(self, array: Array) -> None:
        self.device = device_of(array)
        self.shape = array.shape
        flags = array.flags
        self.contiguous = flags.c_contiguous or flags.f_contiguous
        if self.device.is_gpu and not self.contiguous:
            # CuPy would make this copy in every product.
            array, self.contiguous = self.device.xp.ascontiguousarray(array), True
        self.by_column = abs(array.strides[0]) < abs(array.strides[1])
        #: The array or its transpose, whichever has its rows together in memory.
        self.lines = array.T if self.by_column else array
        self.mapped = is_mapped(array)
        #: Whether a GPU's own kernels read it. They sum in float64, so they need no tiles and no error bound.
        self._by_gpu_kernels = self.device.is_gpu and array.dtype.kind != "c" and array.size > 0

    def matvec(self, x: Coefficients) -> RowValues:
        return self._product(x, along_lines=not self.by_column)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._product(r, along_lines=self.by_column)

    def rmatvec_within(self, r: RowValues, allowed_error: PerProblem) -> tuple[Coefficients, PerProblem]:
        is_float32 = self.lines.dtype == np.float32 and not (self.mapped or self._by_gpu_kernels)
        if is_float32 and np.min(allowed_error) > 0:
            size = safe_norm(r) + TINY
            error = FLOAT32_ERROR * self._column_norm_bound * size
            if np.all(error <= allowed_error):
                product = self._product((r / size).astype(np.float32), along_lines=self.by_column)
                return product.astype(np.float64) * size, error
        return self.rmatvec(r), 0.0

    def predict(self, index: Indices, values: Coefficients, rows: Indices) -> Array:
        array, parts = self.lines.T if self.by_column else self.lines, []
        for part in slices(len(rows), 8 * self.device.tile_entries // len(index)):
            tile = array[rows[part]] if len(index) == self.shape[1] else array[rows[part, None], index]
            parts.append(times(values, self._numbers(tile).astype(np.float64, copy=False).T))
        return parts[0] if len(parts) == 1 else self.device.xp.concatenate(parts, axis=1)

    def fits_dense(self, index: Indices) -> int:
        return dense_capacity(self, len(index), self.copy_budget)

    @property
    def copy_budget(self) -> float:
        """The bytes of its columns that may be copied."""
        return min(self.lines.nbytes / (8 if self.mapped else 2), self._memory / 4)

    def gather(self, index: Indices, out: Array) -> None:
        if self._by_gpu_kernels:
            gather_columns(self.lines.T if self.by_column else self.lines, index, out, self._entry)
        elif self.by_column and self.contiguous and self.lines.dtype == out.dtype and not self.mapped:
            take_rows(self.lines, index, out)
        elif self.by_column:
            for part in slices(len(index), self.device.tile_entries // self.shape[0]):
                out[part] = self._numbers(self.lines[index[part]])
        else:
            for rows in slices(self.shape[0], max(32, self.device.tile_entries // len(index))):
                out[:, rows] = self.pick(rows, index).T

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        width = self.shape[1] if index is None else len(index)
        entries = 8 * self.device.tile_entries
        height = max(entries // width, min(GRAM_ROWS, 16 * entries // width))
        height = min(height, self.device.most_entries // width)
        for rows in slices(self.shape[0], height):
            yield rows, self.pick(rows, index).astype(np.float64, copy=False)

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        if self._by_gpu_kernels and columns.are_as_stored:
            n_vectors = 1 if weights is None else weights.size // self.shape[0]
            product = DotLines if self.by_column else CombineLines
            return product(self.lines, n_vectors, squared=True, entry=self._entry)(weights)
        width = 8 * self.device.tile_entries // min(self.shape[0], GRAM_ROWS)
        wide = (self.shape[1] if columns.index is None else len(columns.index)) > width
        if wide and columns.center is not None and (self.by_column or not self.mapped):
            # Centring copies each tile, and tiles are tall for the sake of Gram matrices.
            return self._squares_in_parts(columns, weights, width)
        return super().squares(columns, weights)

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        plain = columns.are_as_stored and self.lines.size <= self.device.most_entries
        # Weighing all the columns may copy them, so that is done a tile at a time.
        in_place = weights is None or (start and weights.ndim == 1)
        plain = plain and (self.device.is_gpu or self.gram_cost(self.shape[1], start) <= costs.LONGEST_CALL)
        if not (plain and self.lines.dtype == np.float64 and self.contiguous and in_place):
            return super().gram(columns, weights, start)
        return weighted_gram(self.lines.T if self.by_column else self.lines, weights, start)

    def centered(self, mean: Array, index: Indices | None = None) -> tuple[Matrix, Array]:
        return CenteredColumns(self, Columns(index, mean)), 0 * mean

    def product_cost(self, problems: int = 1) -> float:
        entries, prices = self.lines.size, self.device.prices
        slowness = prices.uncached if self.lines.nbytes > costs.CACHE_BYTES else 1.0
        reading = self.mapped * costs.FILE_ENTRY * entries
        return prices.dense_product(entries, problems, slowness * entries) + reading

    def pick(self, rows: slice, index: Indices | None) -> Array:
        """A[rows, index], read in memory order."""
        if self.by_column:
            tile = self.lines[slice(None) if index is None else index, rows].T
        elif index is None:
            tile = self.lines[rows]
        else:
            # `take` is the faster, but would first copy a source that is not contiguous.
            tile = self.lines[rows].take(index, axis=1) if self.contiguous else self.lines[rows, index]
        return self._numbers(tile)

    def _numbers(self, tile: Array) -> Array:
        """Those that some stored entries stand for."""
        return tile

    def _product(self, vector: Array, *, along_lines: bool) -> Array:
        """lines @ vector or vector @ lines, in the vector's dtype."""
        self.passes += 1
        lines = self.lines
        direct = lines.dtype == vector.dtype and (self.contiguous or lines.strides[1] == lines.itemsize)
        if (direct and not self.mapped) or self._by_gpu_kernels:
            return times(vector, lines.T if along_lines else lines)
        if kernels_can_read(lines) and not self.mapped:
            return compiled_times(vector, lines.T if along_lines else lines)
        entries = TRANSFER_BYTES // 8 if direct else min(self.device.tile_entries, max(4096, lines.size // 8))
        entries = min(entries, self.device.most_entries)
        length = lines.shape[0 if along_lines else 1]
        out = self.device.xp.zeros((*vector.shape[:-1], length), dtype=vector.dtype)
        for part in slices(len(lines), entries // lines.shape[1]):
            tile = lines[part] if direct else self._numbers(lines[part]).astype(vector.dtype)
            if along_lines:
                out[..., part] = times(vector, tile.T)
            else:
                out += times(vector[..., part], tile)
        return out

    @cached_property
    def _memory(self) -> int:
        return self.device.memory()

    @cached_property
    def _column_norm_bound(self) -> float:
        """The Frobenius norm of a float32 array, or infinity if float32 products with it are not safe."""
        if not self.contiguous:
            return np.inf
        flat = self.lines.reshape(-1)
        # Pieces keep each float32 sum short enough to be accurate.
        squares = sum(float(flat[part].dot(flat[part])) for part in slices(flat.size, 2**22))
        return squares**0.5 if FLOAT32_SQUARES[0] < squares < FLOAT32_SQUARES[1] else np.inf


class BFloat16Matrix(DenseMatrix):
    """The array holds the `BFloat16.bits`."""

    _entry = BFLOAT16

    def _numbers(self, tile: Array) -> Array:
        return BFloat16(tile)[...]

    def _product(self, vector: Array, *, along_lines: bool) -> Array:
        if not self._by_gpu_kernels:
            return super()._product(vector, along_lines=along_lines)
        self.passes += 1
        product = DotLines if along_lines else CombineLines
        return product(self.lines, vector.size // vector.shape[-1], entry=BFLOAT16)(vector)


class CenteredColumns(Matrix):
    """Columns of a dense matrix, centred a tile at a time in every product."""

    def __init__(self, parent: DenseMatrix, columns: Columns) -> None:
        assert columns.center is not None
        self.parent, self.columns, self._center = parent, columns, columns.center
        self.shape, self.device = (parent.shape[0], len(columns.center)), parent.device

    def matvec(self, x: Coefficients) -> RowValues:
        self.parent.passes += 1
        return self.device.xp.concatenate([times(x, tile.T) for _, tile in self.tiles(None)], axis=-1)

    def rmatvec(self, r: RowValues) -> Coefficients:
        self.parent.passes += 1
        return sum(times(r[..., rows], tile) for rows, tile in self.tiles(None))

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        columns = self.columns
        if index is not None:
            columns = Columns(index if columns.index is None else columns.index[index], self._center[index])
        return ((rows, columns.transform(tile)) for rows, tile in self.parent.tiles(columns.index))

    def product_cost(self, problems: int = 1) -> float:
        entries, prices = self.shape[0] * self.shape[1], self.device.prices
        return prices.dense_product(entries, problems, 2 * prices.copied_entry * entries)


def some_columns(matrix: Matrix, index: Indices) -> Matrix:
    """As a matrix of their own: a dense copy if there is room for one."""
    if not matrix.fits_dense(index):
        return matrix.restrict(index)
    matrix.gather(index, lines := matrix.device.xp.empty((len(index), matrix.shape[0])))
    return DenseMatrix(lines.T)
