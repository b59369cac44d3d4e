"""Bounds on the coordinates, which go with any penalty."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import HUGE, fused, namespace
from ..backend.arrays import Coefficients, Indices


class Bounds(NamedTuple):
    """lower <= 0 <= upper."""

    lower: Coefficients
    upper: Coefficients

    def clip(self, x: Coefficients) -> Coefficients:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def at(self, index: Indices) -> Bounds:
        return Bounds(self.lower[:, index], self.upper[:, index])

    def on_step(self, x: Coefficients) -> Bounds:
        """The bounds on a step p that keep x - p within these."""
        return Bounds(x - self.upper, x - self.lower)

    def projected(self, x: Coefficients, gradient: Coefficients) -> Coefficients:
        """The gradient, with zeros where a bound keeps x from going down it."""
        blocked = ((x >= self.upper) & (gradient < 0)) | ((x <= self.lower) & (gradient > 0))
        return namespace(gradient).where(blocked, 0.0, gradient)

    @fused
    def scaled(self, inverse_scale: Coefficients) -> Bounds:
        """The bounds on x * inverse_scale, made finite."""
        fmin = namespace(inverse_scale).fmin
        return Bounds(-fmin(-self.lower * inverse_scale, HUGE), fmin(self.upper * inverse_scale, HUGE))

    @fused
    def unscale(self, x: Coefficients, scale: Coefficients, inverse_scale: Coefficients) -> Coefficients:
        """x * scale, for an x within the `scaled` bounds. What is at one of those ends exactly at its own."""
        where, (lower, upper) = namespace(x).where, self.scaled(inverse_scale)
        values = where(x >= upper, self.upper, where(x <= lower, self.lower, self.clip(x * scale)))
        return where(x == 0, 0.0, values)
