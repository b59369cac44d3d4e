"""A batch of whole problems f(Ax + c) + penalty: their working set, and the passes over A that extend it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import EPS, HUGE, any_entry, count, fetch, fused, marked_columns, namespace, peak, scatter
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, PerProblem
from ..backend.batch import any_problem, batch_max, batch_min
from ..models.linear import LinearModel
from ..penalties.bounds import Bounds
from ..penalties.term import PenaltyTerm, thresholds
from .answer_rounding import Rounded
from .base import Certificate, Problem
from .optimality import Optimality, outside_ratio
from .recession import separated
from .scores import excess_over, scores_outside
from .shared import SharedState
from .verdict import Judge, Outside

# A float32 pass may err by this share of a threshold. Columns that it leaves undecided join the
# working set, where they are computed in float64.
PASS_ERROR = 0.05


class SparsePoints(NamedTuple):
    """Points in the user's units that are zero outside some columns of A, which are in rising order."""

    columns: Indices
    values: Coefficients


class _PassNumbers(NamedTuple):
    #: Until A is known to be finite: the rows that the pass multiplies by zero, which could hide a NaN.
    n_zero: PerProblem
    #: A number that is finite if the pass is, and the two of `excess_over`.
    size: PerProblem
    strongest: PerProblem
    excess: PerProblem


