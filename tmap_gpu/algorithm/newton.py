"""The damped Newton system on the free set (eqs. 29 to 33), solved by CG or by Cholesky.

CG gets as many steps as a factorisation would cost. If that is not enough the system is factored,
and so are later ones, until they have grown enough to make CG worth another try.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import Array, Device, add_to_diagonal, cholesky, dot, read
from ..options import Options
from ..problem.protocol import Hessian
from .cg import conjugate_gradients

# Even an easy system takes about this many CG steps.
FEWEST_STEPS = 8
# With no factorisation to fall back on, an iteration gives up on CG after this many steps.
MOST_STEPS = 1000
# A Cholesky factorisation of order k costs k^3 / CHOLESKY_SPEED, in the unit of `matrices.base`.
CHOLESKY_SPEED = 25.0


def damping(
    residual: Array, slope: Array, free: Array, unit: float, c: float, delta: float, xp: Array
) -> Array:
    """mu of eq. 31, for residuals measured in `unit`."""
    stacked = xp.where(free, slope, residual) / unit
    return c * dot(stacked, stacked) ** (delta / 2)


@dataclass
class Effort:
    """What earlier systems say of the next one."""

    expected_steps: float = FEWEST_STEPS


class NewtonSystem:
    """(H + mu I) p = rhs, in vectors that hold the free coordinates only."""

    def __init__(
        self,
        hessian: Hessian,
        rhs: Array,
        mu: float,
        *,
        forcing: float,
        effort: Effort,
        options: Options,
        device: Device,
    ) -> None:
        self.hessian, self.rhs, self.mu, self.effort, self.options = hessian, rhs, mu, effort, options
        self.xp = device.xp
        self.forcing, self.steps = forcing, 0
        self._matrix: Array = None
        self._inverse_diagonal: Array = None
        self._tolerance: float | None = None
        size = len(rhs)
        product, forming = hessian.costs()
        factoring = (
            forming + size**3 / CHOLESKY_SPEED + 20 * size**2 if size <= options.max_direct else math.inf
        )
        self._break_even = factoring / (product + device.step_overhead)
        if self._break_even <= effort.expected_steps:
            self._form()

    @property
    def direct(self) -> bool:
        return self._matrix is not None

    def solve(self, mask: Array = None, guess: Array = None) -> Array:
        """Solve on the coordinates in `mask` (None for all), holding the others as `guess` has them."""
        if not self.direct:
            solution = self._iterate(mask, guess)
            if solution is not None:
                return solution
        solution = self._factor(mask, guess)
        if solution is None:
            # Not positive definite: CG knows what to do with negative curvature.
            self._matrix, self._break_even = None, math.inf
            solution = self._iterate(mask, guess)
        return solution

    def _apply(self, v: Array) -> Array:
        return self.hessian.apply(v) + self.mu * v

    def _form(self) -> None:
        self._matrix = add_to_diagonal(self.hessian.matrix(), self.mu)

    def _iterate(self, mask: Array, guess: Array) -> Array:
        """CG's solution, or None if it is time to factor."""
        options = self.options
        if self._tolerance is None:
            self._tolerance = self.forcing * read(dot(self.rhs, self.rhs))[0] ** 0.5
            diagonal = self.hessian.diagonal() if options.rescale else None
            self._inverse_diagonal = None if diagonal is None else 1 / (diagonal + self.mu)
        can_factor = self._break_even < MOST_STEPS
        result = conjugate_gradients(
            self._apply,
            self.rhs if guess is None else self.rhs - self._apply(guess),
            mask=mask,
            inverse_diagonal=self._inverse_diagonal,
            tolerance=self._tolerance,
            slope=math.inf if options.adaptive else options.tau * self.mu,
            max_steps=max(FEWEST_STEPS, int(self._break_even) - self.steps) if can_factor else MOST_STEPS,
        )
        self.steps += result.steps
        self.effort.expected_steps = max(FEWEST_STEPS, self.steps)
        if not result.finished and self._break_even < math.inf:
            self.effort.expected_steps = 4 * max(self.steps, self._break_even)
            self._form()
            return None
        return result.solution if guess is None else guess + result.solution

    def _factor(self, mask: Array, guess: Array) -> Array:
        if mask is None:
            solver = cholesky(self._matrix)
            return solver and solver(self.rhs)
        solution = guess * ~mask
        rest = self.xp.flatnonzero(mask)
        if len(rest):
            rows = self._matrix[rest]
            solver = cholesky(rows.take(rest, axis=1))
            if solver is None:
                return None
            solution[rest] = solver(self.rhs[rest] - rows @ solution)
        return solution


def correct_face(system: NewtonSystem, x: Array, sign: Array, direction: Array, rounds: int) -> Array:
    """Stop at zero the coordinates that x - direction carries across it, and solve again for the rest.

    Projection alone would stop them too, but leaves the others where they would have gone, which
    among correlated columns is far uphill. Returns `direction` itself if nothing crosses.
    """
    moving = None
    for _ in range(rounds):
        crossing = sign * (x - direction) < 0
        if not read(crossing.any())[0]:
            break
        moving = ~crossing if moving is None else moving & ~crossing
        direction = system.solve(moving, system.xp.where(moving, direction, x))
    return direction
