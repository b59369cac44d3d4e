"""The minimax concave penalty (Zhang, 2010)."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import namespace
from ..backend.arrays import Coefficients, DevicePerProblem
from ..checks import number
from ..checks.parameters import Parameters
from .capped import Capped, Slopes


@dataclass(frozen=True)
class MCP(Parameters, Capped):
    """The minimax concave penalty, whose slope at ``t = abs(x[j])`` is ``max(gamma * w[j] - S * t / a, 0)``.

    S is the sum of the row weights for a loss that sums, and 1 for one that averages. So `a`, which must be
    positive, is skglm's ``gamma``, and with ``standardize=True`` ncvreg's. A large one gives the l1 norm.

    Examples
    --------
    >>> import tmap_gpu
    >>> [tmap_gpu.solve([[1.0]], [b], 1.0, penalty=tmap_gpu.MCP(a=3)).x.round(6).item() for b in (0.5, 2, 4)]
    [0.0, 1.5, 4.0]
    """

    a: float = 3.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", number(self.a, "MCP's a", positive=True))

    def value(self, size: Coefficients, strength: Coefficients, total: DevicePerProblem) -> Coefficients:
        size = namespace(size).minimum(size, self.a * strength / total)
        return size * (strength - total * size / (2 * self.a))

    def slopes(self, weights: Coefficients, total: DevicePerProblem) -> Slopes:
        return Slopes(weights, total / self.a, self.a * weights**2 / (2 * total))


MCP.__module__ = "tmap_gpu"