class Regression(Problem):
    model: LinearModel
    weights: Coefficients | None
    #: The whole gradient from the last pass, while the point has not moved, and a bound on its error.
    _pass: Coefficients | None
    _pass_error: PerProblem
    #: From that pass: `Scores.outside`, the strongest of them, and `Outside.excess`.
    outside: Coefficients | None
    strongest: PerProblem
    _excess: PerProblem
    #: If that point was rounded to float32 and has unpenalised coordinates, how.
    _rounded: Rounded | None = None

    def __init__(
        self,
        shared: SharedState,
        task: PerProblem,
        l2: PerProblem,
        start: SparsePoints | None = None,
        follows: PerProblem = np.False_,
    ) -> None:
        """A problem that `follows` has the task and the start of the one before it."""
        self.shared, self.working_set, self.device = shared, shared.working_set, shared.device
        self.matrix, self.settings, self.redundancy = shared.matrix, shared.settings, shared.redundancy
        self.true_gradients, self.takes_proposals = shared.settings.true_gradients, shared.takes_proposals
        self.even_ridge = self.settings.l2_weights is None
        self.takes_first_order_steps = self.settings.allow_first_order and not self.matrix.has_columns
        self.weights = shared.tasks.each(shared.tasks.penalty_weights, task)
        self._least_weight = shared.tasks.least_weight
        for columns in (shared.tasks.unpenalised, start and start.columns):
            if columns is not None:
                shared.admit(columns, batch_min(l2))
        x = self.device.xp.zeros((np.size(task), len(self.working_set)))
        if start is not None:
            x[:, self.working_set.positions(start.columns)] = start.values
            x = self._from_user_units(x)
        self.model = shared.model(task, l2)
        if any_problem(follows):
            self.model.move_in_runs(x, follows)
        elif start is None or self.settings.dtype == np.float64:
            self.model.settle_at(x)
        else:
            self.model.move_to(x)
        self._pass, self.outside, self._holds_copies = None, None, True
        self._pass_error = self.strongest = self._excess = np.float64(0.0)
        self.redundancy.look_for_copies(self.model)
        if start is not None:
            self._merge_copies()

    def term(self, gamma: PerProblem) -> PenaltyTerm:
        """It also holds each redundant copy at zero."""
        term, redundant = self._true_term(gamma), self.redundant_copies()
        if redundant is None:
            return term
        redundant = redundant[:, self.working_set.index]
        return term._replace(threshold=_held(term.threshold, self.model.x, redundant))

    def has_dual(self, gamma: PerProblem) -> bool:
        has_dual = self.settings.loss.has_dual and not self.settings.penalty.has_smooth_part
        return has_dual and not any_problem(gamma * self.shared.tasks.penalised + self.model.l2 == 0)

    def straightness(self) -> float:
        if not self.settings.loss.has_straight_parts:
            return 1.0
        self.model.update()
        (straightness,) = fetch(self.model.separable_fit.straightness(self.model.predictions.z))
        # Float64 could not resolve a curved part that is narrower still.
        return min(float(batch_max(straightness)), 1 / EPS**2)

    def smooth(self, width: float) -> None:
        self.model.smooth(width)

    def full_pass(self, gamma: PerProblem) -> None:
        """Round the points as they will be returned, and compute the whole gradient there if not yet done."""
        self._note_pass(_PassNumbers(*fetch(*self._queue_pass(gamma))))

    def certify(self, gamma: PerProblem, tolerance: float | None) -> Certificate:
        queued = self._queue_pass(gamma)
        model, tasks, dtype = self.model, self.shared.tasks, self.settings.dtype
        judge = Judge(model, self._true_term(gamma), queued.strongest, gamma, tolerance, dtype, self._rounded)
        numbers = fetch(*queued, *judge.measure())
        self._note_pass(_PassNumbers(*numbers[: len(queued)]))
        for_ridge = self._excess
        if tasks.stds is not None and self.outside is not None and any_problem(model.l2 > 0):
            weights = self.weights / tasks.each(tasks.stds, model.task)
            (for_ridge,) = fetch(excess_over(self.outside, weights, self.device.send(gamma))[1])
        outside = Outside(outside_ratio(self.strongest, gamma), self._excess, for_ridge)
        verdict = judge.verdict(Optimality(*numbers[len(queued) :]), outside, has_dual=self.has_dual(gamma))
        values, intercept, lost = self.in_user_units()
        verdict = verdict._replace(residual=np.hypot(verdict.residual, lost))
        if not self.true_gradients:
            verdict = verdict._replace(gap=np.float64(np.nan))
        return Certificate(self.working_set.index, values.astype(dtype, copy=False), intercept, verdict)

    def separation_test(self, gamma: PerProblem) -> Callable[[Any, PenaltyTerm], PerProblem] | None:
        watch = self.shared.watch
        possible = watch.separable and watch.applies(self.model, self._any_unpenalised(gamma))
        return separated if possible else None

    def without_minimum(self, gamma: PerProblem, tested: PerProblem) -> PerProblem:
        if not self.shared.watch.applies(self.model, self._any_unpenalised(gamma)):
            return np.False_
        return self.shared.watch.without_minimum(self.model, self.term(gamma), tested)

    def solution(self) -> Array:
        return self._whole()[0].astype(self.settings.dtype)

    def in_user_units(self) -> tuple[Coefficients, PerProblem, PerProblem]:
        """x, the intercept, and the residual that is left by rounding that."""
        numbers = self.model.user_intercept() if self.settings.fit_intercept else (np.float64(0.0), 0.0)
        return self._values(self.model.x), *fetch(*numbers)

    @property
    def complete(self) -> bool:
        eligible = self.shared.tasks.eligible
        return len(self.working_set) >= (self.matrix.shape[1] if eligible is None else len(eligible))

    def sketches(self) -> Array | None:
        return self.redundancy.sketches(self.working_set.index) if self.redundancy.has_parallels else None

    def release_copies(self) -> None:
        self._holds_copies = False

    def _queue_pass(self, gamma: PerProblem) -> _PassNumbers:
        """All of `full_pass` that needs no wait."""
        model, send = self.model, self.device.send
        if not model.certifiable:
            self._round_points(gamma)
            self._pass = None
        n_zero = 0.0 if self.shared.known_finite else _count_zeros(model.predictions.dloss)
        self.matrix.check_products()
        if len(self.working_set) == self.matrix.shape[1]:
            self._pass = self.outside = None
            return _PassNumbers(n_zero, peak(model.gradient), np.float64(0.0), np.float64(0.0))
        allowed = PASS_ERROR * gamma * min(self._least_weight, HUGE) / self.settings.grouping.error_growth
        if self._pass is None or any_problem(self._pass_error > allowed):
            self._pass, self._pass_error = self.matrix.rmatvec_within(model.predictions.dloss, allowed)
        error = send(self._pass_error) if any_problem(self._pass_error) else None
        inside = self.working_set.index
        self.outside, weights, size = scores_outside(self.settings, inside, self._pass, self.weights, error)
        return _PassNumbers(n_zero, size, *excess_over(self.outside, weights, send(gamma)))

    def _round_points(self, gamma: PerProblem) -> None:
        """As they will be returned, and compute everything anew there."""
        model, dtype, self._rounded = self.model, self.settings.dtype, None
        x = model.without_common_shift(self._true_term(gamma)) if model.loss.shift_invariant else model.x
        if dtype == np.float64:
            return model.settle_at(x)
        rounded = self._from_user_units(self._values(x).astype(dtype).astype(np.float64))
        if not self._any_unpenalised(gamma):
            return model.settle_at(rounded)
        model.move_to(x)
        gradient = model.gradient
        model.settle_at(rounded)
        self._rounded = Rounded(rounded - x, model.gradient - gradient)

    def _any_unpenalised(self, gamma: PerProblem) -> bool:
        return self.shared.tasks.unpenalised is not None or any_problem(gamma == 0)

    def _note_pass(self, found: _PassNumbers) -> None:
        self.shared.check_finite(proven=not any_problem(found.n_zero))
        self.strongest, self._excess = found.strongest, found.excess
        if not np.isfinite(found.size).all():
            product = self.model.x[:, :0] if self._pass is None else self._pass
            self.shared.require_finite(product, suspect=True)

    def resize(self, keep: Indices | None, new: Indices) -> None:
        """Keep these positions of the working set (None for all), and append these columns of A."""
        self.shared.resize(keep, new, batch_min(self.model.l2))
        self._rounded = None
        inexact = any_problem(self._pass_error) or self.working_set.center
        # On a GPU a product with a dense working set is one launch, and picking from the pass is two.
        anew = inexact or self.working_set.is_gpu_buffer
        self.model.resize(keep, None if self._pass is None or anew else self._pass[:, new])
        if self.redundancy.look_for_copies(self.model):
            self._merge_copies()

    def move_to(self, x: Coefficients) -> None:
        """To whole points in the user's units, whose columns join the working set."""
        model, working_set = self.model, self.working_set
        self.shared.admit(marked_columns(x != 0), batch_min(model.l2))
        if len(working_set) > model.x.shape[1]:
            model.resize(None, None)
        model.move_to(self._from_user_units(x[:, working_set.index]))

    def redundant_copies(self) -> Mask | None:
        return self.redundancy.redundant_copies(self.model) if self._holds_copies else None

    def _merge_copies(self) -> None:
        """Move the coefficients of redundant copies to their representatives, which changes no prediction."""
        model, working_set, redundant = self.model, self.working_set, self.redundant_copies()
        if redundant is None or not any_entry(redundant[:, working_set.index] & (model.x != 0)):
            return
        self.move_to(self.redundancy.merged(self._whole(), model, redundant))

    # Between the user's units and the solver's.

    def _true_term(self, gamma: PerProblem) -> PenaltyTerm:
        penalty, scale = self.settings.penalty.on(self.working_set), self.working_set.penalty_scale
        threshold = thresholds(scale[None], self.device.send(gamma), self.own_weights())
        scale = self.model.standardised(scale) if penalty.has_smooth_part else None
        return PenaltyTerm(penalty, threshold, self.scaled_bounds(), self._any_unpenalised(gamma), scale)

    def own_weights(self) -> Coefficients | None:
        return None if self.weights is None else self.weights[:, self.working_set.index]

    def _own_bounds(self) -> Bounds | None:
        return self.settings.bounds and self.settings.bounds.at(self.working_set.index)

    def scaled_bounds(self) -> Bounds | None:
        return bounds.scaled(self.working_set.inverse_scale) if (bounds := self._own_bounds()) else None

    def _from_user_units(self, values: Coefficients) -> Coefficients:
        bounds = self._own_bounds()
        return (values if bounds is None else bounds.clip(values)) * self.working_set.inverse_scale

    def _whole(self) -> Coefficients:
        return scatter(self._values(self.model.x), self.working_set.index, self.matrix.shape[1])

    def _values(self, x: Coefficients) -> Coefficients:
        """x in the user's units."""
        scale, bounds = self.working_set.scale, self._own_bounds()
        return x * scale if bounds is None else bounds.unscale(x, scale, self.working_set.inverse_scale)


@fused
def _held(threshold: Coefficients, x: Coefficients, redundant: Mask) -> Coefficients:
    return namespace(x).where(redundant & (x == 0) & (threshold > 0), HUGE, threshold)


@fused
def _count_zeros(values: Array) -> DevicePerProblem:
    return count(values == 0)
