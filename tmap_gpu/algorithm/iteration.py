"""One iteration of Algorithm 1, for every loss, matrix and device."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import Array, dot, read
from ..options import Options
from ..problem.penalty import Penalty
from ..problem.protocol import Model
from .linesearch import Path, backtrack, decrease
from .newton import Effort, NewtonSystem, correct_face, damping
from .partition import limit_entry, orthant_gradient, partition

# The damping constant falls after a full step and rises after a shortened one.
RELAX, TIGHTEN = 0.3, 10.0
MOST_DAMPING = 1e4
# Relative damping never falls below the rounding error of a Gram matrix.
LEAST_MU = 1e-14
# At least this many coordinates may enter in one iteration.
FEWEST_ENTERING = 10
# The loosest relative accuracy asked of CG.
LOOSEST_FORCING = 0.2
# A projected step that gains this share of what the unprojected one promised needs no correction.
GOOD_ENOUGH = 0.5


@dataclass(frozen=True)
class Survey:
    """The current point, as far as the host needs to know it."""

    objective: float
    #: The residual in the user's units.
    residual: float
    #: x - prox(x - gradient / curvature), in the units of the gradient, and its norm.
    step_residual: Array
    step_norm: float
    curvature: float
    height: float
    nonzeros: int
    #: The factor by which optimality must still improve; at most 1 when the goal is met.
    shortfall: float


@dataclass(frozen=True)
class Step:
    #: Zero if no acceptable point was found.
    length: float
    decrease: float
    cg_steps: int


class Iterator:
    """Takes steps, and carries what they teach about the problem from each to the next."""

    def __init__(self, model: Model, options: Options) -> None:
        self.model, self.options = model, options
        self.c = options.c
        self.effort = Effort()
        #: Whether the last step showed that coordinates can enter many at a time.
        self.easy = True

    def step(self, penalty: Penalty, state: Survey) -> Step:
        model, options, xp = self.model, self.options, penalty.xp
        x, gradient, curvature = model.x, model.gradient, state.curvature
        # The units of the gradient and of x. The paper takes both as 1.
        unit = curvature**0.5 * state.height**0.5 if options.rescale else 1.0
        relative = state.step_norm / unit
        split = partition(x, gradient, penalty, min(options.epsilon, relative) * unit / curvature)
        slope = orthant_gradient(gradient, split, penalty)
        mu, free_count = read(
            damping(state.step_residual, slope, split.free, unit, self.c, options.delta, xp), split.free.sum()
        )
        direction = gradient / curvature
        if options.adaptive:
            mu = max(mu, LEAST_MU)
            limit = self._entry_limit(state.nonzeros)
            if free_count > state.nonzeros + limit:
                full, split = split, limit_entry(x, slope, split, limit, xp)
                direction = direction * (split.free == full.free)
        mu *= curvature

        index = xp.flatnonzero(split.free)
        if not len(index):
            return Step(*backtrack(model, Path(x, direction, split, penalty, curvature), 0.0, options), 0)
        rhs = slope[index]
        system = NewtonSystem(
            model.hessian(index),
            rhs,
            mu,
            forcing=self._forcing(relative, state.shortfall),
            effort=self.effort,
            options=options,
            device=model.device,
        )
        newton = system.solve()
        promise, squares, crossing = read(
            dot(rhs, newton), dot(newton, newton), (split.sign[index] * (x[index] - newton) < 0).sum()
        )
        if not promise > 0:
            # CG met negative curvature at once, so follow the gradient.
            newton = rhs / (curvature + mu)
            promise, squares = read(dot(rhs, newton), dot(newton, newton))
        direction[index] = newton
        path = Path(x, direction, split, penalty, curvature)
        # The two are in this order for convex f. The minimum keeps the search finite for the rest.
        newton_term = min(mu * squares, promise)

        length = gain = 0.0
        self.easy = True
        if crossing and options.face_corrections:
            length, gain = self._step_on_face(path, system, index, newton_term, promise, state)
        if not length:
            length, gain = backtrack(model, path, newton_term, options)
        if options.adaptive:
            self.c = self.c * RELAX if length == 1 else min(self.c * TIGHTEN, MOST_DAMPING)
            self.c = max(self.c, LEAST_MU)
        return Step(length, gain, system.steps)

    def _step_on_face(
        self,
        path: Path,
        system: NewtonSystem,
        index: Array,
        newton_term: float,
        promise: float,
        state: Survey,
    ) -> tuple[float, float]:
        """Try a full step for a Newton direction that leaves the orthant. Returns as `backtrack` does."""
        model, options = self.model, self.options
        (gain,) = read(decrease(model, path.penalty, path.at(1.0)))
        if gain < GOOD_ENOUGH * promise / 2 or gain != gain:
            self.easy = False
            direction = path.direction.copy()
            direction[index] = correct_face(
                system, path.x[index], path.split.sign[index], direction[index], options.face_corrections
            )
            point = Path(path.x, direction, path.split, path.penalty, path.curvature).at(1.0)
            moved = point - path.x
            gain, squares = read(decrease(model, path.penalty, point), dot(moved, moved))
            # Bounded below by the residual, as eq. 37 is, so that short steps cannot stall the method.
            floor = state.step_norm / (state.curvature + system.mu)
            newton_term = min(newton_term, system.mu * max(squares, floor * floor))
        if not gain >= options.sigma * (1 - options.tau) * newton_term:
            return 0.0, 0.0
        model.accept()
        return 1.0, gain

    def _entry_limit(self, nonzeros: int) -> int:
        """Near and beyond the rank of the Hessian, the Newton step says little of most that enter."""
        room = (self.model.rank - nonzeros) // 4 if self.easy else 0
        return max(FEWEST_ENTERING, nonzeros // 2, room)

    def _forcing(self, relative: float, shortfall: float) -> float:
        """The relative accuracy of CG: tighter near the solution, but no tighter than the goal needs."""
        if not self.options.adaptive:
            return self.options.tau
        return min(LOOSEST_FORCING, max(relative**0.5, 0.5 / max(shortfall, 1.0), 1e-10))
