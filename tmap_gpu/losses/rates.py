"""Losses with a log link: z is the logarithm of the mean of b."""

from __future__ import annotations

from ..backend import Array, Traceable, namespace, read
from .base import Loss


class Poisson(Loss, Traceable):
    mean, least_is_zero = True, False

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        negative, some = read((b < 0).any(), ((b > 0) & active).any(axis=1).all())
        if negative:
            raise ValueError("b has negative entries, but the Poisson loss needs counts or rates")
        if intercept and not some:
            raise ValueError("b is zero in every row with weight, so the Poisson intercept is minus infinity")
        return super().targets(b, active, intercept=intercept)

    def value(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b * z

    def derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b

    def curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.where(dz < 1, xp.exp(z) * xp.expm1(dz), xp.exp(z + dz) - xp.exp(z)) - b * dz

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        xp = namespace(z)
        rate = xp.exp(z)
        dual = shrink * rate + (1 - shrink) * b
        shift = (1 - shrink) * (b - rate)
        log_ratio = xp.where(abs(shift) < 0.5 * rate, xp.log1p(shift / rate), xp.log(dual) - z)
        return xp.where(dual > 0, dual * log_ratio, 0.0) - shift
