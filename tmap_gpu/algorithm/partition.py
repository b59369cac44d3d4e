"""The index partition (eqs. 20 to 28), and the projection that it defines (eq. 34)."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import Array, namespace
from ..penalties.term import Penalty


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
