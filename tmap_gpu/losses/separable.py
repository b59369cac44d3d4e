"""The data term: a loss with its targets and row weights, and the intercept that minimises it.

The intercept is not one of the iteration's variables. It is set to its optimum at every point,
which makes the dual point feasible and removes the worst-conditioned direction.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import (
    EPS,
    Array,
    Traceable,
    choose,
    count,
    device_of,
    dot,
    fetch,
    fused,
    in_pieces,
    larger,
    largest,
    namespace,
    smaller,
    total,
)
from ..backend.batch import Batched, anywhere
from . import Loss, SeparableLoss

# Doubling and bisection cross the range of float64 in fewer steps than this.
MAX_INTERCEPT_STEPS = 4000
# Once the slopes sum to this share of their size, one linearised step is exact to rounding.
NEARLY_BALANCED = 1e-8
# If no prediction moves further than this, a self-concordant loss changes as its second-order expansion
# does, to within a hundredth of the second term.
SHORT_STEP = 0.03


class Predictions(NamedTuple):
    """Predictions, with the weighted derivatives of the loss there."""

    z: Array
    intercept: Array
    slope: Array
    #: None stands for all ones.
    curvature: Array | None


class Sizes(NamedTuple):
    """Columns that describe the rows at a point."""

    #: The largest slope of the data term along a column of unit weighted length.
    slope_norm: Array
    mean_curvature: Array
    #: The squared size of z. The averaged losses take exp(z), which rounds as z = 1 does.
    z_squares: Array


class DataFit(Batched, Traceable):
    loss: SeparableLoss

    def __init__(
        self, loss: Loss, b: Array, weights: Array | None, offset: Array | None, *, intercept: bool
    ) -> None:
        """b, the weights and the offset each have one row, or one for each problem."""
        if loss.quadratic and offset is not None:
            b, offset = b - offset, None
        self.offset = offset
        self.loss, self.b = loss.prepared(b, True if weights is None else weights > 0, intercept=intercept)
        self.has_intercept, self.quadratic = intercept, loss.quadratic
        self.m = m = b.shape[1]
        #: The rows that have weight and the sum of the weights; and the weights, or None if all are `factor`.
        self.counted, mass, self.weights = np.float64(m), np.float64(m), weights
        if weights is not None:
            self.counted, mass = fetch(count(weights > 0), total(weights))
            self.weights = weights / device_of(b).send(mass) if loss.mean else weights
        #: The greatest rank that the Hessian can have.
        self.rank = self.counted
        #: The mean weight of a row.
        self.factor = (np.float64(1.0) if loss.mean else mass) / m
        self._factor = device_of(b).send(self.factor)
        self._any_idle = anywhere(self.counted < m)

    @property
    def linearises(self) -> bool:
        """Whether `rows` takes the intercept's last step to first order."""
        return not self.quadratic

    @fused
    def value(self, z: Array) -> Array:
        return self._sum(self._entrywise(self.loss.value, self._masked(z), self.b))

    @fused
    def moved(self, rows: Predictions, dz: Array, centring: Array | None) -> tuple[Array, Array, Array]:
        """The change of the value under a step dz, and the new z and intercept.

        With `centring` weights the intercept moves too, as it would if they were the curvatures.
        """
        intercept = rows.intercept
        if centring is not None:
            shift = -dot(dz, centring) / larger(total(centring), 1e-300)
            dz, intercept = dz + shift, intercept + shift
        step = self._masked(dz)
        if self.quadratic:
            change = dot(step, rows.slope) + 0.5 * dot(step, self._weigh(step))
        elif self.loss.self_concordant and type(step) is np.ndarray and abs(step).max() <= SHORT_STEP:
            change = dot(step, rows.slope) + 0.5 * dot(step * step, rows.curvature)
        else:
            change = self._sum(self._entrywise(self.loss.change, self._masked(rows.z), step, self.b))
        return change, rows.z + dz, intercept

    @fused
    def fenchel_gap(self, z: Array, shrink: Array) -> Array:
        return self._sum(self._entrywise(self.loss.fenchel_gap, self._masked(z), shrink, self.b))

    def damped_curvature(self, rows: Predictions, damping: Array, dual: Array | None) -> Array | None:
        """Curvatures for a Newton step. A loss with straight parts gets a share of its secant there.

        With all of it the step is that of iteratively reweighted least squares. `dual` holds the slopes that
        the last step's model predicted, and a row gets the share by which its own exceeds that, as in a
        primal-dual Newton method. So a row that was meant to stay in the curved part is drawn back to it.
        """
        if not self.loss.has_straight_parts:
            return rows.curvature
        return self._with_secant(rows, device_of(rows.z).send(damping), dual)

    @fused
    def _with_secant(self, rows: Predictions, damping: Array, dual: Array | None) -> Array:
        xp, secant = namespace(rows.z), self._weigh(self.loss.secant(self._masked(rows.z), self.b))
        share = 1.0 if dual is None else xp.fmin(xp.maximum(1 - dual / rows.slope, damping), 1.0)
        return rows.curvature + share * secant

    def smoothed(self, factor: float) -> DataFit:
        """With the curved part of a loss that has straight parts made this much wider."""
        fit = copy.copy(self)
        fit.loss = self.loss if factor == 1 else self.loss.smoothed(factor)
        return fit

    @fused
    def straightness(self, z: Array) -> Array:
        """How many times wider the curved part must be to reach a typical row: a geometric mean."""
        xp, z = namespace(z), self._masked(z)
        logs = xp.log(self.loss.curvature(z, self.b) + self.loss.secant(z, self.b))
        return xp.exp(-total(self._weigh(logs)) / (self.m * self._factor))

    @fused
    def summary(self, rows: Predictions, walk: float, value: Array | None) -> tuple[Array, Sizes]:
        """The value, unless one is given, and the sizes. The squares of z count `walk` times."""
        z, intercept, slope, curvature = rows
        if self.weights is None:
            steepness, squares = dot(slope, slope), dot(z, z)
        else:
            steepness = dot(slope, slope / namespace(slope).maximum(self.weights, 1e-300)) * self._factor
            squares = dot(z, z * self.weights) / self._factor
        squares = walk * squares + self.m * (intercept**2 + float(self.loss.mean))
        if self.quadratic:
            return 0.5 * steepness / self._factor, Sizes(steepness**0.5, self._factor, squares)
        return self.value(z) if value is None else value, Sizes(
            steepness**0.5, total(curvature) / self.m, squares
        )

    def slope_errors(self, rows: Predictions, terms: Array) -> Array:
        """In units of rounding, how wrong the slopes are if A @ x is summed from terms of these sizes."""
        xp = namespace(terms)
        extent = xp.maximum(abs(rows.z) + abs(rows.intercept) + self.loss.mean, terms)
        return (
            extent if rows.curvature is None else xp.where(rows.curvature > 0, rows.curvature * extent, 0.0)
        )

    def rows_at(self, product: Array, intercept: Array | None = None) -> Predictions:
        """`rows` where A @ x is `product`, with a guess at the intercept."""
        z = product if self.offset is None else product + self.offset
        return (
            self.rows(z, 0.0)
            if intercept is None or not self.has_intercept
            else self.rows(z + intercept, intercept)
        )

    def rows(self, z: Array, intercept: Array) -> Predictions:
        """Evaluate at predictions z, which include `intercept`, after moving that to its optimum."""
        if self.quadratic:
            return self._quadratic_rows(z, intercept)
        if not self.has_intercept:
            return Predictions(z, intercept, *self._derivatives(z))
        column, search = device_of(z).send, None
        shift: Array = 0.0
        for _ in range(MAX_INTERCEPT_STEPS):
            (moved, slope, curvature), *columns = self._balance(z, column(shift))
            pull, size, bend, rounding = fetch(*columns)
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
        step = choose(balanced & curved, -pull / bend, 0.0)
        return _linearised(Predictions(moved, intercept, slope, curvature), column(shift), column(step))

    @fused
    def _balance(self, z: Array, shift: Array) -> tuple[Any, ...]:
        moved = z + shift
        slope, curvature = self._derivatives(moved)
        sums = total(slope), total(abs(slope)), total(curvature), dot(curvature, abs(moved))
        return (moved, slope, curvature), *sums

    @fused
    def _quadratic_rows(self, z: Array, intercept: Array) -> Predictions:
        slope = self._weigh(self._masked(z) - self.b)
        if self.has_intercept:
            # The second step takes off what rounding left of a large mean.
            first = -total(slope) / (self.m * self._factor)
            z = z + first
            slope = self._weigh(self._masked(z) - self.b)
            second = -total(slope) / (self.m * self._factor)
            z, intercept, slope = z + second, intercept + first + second, slope + self._weigh(second)
        return Predictions(z, intercept, slope, self.weights)

    @fused
    def _derivatives(self, z: Array) -> tuple[Array, Array]:
        slope, curvature = self._entrywise(self.loss.derivatives, self._masked(z), self.b)
        return self._weigh(slope), self._weigh(curvature)

    def _entrywise(self, method: Callable[..., Any], *arguments: Array) -> Any:
        """A user's loss is given whole rows."""
        return in_pieces(method, *arguments) if isinstance(self.loss, Traceable) else method(*arguments)

    def _weigh(self, values: Array) -> Array:
        if self.weights is not None:
            return values * self.weights
        return values * self._factor if self.loss.mean else values

    def _sum(self, values: Array) -> Array:
        return total(values) * self._factor if self.weights is None else dot(values, self.weights)

    def _masked(self, z: Array) -> Array:
        """Rows without weight are free to overflow, and 0 * inf would spoil every sum."""
        return namespace(z).where(self.weights > 0, z, 0.0) if self._any_idle else z  # type: ignore[operator]


@fused
def _linearised(rows: Predictions, shift: Array, step: Array) -> Predictions:
    """Rows whose z has been shifted, after one more small step of the intercept."""
    z, intercept, slope, curvature = rows
    return Predictions(
        z + step, intercept + shift + step, choose(step == 0, slope, slope + step * curvature), curvature
    )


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
