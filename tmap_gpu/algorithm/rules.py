"""The choices that Algorithm 1 leaves open, made as in the paper or by the progress observed.

`Rules` is the paper's policy and `AdaptiveRules` the default one. `rules_for` picks between them once;
nothing else in the algorithm asks which is in force. All columns here are on the host.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, choose, device_of, dot, larger, smaller
from ..backend.batch import Batched, ProblemSubset, anywhere, problems_where
from ..linear_solvers.cg import Accuracy
from ..linear_solvers.lbfgs import LBFGS
from ..options import Options
from ..penalties.term import Bounds
from .face import correct_face
from .linesearch import Search, try_step
from .newton import FEWEST_STEPS, Direction, FreeSet, NewtonSystem, overshoot
from .stopping import Survey

# Factors on the damping constant after a full step that could do with less, after any other full
# step, and after a shortened one.
RELAX, EASE, TIGHTEN = 0.3, 0.8, 10.0
# An undamped step gains half of rhs . p. One that gains this share shows that the model can be trusted.
TRUSTED = 0.49
# With a factorisation at hand, a projected step is corrected unless it gains this share of rhs . p.
# With CG, where each round of correction is another solve, it is corrected only if it fails.
GOOD_ENOUGH = 0.4
# With CG it gets only this many rounds, unless progress is slow.
CG_ROUNDS = 2
# After this many iterations without halving the residual, CG stops taking short cuts.
PATIENCE = 10
# The lower end is the rounding error of a Gram matrix with a unit diagonal.
DAMPING_RANGE = (1e-14, 1e4)
# Damping is partly there to shorten CG. A factorisation needs only this share of it.
DIRECT_DAMPING = 1e-3
# It is rounded down to a power of this, so that a factor can serve the next iteration or the next problem.
DAMPING_GRID = 100.0
# The relative accuracy of CG. Its products may be float32, which sets the lower end.
FORCING_RANGE = (1e-6, 0.1)
# Several problems share an iteration's fixed cost, so what counts is that an exact step often finishes
# one. That is worth this many CG steps even on a well-conditioned system.
BATCH_STEPS = 20.0
# Among parallel columns CG needs at least this many steps. Fewer would spread the step over all of them.
CROWDED_STEPS = 200.0
# A round's first steps are rough, so CG gets another try then if factoring costs more than this many steps.
RETRY_STEPS = 100.0
# Near its solution a problem learns to do without damping. A long jump from there starts with at least this
# constant: undamped steps have had to be shortened a billionfold.
JUMP_DAMPING = 0.01
# At least this many coordinates may enter in one iteration.
FEWEST_ENTERING = 10
# A sample of the rows repays its cost over this many CG steps.
SAMPLING_STEPS = 10
# A sample can miss the few rows that tell two columns apart. That is suspected if a step that projection
# leaves alone gains less than this share of rhs . p.
MISLED = 0.25


class CGHistory:
    """What CG has needed so far, to weigh against a factorisation. A batch shares one, and hands it on."""

    def __init__(self) -> None:
        self._steps: float = FEWEST_STEPS
        #: Whether CG, when last used in this round, needed more than those.
        self._gave_up = False
        #: The steps that a batch of several problems would need, to judge by its last direct solves.
        self._batch_steps: float = BATCH_STEPS
        #: Steps since the residual last halved. They count too, so many short solves also lead to factoring.
        self.fruitless = 0
        self.memory = LBFGS()
        #: Whether many of the free columns, when last compared, were nearly parallel.
        self.crowded = False
        #: Whether a sample of the rows may have spoilt a step in this round.
        self.misled = False

    def restart(self) -> None:
        self.fruitless, self._steps, self.misled = 0, min(self._steps, RETRY_STEPS), False
        self._gave_up = False

    def note_cg(self, steps: int, *, gave_up: bool) -> None:
        self.fruitless += steps
        self._steps, self._gave_up = max(FEWEST_STEPS, self.fruitless), gave_up

    def note_direct(self, condition: float) -> None:
        """`condition` is the typical diagonal entry over the curvature along the solution."""
        self._batch_steps = max(BATCH_STEPS * condition**0.5, (BATCH_STEPS + self._batch_steps) / 2)

    @property
    def wants_sample(self) -> bool:
        return self._steps >= SAMPLING_STEPS and not self.misled

    @property
    def ill_conditioned(self) -> bool:
        return max(self._recent_steps, self._batch_steps) > 2 * BATCH_STEPS

    def expected_steps(self, problems: int) -> float:
        return max(self._recent_steps, self._batch_steps * (problems > 1), CROWDED_STEPS * self.crowded)

    @property
    def _recent_steps(self) -> float:
        return self._steps * (4 if self._gave_up else 1)


class PaperAccuracy(NamedTuple):
    mu: Array
    tau: float
    rhs_squares: Array

    def allowed(self, p: Array) -> Array:
        """The square of the right side of eq. 33."""
        return self.tau**2 * smaller(self.mu * self.mu * dot(p, p), self.rhs_squares)


class AdaptiveAccuracy(NamedTuple):
    wanted: Array
    curvature: Array
    x: Array
    sign: Array
    room: Bounds | None

    def allowed(self, p: Array) -> Array:
        # Projection will disturb the gradient by this much, so solving further is wasted.
        lost = self.curvature * overshoot(self.x, self.sign, self.room, p)
        return self.wanted + dot(lost, lost)


class Rules(Batched):
    """The paper's. `Options.rescale` and `Options.face_corrections` apply to either policy."""

    #: The factor between stages of continuation if A has no working set, as a power of the usual one.
    gentleness = 1.0
    #: Whether a warm start is kept although it is worse than zero, and whether needless stages are skipped.
    keeps_any_start, skips_stages = True, False
    #: Whether a loss that is nearly straight is smoothed at first.
    smooths = False
    #: Whether single coordinates are damped beyond mu: see `Hessian.restrain`.
    restrains = False
    #: Whether damping uses the norm in eq. 31, or pi. They differ only where a gradient step reaches zero.
    stacks_residual = True

    def __init__(self, options: Options, c: Array | None = None, history: CGHistory | None = None) -> None:
        self.options, self.history = options, history or CGHistory()
        self.c = np.float64(options.c) if c is None else c
        self.preconditions = self.has_units = options.rescale
        #: Whether progress has been so slow that CG should solve fully and correct faces at any cost.
        self.struggling: Array = np.False_
        #: Whether the last step was a full one that needed no correction.
        self._clean: Array = np.True_
        self.restart()

    def restart(self) -> None:
        """Forget the rate of convergence, because gamma or the working set has changed."""
        self._residual: Array = math.nan
        self._milestone: Array = math.inf
        self._slow: Array = 0.0
        self.history.restart()

    def prepare_for_jump(self) -> None:
        """The solution is about to move far, and the curvatures with it."""
        self.c = larger(self.c, min(JUMP_DAMPING, self.options.c))

    def absorb(self, some: ProblemSubset, part: Rules) -> None:
        """Keep what some problems have learnt under rules that were cut from these."""
        learnt = [(rules.c, rules.struggling, rules._clean) for rules in (self, part)]
        self.c, self.struggling, self._clean = some.put(*learnt)

    def observe(self, here: Survey) -> None:
        """Note the residual at the start of an iteration."""
        residual = here.step_norm
        self._rate, self._residual, self._shortfall = residual / self._residual, residual, here.shortfall
        halved = residual < 0.5 * self._milestone
        self._slow = choose(halved, 0.0, self._slow + 1)
        if anywhere(halved):
            self._milestone, self.history.fruitless = choose(halved, residual, self._milestone), 0
        self.struggling = self.struggling | (self._slow >= PATIENCE)

    def entry_limit(self, here: Survey, rank: Array) -> Array:
        """How many coordinates may leave zero at once."""
        return math.inf

    def damping(self, here: Survey) -> Array:
        """mu of eq. 31, over the curvature."""
        unit = here.unit
        if self.has_units:
            # Measured against the thresholds, every stage of continuation starts at about the same residual.
            unit = larger(here.step_norm, smaller(unit, choose(here.omega_norm > 0, here.omega_norm, unit)))
        return self.c * (here.stacked_residual / unit) ** self.options.delta

    def final_damping(self, mu: Array, curvature: Array, *, direct: bool) -> Array:
        return mu

    def accuracy(self, free: FreeSet, mu: Array, curvature: Array) -> Accuracy:
        return PaperAccuracy(device_of(free.rhs).send(mu), self.options.tau, dot(free.rhs, free.rhs))

    def improve(self, search: Search, here: Survey, system: NewtonSystem, newton: Direction) -> Array:
        """Offer a corrected step in place of a full one that projection has spoilt. Returns where it did."""
        options = self.options
        if not (options.face_corrections and anywhere(newton.overshoot)):
            return np.False_
        spoilt = search.open | (search.decrease < GOOD_ENOUGH * system.direct * newton.promise)
        corrected = (newton.overshoot > 0) & spoilt
        if some := problems_where(corrected):
            most = options.face_corrections if system.direct or anywhere(self.struggling) else CG_ROUNDS
            system, p, path, residual = some.take((system, newton.p, search.path, here.step_norm))
            p = system.free.subset.spread(correct_face(system, p, min(options.face_corrections, most)))
            trial = try_step(search.model, path._replace(newton=p), 1.0, some).fetched()
            # Bounded below by the residual, as eq. 37 is, so that short steps cannot stall the method.
            floor = residual / (system.curvature + system.mu)
            required = options.sigma * (1 - options.tau) * system.mu * larger(trial.distance, floor * floor)
            search.replace(some, trial.decrease, trial.decrease >= required)
        return corrected

    def learn(self, search: Search, system: NewtonSystem, newton: Direction, *, corrected: Array) -> None:
        """Adjust to how the step went."""


