"""The damped Newton systems on the free sets (eqs. 29 to 33), solved by CG or directly.

CG gets as many steps as a factorisation would cost. If that is not enough the system is factored,
and so are later ones, until they have grown enough to make CG worth another try.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import choose, count, device_of, dot, fetch, fused, largest, smaller
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Mask, PerProblem
from ..backend.batch import ALL, Batched, CoordinateSubset, any_problem, batch_max, problems_where
from ..linear_solvers.base import DirectSolver
from ..linear_solvers.cg import DampedSystem, conjugate_gradients
from ..linear_solvers.choice import direct_solver, factorings
from ..linear_solvers.history import FEWEST_STEPS, MISLED
from ..linear_solvers.radial import RadialSystems
from ..models.base import Hessian
from ..penalties.orthant import Orthant
from .iterate import Iterate
from .partition import Partition
from .rules import Rules

# CG gives up after this many steps, even if there is no factorisation to turn to.
MOST_STEPS = 1000


class FreeSet(NamedTuple):
    """The free coordinates, gathered into short vectors or masked in whole ones."""

    subset: CoordinateSubset
    #: How many each problem has, and which entries of the subset they are (None for all).
    sizes: PerProblem
    mask: Mask | None
    orthant: Orthant
    #: gradient + omega.
    rhs: Coefficients
    #: Under a group norm, about how many groups they are.
    groups: PerProblem = 0.0

    @classmethod
    def of(cls, here: Iterate, split: Partition, groups: PerProblem) -> FreeSet:
        """`groups` may be too high if some are waiting."""
        (_, x, _, term), rhs, sizes = here.point, here.orthant_gradient, groups
        if split.waiting is None and term.penalty.grouped:
            sizes = here.progress.free_size
        elif split.waiting is not None and (term.penalty.grouped or (not here.masked and len(x) > 1)):
            (sizes,) = fetch(count(split.free))
        orthant = Orthant(term.penalty, x, split.sign, term.bounds and term.bounds.on_step(x))
        if here.masked:
            whole = CoordinateSubset(None, x.shape[1])
            rhs = rhs if split.waiting is None else rhs * split.free
            return cls(whole, sizes, split.free, orthant, rhs, groups)
        subset = CoordinateSubset.covering(split.free, int(batch_max(sizes)))
        sizes, (rhs,) = sizes if len(x) > 1 else np.float64(subset.size), subset.pick(rhs)
        mask = subset.pick(split.free)[0] if any_problem(sizes < subset.size) else None
        return cls(subset, sizes, mask, orthant.pick(subset), rhs if mask is None else rhs * mask, groups)


class Direction(NamedTuple):
    """The Newton direction on the free set. Its numbers reach the host with those of the first trial."""

    p: Coefficients
    #: rhs . p, the square of the Newton decrement. An undamped step on a quadratic gains half of it.
    decrement: PerProblem
    #: |p|^2, and how far any coordinate would cross zero or a bound.
    squares: PerProblem
    overshoot: PerProblem
    #: Where CG's tests are costly: the factor by which it shrank the squared residual.
    reduction: PerProblem | None = None


class NewtonSystem(Batched):
    """(H + mu I) p = rhs on the free set."""

    hessian: Hessian
    free: FreeSet
    rules: Rules
    mu: PerProblem
    curvature: PerProblem
    _direct: DirectSolver | None
    _negative: Coefficients | None = None

    def __init__(
        self, hessian: Hessian, free: FreeSet, rules: Rules, *, mu: PerProblem, curvature: PerProblem
    ) -> None:
        self.hessian, self.free, self.rules, self.curvature = hessian, free, rules, curvature
        self._direct = None
        #: `CGResult.energies` and the steps of the first solve, if its rate of convergence is of use.
        self._energies: tuple[DevicePerProblem, DevicePerProblem] | None = None
        self._first_steps = 0
        self.device, self.steps = device_of(free.rhs), 0
        problems, size = len(free.rhs), int(batch_max(free.sizes))
        self._product_cost, forming = hessian.costs(size)
        self._step_cost = self.device.prices.cg_step(self._product_cost, size, problems)
        groups, most = int(batch_max(free.groups)), rules.options.max_direct
        self._ways = factorings(hessian, forming, size, groups, most, self.device)
        self._factoring_cost = self._ways[0].cost if self._ways else math.inf
        #: The number of CG steps that a factorisation costs.
        self._break_even = self._factoring_cost / self._step_cost
        direct = self._break_even <= rules.history.expected_steps(problems > 1)
        # A group norm is curved, so there even an exact step needs all its damping.
        self.mu = rules.final_damping(mu, curvature, direct=direct and not free.orthant.penalty.grouped)
        remembers = self._product_cost > self.device.lbfgs_cost and problems == 1 and rules.options.rescale
        #: The coordinates as columns of A, if earlier CG steps are to precondition later ones.
        self._columns = hessian.columns() if remembers and not direct else None
        if direct:
            self._factor()
        elif problems == 1 and rules.history.wants_sample:
            hessian.allow_sampling()

    @property
    def direct(self) -> bool:
        return self._direct is not None

    @property
    def radial(self) -> RadialSystems | None:
        """The direct solver, if it has reduced the systems to the groups' norms."""
        return self._direct if isinstance(self._direct, RadialSystems) else None

    @property
    def cost(self) -> float:
        """Of the whole iteration so far."""
        solving = self.steps * self._step_cost + (self._factoring_cost if self.direct else 0.0)
        return self.device.prices.rest_of_iteration(self._step_cost) + solving

    def may_leave_out(self, negative: Coefficients | None) -> None:
        """A part of the Hessian's diagonal, should a factorisation fail."""
        self._negative = negative

    def direction(self) -> Direction:
        p = self.solve() if any_problem(self.free.sizes) else self.free.rhs
        curvature = self.device.send(self.curvature + self.mu)
        return _describe(self.free.orthant, self.free.rhs, p, curvature, self._energies)

    def step(self, p: Coefficients) -> Coefficients:
        """The step that a solution stands for, with zeros beyond the free set."""
        return self.free.subset.spread(self.hessian.step(p))

    def newton_term(self, newton: Direction) -> PerProblem:
        """mu |p|^2 of eq. 37. It is the smaller for convex f; for others the minimum ends the search."""
        return smaller(self.mu * newton.squares, newton.decrement)

    def note_outcome(self, newton: Direction, decrease: PerProblem) -> None:
        """Tell the history whether a sample may have misled, and how fast CG converged."""
        poor = (newton.overshoot == 0) & (decrease < MISLED * newton.decrement)
        reduction = None if self.direct else newton.reduction
        rate = math.inf if reduction is None else reduction ** (0.5 / self._first_steps)
        self.rules.history.note_outcome(rate, misled=any_problem(poor))

    def apply(self, v: Coefficients) -> Coefficients:
        if self._direct is not None:
            return self._direct.apply(v)
        return self.hessian.apply(v) + self.device.send(self.mu) * v

    def solve(self, mask: Mask | None = None, guess: Coefficients | None = None) -> Coefficients:
        """Solve on the coordinates in `mask` (None for all free ones), holding the others as in `guess`."""
        mask = self.free.mask if mask is None else mask
        solution = None if self.direct else self._by_cg(mask, guess)
        if self._direct is not None:
            solution = self._direct.solve(mask, guess)
        if solution is None and len(self._ways) > 1:
            self._ways = self._ways[1:]
            solution = self._factor().solve(mask, guess)
        if solution is None and guess is None and self._direct is not None and self._negative is not None:
            # The systems that failed do without the penalty's negative curvature. Its tangent lies above it.
            self.hessian.add_diagonal(self._negative * self.device.send(-1.0 * self._direct.failed))
            solution, self._negative = self._factor().solve(mask, guess), None
        if solution is None:
            # Not positive definite: CG knows what to do with negative curvature.
            self._direct, self._break_even = None, math.inf
            solution = self._by_cg(mask, guess)
        return solution

    def _factor(self) -> DirectSolver:
        free = self.free
        scattered = free.mask if free.subset.positions is None else None
        self._direct = direct_solver(self._ways[0], self.hessian, self.mu, free.rhs, free.sizes, scattered)
        return self._direct

    def _by_cg(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        """CG's solution, or None if it is time to factor."""
        rhs, mu, history = self.free.rhs, self.device.send(self.mu), self.rules.history
        diagonal = self.hessian.diagonal() if self.rules.options.rescale else None
        most, allowed = min(MOST_STEPS, self._break_even), self.rules.most_steps()
        budget = int(max(FEWEST_STEPS, min(most, allowed) - self.steps))
        apply, ridge = self.hessian.in_parts()
        if self._columns is not None:
            damped = (self.curvature if diagonal is None else diagonal) + mu
            history.lbfgs.begin_solve(self._columns, mask, damped, mu, self._product_cost)
            apply, ridge = history.lbfgs.recording(self.hessian.apply), None
            diagonal = history.lbfgs.precondition
        residual = rhs if guess is None else rhs - self.apply(guess)
        # Each test makes a GPU wait. So it takes the steps that the last rate of convergence calls for.
        foresees = self.device.steps_per_test > 1 and guess is None and len(rhs) == 1
        if foresees and (foreseen := self.rules.foreseen_steps()) and foreseen < budget:
            accuracy, budget = None, max(foreseen, self.device.steps_per_test)
        else:
            accuracy = self.rules.accuracy(self.free.orthant, rhs, self.mu, self.curvature)
        system = DampedSystem(mu, mask, diagonal, ridge)
        solution, steps, unfinished, energies = conjugate_gradients(
            apply, system, residual, guess, accuracy, budget
        )
        if foresees:
            self._energies, self._first_steps = energies, steps
        self.steps += steps
        behind = problems_where(unfinished)
        gave_up = behind is not None and steps == budget and self._break_even < math.inf and most <= allowed
        history.note_cg(steps, gave_up=gave_up)
        if gave_up:
            self._factor()
            return None
        if behind is None or behind is ALL or steps == budget:
            return solution
        everywhere = self.device.xp.ones(rhs.shape, dtype=bool) if mask is None else mask
        return behind.put(solution, behind.take(self).solve(*behind.take((everywhere, solution))))


@fused
def _describe(
    orthant: Orthant,
    rhs: Coefficients,
    p: Coefficients,
    curvature: DevicePerProblem,
    energies: tuple[Array, Array] | None,
) -> Direction:
    decrement, overshoot = dot(rhs, p), largest(orthant.overshoot(p))
    if (downhill := decrement > 0) is not np.True_:
        # If CG met negative curvature at once, follow the gradient.
        p = choose(downhill, p, rhs / curvature)
        decrement, overshoot = dot(rhs, p), choose(downhill, overshoot, 0.0)
    return Direction(p, decrement, dot(p, p), overshoot, energies and energies[1] / energies[0])
