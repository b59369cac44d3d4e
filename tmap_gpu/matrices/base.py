"""What the solver asks of a matrix.

The whole of A is asked for little: `rmatvec_within`, and some columns through `gather` or `restrict`. The
other methods run on those columns. Vectors going in and out are float64, whatever A stores. One
call reads A once for all the problems of a batch. Costs are in the unit of `backend.costs`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from ..backend import EPS, fused, kernels_can_read, times, total, weighted_gram
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem, RowValues
from ..backend.device import Device, device_of, slices
from ..backend.linalg import column_squares, scatter

# From this many multiplications on, a compiled Gram matrix repays a call for each problem.
COMPILED_GRAM = 2**19
# A dense copy of columns that is this small is always allowed.
SMALL_BYTES = 2**23
# A dense matrix that is formed to save time, or a stack of them, has at most this many entries.
MOST_ENTRIES = 2**24
# Spare room in a buffer of columns, so that most growth needs no new allocation.
HEADROOM = 1.5


@dataclass(frozen=True)
class Columns:
    """The matrix (A[:, index] - center) * scale. None stands for all columns, no shift, no scaling."""

    index: Indices | None = None
    center: Array | None = None
    scale: Array | None = None

    @property
    def are_as_stored(self) -> bool:
        return self.index is None and self.center is None and self.scale is None

    def part(self, index: Indices | None, positions: Indices) -> Columns:
        """Those at some positions, which are the columns `index` of another matrix."""
        center, scale = (None if each is None else each[positions] for each in (self.center, self.scale))
        return Columns(index, center, scale)

    def transform(self, tile: Array) -> Array:
        if self.center is not None:
            tile = tile - self.center
        return tile if self.scale is None else tile * self.scale


class Matrix(ABC):
    shape: tuple[int, int]
    device: Device
    #: Products with the whole matrix so far.
    passes = 0
    #: Whether columns can be had much more cheaply than a product, so that working sets pay.
    has_columns = True
    #: Relative rounding error of a product.
    eps = EPS
    #: The shape of one row's prediction, and its size. `RepeatedMatrix` has several outputs.
    output_shape: tuple[int, ...] = ()
    outputs = 1
    #: Whether it is sparse and in this process.
    sparse = False

    @property
    def unrepeated(self) -> Matrix:
        """A itself."""
        return self

    def for_each_output(self, vectors: Array) -> Array:
        """Vectors over the rows or columns of A itself, repeated to match this matrix."""
        return vectors if self.outputs == 1 else self.device.xp.tile(vectors, self.outputs)

    @abstractmethod
    def matvec(self, x: Coefficients) -> RowValues:
        """A @ x."""

    @abstractmethod
    def rmatvec(self, r: RowValues) -> Coefficients:
        """A.T @ r."""

    def rmatvec_within(self, r: RowValues, allowed_error: PerProblem) -> tuple[Coefficients, PerProblem]:
        """A.T @ r, and a bound on its error. That may reach `allowed_error` to save time."""
        return self.rmatvec(r), 0.0

    def normal_product(
        self, v: Coefficients, weights: RowValues | None, offset: DevicePerProblem | None
    ) -> tuple[Coefficients, DevicePerProblem]:
        """A.T @ w and sum(w), for w = weights * (A @ v - offset). None drops the weights or the offset."""
        w, sums = self.matvec(v), 0.0
        if not (weights is None and offset is None):
            w, sums = weighed(w, weights, offset)
        return self.rmatvec(w), sums

    def check_products(self) -> None:  # noqa: B027
        """Raise if any product so far went wrong in a way that it was too costly to check at once."""

    def removed_means(self, index: Indices) -> Array | None:
        """If it has centred its columns itself, the sizes of their means, which set their rounding error."""
        return None

    def column_counts(self) -> Array | None:
        """The number of stored entries in each column, if it is sparse and that is at hand."""
        return None

    def fits_dense(self, index: Indices) -> int:
        """How many columns a dense copy may hold, if these should be copied that way; otherwise 0."""
        return 0

    def gather(self, index: Indices, out: Array) -> None:
        """Copy columns into the rows of `out`. Called only when `fits_dense` allows."""
        for rows, tile in self.tiles(index):
            out[:, rows] = tile.T

    def restrict(self, index: Indices | None) -> Matrix:
        """Some columns as a matrix, with no dense copy. None stands for all of them, in order."""
        return self if index is None else ColumnView(self, index)

    def narrow(self, index: Indices) -> Matrix:
        """Like `restrict`, for one Newton system: worth a copy only if that costs about one product."""
        return ColumnView(self, index)

    def centered(self, mean: Array, index: Indices | None = None) -> tuple[Matrix, Array] | None:
        """The columns (all, or `index`) with means taken off entry by entry, and the means still left in.

        Taking a large mean off after a product would lose digits. None if this matrix cannot do better.
        """
        return None

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        """Yield (rows, A[rows, index]) as dense float64 arrays, not to be written to."""
        raise NotImplementedError

    def predict(self, index: Indices, values: Coefficients, rows: Indices) -> Array:
        """`matvec` on some rows, for vectors that are zero outside the columns `index`."""
        columns = self.restrict(index)
        parts = slices(len(values), self.device.batch_entries // max(self.shape))
        return self.device.xp.concatenate([columns.matvec(values[part])[:, rows] for part in parts])

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        """Weighted sum of squares of each column."""
        sums = 0.0
        for rows, tile in self.tiles(columns.index):
            tile = columns.transform(tile)
            sums = sums + (column_squares(tile) if weights is None else times(weights[..., rows], tile**2))
        return sums

    def _squares_in_parts(self, columns: Columns, weights: RowValues | None, width: int) -> Array:
        """`squares`, this many columns at a time."""
        xp = self.device.xp
        index = xp.arange(self.shape[1]) if columns.index is None else columns.index
        parts = (columns.part(index[part], part) for part in slices(len(index), width))
        return xp.concatenate([self.squares(part, weights) for part in parts], axis=-1)

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        """Rows `start:` of C.T @ diag(weights) @ C for the columns C; a stack if the weights are a batch."""
        if weights is not None and weights.ndim > 1:
            out = None
            for rows, tile in self.tiles(columns.index):
                out = _plus_weighted_products(out, columns.transform(tile), weights[:, rows], start)
            return out
        tiles = ((None if weights is None else weights[rows], t) for rows, t in self.tiles(columns.index))
        return reduce(iadd, (weighted_gram(columns.transform(tile), own, start) for own, tile in tiles))

    def product_cost(self, problems: int = 1) -> float:
        """Cost of `normal_product`."""
        entries = float(self.shape[0]) * self.shape[1]
        return self.device.prices.dense_product(entries, problems, entries)

    def gram_cost(self, count: int, start: int) -> float:
        """Cost of `gram` on `count` columns."""
        return self.device.prices.dense_gram(self.shape[0], count, start)


@fused
def weighed(
    z: Array, weights: RowValues | None, offset: DevicePerProblem | None
) -> tuple[Coefficients, DevicePerProblem]:
    """w = weights * (z - offset), and under an offset its sum."""
    w = z if offset is None else z - offset
    w = w if weights is None else w * weights
    return w, 0.0 if offset is None else total(w)


def _plus_weighted_products(out: Array | None, tile: Array, weights: RowValues, start: int) -> Array:
    """Add a tile's Gram matrices to those of the tiles before it."""
    width = tile.shape[1]
    if not (kernels_can_read(tile) and tile.size * width > COMPILED_GRAM):
        products = _weighted_products(tile, weights, start)
        return products if out is None else iadd(out, products)
    out = np.zeros((len(weights), width - start, width)) if out is None else out
    for gram, row in zip(out, weights, strict=True):
        # Most folds hold out none of a tile's rows.
        if row.any():
            gram += weighted_gram(tile, row, start)
    return out


