"""The index partition (eqs. 20 to 28), and the projection that it defines (eq. 34)."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import namespace
from ..backend.arrays import Coefficients, DevicePerProblem, Mask
from ..penalties.term import PenaltyTerm


class Partition(NamedTuple):
    #: I-, the coordinates that take a Newton step. The rest, I+, take a proximal gradient step.
    free: Mask
    #: Under l1, 1 on I-+ and -1 on I--. It is 0 on I+, and where the penalty has no kink to stop at.
    sign: Coefficients
    #: Coordinates at rest that would be free, but must wait for a later iteration.
    waiting: Mask | None = None

    def without(self, waiting: Mask) -> Partition:
        free = self.free & ~waiting
        return Partition(free, self.sign * free, waiting)


def partition(
    x: Coefficients, gradient: Coefficients, term: PenaltyTerm, epsilon: DevicePerProblem
) -> Partition:
    """Free the coordinates that are clear of zero, or that the gradient pushes away from it."""
    penalty, size = term.penalty, term.penalty.magnitude(x)
    sign = penalty.sign(x - gradient * (size == 0))
    free = (size > epsilon) | (penalty.inner(sign, gradient) <= -term.threshold)
    if term.any_unpenalised:
        free, sign = free | (term.threshold == 0), sign * (term.threshold > 0)
    if term.bounds is not None:
        # Nor is a coordinate free if it is near a bound that it is pushed against.
        (lower, upper), derivative = term.bounds, gradient + sign * term.threshold
        rising = (derivative < 0) | ((derivative == 0) & (sign > 0))
        falling = (derivative > 0) | ((derivative == 0) & (sign < 0))
        free = free & ~((rising & (x >= upper - epsilon)) | (falling & (x <= lower + epsilon)))
    return Partition(free, sign * free)


def subgradient(split: Partition, term: PenaltyTerm) -> Coefficients:
    """omega of eq. 32. On the free set, gradient + omega is the gradient of the objective in its orthant."""
    return split.sign * term.threshold


def confined(x: Coefficients, step: Coefficients, split: Partition, term: PenaltyTerm) -> Coefficients:
    """x - step, kept in its orthant and its bounds."""
    where, point, bounds = namespace(x).where, x - step, term.bounds
    if bounds is not None:
        # x - (x - bound) need not round to the bound.
        least, most = bounds.on_step(x)
        point = where(step <= least, bounds.upper, where(step >= most, bounds.lower, bounds.clip(point)))
    return where(term.penalty.inner(split.sign, point) < 0, 0.0, point)


def project(
    x: Coefficients, step: Coefficients, split: Partition, term: PenaltyTerm, length: DevicePerProblem
) -> Coefficients:
    """Confine the free coordinates of x - step, and soft-threshold the rest (eq. 34)."""
    return namespace(x).where(split.free, confined(x, step, split, term), term.prox(x - step, length))
