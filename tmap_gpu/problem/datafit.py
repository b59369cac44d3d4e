"""The data term: a loss with its targets and row weights, and the intercept that minimises it.

The intercept is not one of the iteration's variables. It is set to its optimum at every point,
which makes the dual point feasible and removes the worst-conditioned direction.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import (
    EPS,
    Array,
    choose,
    count,
    device_of,
    dot,
    fetch,
    larger,
    largest,
    namespace,
    smaller,
    total,
)
from ..batch import Batched, anywhere
from .losses import Loss

# Doubling and bisection cross the range of float64 in fewer steps than this.
MAX_INTERCEPT_STEPS = 4000
# Once the slopes sum to this share of their size, one linearised step is exact to rounding.
NEARLY_BALANCED = 1e-8


class Rows(NamedTuple):
    """Predictions, with the weighted derivatives of the loss there."""

    z: Array
    intercept: Array
    slope: Array
    #: None stands for all ones.
    curvature: Array | None


class DataFit(Batched):
    def __init__(self, loss: Loss, b: Array, weights: Array | None, *, intercept: bool) -> None:
        """b and the weights each have one row, or one for each problem."""
        self.loss, self.has_intercept = loss, intercept
        self.quadratic = loss.quadratic
        self.m = m = b.shape[1]
        self.b = loss.targets(b, True if weights is None else weights > 0, intercept=intercept)
        #: The rows that have weight and the sum of the weights; and the weights, or None if all are `factor`.
        self.counted, mass, self.weights = np.float64(m), np.float64(m), weights
        if weights is not None:
            self.counted, mass = fetch(count(weights > 0), total(weights))
            self.weights = weights / device_of(b).column(mass) if loss.mean else weights
        #: The mean weight of a row.
        self.factor = (np.float64(1.0) if loss.mean else mass) / m
        self._factor = device_of(b).column(self.factor)
        self._any_idle = anywhere(self.counted < m)

    def value(self, z: Array) -> Array:
        return self._sum(self.loss.value(self._masked(z), self.b))

    def change(self, rows: Rows, dz: Array) -> Array:
        dz = self._masked(dz)
        if self.quadratic:
            return dot(dz, rows.slope) + 0.5 * dot(dz, self._weigh(dz))
        return self._sum(self.loss.change(self._masked(rows.z), dz, self.b))

    def fenchel_gap(self, z: Array, shrink: Array) -> Array:
        return self._sum(self.loss.fenchel_gap(self._masked(z), shrink, self.b))

    def damped_curvature(self, rows: Rows, damping: Array) -> Array | None:
        """Curvatures for a Newton step: at full damping, those of iteratively reweighted least squares."""
        if not self.loss.has_straight_parts:
            return rows.curvature
        secant = self._weigh(self.loss.secant(self._masked(rows.z), self.b))
        return rows.curvature + device_of(secant).column(smaller(1.0, damping)) * secant

    def squares(self, z: Array) -> Array:
        """The weighted sum of squares, with weights that average 1."""
        return dot(z, z) if self.weights is None else dot(z, z * self.weights) / self._factor

    def slope_norm(self, slope: Array) -> Array:
        """The largest slope of the data term along a column of unit weighted length."""
        if self.weights is None:
            return dot(slope, slope) ** 0.5
        return (dot(slope, slope / namespace(slope).maximum(self.weights, 1e-300)) * self._factor) ** 0.5

    def rows(self, z: Array, intercept: Array) -> Rows:
        """Evaluate at predictions z, which include `intercept`, after moving that to its optimum."""
        if self.quadratic:
            return self._quadratic_rows(z, intercept)
        if not self.has_intercept:
            return Rows(z, intercept, *self._derivatives(z))
        column, search, moved = device_of(z).column, None, z
        shift: Array = 0.0
        for _ in range(MAX_INTERCEPT_STEPS):
            slope, curvature = self._derivatives(moved)
            pull, size, bend, rounding = fetch(
                total(slope), total(abs(slope)), total(curvature), dot(curvature, abs(moved))
            )
            curved = (bend > 0) & (bend < math.inf)
            slack = choose(bend != 0, NEARLY_BALANCED, EPS) * size + EPS * rounding
            balanced = (abs(pull) <= slack) & (slack < math.inf)
            if not anywhere(going := ~(balanced | (pull != pull))):
                break
            newton = choose(curved, -pull / bend, -np.copysign(math.inf, pull))
            search = search or _Bracket(*fetch(largest(abs(z)) + largest(abs(self.b))))
            previous, shift = shift, choose(going, shift + search.step(shift, pull, newton), shift)
            if not anywhere(shift != previous):
                break
            moved = z + column(shift)
        step = column(choose(balanced & curved, -pull / bend, 0.0))
        linear = (
            namespace(z).where(step == 0, 0.0, step * curvature) if anywhere(~curved) else step * curvature
        )
        return Rows(moved + step, intercept + column(shift) + step, slope + linear, curvature)

    def _quadratic_rows(self, z: Array, intercept: Array) -> Rows:
        slope = self._weigh(self._masked(z) - self.b)
        if self.has_intercept:
            # The second step takes off what rounding left of a large mean.
            first = -total(slope) / (self.m * self._factor)
            z = z + first
            slope = self._weigh(self._masked(z) - self.b)
            second = -total(slope) / (self.m * self._factor)
            z, intercept, slope = z + second, intercept + first + second, slope + self._weigh(second)
        return Rows(z, intercept, slope, self.weights)

    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        slope, curvature = self.loss.derivatives(self._masked(z), self.b)
        return self._weigh(slope), self._weigh(curvature)

    def _weigh(self, values: Array) -> Array:
        if self.weights is not None:
            return values * self.weights
        return values * self._factor if self.loss.mean else values

    def _sum(self, values: Array) -> Array:
        return total(values) * self._factor if self.weights is None else dot(values, self.weights)

    def _masked(self, z: Array) -> Array:
        """Rows without weight are free to overflow, and 0 * inf would spoil every sum."""
        return namespace(z).where(self.weights > 0, z, 0.0) if self._any_idle else z  # type: ignore[operator]


class _Bracket:
    """Safeguards Newton's steps on each problem's intercept."""

    def __init__(self, size: Array) -> None:
        self.low, self.high, self.last = -math.inf, math.inf, math.inf
        self.reach = choose(size == 0, 1.0, size)

    def step(self, shift: Array, pull: Array, newton: Array) -> Array:
        self.low, self.high = choose(pull > 0, self.low, shift), choose(pull > 0, shift, self.high)
        length = abs(newton)
        quick = length <= self.last / 2
        inside = quick & (self.low < shift + newton) & (shift + newton < self.high)
        # Newton's steps down an exponential never lengthen, so slow progress is doubled.
        length = smaller(choose(quick, length, larger(length, 2 * self.last)), self.reach)
        bounded = choose(inside, newton, (self.low + self.high) / 2 - shift)
        step = choose(self.high - self.low < math.inf, bounded, np.copysign(length, newton))
        self.last, self.reach = abs(step), 4 * self.reach
        return step
