"""The backtracking linesearch along the projected path (eqs. 35 to 37)."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import Array, dot, read
from ..options import Options
from ..problem.penalty import Penalty
from ..problem.protocol import Model
from .partition import Partition, project

# The search gives up below this step length.
SHORTEST_STEP = 1e-30


@dataclass(frozen=True)
class Path:
    """x(t) = P(x - t p) of eq. 35. The step on I+ is scaled by 1 / curvature, which is 1 in the paper."""

    x: Array
    direction: Array
    split: Partition
    penalty: Penalty
    curvature: float

    def at(self, t: float) -> Array:
        return project(self.x - t * self.direction, self.split, self.penalty, t / self.curvature)


def gradient_map(path: Path, point: Array, t: float) -> Array:
    """G_t of eq. 36, and zero on the free set."""
    return (path.x - point) * ~path.split.free / t


def required_decrease(path: Path, point: Array, t: float, newton_term: Array, options: Options) -> Array:
    """The right side of eq. 37. `newton_term` is mu |p|^2 on the free set."""
    mapped = gradient_map(path, point, t)
    return options.sigma * t * ((1 - options.tau) * newton_term + path.curvature * dot(mapped, mapped))


def decrease(model: Model, penalty: Penalty, point: Array) -> Array:
    """The left side of eq. 37, from the step itself: a difference of objectives would round it away."""
    return -(model.try_point(point) + penalty.change(model.x, point))


def backtrack(model: Model, path: Path, newton_term: Array, options: Options) -> tuple[float, float]:
    """Move to the first point on the path that passes eq. 37. Returns t and the decrease, or zeros."""
    t = 1.0
    while t >= SHORTEST_STEP:
        point = path.at(t)
        gain, required, moved = read(
            decrease(model, path.penalty, point),
            required_decrease(path, point, t, newton_term, options),
            (point != path.x).any(),
        )
        if not moved:
            break
        if gain >= required:
            model.accept()
            return t, gain
        t *= options.beta
    return 0.0, 0.0
