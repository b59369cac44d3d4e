"""The Hessian B' D B + ridge of a linear model: from the columns B, or from their Gram matrices."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import TINY, add_to_diagonal, count, fetch_floats, fused, larger, largest, total
from ..backend.arrays import Array, Coefficients, Indices, Mask, PerProblem, RowValues
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset
from ..losses.base import DataFit, Predictions
from ..working_set.base import WorkingSet
from ..working_set.grams import Grams
from .base import Hessian, LowRankForm, Submatrices

# A batch's Hessians are cut from those on all of its free columns, if these are at most this many times more
# than one problem has.
SHARED_COLUMNS = 1.5
# With a ridge, a system with this many coordinates for each row of A may be cheaper by Woodbury's identity.
WIDE = 1.5
# Damping lets a rare column move its rows' predictions by about this much.
TRUSTED_MOVE = 1.3


class Curvature(NamedTuple):
    """What a linear model's Hessian is made of, at its current points."""

    working_set: WorkingSet
    ridge: Coefficients | None
    fit: DataFit
    predictions: Predictions
    #: The diagonal of D. None stands for all ones.
    weights: RowValues | None
    #: Whether to centre B under D, as an intercept that follows the step does.
    recenter: bool


class ScaledColumns(NamedTuple):
    """Hessians B' diag(weights) B as the compiled kernels take them, to form the entries that they need."""

    #: B's columns are the rows of this array times their scales, which gives them these norms.
    columns: Array
    scales: Array
    norms: Array
    weights: RowValues | float
    recenter: bool


class LinearHessian(Hessian):
    #: What is added to the diagonal, on the subset; and the ridge on the working set, while it is only that.
    ridge: Coefficients | None
    _whole_ridge: Coefficients | None

    def __init__(
        self, working_set: WorkingSet, subset: CoordinateSubset, ridge: Coefficients | None, problems: int
    ) -> None:
        super().__init__(subset, problems)
        self.working_set, self._whole_ridge, (self.ridge,) = working_set, ridge, subset.pick(ridge)

    def add_diagonal(self, values: Coefficients) -> None:
        self.ridge, self._whole_ridge = values if self.ridge is None else self.ridge + values, None

    def apply(self, v: Coefficients) -> Coefficients:
        product = self._data_product(v)
        return product if self.ridge is None else _plus_product(product, self.ridge, v)

    def in_parts(self) -> tuple[Callable[[Coefficients], Coefficients], Coefficients | None]:
        return self._data_product, self.ridge

    @abstractmethod
    def _data_product(self, v: Coefficients) -> Coefficients:
        """`apply` without the ridge."""

    def _low_rank_form(self, weights: Callable[[], RowValues | None]) -> LowRankForm | None:
        """`weights` gives D."""
        working_set, m = self.working_set, self.working_set.matrix.shape[0]
        if (self._whole_ridge is None and not working_set.grouping.grouped) or self.subset.size < WIDE * m:
            return None
        curvature = working_set.device.xp.ones((1, m)) if (found := weights()) is None else found
        unit = None if self._whole_ridge is None else largest(self._whole_ridge)
        return LowRankForm(working_set, self.subset, curvature, self.ridge, unit)

    def _positions(self, problem: int, entries: Indices | slice) -> Indices:
        positions = self.subset.positions
        return entries if positions is None else positions[problem][entries]

    def _with_ridge(self, matrices: Array, problem: int | None = None, entries: Any = None) -> Array:
        if self.ridge is None:
            return matrices
        ridge = self.ridge if problem is None else _row(self.ridge, problem)[entries]
        return add_to_diagonal(matrices, ridge)


class ColumnHessian(LinearHessian):
    """One that multiplies by the columns."""

    curvature: Curvature
    #: The diagonal of B' D B on the whole working set, once it has been needed.
    _squares: Coefficients | None

    def __init__(self, curvature: Curvature, subset: CoordinateSubset) -> None:
        super().__init__(curvature.working_set, subset, curvature.ridge, len(curvature.predictions.z))
        self.curvature, self._squares, self._sampling = curvature, None, False

    def damp_rare_columns(self, gradient: Coefficients) -> None:
        """A rare column on flat rows would move them by tens, and the whole step would be cut for it."""
        entries = self.working_set.typical_entries
        if self.curvature.fit.loss.self_concordant and entries is not None:
            self.ridge = _damped(self.ridge, self.diagonal(), gradient, *self.subset.pick(entries[None]))

    def allow_sampling(self) -> None:
        self._sampling = True

    def diagonal(self) -> Coefficients | None:
        fit, working_set = self.curvature.fit, self.working_set
        if fit.loss.quadratic and self.ridge is None and working_set.grouping.single_columns:
            return None
        if self._squares is None and fit.loss.quadratic:
            self._squares = working_set.device.send(fit.mean_weight) * working_set.scaled_norm**2
        elif self._squares is None:
            self._squares = working_set.squares(self.curvature.weights)
        (squares,) = self.subset.pick(self._squares)
        return squares if self.ridge is None else squares + self.ridge

    def columns(self) -> Indices | None:
        return self.subset.pick(self.working_set.index[None])[0][0]


