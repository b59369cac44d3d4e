"""The Hessians of a linear model on some coordinates: from the columns, or from their Gram matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, add_to_diagonal, count, fused, larger, largest, read, total
from ..backend.batch import Batched, CoordinateSubset
from ..problems.base import LowRankForm, Submatrices
from ..working_set.base import WorkingSet
from ..working_set.grams import Grams

# The Hessians of a batch are cut from those on all of its free columns, if these are at most this many
# times more than one problem has.
SHARED_COLUMNS = 1.5
# Cost per entry of picking a Hessian from a Gram matrix.
PICK_COST = 6.0
# Cost per entry of centring and scaling one.
ADJUSTING_COST = 30.0
# With a ridge, a system with this many coordinates for each row of A is better solved by the rows.
WIDE = 1.5
# `restrain` lets one coordinate move its rows' predictions by about this much.
TRUSTED_MOVE = 1.3


class LinearHessian(Batched):
    def __init__(
        self, working_set: WorkingSet, subset: CoordinateSubset, ridge: Array | None, problems: int
    ) -> None:
        self.working_set, self.subset = working_set, subset
        self._whole_ridge, (self.ridge,) = ridge, subset.pick(ridge)
        #: For `ProblemSubset.of` to keep count, and to tell which problems of the first batch are left.
        self._numbers = np.arange(problems)[:, None]
        self.size, self._sampling = subset.size, False

    @property
    def problems(self) -> int:
        return len(self._numbers)

    def restrain(self, slope: Array) -> None:
        pass

    def allow_sampling(self) -> None:
        self._sampling = True

    def names(self) -> Array | None:
        return None

    def low_rank_form(self) -> LowRankForm | None:
        return None

    def submatrices(self) -> Submatrices | None:
        return None

    def _low_rank_form(self, weights: Callable[[], Array | None]) -> LowRankForm | None:
        """`weights` gives the rows' curvatures."""
        working_set, m = self.working_set, self.working_set.matrix.shape[0]
        if self._whole_ridge is None or self.size < WIDE * m:
            return None
        own = working_set.device.xp.ones((1, m)) if (found := weights()) is None else found
        return LowRankForm(
            working_set, self.subset, own, working_set.center, self.ridge, largest(self._whole_ridge)
        )

    def _positions(self, problem: int, entries: Any) -> Array:
        positions = self.subset.positions
        return entries if positions is None else positions[problem][entries]

    def _with_ridge(self, matrices: Array, problem: int | None = None, entries: Any = None) -> Array:
        if self.ridge is None:
            return matrices
        return add_to_diagonal(
            matrices, self.ridge if problem is None else _row(self.ridge, problem)[entries]
        )

    def _plus_ridge(self, product: Array, v: Array) -> Array:
        return product if self.ridge is None else _plus_product(product, self.ridge, v)


class RowHessian(LinearHessian):
    """One that is made from the rows. `squares` gives its diagonal on the whole block, less the ridge."""

    #: Whether the loss is: see `losses.Loss`.
    self_concordant = False

    def __init__(
        self,
        working_set: WorkingSet,
        subset: CoordinateSubset,
        ridge: Array | None,
        squares: Callable[[], Array | None],
        problems: int,
    ) -> None:
        super().__init__(working_set, subset, ridge, problems)
        self._squares = squares

    def restrain(self, slope: Array) -> None:
        """A rare column on flat rows would move them by tens, and the whole step would be cut for it."""
        if self.self_concordant and (entries := self.working_set.typical_entries) is not None:
            self.ridge = _restrained(self.ridge, self.diagonal(), slope, *self.subset.pick(entries[None]))

    def diagonal(self) -> Array | None:
        squares = self._squares()
        if squares is None:
            return None
        if squares.ndim > 1 and len(squares) > self.problems:
            squares = squares[self.working_set.device.put(self._numbers[:, 0])]
        (squares,) = self.subset.pick(squares)
        return squares if self.ridge is None else squares + self.ridge

    def names(self) -> Array | None:
        # On a GPU, products with earlier steps would break a CG step's budget of launches.
        return (
            None if self.working_set.device.is_gpu else self.subset.pick(self.working_set.index[None])[0][0]
        )


