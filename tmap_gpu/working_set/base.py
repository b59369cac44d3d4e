"""The working set's columns of A, centred and scaled to unit length.

The solver's variable for column j is x_j / scale_j. The columns are *stored* in one dense buffer when the
matrix allows it, and otherwise in the form that its `restrict` gives. The buffer is centred in place, which
keeps full accuracy under large means; other forms are centred in each product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from ..backend import EPS, Segments, costs, fused, joined, namespace, slices
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, RowValues
from ..backend.per_problem import dot, fetch_floats, largest, safe_norm, total
from ..matrices.base import HEADROOM, MOST_ENTRIES, Columns, Matrix
from ..matrices.compiled import CompiledColumns
from ..matrices.dense import GRAM_ROWS, DenseMatrix
from .float32 import Float32Copy
from .gpu_columns import GPUColumns
from .grouping import Grouping
from .row_grams import RowGrams
from .sampling import sample_rows
from .scaling import Scaler

# Means this many times the spread are taken off entry by entry, where the stored form can do that.
LARGE_MEAN = 1e3
# Sparse columns may have their rows sampled only if no mean is this many times its spread.
SMALL_MEAN = 10.0
# A float32 copy needs columns that cost this many overheads to read. Smaller ones stay in a CPU's cache, and
# on a GPU are read while the host prepares the next launch.
FLOAT32_OVERHEADS = 2.6
# Random products that give a norm to well within a factor of three.
NORM_PROBES = 8


class WorkingSet:
    """A *position* counts among its columns, and `index` has the column of A at each."""

    def __init__(
        self, matrix: Matrix, weights: RowValues | None, grouping: Grouping, *, center: bool, rescale: bool
    ) -> None:
        """Means and norms are taken under `weights`, which all problems share.

        Columns come and go in whole groups, and those of a group stay together.
        """
        self.grouping = grouping
        self.matrix, self.weights, self.center, self.rescale = matrix, weights, center, rescale
        self.device, xp = matrix.device, matrix.device.xp
        self._scaler = Scaler(matrix, weights, center=center, rescale=rescale)
        self.mean_weight = self._scaler.mean_weight
        self.index = xp.zeros(0, dtype="int64")
        #: For each column. The last two are both 0 for a column that cannot change the fit.
        self.mean = self.norm = self.scale = self.inverse_scale = xp.zeros(0)
        #: The same two for the variables whose norm a group's penalty takes, which all share them. Without
        #: groups they are `scale` and `inverse_scale`.
        self.group_scale = self.inverse_group_scale = self.scale
        #: The norm once scaled; that norm with any mean that products still see, which sets their rounding
        #: error; and `group_scale` with ones in place of zeros.
        self.scaled_norm = self.stored_norm = self.penalty_scale = self.scale
        #: For sparse columns, the size of a typical stored entry once scaled.
        self.typical_entries: Array | None = None
        #: The stored columns, the buffer that holds them if any does, and the means that they still have.
        self._stored: Matrix = matrix
        self._buffer: Array | None = None
        self._stored_mean: Array | None = None
        self._float32, self._row_grams = Float32Copy(matrix.shape), RowGrams()
        self._on_gpu: GPUColumns | None = None
        self._large_means = self._moderate = False
        self._product_cost = 0.0
        self._segments: tuple[Indices, Segments] | None = None

    def __len__(self) -> int:
        return self.index.size

    @property
    def columns(self) -> WorkingSet:
        """The working set that holds each of its columns of A once, whatever outputs use it."""
        return self

    @property
    def is_gpu_buffer(self) -> bool:
        """Whether `GPUColumns` makes one problem's products. A mask then saves as much as gathering would."""
        return self._on_gpu is not None

    @property
    def cached_columns(self) -> Array | None:
        """The rows of its buffer, if it has one that fits in the cache. They are centred, but not scaled."""
        if self._buffer is None or self._buffer[: len(self)].nbytes > costs.CACHE_BYTES / 2:
            return None
        return self._buffer[: len(self)]

    @property
    def segments(self) -> Segments:
        """Where its groups lie."""
        if self._segments is None or self._segments[0] is not self.index:
            self._segments = self.index, Segments.of(self.grouping.groups_of(self.index))
        return self._segments[1]

    def resize(self, keep: Indices | None, new: Indices, ridge_norm: Array) -> None:
        """Keep the positions `keep` (None for all), in that order, and append the columns `new` of A.

        `keep` moves columns only towards the front. `ridge_norm` is the norm of a column whose
        curvature equals that of the l2 term: one number, or one for each new column.
        """
        self._row_grams, self._on_gpu = RowGrams(), None
        if keep is not None:
            self._compact(keep)
        kept, copied = len(self), None
        (self.index,) = joined(kept + len(new), (self.index, new))
        if len(self) and self.matrix.has_columns and (capacity := self.matrix.fits_dense(self.index)):
            copied = self._fill_buffer(kept, capacity)
        elif len(self):
            in_order = not kept and self.grouping.in_order
            whole, self._buffer = len(self) == self.matrix.shape[1] and in_order, None
            self._stored = self.matrix.restrict(None if whole else self.index)
        if len(new):
            self._measure(new, copied, ridge_norm)
        self._choose_centring()
        if self.device.is_gpu and self._buffer is not None and len(self):
            self._on_gpu = GPUColumns(self._buffer[: len(self)], self.scale)

    def positions(self, columns: Indices) -> Indices:
        """Of some columns of A, or -1 for those that are not here."""
        xp = self.device.xp
        positions = xp.full(self.matrix.shape[1], -1)
        positions[self.index] = xp.arange(len(self))
        return positions[columns]

    def missing(self, columns: Indices) -> Indices:
        """Those that are not here, with the rest of their groups."""
        if len(self) == self.matrix.shape[1]:
            return columns[:0]
        columns = self.grouping.whole_groups(columns)
        return columns[self.positions(columns) < 0] if len(self) else columns

    def matvec(self, u: Coefficients) -> RowValues:
        if not len(self):
            return self.device.xp.zeros((len(u), self.matrix.shape[0]))
        if self._on_gpu is not None and len(u) == 1:
            return self._on_gpu.matvec(u)
        x, offset = _to_stored(u, self.scale, None, self._stored_mean)
        z = self._stored.matvec(x)
        return z if offset is None else z - offset

    def rmatvec(self, r: RowValues) -> Coefficients:
        if not len(self):
            return self.device.xp.zeros((len(r), 0))
        if self._on_gpu is not None and len(r) == 1:
            return self._on_gpu.rmatvec(r)
        sums = 0.0 if self._stored_mean is None else total(r)
        return _from_stored(self._stored.rmatvec(r), self.scale, self._stored_mean, sums)

    def normal_product(
        self,
        positions: Indices | None,
        weights: RowValues | None,
        means: Array | None,
        squares: Array | None,
        free: Mask | None = None,
    ) -> Callable[[Coefficients], Coefficients]:
        """v -> B.T @ (weights * (B @ v - means . v)), near enough for CG.

        B is the columns at one problem's `positions`, or all. There are `means` for all. Given `squares`, the
        weighted squares of all, it may use a sample of the rows. `free` is given for a single vector, and
        the product may then be zero outside it.
        """
        if self._on_gpu is not None and free is not None:
            return self._on_gpu.normal_product(weights, means, free, in_float32=self._uses_float32(len(self)))
        stored, scale, mean = self._stored, self.scale, self._stored_mean
        if positions is not None:
            scale, mean, means = (None if a is None else a[..., positions] for a in (scale, mean, means))
            if self._uses_float32(len(positions)) and not self.device.is_gpu:
                stored = self._float32.cover(self._buffer, self.index, positions)
            else:
                stored = stored.narrow(positions)
        sampled = self._moderate and isinstance(stored, CompiledColumns) and positions is not None
        if sampled and weights is not None and squares is not None:
            stored, weights = sample_rows(stored, weights, squares.ravel()[positions] / scale**2)

        def product(v: Coefficients) -> Coefficients:
            x, offset = _to_stored(v, scale, means, mean)
            found, sums = stored.normal_product(x, weights, offset)
            found = _from_stored(found, scale, mean, sums)
            # The last term is zero with all the rows. With a sample it keeps the product symmetric.
            return found - means * sums if sampled and means is not None else found

        return product

    def uncentred(
        self, u: Coefficients, intercept: DevicePerProblem, curvature: DevicePerProblem
    ) -> tuple[DevicePerProblem, ...]:
        """The intercept for A as it was given, and the residual that is left by rounding that.

        `curvature` is the mean of the rows'.
        """
        return _uncentred(u, self.scale, self.mean, intercept, curvature, self.matrix.unrepeated.shape[0])

    def mean_over_outputs(self, u: Coefficients, chosen: Mask) -> Coefficients:
        """For each column of A that is chosen in all outputs; zero for the others."""
        return u * chosen

    def norm_in_own_output(self, r: RowValues) -> Coefficients:
        """For each position, the norm of r over its output's rows; infinity if those are all the rows."""
        return math.inf

    def column_positions(self, positions: Indices | None) -> Indices | None:
        """From its own positions, those in the working set that has the Gram matrices."""
        return positions

    def sample_gram(self, positions: Indices) -> Array:
        """The Gram matrix of a few columns, under the working set's own row weights."""
        return self.grams(positions, self._scaler.relative_weights)[0]

    def dense_tiles(self, positions: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield some rows of A at a time, and a new array whose rows are these columns there."""
        xp, stored, mean = self.device.xp, self._stored, self._stored_mean
        if self._buffer is None and isinstance(stored, DenseMatrix) and stored.by_column:
            columns = Columns(positions, None if mean is None else mean[positions], self.scale[positions])
            for rows, tile in stored.tiles(positions):
                yield rows, xp.ascontiguousarray(columns.transform(tile).T)
            return
        if self._buffer is None:
            distinct = xp.unique(positions)
            formed = self.matvec((distinct[:, None] == xp.arange(len(self))).astype("float64"))
        height = max(GRAM_ROWS, 16 * self.device.tile_entries // len(positions))
        for rows in slices(self.matrix.shape[0], height):
            if self._buffer is None:
                yield rows, formed[xp.searchsorted(distinct, positions), rows]
            else:
                tile = self._buffer[positions, rows]
                tile *= self.scale[positions, None]
                yield rows, tile

    def squares(self, weights: RowValues) -> Coefficients:
        """Weighted sums of squares of the columns, near enough for a preconditioner."""
        if self._scaler.extreme or not self.matrix.has_columns:
            return self.scaled_norm**2 * (total(weights) / weights.shape[1])
        if self._stored_mean is None or self._large_means:
            return self._stored.squares(Columns(center=self._stored_mean), weights) * self.scale**2
        squares, sums = self._stored.squares(Columns(), weights), self._stored.rmatvec(weights)
        return _centred_squares(squares, sums, total(weights), self._stored_mean, self.scale)

    def weighted_norms(self, weights: RowValues) -> Coefficients:
        """Of the columns: exact, or estimated if A has only products."""
        xp = self.device.xp
        if self.matrix.has_columns:
            return xp.sqrt(self._stored.squares(Columns(None, self._stored_mean, self.scale), weights))
        generator = xp.random.default_rng(0)
        probes = (generator.standard_normal(weights.shape) * weights**0.5 for _ in range(NORM_PROBES))
        return xp.sqrt(sum(self.rmatvec(probe) ** 2 for probe in probes) / NORM_PROBES)

    def grams(self, positions: Indices | None, weights: RowValues | None, start: int = 0) -> Array:
        """Rows `start:` of the Gram matrix of some columns (None for all), under each vector of weights."""
        if weights is not None and len(weights) == 1:
            weights = weights[0]
        chosen = slice(None) if positions is None else positions
        scale, center = self.scale[chosen], None if self._stored_mean is None else self._stored_mean[chosen]
        columns = Columns(positions, center, scale if self._scaler.extreme else None)
        grams = self._stored.gram(columns, weights, start)
        if not self._scaler.extreme:
            grams *= scale
            grams *= scale[start:, None]
        return grams if grams.ndim == 3 else grams[None]

    def row_grams(self, weights: Coefficients) -> Array:
        """B diag(weights) B' for each vector of weights."""
        return self._row_grams.stack(self.dense_tiles, self.matrix.shape[0], weights)

    def product_cost(self, problems: int = 1, positions: Indices | None = None) -> float:
        """Of `normal_product`."""
        if positions is not None and self._uses_float32(len(positions)) and not self.device.is_gpu:
            entries = len(positions) * self.matrix.shape[0] / 2
            return self.device.prices.dense_product(entries, problems, entries)
        return self._product_cost if problems == 1 or not len(self) else self._stored.product_cost(problems)

    def gram_cost(self, count: int, start: int = 0) -> float:
        return self._stored.gram_cost(count, start)

    def dense_cost(self, count: int) -> float:
        """Of `dense_tiles`, beyond that of copying."""
        if self._buffer is not None:
            return 0.0
        count = min(count, len(self))
        fits = count * self.matrix.shape[0] <= MOST_ENTRIES
        return self.product_cost(count) / 2 if fits else math.inf

    def _uses_float32(self, count: int) -> bool:
        large = count * self.matrix.shape[0] >= FLOAT32_OVERHEADS * self.device.overhead
        return large and self._moderate and self._buffer is not None

    def _compact(self, keep: Indices) -> None:
        if self._buffer is not None:
            xp = self.device.xp
            holes = xp.flatnonzero(keep != xp.arange(len(keep)))
            for part in slices(len(holes), self.device.tile_entries // self.matrix.shape[0]):
                self._buffer[holes[part]] = self._buffer[keep[holes[part]]]
        self.index, self.mean, self.norm = self.index[keep], self.mean[keep], self.norm[keep]
        self.scale, self.inverse_scale = self.scale[keep], self.inverse_scale[keep]
        if self.grouping.grouped:
            self.group_scale = self.group_scale[keep]
            self.inverse_group_scale = self.inverse_group_scale[keep]

    def _fill_buffer(self, kept: int, capacity: int) -> Array:
        """Copy in the columns that the buffer lacks, and return the part that holds them."""
        count, first = len(self), kept
        if self._buffer is None or len(self._buffer) < count:
            headroom = self.device.first_headroom if self._buffer is None else HEADROOM
            length = min(capacity, int(headroom * count))
            if self.device.is_gpu and isinstance(self.matrix, DenseMatrix):
                # Gathering all the columns anew is one launch, and spares the memory of holding both.
                self._buffer, self._stored = None, self.matrix
            outgrown, self._buffer = self._buffer, self.device.xp.empty((length, self.matrix.shape[0]))
            if outgrown is None:
                first = 0
            else:
                self._buffer[:kept] = outgrown[:kept]
            del outgrown
        buffer = self._buffer
        if count > first:
            self.matrix.gather(self.index[first:], buffer[first:count])
        if first < kept and self.center:
            buffer[:kept] -= self.mean[:, None]
        self._stored = DenseMatrix(buffer[:count].T)
        return buffer[kept:count]

    def _measure(self, new: Indices, copied: Array | None, ridge_norm: Array) -> None:
        """Append the means, norms and scales of the new columns."""
        mean, norm, scale, inverse_scale = self._scaler.measure(new, self._stored, copied, ridge_norm)
        if self.grouping.grouped:
            scaling = self.grouping.scaling(new, norm * (scale > 0), ridge_norm if self.rescale else None)
            scale, inverse_scale, group_scale, inverse = (each[0] for each in scaling)
            self.group_scale = self.device.xp.concatenate([self.group_scale, group_scale])
            self.inverse_group_scale = self.device.xp.concatenate([self.inverse_group_scale, inverse])
        found = mean, norm, scale, inverse_scale
        pairs = zip((self.mean, self.norm, self.scale, self.inverse_scale), found, strict=True)
        whole = joined(len(self), *pairs) if len(self.mean) else found
        self.mean, self.norm, self.scale, self.inverse_scale = whole

    def _choose_centring(self) -> None:
        """Decide how much of the means each product must take off, and derive what depends on that."""
        if not self.grouping.grouped:
            self.group_scale, self.inverse_group_scale = self.scale, self.inverse_scale
        self.scaled_norm, self.penalty_scale = _derived(self.norm, self.scale, self.group_scale)
        self.stored_norm, self._stored_mean, longest = self.scaled_norm, None, 0.0
        if self.center and self._buffer is None and len(self):
            self._leave_in(self.mean)
            (longest,) = fetch_floats(largest(self.stored_norm))
            if longest > LARGE_MEAN and (centred := self._stored.centered(self.mean)):
                self._stored = centred[0]
                self._leave_in(centred[1])
        counts = self._stored.column_counts() if len(self) else None
        self.typical_entries = None if counts is None else self.scaled_norm * (counts + 1e-9) ** -0.5
        self._product_cost = self._stored.product_cost() if len(self) else 0.0
        self._large_means = longest > LARGE_MEAN
        self._moderate = self.rescale and not self._scaler.extreme and longest < SMALL_MEAN

    def _leave_in(self, mean: Array) -> None:
        self._stored_mean = mean
        self.stored_norm = self.device.xp.hypot(self.norm, mean * self.matrix.shape[0] ** 0.5) * self.scale


@fused
def _to_stored(
    v: Coefficients, scale: Array, means: Coefficients | None, stored_mean: Array | None
) -> tuple[Coefficients, DevicePerProblem | None]:
    """v for the columns as they are stored, and what to take off its product."""
    x, offset = v * scale, None if means is None else dot(v, means)
    if stored_mean is None:
        return x, offset
    return x, dot(x, stored_mean) if offset is None else dot(x, stored_mean) + offset


@fused
def _from_stored(
    product: Coefficients, scale: Array, stored_mean: Array | None, sums: DevicePerProblem
) -> Coefficients:
    return (product if stored_mean is None else product - stored_mean * sums) * scale


@fused
def _uncentred(
    u: Array, scale: Array, mean: Array, intercept: Array, curvature: Array, m: int
) -> tuple[Array, ...]:
    mean = namespace(u).where(u != 0, mean, 0.0)
    terms = mean * (u * scale)
    lost = EPS / 4 * (safe_norm(terms) + abs(intercept)) * m * curvature * (1 + safe_norm(mean))
    return intercept - total(terms), lost


@fused
def _centred_squares(squares: Array, sums: Array, mass: Array, mean: Array, scale: Array) -> Coefficients:
    """From sums over the columns as they are stored. This cancels if a mean is large."""
    return abs(squares - mean * (2 * sums - mean * mass)) * (scale * scale)


@fused
def _derived(norm: Array, scale: Array, group_scale: Array) -> tuple[Array, Array]:
    return norm * scale, namespace(scale).where(group_scale > 0, group_scale, 1.0)
