"""The objective's second term: a penalty with its weights and bounds, in the solver's own variables."""

from __future__ import annotations

from functools import reduce
from operator import mul
from typing import NamedTuple

from ..backend import EPS, HUGE, accurate_change, fused, largest, namespace, total
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Mask
from ..backend.batch import CoordinateSubset
from .base import Penalty, SmoothPart
from .bounds import Bounds


class PenaltyTerm(NamedTuple):
    """A `gradient` that its methods take is that of all but the norm: see `with_smooth_part`."""

    penalty: Penalty
    #: The norm's weights: gamma * w. A coordinate leaves zero when its gradient exceeds its threshold.
    threshold: Coefficients
    bounds: Bounds | None = None
    #: False promises that no threshold is zero.
    any_unpenalised: bool = True
    #: The smooth part, if there is one, is a function of x times this.
    scale: Coefficients | None = None

    def pick(self, subset: CoordinateSubset) -> PenaltyTerm:
        threshold, scale = subset.pick(self.threshold, self.scale)
        bounds = self.bounds and Bounds(*subset.pick(*self.bounds))
        return PenaltyTerm(self.penalty.pick(subset), threshold, bounds, self.any_unpenalised, scale)

    def value(self, x: Coefficients) -> DevicePerProblem:
        norm = self.penalty.norm(x, self.threshold)
        return norm + total(self.smooth_part(x).value) if self.penalty.has_smooth_part else norm

    def change(self, x: Coefficients, new: Coefficients) -> DevicePerProblem:
        """value(new) - value(x), accurate even when far smaller than either."""
        change = self.penalty.norm_change(x, new, self.threshold)
        if not self.penalty.has_smooth_part:
            return change
        before, after = self.smooth_part(x), self.smooth_part(new)
        trapezoid = (new - x) * (before.derivative + after.derivative) / 2
        size = abs(before.value) + abs(x) * (abs(before.derivative) + self.threshold)
        return change + total(accurate_change(after.value - before.value, trapezoid, size))

    def with_smooth_part(self, x: Coefficients, gradient: Coefficients) -> Coefficients:
        """A model's gradient, plus that of the smooth part if there is one."""
        return gradient + self.smooth_part(x).derivative if self.penalty.has_smooth_part else gradient

    @fused
    def smooth_part(self, x: Coefficients) -> SmoothPart:
        scale = 1.0 if self.scale is None else self.scale
        found = self.penalty.smooth_part(x * scale, namespace(x).fmin(self.threshold / scale, HUGE))
        return SmoothPart(found.value, found.derivative * scale, found.curvature * scale * scale)

    def prox(self, v: Coefficients, step: DevicePerProblem) -> Coefficients:
        """The proximal map of step * norm within the bounds. Under l1 it is soft-thresholding."""
        shrunk = v - self.penalty.clip(v, step * self.threshold)
        return shrunk if self.bounds is None else self.bounds.clip(shrunk)

    def residual(self, x: Coefficients, gradient: Coefficients, *factors: Array) -> Coefficients:
        """(x - prox(x - t gradient)) / t, where 1 / t is the product of the factors.

        In this form a large x does not round it away, and the product itself need not fit in float64.
        """
        residual = gradient + self.penalty.clip(reduce(mul, factors, x) - gradient, self.threshold)
        if self.bounds is None:
            return residual
        return Bounds(*(reduce(mul, factors, side) for side in self.bounds.on_step(x))).clip(residual)

    def violation(self, x: Coefficients, gradient: Coefficients) -> Coefficients:
        """The magnitude of the smallest subgradient of the objective."""
        penalty, threshold = self.penalty, self.threshold
        at_zero, elsewhere = penalty.clip(-gradient, threshold), threshold * penalty.sign(x)
        return self.steepness(x, gradient + namespace(x).where(penalty.magnitude(x) == 0, at_zero, elsewhere))

    def steepness(self, x: Coefficients, gradient: Coefficients) -> Coefficients:
        """The magnitude of a gradient, or zero where a bound keeps x from going down it."""
        return self.penalty.magnitude(gradient if self.bounds is None else self.bounds.projected(x, gradient))

    def at_rest(self, x: Coefficients) -> Mask:
        """The coordinates that are at zero or at a bound."""
        zero = self.penalty.magnitude(x) == 0
        return zero if self.bounds is None else zero | (x <= self.bounds.lower) | (x >= self.bounds.upper)

    def flat(self, x: Coefficients) -> Mask:
        """The coordinates that could move away from zero for ever, at no cost."""
        flat = self.threshold == 0
        if self.penalty.capped:
            flat = flat | (abs(self.smooth_part(x).derivative) >= (1 - 8 * EPS) * self.threshold)
        if self.bounds is not None:
            flat = flat & (namespace(x).where(x > 0, self.bounds.upper, -self.bounds.lower) >= HUGE)
        return flat & (x != 0)

    def may_move(self, x: Coefficients, gradient: Coefficients) -> Mask:
        """All coordinates but those that are zero, and optimal there."""
        return (self.penalty.magnitude(x) != 0) | ~(self.penalty.magnitude(gradient) < self.threshold)

    def infeasibility(
        self, x: Coefficients, gradient: Coefficients, rounding_error: Coefficients
    ) -> DevicePerProblem:
        """The largest gradient over its threshold, of those that exceed it by more than their rounding."""
        steepness = self.steepness(x, gradient)
        beyond = steepness > self.threshold + rounding_error
        return largest(namespace(x).where(beyond, steepness / self.threshold, 0.0))

    def gap(self, x: Coefficients, gradient: Coefficients) -> DevicePerProblem:
        """The norm's share of the duality gap, given the data term's gradient at a feasible dual point."""
        subgradient = self.penalty.clip(-gradient, self.threshold)
        return self.penalty.norm(x, self._slack(x, subgradient) + self.steepness(x, gradient + subgradient))

    def gap_with_ridge(
        self, x: Coefficients, gradient: Coefficients, ridge: Coefficients, rounding_error: Coefficients
    ) -> DevicePerProblem:
        """The same with an l2 term, under which every dual point is feasible. It is in the `gradient`."""
        gradient = gradient - ridge * x
        xp, subgradient = namespace(x), self.penalty.clip(-gradient, self.threshold)
        miss = ridge * x + gradient + subgradient
        miss = abs(miss if self.bounds is None else self.bounds.projected(x, miss))
        exact = xp.where(miss > 0, miss * miss / (2 * ridge), 0.0)
        charged = xp.where(miss <= rounding_error, xp.minimum(exact, miss * abs(x)), exact)
        return self.penalty.norm(x, self._slack(x, subgradient)) + total(charged)

    def _slack(self, x: Coefficients, subgradient: Coefficients) -> Coefficients:
        return self.threshold - self.penalty.inner(self.penalty.sign(x), subgradient)


@fused
def thresholds(scale: Coefficients, gamma: DevicePerProblem, weights: Coefficients | None) -> Coefficients:
    """For the variables x / scale."""
    xp, product = namespace(scale), gamma * scale
    if weights is not None:
        product = xp.where(weights == 0, 0.0, product * weights)
    # Zero times an infinite weight is NaN, which `fmin` passes over.
    return xp.fmin(product, HUGE)
