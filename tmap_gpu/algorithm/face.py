"""Face correction: what to do with a Newton step that leaves the orthant.

Projection stops the coordinates that cross zero, but leaves the others where they would have gone,
which among correlated columns is far uphill. So the step is shortened until its projection lowers
the quadratic model, the coordinates stopped by then are held at zero, and the system is solved
again for the rest. The model falls in every round, so the result is a descent step.
A bound stops a coordinate as zero does.

Among nearly parallel columns, holding one often makes a held neighbour useful again. There, if solves
are direct, such coordinates are released, as in an active-set method for the model.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, choose, count, dot, fetch, fused, larger, largest, namespace, smaller
from ..backend.batch import ALL, anywhere, problems_where
from ..penalties.term import Bounds
from .newton import NewtonSystem

# Each shortening of the step is by this factor.
SHORTEN = 0.25
# Lengths tried in a round. The last is the first breakpoint, where the model is sure to be lower.
MOST_TRIALS = 6
# A held coordinate is released if its slope is this share of the steepest at the start.
RELEASE_SHARE = 1e-3


class _Face(NamedTuple):
    """The state of the correction, for the problems that are still in it."""

    system: NewtonSystem
    #: A step within the orthant, and a host column with its value in the quadratic model.
    p: Array
    level: Array
    #: The coordinates that are not held, and the model's minimiser over those.
    loose: Array
    target: Array


class _Crossings(NamedTuple):
    """On the way from p to the target: where each coordinate must stop, and at what step length."""

    wall: Array
    reach: Array
    #: Host columns: how many are there already, and the least length above zero.
    blocked: Array
    first: Array


def correct_face(system: NewtonSystem, target: Array, rounds: int) -> Array:
    """Directions p that keep x - p in the orthant, given the Newton directions `target`."""
    xp, releases = system.device.xp, system.rules.history.crowded and system.direct
    loose = xp.ones(target.shape, dtype=bool) if system.free.mask is None else system.free.mask
    answer = xp.zeros(target.shape)
    face, left = _Face(system, answer, np.float64(0.0), loose, target), ALL
    for remaining in range(rounds, -1, -1):
        free = face.system.free
        wall, reach, *columns = _breakpoints(free.x, free.sign, free.room, face.p, face.target)
        crossings = _Crossings(wall, reach, *fetch(*columns))
        crossing = going = (crossings.first < math.inf) | (crossings.blocked > 0)
        if releases and 0 < remaining < rounds and anywhere(~crossing):
            face, released = _release(face, ~crossing)
            going = crossing | released
        if (some := problems_where(going)) is not ALL:
            answer = left.put(answer, face.target)
            if some is None:
                return answer
            left, (face, crossings, crossing) = some.within(left), some.take((face, crossings, crossing))
        if anywhere(crossing):
            face = _advance(face, crossings, crossing)
        if remaining:
            face = face._replace(target=face.system.solve(face.loose, face.p))
    return left.put(answer, face.p)


def _advance(face: _Face, crossings: _Crossings, trying: Array) -> _Face:
    """Go towards the target as far as the projection lowers the model, and hold what has stopped."""
    (system, p, level, loose, target), (wall, reach, _, first) = face, crossings
    # The length that each problem settles on; zero stops only what is blocked.
    length, t, shortest, column = np.float64(0.0), 1.0, smaller(first, 1.0), system.device.send
    for trial in range(1, MOST_TRIALS + 1):
        t = shortest if trial == MOST_TRIALS else larger(t, shortest)
        point = _clipped(wall, p, target, reach, column(t))
        (value,) = fetch(_model_value(point, system.apply(point), system.free.rhs))
        lower = trying & (value < level)
        length, level = choose(lower, t, length), choose(lower, value, level)
        trying = trying & ~lower & (t > first)
        if not anywhere(trying):
            break
        t = t * SHORTEN
    p = point if not anywhere(length != t) else _clipped(wall, p, target, reach, column(length))
    return _Face(system, p, level, loose & (reach > column(length)), target)


def _release(face: _Face, arrived: Array) -> tuple[_Face, Array]:
    """Move the problems that have `arrived` to their targets, and release what would re-enter the orthant.

    Returns where any coordinate was.
    """
    system, p, level, loose, target = face
    share = system.device.send(choose(arrived, RELEASE_SHARE, math.inf))
    loose, *columns = _released(system.free[2:], loose, target, system.apply(target), share)
    released, value = fetch(*columns)
    p = choose(system.device.send(arrived), target, p)
    return _Face(system, p, choose(arrived, value, level), loose, target), released > 0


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


@fused
def _released(
    free: tuple[Any, ...], loose: Array, p: Array, product: Array, share: Array
) -> tuple[Array, ...]:
    """The coordinates that are loose now, how many more those are, and the model's value."""
    mask, x, sign, rhs, room = free
    slope = product - rhs if room is None else room.unblocked(p, product - rhs)
    back = (abs(slope) > share * largest(abs(rhs))) > (loose | ((p == x) & (sign * slope < 0)))
    back = back if mask is None else back & mask
    return loose | back, count(back), dot(p, 0.5 * product - rhs)
