"""The squared loss, whose Hessian is constant: with its Gram matrix, an iteration never touches the rows.

On a large, well-conditioned working set CG finishes for less than the matrix costs, so it is formed only
when that is cheap, or once CG has spent as much as forming it would have.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backend import EPS, choose, dot, fetch, fused, larger, largest, slices
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset, any_problem
from ..losses.base import FitSummary
from ..penalties.term import PenaltyTerm
from ..working_set.base import WorkingSet
from ..working_set.grams import Grams
from .base import Hessian, Submatrices
from .hessians import Curvature, GramHessian, GramUsers, ScaledColumns, WeightedHessian
from .linear import LinearModel
from .tasks import AtZero, Tasks

# About the number of CG steps that a well-conditioned working set needs.
EXPECTED_STEPS = 15
# A proposal saves the iterations around those steps too, which make the overhead this many times greater.
PROPOSAL_GAIN = 4
# A certificate may come from the Gram matrix if its rounding error is below this share of the tolerance.
GRAM_ERROR = 0.1
# A step has next to no curvature if that is within this factor of the Gram matrix's rounding error.
FLAT = 100.0


class LeastSquaresModel(LinearModel):
    #: If this is given, which needs a working set that will not change, the model keeps no predictions.
    at_zero: AtZero | None
    users: GramUsers

    def __init__(
        self,
        working_set: WorkingSet,
        grams: Grams,
        tasks: Tasks,
        task: PerProblem,
        l2: PerProblem,
        solves: int,
    ) -> None:
        """`solves` is the number of problems over which a Gram matrix can repay its cost."""
        super().__init__(working_set, tasks, task, l2)
        self.grams, self.solves, size = grams, solves, np.size(task)
        self.at_zero = tasks.each(tasks.at_zero, task)
        self.users = GramUsers(task if grams.count > 1 else np.int64(0), np.arange(size)[:, None], size)

    def move_to(self, x: Coefficients) -> None:
        if self.at_zero is None:
            return super().move_to(x)
        (gradient, value, self.intercept, mean_weight), index = self.at_zero, self.users.gram_index
        self.x, product, outputs = x, self._gram_product(x, index), self.working_set.matrix.outputs
        self.gradient = self._with_ridge(gradient + product)
        value = larger(value + dot(x, gradient + 0.5 * product), 0.0)
        if self.grams.means is not None:
            means = self.grams.means[self.device.put(np.ravel(index))]
            self.intercept = self.intercept - self._shift(x, means)
        several = outputs > 1 and self.working_set.center
        squares = dot(self.intercept, self.intercept) if several else self.intercept**2
        centred_squares = abs(dot(x, product)) / mean_weight
        z_squares = (self._z_factor * centred_squares + self.tasks.fit.m * squares) / outputs
        self._summarise(FitSummary(value, (2 * mean_weight * value / outputs) ** 0.5, mean_weight, z_squares))
        self.certifiable = self._outdated = False

    def gradient_error(self, term: PenaltyTerm, tolerance: float) -> PerProblem:
        """That of the Gram matrix, over the thresholds. If it is too large, the columns are used instead."""
        if self.at_zero is None:
            return 0.0
        working_set, error = self.working_set, EPS * (8 + self.tasks.fit.m**0.5 / 8)
        # A fold's matrix carries the rounding error of the larger one that it was taken from.
        curvature = larger(self.at_zero.mean_weight, working_set.mean_weight)
        norms = working_set.stored_norm[None]
        size = (2 * self.at_zero.value) ** 0.5 + curvature**0.5 * dot(abs(self.x), norms)
        in_gradient, in_objective = fetch(
            error * size * curvature**0.5 * largest(norms / term.threshold),
            error * size * size / (self.value + term.value(self.x)),
        )
        if not any_problem(~(larger(in_gradient, in_objective) <= GRAM_ERROR * tolerance)):
            return in_gradient
        for chosen, part in self.with_predictions():
            self.gradient, self.value = chosen.put((self.gradient, self.value), (part.gradient, part.value))
            self.intercept = chosen.put(self.intercept, part.intercept) if working_set.center else 0.0
        return 0.0

    def with_predictions(self) -> Iterator[tuple[ProblemSubset, LinearModel]]:
        if self.at_zero is None:
            yield ALL, self
            return
        size = len(self.x)
        for part in slices(size, self.device.batch_entries // self.working_set.matrix.shape[0]):
            chosen = ProblemSubset(np.arange(size)[part], size) if part.stop - part.start < size else ALL
            task, l2, x, intercept = chosen.take((self.task, self.l2, self.x, self.intercept))
            model = LinearModel(self.working_set, self.tasks, task, l2, intercept)
            model.move_to(x)
            yield chosen, model

    def _reported(self, intercept: DevicePerProblem) -> Array:
        return intercept

    def _shift(self, x: Coefficients, means: Array) -> DevicePerProblem:
        """The predictions' mean, given those of the columns."""
        return dot(x, means)

    def _ridge_of_columns(self) -> Coefficients | None:
        """On the working set of `grams`."""
        return self.ridge

    def _gram_product(self, v: Coefficients, index: PerProblem) -> Coefficients:
        return self.grams.product(v, index)

    def hessian(self, subset: CoordinateSubset, damping: PerProblem) -> Hessian:
        ready = self._has_grams()
        from_gram = GramHessian(self.grams, self.users, subset, self._ridge_of_columns())
        return from_gram if ready else DeferredGramHessian(self._curvature(damping), from_gram)

    def gram_matrices(self, steps: float) -> Array | None:
        """For the compiled kernels, if they are at hand or cost each problem less than these CG steps."""
        width = len(self.grams.working_set)
        return self.grams.buffer[:, :width, :width] if self._has_grams(steps, for_kernels=True) else None

    def scaled_columns(self, damping: PerProblem) -> ScaledColumns | None:
        """With a row of weights for each Gram matrix."""
        columns, weights = super().scaled_columns(damping), self.grams.weights
        return columns if columns is None or weights is None else columns._replace(weights=weights)

    def _has_grams(self, steps: float = EXPECTED_STEPS, *, for_kernels: bool = False) -> bool:
        """They are formed here if they will repay their cost, which is sooner if the kernels can use them."""
        grams, problems, overhead = self.grams, len(self.x), self.device.overhead
        if grams.ready:
            return True
        saved = self.working_set.product_cost(problems) + overhead * (PROPOSAL_GAIN if for_kernels else 1)
        by_cg = steps * self.solves * saved / problems
        faster = len(grams.working_set) ** 2 <= 2 * grams.working_set.product_cost() + overhead
        return (faster or for_kernels) and grams.extend_if_cheaper(by_cg)

    def try_point(self, x: Coefficients, step: Coefficients, chosen: ProblemSubset = ALL) -> DevicePerProblem:
        if chosen is ALL:
            # A factorisation may complete the Gram matrix between two trials of one step.
            self._by_gram = self.grams.ready
        if not self._by_gram:
            return super().try_point(x, step, chosen)
        state = _Quadratic(self.x, self.gradient, self.value, self.ridge, self.summary.mean_curvature)
        state, index = chosen.take((state, self.users.gram_index))
        product, error = self._gram_product(step, index), EPS * len(self.working_set)
        change, gradient, value = state.after(step, product, error)
        self._note_trial(chosen, x, gradient, value)
        return change

    def accept(self) -> None:
        if not self._by_gram:
            return super().accept()
        # The predictions go stale here. Certificates call `move_to`, so drift cannot reach them.
        self.x, self.gradient, self.value = self._trial
        self.certifiable, self._trial = False, ()

    def accept_lazily(self) -> None:
        return self.accept() if self._by_gram else super().accept_lazily()


