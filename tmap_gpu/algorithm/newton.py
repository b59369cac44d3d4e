"""The damped Newton system on the free set (eqs. 29 to 33), solved by CG or by Cholesky.

CG gets as many steps as a factorisation would cost. If that is not enough the system is factored,
and so are later ones, until they have grown enough to make CG worth another try.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from ..backend import Array, add_to_diagonal, device_of, dot, namespace
from ..problem.protocol import Hessian
from .cg import conjugate_gradients
from .control import DAMPING_RANGE, FEWEST_STEPS, Control
from .direct import DirectSystem

# CG gives up on one system after this many steps.
MOST_STEPS = 1000
# A Cholesky factorisation of order k costs k^3 / CHOLESKY_SPEED, in the unit of `matrices.base`.
CHOLESKY_SPEED = 25.0
# Damping is partly there to shorten CG. A factorisation needs only this share of it.
DIRECT_DAMPING = 0.01


def damping(residual: Array, slope: Array, free: Array, c: float, delta: float) -> Array:
    """mu of eq. 31. `residual` is x - prox(x - gradient), and `slope` is gradient + omega."""
    stacked = namespace(slope).where(free, slope, residual)
    return c * dot(stacked, stacked) ** (delta / 2)


def allowed_error(p: Array, rhs_squares: Array, mu: float, tau: float) -> Array:
    """The square of the right side of eq. 33."""
    return tau**2 * namespace(p).minimum(mu * mu * dot(p, p), rhs_squares)


@dataclass(frozen=True)
class FreeSet:
    """The free coordinates: where they are, their values and orthants, and gradient + omega on them."""

    index: Array
    x: Array
    sign: Array
    rhs: Array

    def overshoot(self, p: Array) -> Array:
        """How far x - p lies beyond zero, as non-positive numbers."""
        return namespace(p).minimum(self.sign * (self.x - p), 0.0)


class NewtonSystem:
    """(H + mu I) p = rhs, in vectors that hold the free coordinates only."""

    def __init__(
        self,
        hessian: Hessian,
        free: FreeSet,
        *,
        mu: float,
        curvature: float,
        forcing: float,
        control: Control,
    ) -> None:
        self.hessian, self.free, self.curvature, self.forcing = hessian, free, curvature, forcing
        self.control, self.options = control, control.options
        self.steps = 0
        self._direct: DirectSystem | None = None
        size = len(free.rhs)
        product, forming = hessian.costs()
        factoring = forming + size**3 / CHOLESKY_SPEED + 20 * size**2
        #: The number of CG steps that a factorisation costs.
        self._break_even = factoring / (product + device_of(free.rhs).step_overhead)
        if size > self.options.max_direct:
            self._break_even = math.inf
        direct = self._break_even <= control.expected_steps
        if self.options.adaptive:
            mu = max(mu * DIRECT_DAMPING if direct else mu, DAMPING_RANGE[0] * curvature)
        self.mu = mu
        if direct:
            self._form()

    @property
    def direct(self) -> bool:
        return self._direct is not None

    def solve(self, mask: Array = None, guess: Array = None) -> Array:
        """Solve on the coordinates in `mask` (None for all), holding the others as `guess` has them."""
        solution = None if self.direct else self._iterate(mask, guess)
        if self._direct is not None:
            solution = self._direct.solve(mask, guess)
        if solution is None:
            # Not positive definite: CG knows what to do with negative curvature.
            self._direct, self._break_even = None, math.inf
            solution = self._iterate(mask, guess)
        return solution

    def apply(self, v: Array) -> Array:
        return self._direct.matrix @ v if self._direct else self.hessian.apply(v) + self.mu * v

    def _form(self) -> None:
        self._direct = DirectSystem(add_to_diagonal(self.hessian.matrix(), self.mu), self.free.rhs)

    @cached_property
    def _inverse_diagonal(self) -> Array:
        diagonal = self.hessian.diagonal() if self.options.rescale else None
        return None if diagonal is None else 1 / (diagonal + self.mu)

    def _iterate(self, mask: Array, guess: Array) -> Array:
        """CG's solution, or None if it is time to factor."""
        rhs = self.free.rhs
        squares = dot(rhs, rhs)

        def allowed(p: Array) -> Array:
            if not self.options.adaptive:
                return allowed_error(p, squares, self.mu, self.forcing)
            if self.control.struggling:
                return self.forcing**2 * squares
            # Projection will disturb the gradient by this much, so solving further is wasted.
            lost = self.curvature * self.free.overshoot(p if guess is None else guess + p)
            return self.forcing**2 * squares + dot(lost, lost)

        result = conjugate_gradients(
            self.apply,
            rhs if guess is None else rhs - self.apply(guess),
            mask=mask,
            inverse_diagonal=self._inverse_diagonal,
            allowed=allowed,
            max_steps=int(max(FEWEST_STEPS, min(MOST_STEPS, self._break_even - self.steps))),
        )
        self.steps += result.steps
        gave_up = not result.finished and self._break_even < math.inf
        self.control.note_cg(result.steps, gave_up=gave_up)
        if gave_up:
            self._form()
            return None
        return result.solution if guess is None else guess + result.solution
