"""Masked, preconditioned conjugate gradients for the damped Newton system."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..backend import Array, device_of, dot, read


@dataclass(frozen=True)
class CGResult:
    solution: Array
    steps: int
    #: False if the steps ran out first.
    finished: bool


def conjugate_gradients(
    apply: Callable[[Array], Array],
    rhs: Array,
    *,
    mask: Array,
    inverse_diagonal: Array,
    allowed: Callable[[Array], Array],
    max_steps: int,
) -> CGResult:
    """Solve apply(p) = rhs on the coordinates in `mask` (None for all), starting from zero.

    Stops once the squared residual is at most ``allowed(p)``. Curvature that is not positive ends
    the solve at the last iterate, which is a descent direction or zero. That guard is arithmetic,
    so a GPU is waited for only every few steps.
    """
    device = device_of(rhs)
    xp, interval = device.xp, device.steps_per_wait
    residual = rhs if mask is None else rhs * mask
    solution = xp.zeros(len(rhs))
    direction = residual if inverse_diagonal is None else residual * inverse_diagonal
    energy = dot(residual, direction)
    for steps in range(1, max_steps + 1):
        bent = apply(direction) if mask is None else apply(direction) * mask
        curvature = dot(direction, bent)
        length = xp.where(curvature > 0, energy / curvature, 0.0)
        solution = solution + length * direction
        residual = residual - length * bent
        scaled = residual if inverse_diagonal is None else residual * inverse_diagonal
        previous, energy = energy, dot(residual, scaled)
        if steps % interval == 0:
            squares = energy if inverse_diagonal is None else dot(residual, residual)
            if not read((length > 0) & (squares > allowed(solution)))[0]:
                return CGResult(solution, steps, True)
        direction = xp.where(length > 0, scaled + energy / previous * direction, 0.0)
    return CGResult(solution, max_steps, False)
