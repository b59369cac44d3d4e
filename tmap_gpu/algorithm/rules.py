"""The choices that Algorithm 1 leaves open, made as in the paper or by the progress observed.

`Rules` is the paper's policy and `AdaptiveRules` the default one. docs/rules.md says what each rule buys.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import choose, device_of, dot, fused, larger, smaller
from ..backend.arrays import Coefficients, DevicePerProblem, PerProblem
from ..backend.batch import Batched, ProblemSubset, any_problem, batch_max, batch_min
from ..linear_solvers.cg import Accuracy
from ..linear_solvers.history import CGHistory
from ..options import Options
from ..penalties.orthant import Orthant
from .iterate import Progress

# Factors on the damping constant after a full step, and after a shortened one.
RELAX, TIGHTEN = 0.3, 10.0
# After this many iterations without halving the residual, CG stops taking short cuts.
PATIENCE = 10
# It may then take this many steps in an iteration, and in each further slow one this many times more.
FIRST_ALLOWANCE, ALLOWANCE_GROWTH = 40.0, 1.5
# The lower end is the rounding error of a Gram matrix with a unit diagonal.
DAMPING_RANGE = (1e-14, 1e4)
# Damping is partly there to shorten CG. A factorisation needs only this share of it.
DIRECT_DAMPING = 1e-4
# The relative accuracy of CG. Its products may be float32, which sets the lower end.
FORCING_RANGE = (1e-6, 0.1)
# At least this many coordinates may enter in one iteration.
FEWEST_ENTERING = 10


class PaperAccuracy(NamedTuple):
    mu: DevicePerProblem
    tau: float
    rhs_squares: DevicePerProblem

    def allowed(self, p: Coefficients) -> DevicePerProblem:
        """The square of the right side of eq. 33."""
        return self.tau**2 * smaller(self.mu * self.mu * dot(p, p), self.rhs_squares)


class AdaptiveAccuracy(NamedTuple):
    wanted: DevicePerProblem
    curvature: DevicePerProblem
    orthant: Orthant

    def allowed(self, p: Coefficients) -> DevicePerProblem:
        # Projection will disturb the gradient by this much, so solving further is wasted.
        lost = self.curvature * self.orthant.penalty.once(self.orthant.overshoot(p))
        return self.wanted + dot(lost, lost)


class Rules(Batched):
    """The paper's. `Options.rescale` and `Options.face_corrections` apply to either policy."""

    #: The damping constant of eq. 31.
    c: PerProblem
    #: Whether progress has been so slow that CG should solve fully and correct faces at any cost.
    struggling: PerProblem
    _allowance: PerProblem
    #: At the start of this iteration: `Progress.step_norm`, its ratio to the one before, and the shortfall.
    _step_norm: PerProblem
    _rate: PerProblem
    _shortfall: PerProblem
    #: That norm when it last halved, and the iterations since.
    _milestone: PerProblem
    _slow_iterations: PerProblem

    def __init__(self, options: Options, c: PerProblem | None, history: CGHistory) -> None:
        self.options, self.history = options, history
        self.c, self.struggling = np.float64(options.c) if c is None else c, np.False_
        self._allowance = np.float64(FIRST_ALLOWANCE)
        self.restart()

    def restart(self) -> None:
        """Forget the rate of convergence, because gamma or the working set has changed."""
        self._step_norm, self._milestone, self._slow_iterations = math.nan, math.inf, 0.0
        self.history.restart()

    def merge(self, chosen: ProblemSubset, part: Rules) -> None:
        """Keep what some problems have learnt under rules that were taken from these."""
        learnt = ((rules.c, rules.struggling, rules._allowance) for rules in (self, part))
        self.c, self.struggling, self._allowance = chosen.put(*learnt)

    def observe(self, progress: Progress) -> None:
        """Note the progress at the start of an iteration."""
        norm = progress.step_norm
        self._rate, self._step_norm, self._shortfall = norm / self._step_norm, norm, progress.shortfall
        halved = norm < 0.5 * self._milestone
        self._slow_iterations = choose(halved, 0.0, self._slow_iterations + 1)
        if any_problem(halved):
            self._milestone = choose(halved, norm, self._milestone)
            self.history.note_progress()
        if any_problem(self.struggling):
            self._allowance = self._allowance * choose(self.struggling & ~halved, ALLOWANCE_GROWTH, 1.0)
        self.struggling = self.struggling | (self._slow_iterations >= PATIENCE)

    def entry_limit(self, progress: Progress, rank: PerProblem) -> PerProblem:
        """How many coordinates may leave zero, or a bound, at once."""
        return math.inf

    def damping(self, progress: Progress) -> PerProblem:
        """mu of eq. 31, over the curvature."""
        unit, omega = progress.unit, progress.omega_norm
        if self.options.rescale:
            # Measured against the thresholds, every stage of continuation starts at about the same residual.
            unit = larger(progress.step_norm, smaller(unit, choose(omega > 0, omega, unit)))
        return self.c * (progress.damping_norm / unit) ** self.options.delta

    def final_damping(self, mu: PerProblem, curvature: PerProblem, *, direct: bool) -> PerProblem:
        """mu, once it is known how the system will be solved."""
        return mu

    def accuracy(
        self, orthant: Orthant, rhs: Coefficients, mu: PerProblem, curvature: PerProblem
    ) -> Accuracy:
        """Where CG ends."""
        return PaperAccuracy(device_of(rhs).send(mu), self.options.tau, dot(rhs, rhs))

    def foreseen_steps(self) -> int | None:
        """For one problem, the CG steps that will reach that accuracy, if there is no need to test it."""
        return None

    def most_steps(self) -> float:
        """Those that CG may take in this iteration, if it is not to give up and factor."""
        return math.inf

    def learn(self, length: PerProblem) -> None:
        """Adjust to the step length that was accepted."""


