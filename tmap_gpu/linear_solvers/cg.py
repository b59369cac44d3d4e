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
    #: The squared residual, in the preconditioner's norm, at the start and at the end.
    energies: tuple[DevicePerProblem, DevicePerProblem]


class DampedSystem(NamedTuple):
    """What CG needs beside the products with the Hessian."""

    mu: DevicePerProblem
    #: The unknowns; None for all.
    mask: Mask | None
    #: The Hessian's diagonal, or a function that applies a better preconditioner.
    preconditioner: Coefficients | Callable[[Coefficients], Coefficients] | None
    #: A diagonal part of the Hessian that the products leave out.
    ridge: Coefficients | None = None


class _State(NamedTuple):
    solution: Coefficients
    residual: Coefficients
    direction: Coefficients
    #: The residual times the preconditioned residual.
    energy: DevicePerProblem


def conjugate_gradients(
    apply: Callable[[Coefficients], Coefficients],
    system: DampedSystem,
    residual: Coefficients,
    start: Coefficients | None,
    accuracy: Accuracy | None,
    max_steps: int,
) -> CGResult:
    """Solve apply(p) + (ridge + mu) p = rhs, from a `start` that leaves this `residual`.

    Curvature that is not positive ends a problem at its last iterate, which is a descent direction or
    zero. That guard is arithmetic, so a GPU is waited for only every few steps. With no
    `accuracy` it is not waited for at all, and every step is taken.
    """
    interval, few = device_of(residual).steps_per_test, int(STRAGGLERS * len(residual))
    (state, inverse), unfinished = _begin(residual, start, system), np.bool_(accuracy is not None)
    system, first_energy = DampedSystem(system.mu, system.mask, inverse, system.ridge), state.energy
    for steps in range(1, max_steps + 1):
        test = accuracy is not None and steps % interval == 0
        state, going = _advance(state, apply(state.direction), system, accuracy if test else None)
        if test:
            unfinished = fetch(going)[0] > 0
            if (np.count_nonzero(unfinished) <= few) if few or unfinished.ndim else not unfinished:
                break
    return CGResult(state.solution, steps, unfinished, (first_energy, state.energy))


@fused
def _begin(residual: Coefficients, start: Coefficients | None, system: DampedSystem) -> tuple[_State, Any]:
    mu, mask, diagonal, _ = system
    inverse = diagonal if diagonal is None or callable(diagonal) else 1 / (diagonal + mu)
    residual = residual if mask is None else residual * mask
    direction = _preconditioned(residual, inverse)
    solution = 0.0 * residual if start is None else start
    return _State(solution, residual, direction, dot(residual, direction)), inverse


@fused
def _advance(
    state: _State, product: Coefficients, system: DampedSystem, accuracy: Accuracy | None
) -> tuple[_State, DevicePerProblem | None]:
    """With an `accuracy`, it also says whether each problem goes on."""
    (solution, residual, direction, previous), (mu, mask, inverse, ridge) = state, system
    damped = product + (mu if ridge is None else mu + ridge) * direction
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
    return _State(solution, residual, direction, energy), None if accuracy is None else going


def _preconditioned(residual: Coefficients, inverse: Any) -> Coefficients:
    return residual if inverse is None else inverse(residual) if callable(inverse) else residual * inverse
