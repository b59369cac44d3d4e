"""The number of nonzeros."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend.arrays import Coefficients, DevicePerProblem
from ..checks.parameters import Parameters
from .capped import Capped, Slopes


@dataclass(frozen=True)
class L0(Parameters, Capped):
    """``gamma * sum(w * (x != 0))``, for the squared loss.

    Examples
    --------
    >>> import tmap_gpu
    >>> [tmap_gpu.solve([[1.0]], [b], 1.0, penalty=tmap_gpu.L0()).x.round(6).item() for b in (1, 2)]
    [0.0, 2.0]
    """

    gamma_exponent, needs_least_squares = 0.5, True

    def value(self, size: Coefficients, strength: Coefficients, total: DevicePerProblem) -> Coefficients:
        return strength * (size > 0)

    def slopes(self, weights: Coefficients, total: DevicePerProblem) -> Slopes:
        return Slopes(math.inf, math.inf, weights)


L0.__module__ = "tmap_gpu"
