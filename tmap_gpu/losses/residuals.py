"""Losses of the residual z - b."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import Array, Traceable, namespace
from ..checks import number
from .base import SeparableLoss


class Squared(SeparableLoss, Traceable):
    quadratic = True

    def value(self, z: Array, b: Array) -> Array:
        return 0.5 * (z - b) ** 2

    def derivative(self, z: Array, b: Array) -> Array:
        return z - b

    def curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).ones(z.shape)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        return dz * (z - b + 0.5 * dz)

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        return (1 - shrink) ** 2 * self.value(z, b)


@dataclass(frozen=True, kw_only=True)
class Huber(SeparableLoss, Traceable):
    """The Huber loss, summed over rows.

    With r = z - b it is ``r**2 / 2`` where ``|r| <= threshold``, and
    ``threshold * (|r| - threshold / 2)`` elsewhere. ``loss="huber"`` means ``Huber()``.

    Examples
    --------
    >>> import tmap_gpu
    >>> tmap_gpu.solve([[1.0]] * 3, [1, 1, 100], 0.1, loss=tmap_gpu.Huber(threshold=0.5)).x.round(6)
    array([1.2])
    """

    threshold: float = 1.0
    has_straight_parts = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number(self.threshold, "threshold", positive=True))

    def value(self, z: Array, b: Array) -> Array:
        slope = self.derivative(z, b)
        return slope * (z - b - 0.5 * slope)

    def derivative(self, z: Array, b: Array) -> Array:
        return (z - b).clip(-self.threshold, self.threshold)

    def curvature(self, z: Array, b: Array) -> Array:
        return (abs(z - b) <= self.threshold).astype("float64")

    def secant(self, z: Array, b: Array) -> Array:
        distance = abs(z - b)
        return namespace(z).where(distance > self.threshold, self.threshold / distance, 0.0)

    def smoothed(self, factor: float) -> SeparableLoss:
        return Scaled(Huber(threshold=factor * self.threshold), 1 / factor)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        r = z - b
        before = self.derivative(z, b)
        after = (r + dz).clip(-self.threshold, self.threshold)
        return after * dz + (after - before) * (r - 0.5 * (after + before))

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        slope = self.derivative(z, b)
        return (1 - shrink) * slope * (z - b - slope + 0.5 * (1 - shrink) * slope)


Huber.__module__ = "tmap_gpu"


class Scaled(SeparableLoss, Traceable):
    """A Huber loss times a positive number."""

    has_straight_parts = True

    def __init__(self, loss: Huber, factor: float) -> None:
        self.loss, self.factor = loss, factor

    def value(self, z: Array, b: Array) -> Array:
        return self.factor * self.loss.value(z, b)

    def derivative(self, z: Array, b: Array) -> Array:
        return self.factor * self.loss.derivative(z, b)

    def curvature(self, z: Array, b: Array) -> Array:
        return self.factor * self.loss.curvature(z, b)

    def secant(self, z: Array, b: Array) -> Array:
        return self.factor * self.loss.secant(z, b)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        return self.factor * self.loss.change(z, dz, b)

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        return self.factor * self.loss.fenchel_gap(z, shrink, b)
