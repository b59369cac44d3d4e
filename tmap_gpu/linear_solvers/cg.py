"""Masked, preconditioned conjugate gradients for the damped Newton systems of a batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend import choose, device_of, dot, fetch, fused
from ..backend.arrays import Coefficients, DevicePerProblem, Mask, PerProblem

# Once only this share of a batch is unfinished, it is cheaper for those to go on by themselves.
STRAGGLERS = 0.25


class Accuracy(Protocol):
    def allowed(self, p: Coefficients) -> DevicePerProblem:
        """The squared residual at which p is good enough."""


class CGResult(NamedTuple):
    solution: Coefficients
    steps: int
    #: Whether each problem has yet to reach its accuracy.
    unfinished: PerProblem


class DampedSystem(NamedTuple):
    """What CG needs beside the products with the Hessian."""

    mu: DevicePerProblem
    #: The unknowns; None for all.
    mask: Mask | None
    #: The Hessian's diagonal, or a function that applies a better preconditioner.
    preconditioner: Coefficients | Callable[[Coefficients], Coefficients] | None


class _State(NamedTuple):
    solution: Coefficients
    residual: Coefficients
    direction: Coefficients
    #: The residual times the preconditioned residual.
    energy: DevicePerProblem
    going: DevicePerProblem


def conjugate_gradients(
    apply: Callable[[Coefficients], Coefficients],
    system: DampedSystem,
    residual: Coefficients,
    start: Coefficients | None,
    accuracy: Accuracy,
    max_steps: int,
) -> CGResult:
    """Solve apply(p) + mu p = rhs, from a `start` that leaves this `residual`.

    Curvature that is not positive ends a problem at its last iterate, which is a descent direction or
    zero. That guard is arithmetic, so a GPU is waited for only every few steps.
    """
    interval, few = device_of(residual).steps_per_test, int(STRAGGLERS * len(residual))
    (state, inverse), unfinished = _begin(residual, start, system), np.True_
    system = system._replace(preconditioner=inverse)
    for steps in range(1, max_steps + 1):
        test = steps % interval == 0
        state = _advance(state, apply(state.direction), system, accuracy if test else None)
        if test:
            unfinished = fetch(state.going)[0] > 0
            if (np.count_nonzero(unfinished) <= few) if few or unfinished.ndim else not unfinished:
                break
    return CGResult(state.solution, steps, unfinished)


@fused
def _begin(residual: Coefficients, start: Coefficients | None, system: DampedSystem) -> tuple[_State, Any]:
    mu, mask, diagonal = system
    inverse = diagonal if diagonal is None or callable(diagonal) else 1 / (diagonal + mu)
    residual = residual if mask is None else residual * mask
    direction = _preconditioned(residual, inverse)
    solution = 0.0 * residual if start is None else start
    return _State(solution, residual, direction, dot(residual, direction), 1.0), inverse


@fused
def _advance(state: _State, product: Coefficients, system: DampedSystem, accuracy: Accuracy | None) -> _State:
    (solution, residual, direction, previous, _), (mu, mask, inverse) = state, system
    damped = product + mu * direction
    damped = damped if mask is None else damped * mask
    curvature = dot(direction, damped)
    going = curvature > 0
    length = choose(going, previous / curvature, 0.0)
    solution, residual = solution + length * direction, residual - length * damped
    scaled = _preconditioned(residual, inverse)
    energy = dot(residual, scaled)
    if accuracy is not None:
        squares = energy if inverse is None else dot(residual, residual)
        going = going & (squares > accuracy.allowed(solution))
    direction = choose(going, 1.0, 0.0) * scaled + choose(going, energy / previous, 0.0) * direction
    return _State(solution, residual, direction, energy, going)


def _preconditioned(residual: Coefficients, inverse: Any) -> Coefficients:
    return residual if inverse is None else inverse(residual) if callable(inverse) else residual * inverse
