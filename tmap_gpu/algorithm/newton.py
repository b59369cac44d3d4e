"""The damped Newton systems on the free sets (eqs. 29 to 33), solved by CG or directly.

CG gets as many steps as a factorisation would cost. If that is not enough the system is factored,
and so are later ones, until they have grown enough to make CG worth another try.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backend import Array, choose, device_of, dot, fetch, largest, namespace, smaller
from ..batch import ALL, Batched, Subset, anywhere, peak, where
from ..problem.protocol import Hessian
from .cg import conjugate_gradients
from .direct import OneByOne, Stacked
from .partition import Partition

if TYPE_CHECKING:
    from .rules import Rules

# CG gets at least this many steps, which even an easy system takes, and gives up after this many.
FEWEST_STEPS, MOST_STEPS = 8, 1000
# A Cholesky factorisation of order k costs k^3 / CHOLESKY_SPEED, in the unit of `matrices.base`.
CHOLESKY_SPEED = 25.0
# The cost of a CG step's own arithmetic, per coordinate of each further problem of a batch.
VECTOR_COST = 60.0


def stacked_residual(residual: Array, slope: Array, free: Array) -> Array:
    """The norm in eq. 31. `residual` is x - prox(x - gradient), and `slope` is gradient + omega."""
    stacked = namespace(slope).where(free, slope, residual)
    return dot(stacked, stacked) ** 0.5


class FreeSet(NamedTuple):
    """The free coordinates, packed: their values and orthants, and gradient + omega on them."""

    subset: Subset
    #: How many each problem has, as a host column, and which entries they are (None for all).
    sizes: Array
    mask: Array | None
    x: Array
    sign: Array
    rhs: Array

    @classmethod
    def of(cls, x: Array, slope: Array, split: Partition, sizes: Array) -> FreeSet:
        size = int(peak(sizes))
        subset = Subset.covering(split.free, size)
        x, sign, rhs = subset.pick(x, split.sign, slope)
        mask = subset.pick(split.free)[0] if anywhere(sizes < size) else None
        return cls(subset, sizes, mask, x, sign, rhs if mask is None else rhs * mask)

    def overshoot(self, p: Array) -> Array:
        """How far x - p lies beyond zero."""
        return namespace(p).maximum(self.sign * (p - self.x), 0.0)


class Direction(NamedTuple):
    """The Newton direction on the free set, and host columns that describe it."""

    p: Array
    #: rhs . p
    promise: Array
    #: mu |p|^2, the first term of eq. 37.
    newton_term: Array
    crosses_zero: Array


class NewtonSystem(Batched):
    """(H + mu I) p = rhs, in vectors that hold the free coordinates only. Its numbers are host columns."""

    def __init__(self, hessian: Hessian, free: FreeSet, *, mu: Array, curvature: Array, rules: Rules) -> None:
        self.hessian, self.free, self.curvature, self.rules = hessian, free, curvature, rules
        self.device = device_of(free.rhs)
        self.steps = 0
        self._direct: Stacked | OneByOne | None = None
        problems, size = free.rhs.shape
        product, forming = hessian.costs()
        factoring = forming + problems * (size**3 / CHOLESKY_SPEED + 20 * size**2)
        if size > self.device.largest_stacked:
            factoring += (problems - 1) * 2 * self.device.step_overhead
        step = product + self.device.step_overhead + VECTOR_COST * (problems - 1) * size
        #: The number of CG steps that a factorisation costs.
        self._break_even = factoring / step if 0 < size <= rules.options.max_direct else math.inf
        direct = self._break_even <= rules.history.expected_steps(problems)
        self.mu = rules.final_damping(mu, curvature, direct=direct)
        if direct:
            self._form()

    @property
    def direct(self) -> bool:
        return self._direct is not None

    def direction(self) -> Direction:
        free = self.free
        p = self.solve() if free.rhs.size else free.rhs
        promise, squares, overshoot = fetch(*_describe(free, p))
        if where(downhill := promise > 0) is not ALL:
            # CG met negative curvature at once, so follow the gradient.
            column = self.device.column
            p = self.device.xp.where(column(downhill), p, free.rhs / column(self.curvature + self.mu))
            promise, squares, overshoot = fetch(*_describe(free, p))
        if self.direct and len(p) > 1:
            self.rules.history.note_direct(
                float(np.mean(choose(promise > 0, self.curvature * squares / promise, 1.0)))
            )
        # The first is the smaller for convex f. For other f, the minimum keeps the search finite.
        return Direction(p, promise, smaller(self.mu * squares, promise), (overshoot > 0) & downhill)

    def solve(self, mask: Array | None = None, guess: Array | None = None) -> Array:
        """Solve on the coordinates in `mask` (None for all free ones), holding the others as in `guess`."""
        mask = self.free.mask if mask is None else mask
        solution = None if self.direct else self._iterate(mask, guess)
        if self._direct is not None:
            solution = self._direct.solve(mask, guess)
        if solution is None:
            # Not positive definite: CG knows what to do with negative curvature.
            self._direct, self._break_even = None, math.inf
            solution = self._iterate(mask, guess)
        return solution

    def apply(self, v: Array) -> Array:
        if self._direct is not None:
            return self._direct.apply(v)
        return self.hessian.apply(v) + self.device.column(self.mu) * v

    def _form(self) -> None:
        problems, size = self.free.rhs.shape
        if problems > 1 and size <= self.device.largest_stacked:
            self._direct = Stacked(self.hessian, self.mu, self.free.rhs, self.free.sizes)
        else:
            self._direct = OneByOne(self.hessian, self.mu, self.free.rhs, self.free.sizes)

    def _iterate(self, mask: Array | None, guess: Array | None) -> Array | None:
        """CG's solution, or None if it is time to factor."""
        rhs, mu = self.free.rhs, self.device.column(self.mu)
        diagonal = self.hessian.diagonal() if self.rules.preconditions else None
        budget = int(max(FEWEST_STEPS, min(MOST_STEPS, self._break_even) - self.steps))
        solution, steps, unfinished = conjugate_gradients(
            self.hessian.apply,
            rhs if guess is None else rhs - self.apply(guess),
            mu=mu,
            start=guess,
            mask=mask,
            inverse_diagonal=None if diagonal is None else 1 / (diagonal + mu),
            accuracy=self.rules.accuracy(self.free, self.mu, self.curvature),
            max_steps=budget,
        )
        self.steps += steps
        behind = where(unfinished)
        gave_up = behind is not None and steps == budget and self._break_even < math.inf
        self.rules.history.note_cg(steps, gave_up=gave_up)
        if gave_up:
            self._form()
            return None
        if behind is None or behind is ALL or steps == budget:
            return solution
        everywhere = self.device.xp.ones(rhs.shape, dtype=bool) if mask is None else mask
        return behind.put(solution, behind.of(self).solve(*behind.of((everywhere, solution))))


def _describe(free: FreeSet, p: Array) -> tuple[Array, Array, Array]:
    return dot(free.rhs, p), dot(p, p), largest(free.overshoot(p))
