"""The working set's columns of A, centred and scaled to unit length.

The solver's variable for column j is x_j / scale_j. Columns are copied into one dense buffer when
the matrix allows it, and otherwise stay in the form that its `restrict` gives. The buffer is
centred in place, which keeps full accuracy under large means; other forms are centred in each
product.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

from ..backend import EPS, Array, all_true, dot, fused, largest, namespace, read, slices, total, true_float32
from ..matrices.base import FIRST_HEADROOM, HEADROOM, Columns, Matrix
from ..matrices.compiled import CompiledColumns
from ..matrices.dense import GRAM_ROWS, DenseMatrix
from ..matrices.operator import MAX_FORMED_ENTRIES
from .float32 import Float32Copy
from .norms import column_norms, estimated_norms
from .rough import in_float32_range, sample_rows
from .row_grams import RowGrams
from .sketch import sketch

# Beyond this, products of unscaled columns could overflow or vanish in float32.
EXTREME_SCALE = 1e20
# So could rows with next to no weight, if they make a column this many times longer than it seems.
HIDDEN_LENGTH = 1e10
# Means this many times the spread are taken off entry by entry, where the store can do that.
LARGE_MEAN = 1e3
# A float32 copy needs columns that cost this many CG overheads to read. Smaller ones stay in a CPU's cache,
# and on a GPU save less traffic than the copy's sixteen more launches a step would cost.
FLOAT32_STEPS = 2.6
# Products with sparse columns may be rough only if no mean is this many times its spread.
SMALL_MEAN = 10.0
# Random products that give a norm to well within a factor of three.
NORM_PROBES = 8


class WorkingSet:
    def __init__(self, matrix: Matrix, weights: Array, *, center: bool, rescale: bool) -> None:
        """`weights`, one row of them, weigh the rows in means and norms."""
        self.mean_weight = 1.0 if weights is None else read(total(weights))[0] / weights.size
        self._hides_rows = weights is not None and not all_true(
            weights >= self.mean_weight / HIDDEN_LENGTH**2
        )
        self._relative = None if weights is None else weights[0] / self.mean_weight
        self.matrix, self.weights, self.center, self.rescale = matrix, weights, center, rescale
        self.device = matrix.device
        xp = self.device.xp
        self.index = xp.zeros(0, dtype="int64")
        #: Per column. `scale` and `inverse` are both 0 for a column that the fit cannot feel.
        self.mean = self.norm = self.scale = self.inverse = xp.zeros(0)
        #: The scaled length of each column, and that length as products see it, which sets their rounding
        #: error; and `scale` with ones in place of zeros.
        self.unit_norm = self.stored_norm = self.penalty_scale = self.scale
        #: For sparse columns, the size of a typical stored entry once scaled.
        self.typical_entries: Array | None = None
        #: The part of `mean` that the store still holds, or None.
        self._pending: Array | None = None
        self._buffer: Array = None
        self._store: Matrix = matrix
        self._shadow, self._row_grams = Float32Copy(self.device, matrix.shape), RowGrams()
        self._extreme = self._large_means = self._moderate = False
        self._product_cost = 0.0

    def __len__(self) -> int:
        return len(self.index)

    def resize(self, keep: Array | None, new: Array, ridge: Array) -> None:
        """Keep the positions `keep` (None for all), in that order, and append the columns `new` of A.

        `keep` moves columns only towards the front. `ridge` is the norm of a column whose
        curvature equals that of the l2 term: one number, or one for each new column.
        """
        xp, self._row_grams = self.device.xp, RowGrams()
        if keep is not None:
            self._compact(keep)
        kept = len(self)
        self.index = xp.concatenate([self.index, new])
        if not len(self):
            self._settle()
            return
        capacity = self.matrix.fits_dense(self.index) if self.matrix.has_columns else 0
        if capacity:
            fresh: Matrix | None = self._fill_buffer(kept, capacity)
        else:
            self._buffer = None
            whole = len(self) == self.matrix.shape[1] and not kept
            self._store = self.matrix.whole() if whole else self.matrix.restrict(self.index)
            fresh = None
        if len(new):
            self._measure(fresh, kept, ridge)
        self._settle()

    def matvec(self, u: Array) -> Array:
        if not len(self):
            return self.device.xp.zeros((len(u), self.matrix.shape[0]))
        x, offset = _to_store(u, self.scale, None, self._pending)
        z = self._store.matvec(x)
        return z if offset is None else z - offset

    def rmatvec(self, r: Array) -> Array:
        if not len(self):
            return self.device.xp.zeros((len(r), 0))
        sums = 0.0 if self._pending is None else total(r)
        return _from_store(self._store.rmatvec(r), self.scale, self._pending, sums)

    def normal_product(
        self, positions: Array | None, weights: Array | None, means: Array | None, squares: Array | None
    ) -> Callable[[Array], Array]:
        """v -> B.T @ (weights * (B @ v - means . v)), near enough for CG.

        B is one problem's columns `positions`, or all. Given `squares`, the weighted squares of all, it
        may use a sample of the rows.
        """
        store, scale, pending = self._store, self.scale, self._pending
        if positions is not None:
            scale, pending = scale[positions], None if pending is None else pending[positions]
            if self._shadows(len(positions)):
                store = self._shadow.cover(self._buffer, self.index, positions)
            else:
                store = store.narrow(positions)

        rough = self._moderate and isinstance(store, CompiledColumns)

        def product(normal: Callable[..., tuple[Array, Array]], weights: Array | None, v: Array) -> Array:
            x, offset = _to_store(v, scale, means, pending)
            found, sums = normal(x, weights, offset)
            found = _from_store(found, scale, pending, sums)
            # The last term is zero if all is exact. Otherwise it keeps the product symmetric.
            return found - means * sums if rough and means is not None else found

        if rough:
            assert isinstance(store, CompiledColumns)
            if positions is None:
                return in_float32_range(
                    partial(product, partial(store.normal_product, float32=True)), weights
                )
            if weights is not None and squares is not None:
                store, weights = sample_rows(store, weights, squares.ravel()[positions] / scale**2)
        return partial(product, store.normal_product, weights)

    def sketch(self, probes: int) -> Array:
        """`sketch.sketch` of the columns of A that the block holds."""
        return sketch(
            self.rmatvec, self.device, self.matrix.shape[0], probes, self.weights, center=self.center
        )

    def sample_gram(self, positions: Array) -> Array:
        """The Gram matrix of a few columns, under the block's own row weights."""
        return self.gram(positions, self._relative)

    def for_outputs(self, slots: Array, classes: int) -> WorkingSet:
        """The block for products only: see `Matrix.for_outputs`."""
        part = copy.copy(self)
        part._store = self._store.for_outputs(slots, classes) if len(self) else self._store
        return part

    def dense_tiles(self, positions: Array) -> Iterator[tuple[slice, Array]]:
        """Yield some rows of A at a time, and a new array with a row for each of these columns."""
        xp, source = self.device.xp, self._buffer
        if source is None:
            distinct = xp.unique(positions)
            source = self.matvec((distinct[:, None] == xp.arange(len(self))).astype("float64"))
        for rows in slices(
            self.matrix.shape[0], max(GRAM_ROWS, 16 * self.device.tile_entries // len(positions))
        ):
            if source is self._buffer:
                tile = source[positions, rows]
                tile *= self.scale[positions, None]
                yield rows, tile
            else:
                yield rows, source[xp.searchsorted(distinct, positions), rows]

    def dense_cost(self, count: int) -> float:
        """The cost of `dense_tiles` beyond that of copying."""
        count = min(count, len(self))
        if self._buffer is not None:
            return 0.0
        return (
            self.product_cost(count) / 2 if count * self.matrix.shape[0] <= MAX_FORMED_ENTRIES else math.inf
        )

    def squares(self, weights: Array) -> Array:
        """Weighted sums of squares of the columns, near enough for a preconditioner."""
        if self._extreme or not self.matrix.has_columns:
            return self.unit_norm**2 * (total(weights) / weights.shape[1])
        if self._pending is None or self._large_means:
            return self._store.squares(Columns(center=self._pending), weights) * (self.scale * self.scale)
        squares, sums = self._store.squares(Columns(), weights), self._store.rmatvec(weights)
        return _centred_squares(squares, sums, total(weights), self._pending, self.scale)

    def weighted_norms(self, weights: Array) -> Array:
        """Weighted norms of the columns: exact, or estimated if A has only products."""
        xp = self.device.xp
        if self.matrix.has_columns:
            return xp.sqrt(self._store.squares(Columns(None, self._pending, self.scale), weights))
        generator = xp.random.default_rng(0)
        probes = (generator.standard_normal(weights.shape) * weights**0.5 for _ in range(NORM_PROBES))
        return xp.sqrt(sum(self.rmatvec(probe) ** 2 for probe in probes) / NORM_PROBES)

    def gram(self, positions: Array | None, weights: Array | None, start: int = 0) -> Array:
        """Rows `start:` of the weighted Gram matrix of some columns, or of all if `positions` is None."""
        return self._scaled(
            self._store.gram, positions, None if weights is None else weights.reshape(-1), start
        )

    def grams(self, positions: Array | None, weights: Array | None, start: int = 0) -> Array:
        """`gram` under each row of weights."""
        if weights is None or len(weights) == 1:
            return self.gram(positions, weights, start)[None]
        return self._scaled(self._store.grams, positions, weights, start)

    def row_grams(self, weights: Array) -> Array:
        """B diag(weights) B' for each row of weights, which has an entry for each column."""
        return self._row_grams.stack(self, weights)

    def _scaled(
        self, form: Callable[..., Array], positions: Array | None, weights: Array | None, start: int
    ) -> Array:
        chosen = slice(None) if positions is None else positions
        scale, center = self.scale[chosen], None if self._pending is None else self._pending[chosen]
        if self._extreme:
            return form(Columns(positions, center, scale), weights, start)
        gram = form(Columns(positions, center), weights, start)
        gram *= scale
        gram *= scale[start:, None]
        return gram

    def product_cost(self, problems: int = 1) -> float:
        return self._product_cost if problems == 1 or not len(self) else self._store.product_cost(problems)

    def normal_cost(self, positions: Array | None, problems: int) -> float:
        if positions is not None and self._shadows(len(positions)):
            return len(positions) * self.matrix.shape[0] / 2
        return self.product_cost(problems)

    def gram_cost(self, count: int, start: int = 0) -> float:
        return self._store.gram_cost(count, start)

    def _shadows(self, count: int) -> bool:
        large = count * self.matrix.shape[0] >= FLOAT32_STEPS * self.device.overhead
        return (
            large
            and self._buffer is not None
            and self.rescale
            and not self._extreme
            and true_float32(self.device)
        )

    def _compact(self, keep: Array) -> None:
        if self._buffer is not None:
            xp = self.device.xp
            holes = xp.flatnonzero(keep != xp.arange(len(keep)))
            for part in slices(len(holes), self.device.tile_entries // self.matrix.shape[0]):
                self._buffer[holes[part]] = self._buffer[keep[holes[part]]]
        self.index, self.mean, self.norm = self.index[keep], self.mean[keep], self.norm[keep]
        self.scale, self.inverse = self.scale[keep], self.inverse[keep]

    def _fill_buffer(self, kept: int, capacity: int) -> Matrix:
        """Copy in the columns that the buffer lacks, and return the new ones as a matrix."""
        count, old = len(self), self._buffer
        if old is None or len(old) < count:
            room = min(capacity, int((FIRST_HEADROOM if old is None else HEADROOM) * count))
            self._buffer = self.device.xp.empty((room, self.matrix.shape[0]))
            if old is not None:
                self._buffer[:kept] = old[:kept]
            elif kept:
                self.matrix.gather(self.index[:kept], self._buffer[:kept])
                self._buffer[:kept] -= self.mean[:, None]
            del old
        if count > kept:
            self.matrix.gather(self.index[kept:], self._buffer[kept:count])
        self._store = DenseMatrix(self._buffer[:count].T)
        return DenseMatrix(self._buffer[kept:count].T)

    def _measure(self, fresh: Matrix | None, kept: int, ridge: Array) -> None:
        """Append the means, norms and scales of the columns from position `kept` on."""
        xp, m = self.device.xp, self.matrix.shape[0]
        source = fresh or self._store
        positions = None if fresh or not kept else xp.arange(kept, len(self))
        tail = slice(0 if fresh else kept, None)
        mean, center = xp.zeros(len(self) - kept), None
        if self.center:
            shares = xp.full(m, 1 / m) if self._relative is None else self._relative / m
            mean = center = source.rmatvec(shares)[tail]
            if fresh:
                self._buffer[kept : len(self)] -= mean[:, None]
                center = None
        if self.matrix.has_columns:
            norm = column_norms(source, Columns(positions, center), self._relative)
        else:
            norm = estimated_norms(source, self._relative, center=self.center)[tail]
        # Centring leaves only rounding error of a constant column.
        noise = 16 * max(EPS, self.matrix.eps) * m**0.5
        scale, inverse, extreme = _scaling(norm, mean, noise, ridge, bool(self.rescale))
        self._extreme |= read(extreme)[0] > EXTREME_SCALE
        if self._hides_rows and self.matrix.has_columns:
            lengths = column_norms(source, Columns(positions), None) * scale
            self._extreme |= read(largest(lengths))[0] > HIDDEN_LENGTH
        if kept:
            pairs = (self.mean, mean), (self.norm, norm), (self.scale, scale), (self.inverse, inverse)
            mean, norm, scale, inverse = map(xp.concatenate, pairs)
        self.mean, self.norm, self.scale, self.inverse = mean, norm, scale, inverse

    def _settle(self) -> None:
        """Decide how much of the means each product must take off."""
        self.unit_norm, self.penalty_scale = _derived(self.norm, self.scale)
        self.stored_norm = self.unit_norm
        self._pending = self.mean if self.center and self._buffer is None and len(self) else None
        offset = 0.0
        if self._pending is not None:
            self.stored_norm = self._with_means()
            (offset,) = read(largest(self.stored_norm))
            if offset > LARGE_MEAN:
                self._store, self._pending = self._store.centered(self.mean) or (self._store, self.mean)
                self.stored_norm = self._with_means()
        counts = self._store.column_counts() if len(self) else None
        self.typical_entries = None if counts is None else self.unit_norm * (counts + 1e-9) ** -0.5
        self._large_means = offset > LARGE_MEAN
        self._product_cost = self._store.product_cost() if len(self) else 0.0
        self._moderate = self.rescale and not self._extreme and offset < SMALL_MEAN

    def _with_means(self) -> Array:
        return self.device.xp.hypot(self.norm, self._pending * self.matrix.shape[0] ** 0.5) * self.scale


@fused
def _to_store(
    v: Array, scale: Array, means: Array | None, pending: Array | None
) -> tuple[Array, Array | None]:
    """v in the store's units, and what to take off its product."""
    x, offset = v * scale, None if means is None else dot(v, means)
    if pending is None:
        return x, offset
    return x, dot(x, pending) if offset is None else dot(x, pending) + offset


@fused
def _from_store(product: Array, scale: Array, pending: Array | None, sums: Array) -> Array:
    return (product if pending is None else product - pending * sums) * scale


@fused
def _centred_squares(squares: Array, sums: Array, mass: Array, mean: Array, scale: Array) -> Array:
    """From sums over the columns as they are stored. This cancels if a mean is large."""
    return abs(squares - mean * (2 * sums - mean * mass)) * (scale * scale)


@fused
def _scaling(
    norm: Array, mean: Array, noise: float, ridge: Array, rescale: bool
) -> tuple[Array, Array, Array]:
    xp, alive = namespace(norm), norm > noise * abs(mean)
    inverse = xp.where(alive, xp.hypot(norm, ridge) if rescale else 1.0, 0.0)
    scale = xp.where(alive, 1 / inverse, 0.0)
    return scale, inverse, largest(scale + inverse)


@fused
def _derived(norm: Array, scale: Array) -> tuple[Array, Array]:
    return norm * scale, namespace(scale).where(scale > 0, scale, 1.0)
