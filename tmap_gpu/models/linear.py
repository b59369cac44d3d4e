"""The smooth terms f(Bx + c) + ridge on the working set B, for any loss."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from ..backend import EPS, TINY, choose, count, dot, fetch, fused, joined, larger, largest
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem, RowValues
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset, any_problem
from ..losses.base import DataFit, FitSummary, Predictions
from ..losses.separable import SeparableFit
from ..penalties.term import PenaltyTerm
from ..working_set.base import WorkingSet
from .base import ROUNDING_MARGIN, Hessian, Model, Scales
from .hessians import CoupledHessian, Curvature, ScaledColumns, WeightedHessian
from .tasks import Tasks


class LinearScales(NamedTuple):
    """The `ScaleEstimator` of a linear model."""

    value: DevicePerProblem
    ridge: Coefficients | None
    #: The least value of the data term, for losses that know it.
    least_value: DevicePerProblem
    summary: FitSummary
    #: `group_scale`, `inverse_group_scale`, `scaled_norm` and `stored_norm` of the working set.
    columns: tuple[Coefficients, ...]
    #: Factors on the estimates of the gradient's scale and rounding error, if they have been measured.
    corrections: tuple[Coefficients, ...] | None
    relative_error: float
    quadratic: bool

    def estimates(self, x: Coefficients) -> tuple[Coefficients, Coefficients, DevicePerProblem]:
        """From norms: the gradient's scale, its error in units of rounding, and the squared size of z."""
        (_, dloss_norm, curvature, z_squares), (_, _, scaled_norm, stored_norm) = self.summary, self.columns
        terms = x * stored_norm
        extent = dot(terms, terms) + z_squares
        from_z = curvature * extent**0.5
        if stored_norm is scaled_norm:
            return dloss_norm * scaled_norm, (dloss_norm + from_z) * scaled_norm, extent
        return dloss_norm * scaled_norm, dloss_norm * stored_norm + from_z * scaled_norm, extent

    def scales(self, x: Coefficients, gradient: Coefficients, penalty_value: DevicePerProblem) -> Scales:
        _, dloss_norm, curvature, _ = self.summary
        gradient_scale, error, extent = self.estimates(x)
        if self.corrections is not None:
            gradient_scale, error = gradient_scale * self.corrections[0], error * self.corrections[1]
        resolution = self.relative_error**2 * curvature * extent
        bound = abs(self.value - self.least_value) + penalty_value + resolution
        if not self.quadratic:
            # Where the loss is straight or flat, secants give the scale that its curvature does not.
            steepness = dloss_norm * dloss_norm + penalty_value * (penalty_value / (dot(x, x) + TINY))
            curvature = larger(curvature, steepness / (2 * bound + TINY))
        if self.ridge is not None:
            curvature, error = curvature + largest(self.ridge), error + self.ridge * abs(x)
        return Scales(curvature, bound, gradient_scale, self.relative_error * error, resolution)

    def user_residual(self, x: Coefficients, gradient: Coefficients, term: PenaltyTerm) -> Coefficients:
        scale, inverse_scale, *_ = self.columns
        return term.residual(x, gradient, scale, scale) * inverse_scale


