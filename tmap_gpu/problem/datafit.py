"""The data term: a loss with its targets and row weights, and the intercept that minimises it.

The intercept is not one of the iteration's variables. It is set to its optimum at every point,
which makes the dual point feasible and removes the worst-conditioned direction.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import EPS, Array, dot, largest, namespace, read
from .losses import Loss, Squared

# Doubling and bisection cross the range of float64 in fewer steps than this.
MAX_INTERCEPT_STEPS = 4000
# Once the slopes sum to this share of their size, one linearised step is exact to rounding.
NEARLY_BALANCED = 1e-8


@dataclass(frozen=True)
class Rows:
    """Predictions, with the weighted derivatives of the loss there."""

    z: Array
    intercept: float
    slope: Array
    #: None stands for all ones.
    curvature: Array


class DataFit:
    def __init__(self, loss: Loss, b: Array, weights: Array, *, intercept: bool) -> None:
        self.loss, self.has_intercept = loss, intercept
        self.xp = namespace(b)
        self.quadratic = isinstance(loss, Squared)
        m = len(b)
        total, idle = (m, 0) if weights is None else read(weights.sum(), (weights == 0).any())
        self._active = weights > 0 if idle else None
        self.b = loss.targets(b, True if weights is None else weights > 0, intercept=intercept)
        #: Row i counts `factor * relative[i]` times; `relative` averages 1, or is None for all ones.
        self.relative: Array = None if weights is None else weights * (m / total)
        self.factor = (1.0 if loss.mean else total) / m
        self._weights = self.factor if weights is None else weights * (self.factor * m / total)
        self._unweighted = weights is None and self.factor == 1

    def value(self, z: Array) -> Array:
        return self._weigh(self.loss.value(self._masked(z), self.b)).sum()

    def change(self, z: Array, dz: Array) -> Array:
        return self._weigh(self.loss.change(self._masked(z), self._masked(dz), self.b)).sum()

    def fenchel_gap(self, z: Array, shrink: float) -> Array:
        return self._weigh(self.loss.fenchel_gap(self._masked(z), shrink, self.b)).sum()

    def damped_curvature(self, rows: Rows, damping: float) -> Array:
        """Curvatures for a Newton step: at full damping, those of iteratively reweighted least squares."""
        secant = self.loss.secant(self._masked(rows.z), self.b)
        return rows.curvature if secant is None else rows.curvature + min(1.0, damping) * self._weigh(secant)

    def squares(self, z: Array) -> Array:
        return dot(z, z if self.relative is None else z * self.relative)

    def slope_norm(self, slope: Array) -> Array:
        """The largest slope of the data term along a column of unit weighted length."""
        if self.relative is None:
            return dot(slope, slope) ** 0.5
        return dot(slope, slope / self.xp.maximum(self.relative, 1e-300)) ** 0.5

    def rows(self, z: Array, intercept: float) -> Rows:
        """Evaluate at predictions z, which include `intercept`, after moving that to its optimum."""
        if not self.has_intercept:
            return Rows(
                z, 0.0, self._slope(z), None if self.quadratic and self._unweighted else self._bend(z)
            )
        low, high, shift, last_step, reach = -math.inf, math.inf, 0.0, math.inf, 0.0
        for _ in range(MAX_INTERCEPT_STEPS):
            moved = z + shift
            slope, curvature = self._slope(moved), self._bend(moved)
            total, size, bend, rounding = read(
                slope.sum(), abs(slope).sum(), curvature.sum(), dot(curvature, abs(moved))
            )
            step = -total / bend if 0 < bend < math.inf else -math.copysign(math.inf, total)
            balanced = abs(total) <= (NEARLY_BALANCED if bend else EPS) * size + EPS * rounding
            if math.isnan(total) or (balanced and math.isfinite(total + rounding)):
                break
            low, high = (low, shift) if total > 0 else (shift, high)
            if math.isfinite(high - low):
                if not (low < shift + step < high and abs(step) <= last_step / 2):
                    step = (low + high) / 2 - shift
            elif not self.quadratic:
                reach = 4 * reach or read(largest(abs(z)) + largest(abs(self.b)))[0] or 1.0
                # Newton's steps down an exponential never lengthen, so slow progress is doubled.
                length = abs(step) if abs(step) <= last_step / 2 else max(abs(step), 2 * last_step)
                step = math.copysign(min(length, reach), step)
            if shift + step == shift:
                break
            shift, last_step = shift + step, abs(step)
        step = -total / bend if balanced and 0 < bend < math.inf else 0.0
        slope = slope + step * curvature
        unit = self.quadratic and self._unweighted
        return Rows(moved + step, intercept + shift + step, slope, None if unit else curvature)

    def _slope(self, z: Array) -> Array:
        return self._weigh(self.loss.derivative(self._masked(z), self.b))

    def _bend(self, z: Array) -> Array:
        return self._weigh(self.loss.curvature(self._masked(z), self.b))

    def _weigh(self, values: Array) -> Array:
        return values if self._unweighted else values * self._weights

    def _masked(self, z: Array) -> Array:
        """Rows without weight are free to overflow, and 0 * inf would spoil every sum."""
        return z if self._active is None else self.xp.where(self._active, z, 0.0)
