"""The squared loss, whose Hessian is constant: with its Gram matrix, an iteration never touches the rows.

On a large, well-conditioned block CG finishes for less than the matrix costs, so it is formed only
when that is cheap, or once CG has spent as much as forming it would have.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backend import EPS, Array, choose, dot, fetch, fused, larger, largest
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset, anywhere
from ..losses.separable import Sizes
from ..penalties.term import Penalty
from ..problems.base import Hessian, Submatrices
from ..working_set.grams import Grams
from .hessians import ADJUSTING_COST, BlockHessian, GramHessian, Members
from .linear import LinearModel
from .tasks import Tasks

# About the number of CG steps that a well-conditioned working set needs.
EXPECTED_STEPS = 15
# Later problems are counted on to repay a Gram matrix only if this share of its columns is free.
SETTLED = 0.75
# A certificate may come from the Gram matrix if its rounding error is below this share of the tolerance.
GRAM_DOUBT = 0.1
# A step has next to no curvature if that is within this factor of the Gram matrix's rounding error.
FLAT = 100.0


class AtZero(NamedTuple):
    """Each task at x = 0, from which the Gram matrix gives any other point."""

    gradient: Array
    value: Array
    intercept: Array
    factor: Array

    @classmethod
    def of(cls, grams: Grams, tasks: Tasks) -> AtZero:
        fit, device = tasks.fit, tasks.device
        rows = fit.rows_at(device.xp.zeros((tasks.size, fit.m)))
        return cls(
            grams.working_set.rmatvec(rows.slope), fit.value(rows.z), rows.intercept, device.send(fit.factor)
        )


class LeastSquaresModel(LinearModel):
    def __init__(
        self, grams: Grams, tasks: Tasks, task: Array, l2: Array, solves: int, origin: AtZero | None
    ) -> None:
        """`solves` is the number of problems over which a Gram matrix can repay its cost.

        With an `origin`, which needs a block that will not change, the rows are used only on request.
        """
        super().__init__(grams.working_set, tasks, task, l2)
        self.grams, self.solves, self.origin = grams, solves, tasks.each(origin, task)
        self.group = task if grams.groups > 1 else np.int64(0)
        self.members = Members(self.group, np.arange(np.size(task))[:, None], np.size(task))

    def refresh(self, x: Array) -> None:
        if self.origin is None:
            return super().refresh(x)
        start, value, intercept, factor = self.origin
        self.x, bend = x, self.grams.product(x, self.group)
        self.gradient = self._with_ridge(start + bend)
        data = larger(value + dot(x, start + 0.5 * bend), 0.0)
        self.value, self.intercept = self._with_ridge_value(data), intercept
        if self.grams.means is not None:
            self.intercept = intercept - dot(x, self.grams.means[self.device.put(np.ravel(self.group))])
        z_squares = self._walk * abs(dot(x, bend)) / factor + self.tasks.fit.m * self.intercept**2
        self.sizes = Sizes((2 * factor * data) ** 0.5, factor, z_squares)
        self.fresh, self._unsettled = True, False

    def gram_doubt(self, penalty: Penalty, accuracy: float) -> Array | None:
        """The error that the Gram matrix may put into a gradient, over its threshold; None if too much."""
        assert self.origin is not None
        _, value, _, factor = self.origin
        working_set = self.working_set
        error = EPS * (8 + self.tasks.fit.m**0.5 / 8)
        # A fold's matrix carries the rounding error of the larger one that it was taken from.
        curvature = larger(factor, working_set.mean_weight)
        size = (2 * value) ** 0.5 + curvature**0.5 * dot(abs(self.x), working_set.stored_norm[None])
        ratio, relative = fetch(
            error * size * curvature**0.5 * largest(working_set.stored_norm / penalty.threshold),
            error * size * size / (self.value + penalty.value(self.x)),
        )
        return None if anywhere(~(larger(ratio, relative) <= GRAM_DOUBT * accuracy)) else ratio

    def by_rows(self, some: ProblemSubset) -> LinearModel:
        """Some of the problems as a model that keeps its rows."""
        task, l2, x, intercept = some.take((self.task, self.l2, self.x, self.intercept))
        model = LinearModel(self.working_set, self.tasks, task, l2)
        model.intercept = intercept
        model.refresh(x)
        return model

    def hessian(self, subset: CoordinateSubset, damping: Array) -> Hessian:
        grams, problems, overhead = self.grams, len(self.x), self.device.overhead
        if not grams.ready:
            product = self.working_set.product_cost()
            # A large block that is far wider than the free set is about to be trimmed.
            passing = (
                problems == 1 and subset.size < SETTLED * len(self.working_set) and product > 30 * overhead
            )
            solves = 1 if passing else self.solves
            budget = EXPECTED_STEPS * solves * (self.working_set.product_cost(problems) + overhead) / problems
            if len(self.working_set) ** 2 <= 2 * product + overhead and grams.extension_cost() <= max(
                budget, grams.spent
            ):
                grams.extend()
        if grams.ready:
            return GramHessian(grams, self.members, subset, self.ridge)
        self._weights = self.rows.curvature
        return RentedHessian(self, subset)

    def try_point(self, x: Array, some: ProblemSubset = ALL) -> Array:
        if some is ALL:
            # A factorisation may complete the Gram matrix between two trials of one step.
            self._by_gram = self.grams.ready
        if not self._by_gram:
            return super().try_point(x, some)
        old, gradient, value, ridge, group, curvature = some.take(
            (self.x, self.gradient, self.value, self.ridge, self.group, self.sizes.mean_curvature)
        )
        step = x - old
        bend, error = self.grams.product(step, group), EPS * len(self.working_set)
        change, gradient, value = _gram_step(old, step, bend, gradient, ridge, value, curvature, error)
        self._note_trial(some, x, gradient, value)
        return change

    def accept(self) -> None:
        if not self._by_gram:
            return super().accept()
        # `rows` goes stale here. Certificates call `refresh`, so drift cannot reach them.
        self.x, self.gradient, self.value = self._trial
        self.fresh, self._trial = False, ()


@fused
def _gram_step(
    x: Array,
    step: Array,
    bend: Array,
    gradient: Array,
    ridge: Array | None,
    value: Array,
    curvature: Array,
    error: float,
) -> tuple[Array, ...]:
    """The change of the value, and the new gradient and value.

    Rounding can give a singular Gram matrix negative eigenvalues of relative size `error`, along which x
    would run away. So a step with next to no curvature is charged for what they could have gained.
    """
    bend = bend if ridge is None else bend + ridge * step
    bent, squares = dot(step, bend), dot(step, step)
    change, growth = dot(step, gradient) + 0.5 * bent, larger(dot(step, x) + 0.5 * squares, 0.0)
    charge = choose(bent < FLAT * error * curvature * squares, error * curvature * growth, 0.0)
    return change + charge, gradient + bend, value + change


class RentedHessian(BlockHessian):
    """Products with the block, charged towards the Gram matrices that would replace them."""

    def __init__(self, model: LeastSquaresModel, subset: CoordinateSubset) -> None:
        problems, recenter = len(model.x), model.tasks.recenter
        super().__init__(
            model.working_set, subset, model.rows.curvature, model.ridge, model._diagonal, problems, recenter
        )
        self._owned = GramHessian(model.grams, model.members, subset, model.ridge)

    def apply(self, v: Array) -> Array:
        self._owned.grams.spent += self.working_set.normal_cost(self._own, len(v))
        return super().apply(v)

    def stack(self) -> Array:
        return self._owned.stack() if self._buy(self.size) else super().stack()

    def matrix(self, problem: int, entries: Any) -> Array:
        bought = self._buy(self.size if isinstance(entries, slice) else len(entries))
        return self._owned.matrix(problem, entries) if bought else super().matrix(problem, entries)

    def submatrices(self) -> Submatrices | None:
        return self._owned.submatrices() if self._buy(self.size) else None

    def _buy(self, size: int) -> bool:
        grams = self._owned.grams
        if not grams.ready:
            forming = self.costs(size)[1]
            if grams.extension_cost(ADJUSTING_COST) <= max(4 * forming, grams.spent):
                grams.extend()
            else:
                grams.spent += forming / self.problems
        return grams.ready
