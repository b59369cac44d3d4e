"""The damped Newton systems on the free sets (eqs. 29 to 33), solved by CG or directly.

CG gets as many steps as a factorisation would cost. If that is not enough the system is factored,
and so are later ones, until they have grown, or a new round makes CG worth another try.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backend import Array, Device, choose, count, device_of, dot, fetch, fused, largest, namespace, smaller
from ..backend.batch import ALL, Batched, CoordinateSubset, anywhere, batch_max, problems_where
from ..linear_solvers.cg import conjugate_gradients
from ..linear_solvers.direct import SeparateSystems, StackedSystems
from ..linear_solvers.updated import UpdatedFactors
from ..linear_solvers.woodbury import Woodbury
from ..penalties.term import Bounds
from ..problems.base import Hessian, Point
from .partition import Partition

if TYPE_CHECKING:
    from .rules import Rules

# CG gets at least this many steps, which even an easy system takes, and gives up after this many.
FEWEST_STEPS, MOST_STEPS = 8, 1000
# A Cholesky factorisation of order k costs k^3 / CHOLESKY_SPEED, in the unit of `matrices.base`.
CHOLESKY_SPEED = 25.0
# The cost of a CG step's own arithmetic, per coordinate of each further problem of a batch.
VECTOR_COST = 60.0
# Earlier steps precondition CG if a product costs more than this many CG overheads.
WORTH_REMEMBERING = 3
# The rest of an iteration costs this many CG steps, and this many times the fixed cost of one.
OTHER_STEPS, ITERATION_OVERHEADS = 4, 10


def stacked_residual(residual: Array, slope: Array, free: Array) -> Array:
    """The norm in eq. 31. `residual` is x - prox(x - gradient), and `slope` is gradient + omega."""
    stacked = namespace(slope).where(free, slope, residual)
    return dot(stacked, stacked) ** 0.5


class FreeSet(NamedTuple):
    """The free coordinates, packed or masked: their values and orthants, and gradient + omega on them."""

    subset: CoordinateSubset
    #: How many each problem has, as a host column, and which entries they are (None for all).
    sizes: Array
    mask: Array | None
    x: Array
    sign: Array
    rhs: Array
    #: The bounds on p, if x has any.
    room: Bounds | None = None

    @classmethod
    def of(cls, point: Point, slope: Array, split: Partition, sizes: Array, *, pack: bool) -> FreeSet:
        """`sizes` may be too high if some coordinates are waiting."""
        x, bounds = point.x, point.penalty.bounds
        room = bounds and bounds.steps(x)
        if not pack:
            return cls(
                CoordinateSubset(None, x.shape[1]), sizes, split.free, x, split.sign, slope * split.free, room
            )
        if len(x) > 1 and split.waiting is not None:
            (sizes,) = fetch(count(split.free))
        subset = CoordinateSubset.covering(split.free, int(batch_max(sizes)))
        sizes = sizes if len(x) > 1 else np.float64(subset.size)
        x, sign, rhs = subset.pick(x, split.sign, slope)
        mask = subset.pick(split.free)[0] if anywhere(sizes < subset.size) else None
        return cls(
            subset,
            sizes,
            mask,
            x,
            sign,
            rhs if mask is None else rhs * mask,
            room and Bounds(*subset.pick(*room)),
        )


def overshoot(x: Array, sign: Array, room: Bounds | None, p: Array) -> Array:
    """How far x - p lies beyond zero, or beyond a bound."""
    xp = namespace(p)
    return xp.maximum(sign * (p - x), 0.0 if room is None else abs(p - room.clip(p)))


class Direction(NamedTuple):
    """The Newton direction on the free set, and columns that describe it."""

    p: Array
    #: rhs . p, |p|^2, and how far any coordinate would cross zero or a bound.
    promise: Array
    squares: Array
    overshoot: Array


class NewtonSystem(Batched):
    """(H + mu I) p = rhs, in vectors that hold the free coordinates only. Its numbers are host columns."""

    def __init__(self, hessian: Hessian, free: FreeSet, *, mu: Array, curvature: Array, rules: Rules) -> None:
        self.hessian, self.free, self.curvature, self.rules = hessian, free, curvature, rules
        self.device = device_of(free.rhs)
        self.steps = 0
        self._direct: Woodbury | UpdatedFactors | StackedSystems | SeparateSystems | None = None
        problems, size = len(free.rhs), int(batch_max(free.sizes))
        product, forming = hessian.costs(size)
        factoring = forming + _factoring_cost(size, problems, self.device)
        self._low_rank_form = hessian.low_rank_form() if size > self.device.largest_stacked else None
        if self._low_rank_form is not None:
            working_set = self._low_rank_form.working_set
            by_rows = Woodbury.cost(working_set.matrix.shape[0], size, problems, self.device)
            if (by_rows := by_rows + problems * working_set.dense_cost(size)) >= factoring:
                self._low_rank_form = None
            factoring = min(factoring, by_rows)
        step = product + self.device.overhead + VECTOR_COST * (problems - 1) * size
        self._step_cost, self._factoring_cost = step, factoring
        #: The number of CG steps that a factorisation costs.
        self._break_even = factoring / step if 0 < size <= rules.options.max_direct else math.inf
        direct = self._break_even <= rules.history.expected_steps(problems)
        self.mu = rules.final_damping(mu, curvature, direct=direct)
        self._product, dear = product, product > WORTH_REMEMBERING * self.device.overhead
        #: The coordinates, if CG's steps are worth remembering.
        self._names = (
            hessian.names() if dear and problems == 1 and rules.preconditions and not direct else None
        )
        if direct:
            self._form()
        elif problems == 1 and rules.history.wants_sample:
            hessian.allow_sampling()

    @property
    def direct(self) -> bool:
        return self._direct is not None

    @property
    def cost(self) -> float:
        """Of the iteration so far, in the unit of `matrices.base`."""
        fixed = OTHER_STEPS * self._step_cost + ITERATION_OVERHEADS * self.device.overhead
        return fixed + self.steps * self._step_cost + (self._factoring_cost if self.direct else 0.0)

    def direction(self) -> Direction:
        """Its columns are left on the device, so that the first trial need not wait for them."""
        free = self.free
        p = self.solve() if anywhere(free.sizes) else free.rhs
        return _describe(
            free.x, free.sign, free.room, free.rhs, p, self.device.send(self.curvature + self.mu)
        )

    def newton_term(self, newton: Direction) -> Array:
        """mu |p|^2 of eq. 37. It is the smaller for convex f; for others the minimum ends the search."""
        return smaller(self.mu * newton.squares, newton.promise)

    def solve(self, mask: Array | None = None, guess: Array | None = None) -> Array:
        """Solve on the coordinates in `mask` (None for all free ones), holding the others as in `guess`."""
        mask = self.free.mask if mask is None else mask
        solution = None if self.direct else self._iterate(mask, guess)
        if self._direct is not None:
            solution = self._direct.solve(mask, guess)
        if solution is None and isinstance(self._direct, Woodbury):
            self._low_rank_form = None
            solution = self._form().solve(mask, guess)
        if solution is None:
            # Not positive definite: CG knows what to do with negative curvature.
            self._direct, self._break_even = None, math.inf
            solution = self._iterate(mask, guess)
        return solution

    def apply(self, v: Array) -> Array:
        if self._direct is not None:
            return self._direct.apply(v)
        return self.hessian.apply(v) + self.device.send(self.mu) * v

    def _form(self) -> Woodbury | UpdatedFactors | StackedSystems | SeparateSystems:
        problems, size = self.free.rhs.shape
        scattered = self.free.mask if self.free.subset.positions is None else None
        if self._low_rank_form is not None:
            self._direct = Woodbury(self._low_rank_form, self.mu, self.free.rhs)
        elif updated := UpdatedFactors.of(self.hessian, self.mu, self.free.rhs):
            self._direct = updated
        elif problems > 1 and size <= self.device.largest_stacked:
            self._direct = StackedSystems(
                self.hessian, self.mu, self.free.rhs, self.free.sizes if scattered is None else size
            )
        else:
            self._direct = SeparateSystems(self.hessian, self.mu, self.free.rhs, self.free.sizes, scattered)
        return self._direct

    def _iterate(self, mask: Array | None, guess: Array | None) -> Array | None:
        """CG's solution, or None if it is time to factor."""
        rhs, mu = self.free.rhs, self.device.send(self.mu)
        diagonal = self.hessian.diagonal() if self.rules.preconditions else None
        budget = int(max(FEWEST_STEPS, min(MOST_STEPS, self._break_even) - self.steps))
        apply: Callable[[Array], Array] = self.hessian.apply
        if self._names is not None:
            memory = self.rules.history.memory
            damped = (self.curvature if diagonal is None else diagonal) + mu
            memory.turn_to(self._names, mask, damped, mu, self._product)
            apply, diagonal = memory.noting(apply), memory.precondition
        solution, steps, unfinished = conjugate_gradients(
            apply,
            rhs if guess is None else rhs - self.apply(guess),
            mu=mu,
            start=guess,
            mask=mask,
            diagonal=diagonal,
            accuracy=self.rules.accuracy(self.free, self.mu, self.curvature),
            max_steps=budget,
        )
        self.steps += steps
        behind = problems_where(unfinished)
        gave_up = behind is not None and steps == budget and self._break_even < math.inf
        self.rules.history.note_cg(steps, gave_up=gave_up)
        if gave_up:
            self._form()
            return None
        if behind is None or behind is ALL or steps == budget:
            return solution
        everywhere = self.device.xp.ones(rhs.shape, dtype=bool) if mask is None else mask
        return behind.put(solution, behind.take(self).solve(*behind.take((everywhere, solution))))


def _factoring_cost(size: int, problems: int, device: Device) -> float:
    if UpdatedFactors.handles(device):
        return UpdatedFactors.cost(size, problems)
    calls = (problems - 1) * 2 * device.overhead if size > device.largest_stacked else 0.0
    return problems * (size**3 / CHOLESKY_SPEED + 25 * size**2) + calls


@fused
def _describe(
    x: Array, sign: Array, room: Bounds | None, rhs: Array, p: Array, curvature: Array
) -> Direction:
    promise, crossing = dot(rhs, p), largest(overshoot(x, sign, room, p))
    if (downhill := promise > 0) is not np.True_:
        # If CG met negative curvature at once, follow the gradient.
        p = choose(downhill, p, rhs / curvature)
        promise, crossing = dot(rhs, p), choose(downhill, crossing, 0.0)
    return Direction(p, promise, dot(p, p), crossing)
