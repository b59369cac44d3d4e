"""The index partition (eqs. 20 to 28), and the projection that it defines (eq. 34)."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import Array, namespace
from ..problem.penalty import Penalty


@dataclass(frozen=True)
class Partition:
    #: I-, the coordinates that take a Newton step. The rest, I+, take a proximal gradient step.
    free: Array
    #: 1 on I-+ and -1 on I--. It is 0 on I+, and where the penalty has no kink to stop at.
    sign: Array


def partition(x: Array, gradient: Array, penalty: Penalty, epsilon: float) -> Partition:
    """Free the coordinates that are clear of zero, or that the gradient pushes away from it."""
    plus = (x > epsilon) | ((x >= 0) & (gradient <= -penalty.threshold))
    minus = (x < -epsilon) | ((x <= 0) & (gradient >= -penalty.lower))
    sign = plus.astype("float64") - minus
    if penalty.unkinked is None:
        return Partition(plus | minus, sign)
    return Partition(plus | minus | penalty.unkinked, sign * ~penalty.unkinked)


def orthant_gradient(gradient: Array, split: Partition, penalty: Penalty) -> Array:
    """gradient + omega (eq. 32): on the free set, the gradient of the objective in its orthant."""
    return gradient + split.sign * penalty.threshold


def limit_entry(x: Array, slope: Array, split: Partition, limit: int) -> Partition:
    """Let only the `limit` steepest of the free coordinates now at zero stay free."""
    entering = (x == 0) & (split.sign != 0)
    xp = namespace(x)
    order = xp.argsort(xp.where(entering, -abs(slope), 1.0))
    entering[order[:limit]] = False
    return Partition(split.free & ~entering, split.sign * ~entering)


def project(point: Array, split: Partition, penalty: Penalty, step: float) -> Array:
    """Keep free coordinates in their orthant and soft-threshold the rest (eq. 34)."""
    xp = penalty.xp
    return xp.where(split.free, xp.where(split.sign * point < 0, 0.0, point), penalty.prox(point, step))
