"""What outlives a batch: A, the working set's columns and Gram matrices, and the current tasks."""

from __future__ import annotations

from typing import Any

from ..backend import Array, all_true, read
from ..checks.caller import caller
from ..matrices.base import Matrix
from ..models.least_squares import AtZero, LeastSquaresModel
from ..models.linear import LinearModel
from ..models.multinomial import ClassModel
from ..models.tasks import Tasks
from ..options import Options
from ..penalties.term import Bounds
from ..working_set.base import WorkingSet
from ..working_set.grams import Grams
from ..working_set.outputs import MultiOutputWorkingSet
from .redundancy import Redundancy


class SharedState:
    tasks: Tasks

    def __init__(
        self,
        matrix: Matrix,
        weights: Array | None,
        *,
        intercept: bool,
        bounds: Bounds | None,
        dtype: Any,
        options: Options,
    ) -> None:
        """The columns are centred and scaled under `weights`. The answers will have `dtype`."""
        self.matrix, self.bounds, self.dtype, self.options = matrix, bounds, dtype, options
        self.device = matrix.device
        kind: Any = MultiOutputWorkingSet if matrix.outputs > 1 else WorkingSet
        self.working_set: WorkingSet = kind(matrix, weights, center=intercept, rescale=options.rescale)
        self.selective = options.working_set and matrix.has_columns
        self.grams: Grams | None = None
        #: Whether the block holds all of A for good; and if so, whether Gram matrices replace its rows.
        self.whole = False
        self.origin: AtZero | None = None
        #: Whether a product that no entry of A can escape has been found finite.
        self.known_finite = not matrix.has_columns
        #: About how many problems are still to come under the present row weights.
        self.solves = 1
        self.redundancy = Redundancy(self.working_set, bounds, wanted=options.adaptive)

    def begin(self, tasks: Tasks, solves: int = 1) -> None:
        """Turn to other tasks, with about this many problems to come under their row weights."""
        if len(self.working_set) and not self.whole:
            none = self.working_set.index[:0]
            self.resize(none, none, 0.0)
        self.tasks, self.solves, self.origin, previous = tasks, solves, None, self.grams
        self.redundancy.begin(tasks)
        if tasks.fit.quadratic and self.options.max_direct:
            self.grams = Grams(
                self.working_set,
                tasks.fit.weights,
                reweighted=tasks.reweighted,
                max_columns=self.options.max_direct,
            )
            if previous is not None:
                self.grams.inherit(previous)

    def take_whole(self, l2: float, *, without_rows: bool) -> None:
        """Hold every column from now on, and if asked and able, do without the rows."""
        self.check_finite()
        self.admit(self.device.xp.arange(self.matrix.shape[1]), l2)
        self.whole = True
        grams = self.grams
        if without_rows and grams is not None and len(self.working_set) <= grams.max_columns:
            if not grams.ready:
                grams.extend()
            self.origin = AtZero.of(grams, self.tasks)

    def model(self, task: Array, l2: Array) -> LinearModel:
        if self.grams is None:
            return (ClassModel if self.matrix.outputs > 1 else LinearModel)(
                self.working_set, self.tasks, task, l2
            )
        return LeastSquaresModel(self.grams, self.tasks, task, l2, max(1, self.solves), self.origin)

    def resize(self, keep: Array | None, new: Array, l2: float) -> None:
        """`l2` is typical of the problems that the new columns are for."""
        if keep is not None and self.grams is not None:
            self.grams.compact(keep)
        self.redundancy.grown |= len(new) > 0
        factor = 1 / self.tasks.fit.m if self.tasks.fit.loss.mean else self.working_set.mean_weight
        ridge, stds = float((l2 / factor) ** 0.5), self.tasks.stds
        self.working_set.resize(
            keep, new, ridge * stds[:, new].min(axis=0) if ridge and stds is not None else ridge
        )

    def admit(self, columns: Array, l2: float) -> None:
        if len(new := self.missing(columns)):
            self.resize(None, new, l2)

    def missing(self, columns: Array) -> Array:
        if not len(self.working_set) or len(self.working_set) == self.matrix.shape[1]:
            return columns[:0] if len(self.working_set) else columns
        return columns[self.positions(columns) < 0]

    def positions(self, columns: Array) -> Array:
        """Where columns of A are in the block, or -1."""
        xp = self.device.xp
        slots = xp.full(self.matrix.shape[1], -1)
        slots[self.working_set.index] = xp.arange(len(self.working_set))
        return slots[columns]

    def check_finite(self) -> None:
        """Refuse an A that is not finite. Some BLAS libraries skip zero multipliers, and would miss a NaN."""
        if not self.known_finite:
            self._refuse_unless_finite(
                self.matrix.rmatvec(self.device.xp.full((1, self.matrix.shape[0]), 1e-10))
            )
            self.known_finite = True

    def refuse(self, product: Array) -> None:
        """Name the column of A, if any, that made a product with its transpose not finite."""
        self.known_finite = False
        self.check_finite()
        self._refuse_unless_finite(product)

    def _refuse_unless_finite(self, product: Array) -> None:
        finite = self.device.xp.isfinite(product)
        if not all_true(finite):
            self.matrix.check_products()
            column = int(read(finite.all(axis=0).argmin())[0]) % self.matrix.unrepeated.shape[1]
            raise ValueError(f"{caller().not_finite} in column {column}, or values whose products overflow")
