"""Losses that are sums over the rows, with one prediction for each, and their data term."""

from __future__ import annotations

import copy
from abc import abstractmethod

from ..backend import TINY, accurate_change, dot, fused, larger, largest, namespace, total
from ..backend.arrays import Array, DevicePerProblem, RowValues
from ..backend.batch import PerBatch
from ..checks import require_methods
from .base import DataFit, FitSummary, Loss, Observations, Predictions
from .intercept import Shifted, at_best_intercept

# The search for a row's least value goes this many powers of two outwards, and at least this many inwards.
DOUBLINGS, HALVINGS = 30, 60


class SeparableLoss(Loss):
    """Its methods work entry by entry. If it is `Traceable` too, a GPU runs them inside our kernels."""

    @abstractmethod
    def value(self, z: RowValues, b: RowValues) -> RowValues: ...

    @abstractmethod
    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        """The first and the second."""

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        """value(z + dz) - value(z), accurate even when far smaller than either. A closed form is faster."""
        before, (dloss, curvature) = self.value(z, b), self.derivatives(z, b)
        after, slope = self._on_trial(z + dz, b)
        size = abs(before) + largest(abs(before)) + abs(z) * (abs(dloss) + abs(z) * curvature)
        return accurate_change(after - before, 0.5 * dz * (dloss + slope), size)

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        """value(z) + conjugate(theta) - theta z, for theta = shrink * derivative(z) and shrink in [0, 1].

        An upper bound will do, if it vanishes as fast when shrink nears 1.
        """
        raise NotImplementedError

    def derivative(self, z: RowValues, b: RowValues) -> RowValues:
        return self.derivatives(z, b)[0]

    def curvature(self, z: RowValues, b: RowValues) -> RowValues:
        return self.derivatives(z, b)[1]

    def secant(self, z: RowValues, b: RowValues) -> RowValues:
        """For a loss with straight parts, a curvature to damp with there."""
        raise NotImplementedError

    def widened(self, factor: float) -> SeparableLoss:
        """For a loss with straight parts: one whose curved part goes on this many times as far."""
        raise NotImplementedError

    def expected(self, z: RowValues) -> RowValues:
        """The b that a prediction stands for: the inverse of the link. The default suits residuals."""
        return z

    def deviance(self, z: RowValues, b: RowValues) -> RowValues:
        """Twice the value's excess over the least that each row allows."""
        if self.least_is_zero or self.has_dual:
            return 2 * (self.value(z, b) if self.least_is_zero else self.fenchel_gap(z, 0.0, b))
        return 2 * namespace(z).maximum(self.value(z, b) - self._least(z[: len(b)], b), 0.0)

    def fit(self, data: Observations) -> SeparableFit:
        if self.has_dual:
            require_methods(self, SeparableLoss, "unless has_dual is False", "fenchel_gap")
        if self.has_straight_parts:
            require_methods(self, SeparableLoss, "with has_straight_parts", "secant", "widened")
        if self.of_residuals and data.offset is not None:
            data = data._replace(b=data.b - data.offset, offset=None)
        return SeparableFit(self, data)

    def _on_trial(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        """The value and the derivative, at predictions that may be outside the domain."""
        return self.value(z, b), self.derivative(z, b)

    def _least(self, z: RowValues, b: RowValues) -> RowValues:
        """Each row's infimum: from z, steps downhill are doubled until one goes too far, and then halved."""
        xp, value, size = namespace(z), self.value(z, b), abs(z) + abs(b)
        downhill = -xp.sign(self.derivative(z, b))
        step, passed = downhill * xp.where(size > 0, size, 1.0), xp.zeros(z.shape, dtype=bool)
        for turn in range(DOUBLINGS + HALVINGS):
            there, slope = self._on_trial(z + step, b)
            falling = (there < value) & xp.isfinite(there) & (slope * downhill <= 0)
            z, value = xp.where(falling, z + step, z), xp.where(falling, there, value)
            passed = passed | ~falling | (turn >= DOUBLINGS)
            step = step * xp.where(passed, 0.5, 2.0)
        return value


class SeparableFit(DataFit):
    loss: PerBatch[SeparableLoss]

    @fused
    def value(self, z: RowValues) -> DevicePerProblem:
        return self._sum(self.loss.value(self._masked(z), self.b))

    def evaluate(self, z: RowValues, intercept: DevicePerProblem) -> Predictions:
        if self.loss.quadratic:
            return self._evaluate_squares(z, intercept)
        if not self.has_intercept:
            return Predictions(z, intercept, *self._derivatives(z))
        return at_best_intercept(self._shifted, z, intercept, self.b)

    def refined(self, here: Predictions) -> Predictions:
        # The search takes its last step to first order. Repeating it leaves rounding error only.
        searched = self.has_intercept and not self.loss.quadratic
        return self.evaluate(here.z, here.intercept) if searched else here

    @fused
    def moved(self, here: Predictions, dz: RowValues, centring: RowValues | None) -> tuple[Array, ...]:
        intercept = here.intercept
        if centring is not None:
            shift = -dot(dz, centring) / larger(total(centring), TINY)
            dz, intercept = dz + shift, intercept + shift
        step = self._masked(dz)
        if self.loss.quadratic:
            change = dot(step, here.dloss) + 0.5 * dot(step, self._weigh(step))
        else:
            change = self._sum(self.loss.change(self._masked(here.z), step, self.b))
        return change, here.z + dz, intercept

    @fused
    def summary(self, here: Predictions, z_factor: float) -> FitSummary:
        z, dloss, mean_weight = here.z, here.dloss, self._mean_weight
        if self.weights is None:
            dloss_squares, z_squares = dot(dloss, dloss), dot(z, z)
        else:
            dloss_squares = dot(dloss, dloss / namespace(z).maximum(self.weights, TINY)) * mean_weight
            z_squares = dot(z, z * self.weights) / mean_weight
        z_squares = z_factor * z_squares + self.m * (here.intercept**2 + float(self.loss.mean))
        if self.loss.quadratic:
            return FitSummary(0.5 * dloss_squares / mean_weight, dloss_squares**0.5, mean_weight, z_squares)
        return FitSummary(self.value(z), dloss_squares**0.5, total(here.curvature) / self.m, z_squares)

    def dloss_errors(self, here: Predictions, terms: RowValues) -> RowValues:
        xp, curvature = namespace(terms), here.curvature
        extent = xp.maximum(abs(here.z) + abs(here.intercept) + self.loss.mean, terms)
        return extent if curvature is None else xp.where(curvature > 0, curvature * extent, 0.0)

    @fused
    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem) -> DevicePerProblem:
        return self._sum(self.loss.fenchel_gap(self._masked(z), shrink, self.b))

    @fused
    def secant_curvature(self, here: Predictions, damping: DevicePerProblem, dual: RowValues) -> RowValues:
        """For a loss with straight parts: curvatures for a Newton step, with a share of the secant there.

        With all of it the step is that of iteratively reweighted least squares. `dual` is the `dloss` that
        the last step's model predicted, and a row gets the share by which its own exceeds that, as in a
        primal-dual Newton method. So a row that was meant to stay in the curved part is drawn back to it.
        """
        xp, secant = namespace(here.z), self._weigh(self.loss.secant(self._masked(here.z), self.b))
        share = xp.fmin(xp.maximum(1 - dual / here.dloss, damping), 1.0)
        return here.curvature + share * secant

    @fused
    def straightness(self, z: RowValues) -> DevicePerProblem:
        """How many times wider the curved part must be to reach a typical row: a geometric mean."""
        xp, z = namespace(z), self._masked(z)
        logs = xp.log(self.loss.curvature(z, self.b) + self.loss.secant(z, self.b))
        return xp.exp(-total(self._weigh(logs)) / (self.m * self._mean_weight))

    def smoothed(self, factor: float) -> SeparableFit:
        """With the curved part of the loss made this much wider. Smaller weights keep its slopes."""
        fit = copy.copy(self)
        fit.loss, fit._mean_weight = self.loss.widened(factor), self._mean_weight / factor
        fit.weights = self._weigh(namespace(self.b).full((1, self.m), 1 / factor))
        return fit

    @fused
    def _shifted(self, z: RowValues, shift: DevicePerProblem) -> Shifted:
        moved = z + shift
        return Shifted.of(moved, *self._derivatives(moved))

    @fused
    def _evaluate_squares(self, z: RowValues, intercept: DevicePerProblem) -> Predictions:
        dloss = self._weigh(self._masked(z) - self.b)
        if self.has_intercept:
            # The second step takes off what rounding left of a large mean.
            first = -total(dloss) / (self.m * self._mean_weight)
            z = z + first
            dloss = self._weigh(self._masked(z) - self.b)
            second = -total(dloss) / (self.m * self._mean_weight)
            z, intercept, dloss = z + second, intercept + first + second, dloss + self._weigh(second)
        return Predictions(z, intercept, dloss, self.weights)

    @fused
    def _derivatives(self, z: RowValues) -> tuple[RowValues, RowValues]:
        dloss, curvature = self.loss.derivatives(self._masked(z), self.b)
        return self._weigh(dloss), self._weigh(curvature)

    def _weigh(self, values: RowValues) -> RowValues:
        if self.weights is not None:
            return values * self.weights
        return values * self._mean_weight if self.loss.mean else values
