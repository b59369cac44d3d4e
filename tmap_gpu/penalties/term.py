"""The non-smooth term: sum(threshold_j |x_j|), within bounds if there are any."""

from __future__ import annotations

from functools import reduce
from operator import mul
from typing import NamedTuple

from ..backend import Array, Indices, dot, fused, namespace

# The threshold of a coordinate that must stay at zero. It is finite, so that its product with zero is zero.
FORBIDDEN = 1e300


class Bounds(NamedTuple):
    """Rows with lower <= 0 <= upper."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        xp = namespace(x)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def at(self, index: Indices) -> Bounds:
        return Bounds(self.lower[:, index], self.upper[:, index])

    def steps(self, x: Array) -> Bounds:
        """The bounds on a step p that keep x - p within these."""
        return Bounds(x - self.upper, x - self.lower)

    def unblocked(self, x: Array, slope: Array) -> Array:
        """The slope, with zeros where a bound keeps x from going down it."""
        blocked = ((x >= self.upper) & (slope < 0)) | ((x <= self.lower) & (slope > 0))
        return namespace(slope).where(blocked, 0.0, slope)


class Penalty(NamedTuple):
    threshold: Array
    bounds: Bounds | None = None
    #: False promises that no threshold is zero.
    any_unpenalised: bool = True

    def value(self, x: Array) -> Array:
        return dot(self.threshold, abs(x))

    def change(self, x: Array, new: Array) -> Array:
        return dot(self.threshold, abs(new) - abs(x))

    def clip(self, v: Array) -> Array:
        """The nearest point of the l1 term's subdifferential at zero."""
        xp = namespace(v)
        return xp.minimum(xp.maximum(v, -self.threshold), self.threshold)

    def prox(self, v: Array, step: Array) -> Array:
        """Soft-thresholding: the proximal map of step * penalty."""
        shrunk = v - Penalty(step * self.threshold).clip(v)
        return shrunk if self.bounds is None else self.bounds.clip(shrunk)

    def residual(self, x: Array, gradient: Array, *factors: Array) -> Array:
        """(x - prox(x - t gradient)) / t, where 1 / t is the product of the factors.

        In this form a large x does not round it away, and the product itself need not fit in float64.
        """
        residual = gradient + self.clip(reduce(mul, factors, x) - gradient)
        if self.bounds is None:
            return residual
        return Bounds(*(reduce(mul, factors, step) for step in self.bounds.steps(x))).clip(residual)

    def violation(self, x: Array, gradient: Array) -> Array:
        """The magnitude of the smallest subgradient of the objective, per coordinate."""
        xp = namespace(x)
        slope = gradient + xp.where(x == 0, self.clip(-gradient), xp.copysign(self.threshold, x))
        return abs(self.unblocked(x, slope))

    def unblocked(self, x: Array, slope: Array) -> Array:
        return slope if self.bounds is None else self.bounds.unblocked(x, slope)

    def resting(self, x: Array) -> Array:
        """The coordinates that are at a kink or a bound."""
        return (
            x == 0 if self.bounds is None else (x == 0) | (x <= self.bounds.lower) | (x >= self.bounds.upper)
        )


@fused
def thresholds(scale: Array, gamma: Array, weights: Array | None) -> Array:
    xp, product = namespace(scale), gamma * scale
    if weights is not None:
        product = xp.where(weights == 0, 0.0, product * weights)
    # Zero times an infinite weight is NaN, which `fmin` passes over.
    return xp.fmin(product, FORBIDDEN)


@fused
def scaled_bounds(bounds: Bounds, inverse: Array) -> Bounds:
    """The bounds on x * inverse. They are finite, as thresholds are."""
    fmin = namespace(inverse).fmin
    return Bounds(-fmin(-bounds.lower * inverse, FORBIDDEN), fmin(bounds.upper * inverse, FORBIDDEN))


@fused
def unscaled_within(x: Array, scale: Array, inverse: Array, bounds: Bounds) -> Array:
    """x * scale, for an x within `scaled_bounds`. What is at one of those ends exactly at its bound."""
    where, (lower, upper) = namespace(x).where, scaled_bounds(bounds, inverse)
    values = where(x >= upper, bounds.upper, where(x <= lower, bounds.lower, bounds.clip(x * scale)))
    return where(x == 0, 0.0, values)
