"""The region around a point in which the penalty is smooth, and where a step leaves it."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backend import namespace
from ..backend.arrays import Coefficients
from ..backend.batch import CoordinateSubset
from .base import Penalty
from .bounds import Bounds


class Orthant(NamedTuple):
    """The steps p for which x - p keeps its `sign` and its bounds. A sign of zero restricts nothing."""

    penalty: Penalty
    x: Coefficients
    sign: Coefficients
    step_bounds: Bounds | None = None

    def pick(self, subset: CoordinateSubset) -> Orthant:
        bounds = self.step_bounds and Bounds(*subset.pick(*self.step_bounds))
        x, sign = subset.pick(self.x, self.sign)
        return Orthant(self.penalty.pick(subset), x, sign, bounds)

    def overshoot(self, p: Coefficients) -> Coefficients:
        """How far x - p lies beyond zero, or beyond a bound."""
        beyond_bound = 0.0 if self.step_bounds is None else abs(p - self.step_bounds.clip(p))
        return namespace(p).maximum(self.penalty.inner(self.sign, p - self.x), beyond_bound)

    def breakpoints(self, p: Coefficients, target: Coefficients) -> tuple[Coefficients, Coefficients]:
        """On the way from p to the target: the step at which each coordinate stops, and at what length."""
        where, inner = namespace(p).where, self.penalty.inner
        crossing = inner(self.sign, target - self.x) > 0
        if self.step_bounds is None:
            length = inner(self.sign, self.x - p) / inner(self.sign, target - p)
            return self.x, where(crossing, length, math.inf)
        stop = self.step_bounds.clip(where(crossing, self.x, target))
        return stop, where(stop != target, (stop - p) / (target - p), math.inf)
