"""The index partition (eqs. 20 to 28), and the projection that it defines (eq. 34)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array, fused, larger, namespace
from ..batch import least
from ..problem.penalty import Penalty


class Partition(NamedTuple):
    #: I-, the coordinates that take a Newton step. The rest, I+, take a proximal gradient step.
    free: Array
    #: 1 on I-+ and -1 on I--. It is 0 on I+, and where the penalty has no kink to stop at.
    sign: Array
    #: Coordinates at rest that would be free, but must wait for a later iteration.
    waiting: Array | None = None


def partition(x: Array, gradient: Array, penalty: Penalty, epsilon: Array) -> Partition:
    """Free the coordinates that are clear of zero, or that the gradient pushes away from it."""
    plus = (x > epsilon) | ((x >= 0) & (gradient <= -penalty.threshold))
    minus = (x < -epsilon) | ((x <= 0) & (gradient >= penalty.threshold))
    free, sign = plus | minus, plus.astype("float64") - minus.astype("float64")
    if penalty.any_unpenalised:
        unkinked = penalty.threshold == 0
        free, sign = free | unkinked, sign * ~unkinked
    if penalty.bounds is None:
        return Partition(free, sign)
    # Nor is a coordinate free if it is near a bound that it is pushed against.
    (lower, upper), slope = penalty.bounds, gradient + sign * penalty.threshold
    rising, falling = (slope < 0) | ((slope == 0) & (sign > 0)), (slope > 0) | ((slope == 0) & (sign < 0))
    free = free > ((rising & (x >= upper - epsilon)) | (falling & (x <= lower + epsilon)))
    return Partition(free, sign * free)


def subgradient(split: Partition, penalty: Penalty) -> Array:
    """omega of eq. 32. On the free set, gradient + omega is the gradient of the objective in its orthant."""
    return split.sign * penalty.threshold


def limit_entry(x: Array, slope: Array, split: Partition, penalty: Penalty, limit: Array) -> Partition:
    """Let only the `limit` steepest of the free coordinates at rest stay free. `limit` is on the host."""
    xp, width = namespace(x), x.shape[1]
    # Equal columns have equal slopes, so the position breaks ties.
    steepness = _steepness(x, slope, split.sign, penalty, xp.arange(2.0**40, 2.0**40 + width))
    ranked, place = xp.sort(steepness, axis=1), larger(width - limit, 0.0)
    if np.size(place) == 1:
        return _held_back(split, steepness, ranked[:, int(least(place)), None])
    cuts = xp.asarray(place.astype(int) + width * np.arange(len(x))[:, None])
    return _held_back(split, steepness, ranked.take(cuts))


@fused
def _steepness(x: Array, slope: Array, sign: Array, penalty: Penalty, tiebreak: Array) -> Array:
    return namespace(x).where(penalty.resting(x), abs(slope * sign) * tiebreak, 0.0)


@fused
def _held_back(split: Partition, steepness: Array, cut: Array) -> Partition:
    waiting = (steepness < cut) & (steepness > 0)
    free = split.free > waiting
    return Partition(free, split.sign * free, waiting)


def confined(x: Array, step: Array, split: Partition, penalty: Penalty) -> Array:
    """x - step, kept in its orthant and its bounds."""
    xp, point, bounds = namespace(x), x - step, penalty.bounds
    if bounds is not None:
        # x - (x - bound) need not round to the bound.
        least, most = bounds.steps(x)
        point = xp.where(
            step <= least, bounds.upper, xp.where(step >= most, bounds.lower, bounds.clip(point))
        )
    return xp.where(split.sign * point < 0, 0.0, point)


def project(x: Array, step: Array, split: Partition, penalty: Penalty, length: Array) -> Array:
    """Confine the free coordinates of x - step, and soft-threshold the rest (eq. 34)."""
    return namespace(x).where(split.free, confined(x, step, split, penalty), penalty.prox(x - step, length))