class AdaptiveRules(Rules):
    # Without working sets every product is with all of A, and easy systems save more than extra stages
    # cost. This turns the usual factor of 0.2 into 0.5.
    gentleness = 3 / 7
    keeps_any_start, skips_stages, smooths, stacks_residual = False, True, True, False
    restrains = True

    def entry_limit(self, here: Survey, rank: Array) -> Array:
        """Near and beyond the rank of the Hessian, the Newton step says little of most that enter."""
        interior, room = here.interior, rank - here.interior
        limit = larger(smaller(interior // 2, room // 3), choose(self._clean, room // 4, 0.0))
        # Where many have gone on to a bound, many of those that enter will too.
        return larger(limit, larger((here.support - interior) // 2, FEWEST_ENTERING))

    def final_damping(self, mu: Array, curvature: Array, *, direct: bool) -> Array:
        if direct:
            mu = curvature * DAMPING_GRID ** np.floor(
                np.log(DIRECT_DAMPING * mu / curvature) / math.log(DAMPING_GRID)
            )
        return larger(mu, DAMPING_RANGE[0] * curvature)

    def accuracy(self, free: FreeSet, mu: Array, curvature: Array) -> Accuracy:
        """Beyond the last iteration's gain, but not beyond the goal."""
        forcing = np.fmin(larger(0.9 * self._rate**2, 0.5 / larger(self._shortfall, 1.0)), FORCING_RANGE[1])
        forcing, column = larger(forcing, FORCING_RANGE[0]), device_of(free.rhs).send
        wanted = column(forcing**2) * dot(free.rhs, free.rhs)
        return AdaptiveAccuracy(
            wanted, column(choose(self.struggling, 0.0, curvature)), free.x, free.sign, free.room
        )

    def learn(self, search: Search, system: NewtonSystem, newton: Direction, *, corrected: Array) -> None:
        full = search.length == 1
        good = search.decrease > TRUSTED * newton.promise
        factor = choose(full, RELAX if system.direct else choose(good, RELAX, EASE), TIGHTEN)
        self.c = smaller(larger(self.c * factor, DAMPING_RANGE[0]), DAMPING_RANGE[1])
        self._clean = full & ~corrected
        self.history.misled |= anywhere((newton.overshoot == 0) & (search.decrease < MISLED * newton.promise))
        if system.direct and len(newton.p) > 1:
            condition = choose(newton.promise > 0, system.curvature * newton.squares / newton.promise, 1.0)
            self.history.note_direct(float(np.mean(condition)))


def rules_for(options: Options, c: Array | None = None, history: CGHistory | None = None) -> Rules:
    """`c` is a damping constant that neighbouring problems have learnt."""
    return (AdaptiveRules if options.adaptive else Rules)(options, c, history)