class WeightedHessian(ColumnHessian):
    """D is diagonal."""

    #: The columns' sums under D on the subset, and their means on the working set; None unless recentred.
    _centring: tuple[Coefficients, Coefficients] | None

    def __init__(self, curvature: Curvature, subset: CoordinateSubset) -> None:
        super().__init__(curvature, subset)
        #: One problem multiplies by its own columns only, and several by the whole working set.
        self._own = subset.positions[0] if len(self.places) == 1 and subset.positions is not None else None
        #: The product with B' D B, and the number of problems that it was made for.
        self._product: tuple[Callable[[Coefficients], Coefficients], int] | None = None
        self._centring = None
        self._free: Mask | None = None
        if curvature.recenter:
            sums = self.working_set.rmatvec(curvature.weights)
            self._centring = subset.pick(sums)[0], sums / larger(total(curvature.weights), TINY)

    def needed_on(self, free: Mask) -> None:
        if len(self.places) == 1 and self.subset.positions is None:
            self._free = free

    def _data_product(self, v: Coefficients) -> Coefficients:
        if self._product is None or self._product[1] != len(v):
            means = None if self._centring is None else self._centring[1]
            squares = self._squares if self._sampling else None
            weights = self.curvature.weights
            product = self.working_set.normal_product(self._own, weights, means, squares, self._free)
            self._product = product, len(v)
        times = self._product[0]
        return self.subset.pick(times(self.subset.spread(v)))[0] if self._own is None else times(v)

    def stack(self) -> Array:
        xp, positions, weights = self.working_set.device.xp, self.subset.positions, self.curvature.weights
        columns, most = None, SHARED_COLUMNS * self.subset.size
        if positions is not None and len(self.working_set) > most:
            used = xp.zeros(len(self.working_set), dtype=bool)
            used[positions] = True
            if fetch_floats(count(used))[0] > most and weights is not None:
                return super().stack()
            columns, positions = xp.flatnonzero(used), (xp.cumsum(used) - 1)[positions]
        grams = self.working_set.grams(columns, weights)
        entries = _submatrices(grams, xp.arange(len(self.places))[:, None] * (len(grams) > 1), positions)
        if self._centring is not None:
            sums, means = self._centring
            entries -= sums[:, :, None] * self.subset.pick(means)[0][:, None, :]
        return self._with_ridge(entries)

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        positions, weights = self._positions(problem, entries), self.curvature.weights
        gram = self.working_set.grams(positions, None if weights is None else _row(weights, problem)[None])[0]
        if self._centring is not None:
            sums, means = self._centring
            gram -= _row(sums, problem)[entries][:, None] * _row(means, problem)[positions]
        return self._with_ridge(gram, problem, entries)

    def low_rank_form(self) -> LowRankForm | None:
        return self._low_rank_form(lambda: self.curvature.weights)

    def product_cost(self, vectors: int) -> float:
        product = self.working_set.product_cost(vectors, self._own)
        if self.curvature.weights is None:
            return product
        copied = (vectors - 1) * self.working_set.matrix.shape[0]
        return product + self.working_set.device.prices.copied_entry * copied

    def costs(self, size: int) -> tuple[float, float]:
        working_set, problems = self.working_set, len(self.places)
        forming = working_set.gram_cost(size) + working_set.device.prices.adjusted_entry * size**2
        return self.product_cost(problems), problems * forming + (problems - 1) * working_set.device.overhead


