"""Face correction: what to do with a Newton step that leaves the orthant.

Projection stops the coordinates that cross zero, but leaves the others where they would have gone,
which among correlated columns is far uphill. So the step is shortened until its projection lowers
the quadratic model, the coordinates stopped by then are held at zero, and the system is solved
again for the rest. The model falls in every round, so the result is a descent step.
"""

from __future__ import annotations

import math

from ..backend import Array, dot, namespace, read
from .newton import NewtonSystem

# Each shortening of the step is by this factor.
SHORTEN = 0.25
# Lengths tried in a round. The last is the first breakpoint, where the model is sure to be lower.
MOST_TRIALS = 6
# If coordinates at zero want to cross, holding them and solving again beats a very short step.
BLOCKED_TRIALS = 3


def correct_face(system: NewtonSystem, target: Array, rounds: int) -> Array:
    """A direction p that keeps x - p in the orthant, given the Newton direction `target`."""
    free, xp = system.free, namespace(target)
    p, level, held = xp.zeros(len(target)), 0.0, xp.zeros(len(target), dtype=bool)
    for remaining in range(rounds, -1, -1):
        crossing = free.overshoot(target) < 0
        # The step length at which each crossing coordinate reaches zero.
        reach = xp.where(crossing, (free.x - p) / (target - p), math.inf)
        blocked, first = read((reach <= 0).any(), xp.where(reach > 0, reach, math.inf).min())
        if first == math.inf and not blocked:
            return target
        t, stopped = 1.0, reach <= 0
        for trial in range(MOST_TRIALS if not blocked or not remaining else BLOCKED_TRIALS):
            t = min(first, 1.0) if trial == MOST_TRIALS - 1 else max(t, min(first, 1.0))
            point = xp.where(reach <= t, free.x, p + t * (target - p))
            (value,) = read(dot(point, 0.5 * system.apply(point) - free.rhs))
            if value < level:
                p, level, stopped = point, value, reach <= t
                break
            if t <= first:
                break
            t *= SHORTEN
        held |= stopped
        if remaining:
            target = system.solve(~held, p)
    return p
