"""Capped penalties, which become constant far from zero, and the one form in which the solver sees them all.

Such a penalty's slope starts at a threshold, stays there for a while, and then falls at a constant rate to
zero. Where that rate is above a coordinate's curvature, the objective has two minima along the coordinate.
For least squares the rate is then lowered to the curvature, with the penalty's final value kept. That makes
the objective along the coordinate its own convex envelope: the global minimisers stay, and a stationary point
becomes one that no single coordinate can improve (for l0: Soubies, Blanc-Féraud and Aubert, 2015).
"""

from __future__ import annotations

from abc import abstractmethod
from typing import NamedTuple

from ..backend import EPS, namespace
from ..backend.arrays import Coefficients, DevicePerProblem
from ..backend.batch import Batched, CoordinateSubset
from .base import SmoothPart
from .l1 import L1


class Slopes(NamedTuple):
    """At gamma = 1. The threshold grows as gamma ** `Capped.gamma_exponent`, and the cap as its square."""

    #: The slope at zero, the rate at which it falls, and the penalty's final value.
    threshold: Coefficients
    rate: Coefficients
    cap: Coefficients

    def envelope(self, curvature: Coefficients) -> Slopes:
        """With no rate above this curvature."""
        xp = namespace(self.cap)
        rate = xp.minimum(curvature, self.rate)
        lowered = xp.fmin(self.threshold, (2 * self.cap * rate) ** 0.5)
        threshold = xp.where(rate < self.rate, lowered, self.threshold)
        return Slopes(threshold, rate, self.cap)

    @property
    def straight(self) -> Coefficients:
        """How long the slope stays at the threshold, over how long it then takes to fall."""
        share = self.cap / self.threshold * self.rate / self.threshold - 0.5
        return namespace(share).where(share > 16 * EPS, share, 0.0)


class Capped(L1):
    """`total` is the sum of the row weights if the loss is a sum, and 1 if it is a mean."""

    has_smooth_part = capped = True
    #: See `Slopes`.
    gamma_exponent = 1.0
    #: Whether it can be used only through its envelope.
    needs_least_squares = False

    @abstractmethod
    def value(self, size: Coefficients, strength: Coefficients, total: DevicePerProblem) -> Coefficients:
        """At |x| = size, where `strength` is gamma * w."""

    @abstractmethod
    def slopes(self, weights: Coefficients, total: DevicePerProblem) -> Slopes: ...


class UnitRate(L1, Batched):
    """Any `Slopes`, as the l1 norm plus a smooth part, in units of x that make its rate 1."""

    capped = True
    #: `Slopes.straight`.
    straight: Coefficients

    def __init__(self, straight: Coefficients) -> None:
        self.straight = straight

    def pick(self, subset: CoordinateSubset) -> UnitRate:
        return UnitRate(*subset.pick(self.straight))

    def smooth_part(self, x: Coefficients, strength: Coefficients) -> SmoothPart:
        xp, beyond = namespace(x), abs(x) - self.straight * strength
        fallen = xp.minimum(xp.maximum(beyond, 0.0), strength)
        falling = (beyond >= 0) & (beyond < strength)
        return SmoothPart(fallen * (fallen / 2 - beyond), -fallen * self.sign(x), -1.0 * falling)
