"""Face correction: what to do with a Newton step that leaves the orthant.

Projection stops the coordinates that cross zero, but leaves the others where they would have gone,
which among correlated columns is far uphill. So the step is shortened until its projection lowers
the quadratic model, the coordinates stopped by then are held at zero, and the system is solved
again for the rest. The model falls in every round, so the result is a descent step.
A bound stops a coordinate as zero does.
"""

from __future__ import annotations

import math

import numpy as np

from ..backend import Array, choose, count, dot, fetch, fused, larger, largest, namespace, smaller
from ..batch import ALL, anywhere, where
from ..problem.penalty import Bounds
from .newton import NewtonSystem

# Each shortening of the step is by this factor.
SHORTEN = 0.25
# Lengths tried in a round. The last is the first breakpoint, where the model is sure to be lower.
MOST_TRIALS = 6
# If coordinates at zero want to cross, holding them and solving again beats a very short step.
BLOCKED_TRIALS = 3


def correct_face(system: NewtonSystem, target: Array, rounds: int) -> Array:
    """Directions p that keep x - p in the orthant, given the Newton directions `target`."""
    xp, column = system.device.xp, system.device.column
    answer = p = xp.zeros(target.shape)
    loose = xp.ones(target.shape, dtype=bool) if system.free.mask is None else system.free.mask
    level, left = np.float64(0.0), ALL
    for remaining in range(rounds, -1, -1):
        wall, reach, *columns = _breakpoints(system.free.x, system.free.sign, system.free.room, p, target)
        blocked, first = fetch(*columns)
        crossing = where((first < math.inf) | (blocked > 0))
        if crossing is not ALL:
            answer = left.put(answer, target)
            if crossing is None:
                return answer
            left = crossing.within(left)
            system, target, p, loose, level, wall, reach, blocked, first = crossing.of(
                (system, target, p, loose, level, wall, reach, blocked, first)
            )
        # The length that each problem settles on; zero stops only what is blocked.
        length, t, trying, shortest = np.float64(0.0), 1.0, np.True_, smaller(first, 1.0)
        for trial in range(1, MOST_TRIALS + 1):
            t = shortest if trial == MOST_TRIALS else larger(t, shortest)
            point = _clipped(wall, p, target, reach, column(t))
            (value,) = fetch(_model_value(point, system.apply(point), system.free.rhs))
            lower = trying & (value < level)
            length, level = choose(lower, t, length), choose(lower, value, level)
            trying = trying & ~lower & (t > first)
            if trial >= BLOCKED_TRIALS and remaining:
                trying = trying & (blocked == 0)
            if not anywhere(trying):
                break
            t = t * SHORTEN
        p = point if not anywhere(length != t) else _clipped(wall, p, target, reach, column(length))
        loose = loose & (reach > column(length))
        if remaining:
            target = system.solve(loose, p)
    return left.put(answer, p)


@fused
def _breakpoints(x: Array, sign: Array, room: Bounds | None, p: Array, target: Array) -> tuple[Array, ...]:
    """Where each coordinate must stop and at what step length; how many are there now; the least above."""
    xp, wall, crossing = namespace(p), x, sign * (target - x) > 0
    if room is not None:
        wall = room.clip(xp.where(crossing, x, target))
        crossing = wall != target
    reach = xp.where(crossing, (wall - p) / (target - p), math.inf)
    return wall, reach, count(reach <= 0), -largest(xp.where(reach > 0, -reach, -math.inf))


@fused
def _clipped(wall: Array, p: Array, target: Array, reach: Array, t: Array) -> Array:
    return namespace(p).where(reach <= t, wall, p + t * (target - p))


@fused
def _model_value(p: Array, product: Array, rhs: Array) -> Array:
    return dot(p, 0.5 * product - rhs)
