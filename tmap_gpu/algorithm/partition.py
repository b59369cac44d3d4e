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
    #: Coordinates at zero that would be free, but must wait for a later iteration.
    waiting: Array | None = None


def partition(x: Array, gradient: Array, penalty: Penalty, epsilon: Array) -> Partition:
    """Free the coordinates that are clear of zero, or that the gradient pushes away from it."""
    plus = (x > epsilon) | ((x >= 0) & (gradient <= -penalty.threshold))
    if penalty.positive:
        return Partition(plus, plus.astype("float64"))
    minus = (x < -epsilon) | ((x <= 0) & (gradient >= penalty.threshold))
    sign = plus.astype("float64") - minus.astype("float64")
    if not penalty.any_unpenalised:
        return Partition(plus | minus, sign)
    unkinked = penalty.threshold == 0
    return Partition(plus | minus | unkinked, sign * ~unkinked)


def subgradient(split: Partition, penalty: Penalty) -> Array:
    """omega of eq. 32. On the free set, gradient + omega is the gradient of the objective in its orthant."""
    return split.sign * penalty.threshold


def limit_entry(x: Array, slope: Array, split: Partition, limit: Array) -> Partition:
    """Let only the `limit` steepest of the free coordinates at zero stay free. `limit` is on the host."""
    xp, width = namespace(x), x.shape[1]
    # Equal columns have equal slopes, so the position breaks ties.
    steepness = _steepness(x, slope, split.sign, xp.arange(2.0**40, 2.0**40 + width))
    ranked, place = xp.sort(steepness, axis=1), larger(width - limit, 0.0)
    if np.size(place) == 1:
        return _held_back(split, steepness, ranked[:, int(least(place)), None])
    cuts = xp.asarray(place.astype(int) + width * np.arange(len(x))[:, None])
    return _held_back(split, steepness, ranked.take(cuts))


@fused
def _steepness(x: Array, slope: Array, sign: Array, tiebreak: Array) -> Array:
    return namespace(x).where(x == 0, abs(slope * sign) * tiebreak, 0.0)


@fused
def _held_back(split: Partition, steepness: Array, cut: Array) -> Partition:
    waiting = (steepness < cut) & (steepness > 0)
    free = split.free > waiting
    return Partition(free, split.sign * free, waiting)


def into_orthant(point: Array, split: Partition) -> Array:
    return namespace(point).where(split.sign * point < 0, 0.0, point)


def project(point: Array, split: Partition, penalty: Penalty, step: Array) -> Array:
    """Keep free coordinates in their orthant and soft-threshold the rest (eq. 34)."""
    return namespace(point).where(split.free, into_orthant(point, split), penalty.prox(point, step))
