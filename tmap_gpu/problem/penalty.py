"""The non-smooth term: sum(threshold_j |x_j|), with x >= 0 if asked."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backend import Array, dot, fused, namespace

# The threshold of a coordinate that must stay at zero. It is finite, so that its product with zero is zero.
FORBIDDEN = 1e300


class Penalty(NamedTuple):
    threshold: Array
    positive: bool = False
    #: False promises that no threshold is zero.
    any_unpenalised: bool = True

    @property
    def lower(self) -> Array:
        """At zero the subdifferential is [lower, threshold]."""
        return -math.inf if self.positive else -self.threshold

    def value(self, x: Array) -> Array:
        return dot(self.threshold, abs(x))

    def change(self, x: Array, new: Array) -> Array:
        return dot(self.threshold, abs(new) - abs(x))

    def clip(self, v: Array) -> Array:
        """The nearest point of the subdifferential at zero."""
        xp = namespace(v)
        return xp.minimum(v if self.positive else xp.maximum(v, -self.threshold), self.threshold)

    def prox(self, v: Array, step: Array) -> Array:
        """Soft-thresholding: the proximal map of step * penalty."""
        return v - Penalty(step * self.threshold, self.positive).clip(v)

    def residual(self, x: Array, gradient: Array) -> Array:
        """x - prox(x - gradient), in a form that a large x does not round away."""
        return gradient + self.clip(x - gradient)

    def violation(self, x: Array, gradient: Array) -> Array:
        """The magnitude of the smallest subgradient of the objective, per coordinate."""
        xp = namespace(x)
        return abs(gradient + xp.where(x == 0, self.clip(-gradient), xp.copysign(self.threshold, x)))


@fused
def thresholds(scale: Array, gamma: Array, weights: Array | None) -> Array:
    xp, product = namespace(scale), gamma * scale
    if weights is not None:
        product = xp.where(weights == 0, 0.0, product * weights)
    # Zero times an infinite weight is NaN, which `fmin` passes over.
    return xp.fmin(product, FORBIDDEN)
