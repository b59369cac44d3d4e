"""The smoothly clipped absolute deviation (Fan and Li, 2001)."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import namespace
from ..backend.arrays import Coefficients, DevicePerProblem
from ..checks import number
from ..checks.parameters import Parameters
from .capped import Capped, Slopes


@dataclass(frozen=True)
class SCAD(Parameters, Capped):
    """The penalty whose slope at ``t = abs(x[j])`` is ``min(g, max(a * g - S * t, 0) / (a - 1))``.

    g is ``gamma * w[j]``, S is as for `MCP`, and `a` must be above 2.

    Examples
    --------
    >>> import tmap_gpu
    >>> [tmap_gpu.solve([[1.0]], [b], 1.0, penalty=tmap_gpu.SCAD()).x.round(6).item() for b in (1.5, 3, 5)]
    [0.5, 2.588235, 5.0]
    """

    a: float = 3.7

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", number(self.a, "SCAD's a"))
        if self.a <= 2:
            raise ValueError(f"SCAD's a must be above 2, not {self.a:g}")

    def value(self, size: Coefficients, strength: Coefficients, total: DevicePerProblem) -> Coefficients:
        xp = namespace(size)
        size = xp.minimum(size, self.a * strength / total)
        return strength * size - total * xp.maximum(size - strength / total, 0.0) ** 2 / (2 * (self.a - 1))

    def slopes(self, weights: Coefficients, total: DevicePerProblem) -> Slopes:
        return Slopes(weights, total / (self.a - 1), (self.a + 1) * weights**2 / (2 * total))


SCAD.__module__ = "tmap_gpu"