class AdaptiveRules(Rules):
    def entry_limit(self, progress: Progress, rank: PerProblem) -> PerProblem:
        """Near and beyond the rank of the Hessian, the Newton step says little of most that enter."""
        interior, spare_rank = progress.n_interior, rank - progress.n_interior
        limit = larger(smaller(interior // 2, spare_rank // 3), spare_rank // 4)
        # Where many have gone on to a bound, many of those that enter will too.
        return larger(limit, larger(progress.n_bounded // 2, FEWEST_ENTERING))

    def final_damping(self, mu: PerProblem, curvature: PerProblem, *, direct: bool) -> PerProblem:
        return larger(DIRECT_DAMPING * mu if direct else mu, DAMPING_RANGE[0] * curvature)

    def accuracy(
        self, orthant: Orthant, rhs: Coefficients, mu: PerProblem, curvature: PerProblem
    ) -> Accuracy:
        send, curvature = device_of(rhs).send, choose(self.struggling, 0.0, curvature)
        return AdaptiveAccuracy(_share_of_squares(rhs, send(self._forcing() ** 2)), send(curvature), orthant)

    def foreseen_steps(self) -> int | None:
        forcing = batch_min(self._forcing())
        return None if any_problem(self.struggling) else self.history.foreseen_steps(forcing)

    def most_steps(self) -> float:
        """Long solves are wasted while the support is still changing, so they are reached by degrees."""
        return batch_max(self._allowance) if any_problem(self.struggling) else math.inf

    def _forcing(self) -> PerProblem:
        """Eisenstat and Walker's second forcing term, but not beyond the goal."""
        forcing = np.fmin(larger(0.9 * self._rate**2, 0.5 / larger(self._shortfall, 1.0)), FORCING_RANGE[1])
        return larger(forcing, FORCING_RANGE[0])

    def learn(self, length: PerProblem) -> None:
        c = self.c * choose(length == 1, RELAX, TIGHTEN)
        self.c = smaller(larger(c, DAMPING_RANGE[0]), DAMPING_RANGE[1])


@fused
def _share_of_squares(vector: Coefficients, share: DevicePerProblem) -> DevicePerProblem:
    return share * dot(vector, vector)


def rules_for(options: Options, c: PerProblem | None = None, history: CGHistory | None = None) -> Rules:
    """`c` is a damping constant that neighbouring problems have learnt."""
    return (AdaptiveRules if options.adaptive else Rules)(options, c, history or CGHistory())
