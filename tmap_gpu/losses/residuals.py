"""Losses of the residual z - b."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import Traceable, namespace
from ..backend.arrays import DevicePerProblem, RowValues
from ..checks import number
from ..checks.parameters import Parameters
from .separable import SeparableLoss


class Squared(SeparableLoss, Traceable):
    quadratic = of_residuals = least_is_zero = True

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return 0.5 * (z - b) ** 2

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        return z - b, namespace(z).ones(z.shape)

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        return dz * (z - b + 0.5 * dz)

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        return (1 - shrink) ** 2 * self.value(z, b)


@dataclass(frozen=True, kw_only=True)
class Huber(Parameters, SeparableLoss, Traceable):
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
    has_straight_parts = of_residuals = least_is_zero = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number(self.threshold, "threshold", positive=True))

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        dloss = self._clipped(z - b)
        return dloss * (z - b - 0.5 * dloss)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        return self._clipped(z - b), (abs(z - b) <= self.threshold).astype("float64")

    def secant(self, z: RowValues, b: RowValues) -> RowValues:
        distance = abs(z - b)
        return namespace(z).where(distance > self.threshold, self.threshold / distance, 0.0)

    def widened(self, factor: float) -> Huber:
        return Huber(threshold=factor * self.threshold)

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        r = z - b
        before, after = self._clipped(r), self._clipped(r + dz)
        return after * dz + (after - before) * (r - 0.5 * (after + before))

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        dloss = self._clipped(z - b)
        return (1 - shrink) * dloss * (z - b - dloss + 0.5 * (1 - shrink) * dloss)

    def _clipped(self, residual: RowValues) -> RowValues:
        return residual.clip(-self.threshold, self.threshold)


Huber.__module__ = "tmap_gpu"