class BlockHessian(RowHessian):
    """B.T D B + ridge. To `recenter` is to centre B with the weights D."""

    def __init__(
        self,
        working_set: WorkingSet,
        subset: CoordinateSubset,
        weights: Array | None,
        ridge: Array | None,
        squares: Callable[[], Array | None],
        problems: int,
        recenter: bool,
    ) -> None:
        super().__init__(working_set, subset, ridge, squares, problems)
        self.weights = weights
        #: One problem multiplies by its own columns only, and several by the whole block.
        self._own = subset.positions[0] if problems == 1 and subset.positions is not None else None
        #: The product, and the number of problems that it was made for.
        self._normal: tuple[Callable[[Array], Array], int] | None = None
        self._sums = self._means = self._all_means = None
        if recenter:
            sums = working_set.rmatvec(weights)
            self._all_means = sums / larger(total(weights), 1e-300)
            self._sums, self._means = subset.pick(sums, self._all_means)

    def apply(self, v: Array) -> Array:
        if self._normal is None or self._normal[1] != self.problems:
            means = self._all_means if self._own is None else self._means
            squares = self._squares() if self._sampling else None
            self._normal = (
                self.working_set.normal_product(self._own, self.weights, means, squares),
                self.problems,
            )
        normal = self._normal[0]
        product = self.subset.pick(normal(self.subset.spread(v)))[0] if self._own is None else normal(v)
        return self._plus_ridge(product, v)

    def stack(self) -> Array:
        xp, positions = self.working_set.device.xp, self.subset.positions
        columns = local = None
        if positions is not None and len(self.working_set) > SHARED_COLUMNS * self.size:
            used = xp.zeros(len(self.working_set), dtype=bool)
            used[positions] = True
            if read(count(used))[0] > SHARED_COLUMNS * self.size and self.weights is not None:
                return xp.stack([self.matrix(k, slice(None)) for k in range(self.problems)])
            columns, local = xp.flatnonzero(used), (xp.cumsum(used) - 1)[positions]
        grams = self.working_set.grams(columns, self.weights)
        group = xp.arange(self.problems)[:, None] * (len(grams) > 1)
        entries = pick_stack(grams, group, positions if local is None else local)
        if self._sums is not None:
            entries -= self._sums[:, :, None] * self._means[:, None, :]  # type: ignore[index]
        return self._with_ridge(entries)

    def matrix(self, problem: int, entries: Any) -> Array:
        gram = self.working_set.gram(self._positions(problem, entries), _row(self.weights, problem))
        if self._sums is not None:
            gram -= _row(self._sums, problem)[entries][:, None] * _row(self._means, problem)[entries]
        return self._with_ridge(gram, problem, entries)

    def low_rank_form(self) -> LowRankForm | None:
        return self._low_rank_form(lambda: self.weights)

    def costs(self, size: int) -> tuple[float, float]:
        working_set, problems = self.working_set, self.problems
        product = working_set.normal_cost(self._own, problems)
        if self.weights is not None:
            product += PICK_COST * (problems - 1) * self.weights.shape[1]
        forming = working_set.gram_cost(size) + ADJUSTING_COST * size**2
        return product, problems * forming + (problems - 1) * working_set.device.overhead


class Members(NamedTuple):
    """The problems of a batch that have Gram matrices."""

    #: Host columns: the matrix that each uses, and its place in the batch.
    group: Array
    places: Array
    batch_size: int


class GramHessian(LinearHessian):
    def __init__(self, grams: Grams, members: Members, subset: CoordinateSubset, ridge: Array | None) -> None:
        super().__init__(grams.working_set, subset, ridge, len(members.places))
        self.grams, self.group, self.members = grams, members.group, members

    def apply(self, v: Array) -> Array:
        (product,) = self.subset.pick(self.grams.rough_product(self.subset.spread(v), self.group))
        return self._plus_ridge(product, v)

    def diagonal(self) -> Array | None:
        if self.ridge is None and not self.grams.reweighted:
            return None
        (squares,) = self.subset.pick(self.grams.diagonal(self.group))
        return abs(squares) if self.ridge is None else abs(squares) + self.ridge

    def stack(self) -> Array:
        group = self.working_set.device.put(self.group + 0 * self._numbers)
        positions = self.subset.positions
        if positions is None:
            return self._with_ridge(self.grams.buffer[:, : self.size, : self.size].take(group[:, 0], axis=0))
        return self._with_ridge(pick_stack(self.grams.buffer, group, positions))

    def matrix(self, problem: int, entries: Any) -> Array:
        positions, gram = self._positions(problem, entries), self.grams.buffer[self._group(problem)]
        return self._with_ridge(gram.take(positions, axis=0).take(positions, axis=1), problem, entries)

    def submatrices(self) -> Submatrices | None:
        width, (group, places, size) = self.subset.width, self.members
        matrices = self.grams.buffer[:, :width, :width]
        return Submatrices(matrices, group, self.subset, self.ridge, places, size, self.grams.cache)

    def costs(self, size: int) -> tuple[float, float]:
        return self.grams.product_cost(self.problems), 0.0

    def low_rank_form(self) -> LowRankForm | None:
        weights, device = self.grams.weights, self.working_set.device
        return self._low_rank_form(
            lambda: None if weights is None else weights[device.put(np.ravel(self.group))]
        )

    def _group(self, problem: int) -> int:
        return (self.group if np.size(self.group) == 1 else self.group[problem]).item()


def pick_stack(grams: Array, group: Array, positions: Array | None) -> Array:
    """For each problem, the rows and columns `positions` of its group's matrix."""
    if positions is None:
        return grams.take(group[:, 0], axis=0)
    side = grams.shape[-1]
    return grams.take(((group * side + positions) * side)[:, :, None] + positions[:, None, :])


def _row(rows: Array | None, problem: int) -> Array:
    return None if rows is None else rows[problem if len(rows) > 1 else 0]


@fused
def _plus_product(base: Array, left: Array, right: Array) -> Array:
    return base + left * right


@fused
def _restrained(ridge: Array | None, diagonal: Array, slope: Array, entries: Array) -> Array:
    """The ridge plus a curvature: next to none for a short step, and for a long one all that is needed."""
    needed = abs(slope) * entries / TRUSTED_MOVE
    added = needed * needed / (diagonal + needed + 1e-300)
    return added if ridge is None else ridge + added