class _Quadratic(NamedTuple):
    x: Coefficients
    gradient: Coefficients
    value: DevicePerProblem
    ridge: Coefficients | None
    curvature: DevicePerProblem

    @fused
    def after(self, step: Coefficients, product: Coefficients, error: float) -> tuple[Array, ...]:
        """The change of the value, and the new gradient and value. `product` is the Gram matrix's with step.

        Rounding can give a singular Gram matrix negative eigenvalues of relative size `error`, along which x
        would run away. So a step with next to no curvature is charged for what they could have gained.
        """
        product = product if self.ridge is None else product + self.ridge * step
        second_order, squares, eigenvalue = dot(step, product), dot(step, step), error * self.curvature
        change = dot(step, self.gradient) + 0.5 * second_order
        growth = larger(dot(step, self.x) + 0.5 * squares, 0.0)
        charge = choose(second_order < FLAT * eigenvalue * squares, eigenvalue * growth, 0.0)
        return change + charge, self.gradient + product, self.value + change


class DeferredGramHessian(WeightedHessian):
    """Uses the columns, and forms the Gram matrices once that would have been cheaper."""

    _from_gram: GramHessian

    def __init__(self, curvature: Curvature, from_gram: GramHessian) -> None:
        super().__init__(curvature, from_gram.subset)
        self._from_gram = from_gram

    def add_diagonal(self, values: Coefficients) -> None:
        super().add_diagonal(values)
        self._from_gram.add_diagonal(values)

    def _data_product(self, v: Coefficients) -> Coefficients:
        self._from_gram.grams.note_spent(self.working_set.product_cost(len(v), self._own))
        return super()._data_product(v)

    def stack(self) -> Array:
        return self._from_gram.stack() if self._has_gram(self.subset.size) else super().stack()

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        if self._has_gram(self.subset.size if isinstance(entries, slice) else len(entries)):
            return self._from_gram.matrix(problem, entries)
        return super().matrix(problem, entries)

    def submatrices(self) -> Submatrices | None:
        return self._from_gram.submatrices() if self._has_gram(self.subset.size) else None

    def _has_gram(self, size: int) -> bool:
        """They are formed here if they cost little more than a system of this size."""
        grams = self._from_gram.grams
        forming = self.costs(size)[1]
        if not grams.extend_if_cheaper(4 * forming, grams.device.prices.adjusted_entry):
            grams.note_spent(forming / len(self.places))
        return grams.ready