class LinearModel(Model):
    """Keeps the predictions z, and works out all else from them."""

    task: PerProblem
    l2: PerProblem
    #: The l2 term's second derivatives in the solver's variables.
    ridge: Coefficients | None
    #: The data term plus the l2 term.
    value: DevicePerProblem
    intercept: DevicePerProblem
    predictions: Predictions
    summary: FitSummary
    #: See `LinearScales`. They hold until the working set changes.
    corrections: tuple[Coefficients, ...] | None
    _fit: DataFit | None
    least_value: DevicePerProblem
    #: The rows' curvatures in the last Hessian, and the `dual` of `SeparableFit.secant_curvature`.
    _weights: RowValues | None
    _dual: RowValues | None
    #: What `accept` needs of the points last tried.
    _trial: tuple[Array, ...]

    def __init__(
        self, working_set: WorkingSet, tasks: Tasks, task: PerProblem, l2: PerProblem, intercept: Array = 0.0
    ) -> None:
        """The model has no point until `move_to`, and until then its intercept is a guess."""
        self.working_set, self.tasks, self.task, self.l2 = working_set, tasks, task, l2
        self.device, self.loss = working_set.device, tasks.fit.loss
        self.intercept, self._fit, self._dual = intercept, None, None
        #: Whether all was computed anew at x as it will be returned, and whether `merge` has moved x since.
        self.certifiable = self._outdated = False
        self.least_value = self.device.send(tasks.each(tasks.least_value, task))
        self._follow_working_set()

    @property
    def fit(self) -> DataFit:
        """Of each problem, where `tasks.fit` is of each task."""
        if self._fit is None:
            self._fit = self.tasks.each(self.tasks.fit, self.task)
        return self._fit

    @property
    def separable_fit(self) -> SeparableFit:
        """The same under a loss with straight parts, which is always separable."""
        return cast(SeparableFit, self.fit)

    @property
    def level(self) -> Array | None:
        """See `DataFit`."""
        return self.tasks.each(self.tasks.fit.level, self.task)

    @property
    def lacks_ridge(self) -> PerProblem:
        """Whether some coordinate may have no l2 term."""
        return (self.l2 == 0) | (self.tasks.l2_weights is not None)

    @property
    def gathers(self) -> bool:
        device, (problems, width) = self.device, self.x.shape
        if problems == 1 and self.working_set.is_gpu_buffer:
            return False
        stacked = problems > 1 and width > device.largest_stacked / 2
        return stacked or self.working_set.product_cost() >= device.gathering_cost

    def move_to(self, x: Coefficients) -> None:
        """Compute everything anew from the columns."""
        self.x = x
        self._evaluate(self.fit.refined(self.fit.predict(self.working_set.matvec(x), self.intercept)))
        self.certifiable = self._outdated = False

    def settle_at(self, x: Coefficients) -> None:
        """`move_to` a point that is rounded as it will be returned, and so can be certified."""
        self.move_to(x)
        self.certifiable = True

    def move_in_runs(self, x: Coefficients, follows: PerProblem) -> None:
        """`move_to`, where a problem that `follows` has the task and the point of the one before it."""
        if self.ridge is not None:
            return self.move_to(x)
        # One more makes them a batch, whose numbers are arrays, even if there is one run.
        firsts = ProblemSubset(np.append(np.flatnonzero(~follows), 0), len(x))
        part, copies = firsts.take(self), ProblemSubset(np.cumsum(~follows) - 1, len(x))
        part.move_to(firsts.take(x))
        self.x, self.gradient, self.intercept = x, *copies.take((part.gradient, part.intercept))
        self._summarise(copies.take(part.summary))
        if self.tasks.at_zero is None:
            self.predictions = copies.take(part.predictions)

    def resize(self, keep: Indices | None, known_gradient: Coefficients | None) -> None:
        """Follow a change of the working set. Dropped coordinates are zero, and new ones start there.

        `known_gradient` is the user's gradient at the new columns, if it is known exactly.
        """
        x, size = self.x if keep is None else self.x[:, keep], len(self.working_set)
        if known_gradient is None:
            (self.x,) = joined(size, (x, None))
        else:
            gradient = self.gradient if keep is None else self.gradient[:, keep]
            new = known_gradient * self.working_set.scale[x.shape[1] :]
            self.x, self.gradient = joined(size, (x, None), (gradient, new))
        self._follow_working_set()
        if known_gradient is None:
            self.gradient = self._with_ridge(self.working_set.rmatvec(self.predictions.dloss))

    def scale_estimator(self, subset: CoordinateSubset) -> LinearScales:
        ridge, *columns = subset.pick(self.ridge, *self._columns)
        corrections = self.corrections and tuple(subset.pick(*self.corrections))
        error, quadratic = ROUNDING_MARGIN * self.working_set.matrix.eps, self.loss.quadratic
        least, summary = self.least_value, self.summary
        return LinearScales(self.value, ridge, least, summary, tuple(columns), corrections, error, quadratic)

    def hessian(self, subset: CoordinateSubset, damping: PerProblem) -> Hessian:
        return (CoupledHessian if self.fit.coupled else WeightedHessian)(self._curvature(damping), subset)

    def scaled_columns(self, damping: PerProblem) -> ScaledColumns | None:
        """The Hessians for the compiled kernels. None unless D is diagonal, and the columns suit them."""
        if self.tasks.fit.coupled or (columns := self.working_set.cached_columns) is None:
            return None
        weights, working_set = self._curvature(damping).weights, self.working_set
        weights = 1.0 if weights is None else weights
        return ScaledColumns(
            columns, working_set.scale, working_set.scaled_norm, weights, self.tasks.recenter
        )

    def try_point(self, x: Coefficients, step: Coefficients, chosen: ProblemSubset = ALL) -> DevicePerProblem:
        old, ridge, fit, here = chosen.take((self.x, self.ridge, self.fit, self.predictions))
        centring = chosen.take(self._weights) if self.tasks.recenter else None
        change, z, intercept = fit.moved(here, self.working_set.matvec(step), centring)
        self._note_trial(chosen, x, z, intercept)
        return change if ridge is None else _plus_ridge_change(change, ridge, old, step)

    def accept(self) -> None:
        self.x, z, intercept = self._trial
        self.certifiable, self._trial = False, ()
        if self.loss.has_straight_parts:
            self._dual = self.predictions.dloss + self._weights * (z - self.predictions.z)
        self._evaluate(self.fit.evaluate(z, intercept))

    def accept_lazily(self) -> None:
        """Leave the gradient to `update`, since a certificate would only compute it again."""
        self.x, self.certifiable, self._outdated, self._trial = self._trial[0], False, True, ()

    def merge(self, chosen: ProblemSubset, part: LinearModel) -> None:
        self.x = chosen.put(self.x, part.x)
        if self.tasks.fit.has_intercept:
            self.intercept = chosen.put(self.intercept, part.intercept)
        self.certifiable, self._outdated = False, True

    def update(self) -> None:
        if self._outdated:
            self.move_to(self.x)

    def use_corrections(self, corrections: tuple[Coefficients, ...] | None) -> None:
        self.corrections = corrections

    def smooth(self, factor: float) -> None:
        """Make the curved part of a loss with straight parts this many times its true width."""
        self._fit, self._outdated = None, True
        if factor != 1:
            self._fit = self.separable_fit.smoothed(factor)
        self.update()

    def without_common_shift(self, term: PenaltyTerm) -> Coefficients:
        """x, with each column that could be shifted in all outputs alike made to sum to zero."""
        if term.bounds is not None or not term.any_unpenalised:
            return self.x
        unpenalised = (term.threshold == 0) & (True if self.ridge is None else self.ridge == 0)
        return self.x - self.working_set.mean_over_outputs(self.x, unpenalised)

    def standardised(self, scale: Array) -> Coefficients:
        """A scale of the working set's columns, times their standard deviations if penalties see those."""
        stds = self.tasks.stds
        if stds is None:
            return scale[None]
        return scale * self.tasks.each(stds[:, self.working_set.index], self.task)

    def user_intercept(self) -> tuple[DevicePerProblem, DevicePerProblem]:
        """If the working set is centred: the intercept for A as given, and the residual from rounding it."""
        intercept = self.intercept if (level := self.level) is None else self.intercept + level
        intercept, lost = self.working_set.uncentred(self.x, intercept, self.summary.mean_curvature)
        return self._reported(intercept), lost

    def gradient_error(self, term: PenaltyTerm, tolerance: float) -> PerProblem:
        """The relative error of the gradient beyond its rounding, for a certificate to this tolerance."""
        return self.fit.gradient_error(self.predictions)

    def with_predictions(self) -> Iterator[tuple[ProblemSubset, LinearModel]]:
        """The problems as models that have their predictions, in parts small enough to hold those."""
        yield ALL, self

    def _reported(self, intercept: DevicePerProblem) -> Array:
        return self.fit.reported_intercept(self.predictions, intercept)

    def _curvature(self, damping: PerProblem) -> Curvature:
        self._weights = self.predictions.curvature
        if self.loss.has_straight_parts:
            share = self.device.send(damping)
            dual = 0.0 * self.predictions.dloss if self._dual is None else self._dual
            self._weights = self.separable_fit.secant_curvature(self.predictions, share, dual)
        recenter = self.tasks.recenter
        return Curvature(self.working_set, self.ridge, self.fit, self.predictions, self._weights, recenter)

    def _note_trial(self, chosen: ProblemSubset, *trial: Array) -> None:
        if chosen is not ALL:
            pairs = zip(self._trial, trial, strict=True)
            trial = tuple(whole if type(part) is float else chosen.put(whole, part) for whole, part in pairs)
        self._trial = trial

    def _follow_working_set(self) -> None:
        working_set = self.working_set
        scaled = working_set.scaled_norm[None]
        same = working_set.stored_norm is working_set.scaled_norm
        stored = scaled if same else working_set.stored_norm[None]
        self._columns = working_set.group_scale[None], working_set.inverse_group_scale[None], scaled, stored
        self.ridge = self.corrections = None
        self.rank = self.tasks.each(self.tasks.fit.rank, self.task)
        if any_problem(self.l2 > 0):
            self.ridge = (self.device.send(self.l2**0.5) * self.standardised(working_set.group_scale)) ** 2
            curved = len(working_set)
            if (weights := self.tasks.l2_weights) is not None:
                self.ridge = self.ridge * (own := weights[:, working_set.index])
                (curved,) = fetch(count(own > 0))
            # A ridge on every coordinate leaves no system singular.
            ample = 3 * curved if curved == len(working_set) else self.rank + curved
            self.rank = choose(self.l2 > 0, larger(self.rank, ample), self.rank)

    def _evaluate(self, predictions: Predictions) -> None:
        self.predictions, self.intercept = predictions, predictions.intercept
        self.gradient = self._with_ridge(self.working_set.rmatvec(predictions.dloss))
        self._summarise(self.fit.summary(predictions, self._z_factor))

    def _summarise(self, summary: FitSummary) -> None:
        self.summary, self.value = summary, summary.value
        if self.ridge is not None:
            self.value = summary.value + 0.5 * dot(self.ridge * self.x, self.x)

    @property
    def _z_factor(self) -> float:
        """Rounding in a sum of k terms adds up to about sqrt(k / 8) units. This is the square of that."""
        return 1 + len(self.working_set) / 8 * (EPS / self.working_set.matrix.eps) ** 2

    def _with_ridge(self, gradient: Coefficients) -> Coefficients:
        return gradient if self.ridge is None else gradient + self.ridge * self.x


@fused
def _plus_ridge_change(
    change: DevicePerProblem, ridge: Coefficients, x: Coefficients, step: Coefficients
) -> DevicePerProblem:
    return change + dot(ridge * step, x + 0.5 * step)