class CoupledHessian(ColumnHessian):
    """D couples rows or outputs, so the loss applies it."""

    def _data_product(self, v: Coefficients) -> Coefficients:
        fit, predictions = self.curvature.fit, self.curvature.predictions
        dloss = fit.hessian_product(predictions, self.working_set.matvec(self.subset.spread(v)))
        return self.subset.pick(self.working_set.rmatvec(dloss))[0]

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        working_set, xp = self.working_set, self.working_set.device.xp
        problems = len(self.places)
        own = (ALL if problems == 1 else ProblemSubset(np.array([problem]), problems)).take(self.curvature)
        positions = xp.arange(len(working_set))[self._positions(problem, entries)]
        outputs = working_set.index[positions] // working_set.matrix.unrepeated.shape[1]
        order = xp.argsort(outputs)
        tiles = working_set.dense_tiles(positions[order])
        hessian = own.fit.hessian_matrix(own.predictions, tiles, outputs[order])
        back = xp.argsort(order)
        return self._with_ridge(hessian.take(back, axis=0).take(back, axis=1), problem, entries)

    def costs(self, size: int) -> tuple[float, float]:
        working_set, problems, prices = self.working_set, len(self.places), self.working_set.device.prices
        coupling, forming = self.curvature.fit.hessian_costs(size, prices)
        product = working_set.product_cost(problems) + problems * coupling + prices.overhead
        return product, problems * (forming + working_set.dense_cost(size))


class GramUsers(NamedTuple):
    """The problems of a batch that have Gram matrices."""

    #: The matrix that each uses, and its place in the batch as that was at first.
    gram_index: PerProblem
    places: PerProblem
    batch_size: int


class GramHessian(LinearHessian):
    users: GramUsers

    def __init__(
        self, grams: Grams, users: GramUsers, subset: CoordinateSubset, ridge: Coefficients | None
    ) -> None:
        super().__init__(grams.working_set, subset, ridge, len(users.places))
        self.grams, self.users = grams, users

    def in_parts(self) -> tuple[Callable[[Coefficients], Coefficients], Coefficients | None]:
        prepared = self.grams.prepared_product(len(self.places)) if self.subset.positions is None else None
        return prepared or self._data_product, self.ridge

    def _data_product(self, v: Coefficients) -> Coefficients:
        product = self.grams.approximate_product(self.subset.spread(v), self.users.gram_index)
        return self.subset.pick(product)[0]

    def diagonal(self) -> Coefficients | None:
        if self.ridge is None and not self.grams.reweighted and self.working_set.grouping.single_columns:
            return None
        (squares,) = self.subset.pick(self.grams.diagonal(self.users.gram_index))
        return abs(squares) if self.ridge is None else abs(squares) + self.ridge

    def stack(self) -> Array:
        index = self.working_set.device.put(self.users.gram_index + 0 * self.places)
        positions, width, buffer = self.subset.positions, self.subset.width, self.grams.buffer
        grams = buffer[:, :width, :width] if positions is None else buffer
        return self._with_ridge(_submatrices(grams, index, positions))

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        positions = self._positions(problem, entries)
        gram = self.grams.buffer[_row(np.ravel(self.users.gram_index), problem)]
        return self._with_ridge(gram.take(positions, axis=0).take(positions, axis=1), problem, entries)

    def submatrices(self) -> Submatrices | None:
        width, (index, places, size) = self.subset.width, self.users
        matrices = self.grams.buffer[:, :width, :width]
        return Submatrices(matrices, index, self.subset, self.ridge, places, size, self.grams.cache)

    def product_cost(self, vectors: int) -> float:
        return self.grams.product_cost(vectors)

    def costs(self, size: int) -> tuple[float, float]:
        return self.product_cost(len(self.places)), 0.0

    def low_rank_form(self) -> LowRankForm | None:
        weights, put, index = self.grams.weights, self.working_set.device.put, self.users.gram_index
        return self._low_rank_form(lambda: None if weights is None else weights[put(np.ravel(index))])


def _submatrices(grams: Array, index: Indices, positions: Indices | None) -> Array:
    """For each problem, the rows and columns `positions` of the matrix that its index names."""
    if positions is None:
        return grams.take(index[:, 0], axis=0)
    side = grams.shape[-1]
    return grams.take(((index * side + positions) * side)[:, :, None] + positions[:, None, :])


def _row(vectors: Array, problem: int) -> Array:
    return vectors[problem if len(vectors) > 1 else 0]


@fused
def _plus_product(base: Array, left: Array, right: Array) -> Array:
    return base + left * right


@fused
def _damped(
    ridge: Coefficients | None, diagonal: Coefficients, gradient: Coefficients, entries: Coefficients
) -> Coefficients:
    """The ridge plus a curvature: next to none for a short step, and for a long one all that is needed."""
    needed = abs(gradient) * entries / TRUSTED_MOVE
    added = needed * needed / (diagonal + needed + TINY)
    return added if ridge is None else ridge + added