def _weighted_products(tile: Array, weights: RowValues, start: int) -> Array:
    device, (height, width) = device_of(tile), tile.shape
    xp, out = device.xp, device.xp.empty((len(weights), width - start, width))
    if tile.size <= device.tile_entries:
        # Small tiles are weighted for several problems at once.
        new = xp.ascontiguousarray(tile[:, start:].T)
        for part in slices(len(weights), 2 * device.tile_entries // tile.size):
            weighted = (new * weights[part, None, :]).reshape(-1, height)
            out[part] = times(weighted, tile).reshape(-1, width - start, width)
        return out
    for k, row in enumerate(weights):
        # The rows that a fold holds out are few.
        rows = xp.flatnonzero(row)
        few = len(rows) < 0.9 * height
        out[k] = weighted_gram(tile[rows], row[rows], start) if few else weighted_gram(tile, row, start)
    return out


def dense_capacity(matrix: Matrix, count: int, budget: float) -> int:
    """`Matrix.fits_dense` for a matrix that allows `budget` bytes of copied columns."""
    capacity = int(max(budget, SMALL_BYTES) // (8 * matrix.shape[0]))
    return min(capacity, matrix.shape[1]) if count <= capacity else 0


class Derived(Matrix):
    """A matrix whose work is done by another."""

    parent: Matrix

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self.parent.passes

    def check_products(self) -> None:
        self.parent.check_products()

    def product_cost(self, problems: int = 1) -> float:
        return self.parent.product_cost(problems)

    def gram_cost(self, count: int, start: int) -> float:
        return self.parent.gram_cost(count, start)


class ColumnView(Derived):
    """Columns that stay in their matrix. Each product is a product with all of it."""

    def __init__(self, parent: Matrix, index: Indices) -> None:
        self.parent, self.index = parent, index
        self.shape = (parent.shape[0], len(index))
        self.device = parent.device

    def matvec(self, x: Coefficients) -> RowValues:
        return self.parent.matvec(scatter(x, self.index, self.parent.shape[1]))

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self.parent.rmatvec(r)[..., self.index]

    def normal_product(
        self, v: Coefficients, weights: RowValues | None, offset: DevicePerProblem | None
    ) -> tuple[Coefficients, DevicePerProblem]:
        whole = scatter(v, self.index, self.parent.shape[1])
        product, sums = self.parent.normal_product(whole, weights, offset)
        return product[..., self.index], sums

    def narrow(self, index: Indices) -> Matrix:
        return self.parent.narrow(self.index[index])

    def centered(self, mean: Array, index: Indices | None = None) -> tuple[Matrix, Array] | None:
        return self.parent.centered(mean, self.index)

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        return self.parent.squares(self._in_parent(columns), weights)

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        return self.parent.gram(self._in_parent(columns), weights, start)

    def _in_parent(self, columns: Columns) -> Columns:
        index = self.index if columns.index is None else self.index[columns.index]
        return Columns(index, columns.center, columns.scale)
