"""The non-smooth term: sum(threshold_j |x_j|), with x >= 0 if asked."""

from __future__ import annotations

import math
from functools import cached_property

from ..backend import Array, dot, namespace, read


class Penalty:
    def __init__(self, threshold: Array, *, positive: bool) -> None:
        self.xp = namespace(threshold)
        self.threshold, self.positive = threshold, positive
        #: At zero the subdifferential is [lower, threshold].
        self.lower = -math.inf if positive else -threshold

    @cached_property
    def unkinked(self) -> Array:
        """The coordinates with neither a kink nor a bound at zero, or None if there are none."""
        unpenalised = self.threshold == 0
        return None if self.positive or not read(unpenalised.any())[0] else unpenalised

    def value(self, x: Array) -> Array:
        return dot(self.threshold, abs(x))

    def change(self, x: Array, new: Array) -> Array:
        return dot(self.threshold, abs(new) - abs(x))

    def clip(self, v: Array) -> Array:
        """The nearest point of the subdifferential at zero."""
        return self.xp.minimum(self.xp.maximum(v, self.lower), self.threshold)

    def prox(self, v: Array, step: float) -> Array:
        """Soft-thresholding: the proximal map of step * penalty."""
        return v - self.xp.minimum(self.xp.maximum(v, step * self.lower), step * self.threshold)

    def residual(self, x: Array, gradient: Array) -> Array:
        """x - prox(x - gradient), in a form that a large x does not round away."""
        return gradient + self.clip(x - gradient)

    def violation(self, x: Array, gradient: Array) -> Array:
        """The magnitude of the smallest subgradient of the objective, per coordinate."""
        return abs(gradient + self.xp.where(x == 0, self.clip(-gradient), self.xp.sign(x) * self.threshold))
