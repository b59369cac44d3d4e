"""Finds the gamma whose answer meets a constraint, by safeguarded secants on one descent and working set."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..algorithm.descent import Descent
from ..algorithm.driver import Solver, Start
from ..algorithm.planner import DEEPEST_STAGE, RegressionPlanner
from ..algorithm.stopping import Tolerance
from ..backend import EPS, TINY, fetch_floats
from ..backend.arrays import Coefficients
from ..problems import selection
from ..problems.base import Certificate
from ..problems.regression import Regression
from ..result import Status
from .constraints import Constraint, Trial

# One step lowers gamma by this factor at most. The first may go further, since its guess errs high.
LEAST_FACTOR, LEAST_FIRST_FACTOR = 0.1, 0.01
# A step that changes gamma by less than this share needs few new columns.
SHORT_STEP = 0.3
# The loosest gap of a solve that only shows the way.
LOOSEST = 0.1
# Rounding leaves a relative gap of about eps * gamma_max / gamma. Within this factor of the tolerance every
# solve is exact, since its bound may be the last good one.
ROUNDING_HEADROOM = 1e4
# The gamma of the user's start is taken to be between these shares of gamma_max.
START_RANGE = (1e-4, 0.99)
# About how many solves share the last working set.
EXPECTED_SOLVES = 4
# The search gives up after this many solves, or this many in a row that gain nothing by steps this short.
MOST_SOLVES, IDLE_SOLVES, IDLE_STEP = 100, 4, 0.01


class GammaSearch:
    trial: Trial
    certificate: Certificate

    def __init__(self, descent: Descent, constraint: Constraint, residual_tolerance: float | None) -> None:
        """The descent has fitted the unpenalised coordinates. The search begins there, at gamma_max."""
        self.descent, self.problem, self.constraint = descent, cast(Regression, descent.problem), constraint
        self._residual_tolerance = residual_tolerance
        #: The best lower bound on the constrained problem's objective so far.
        self.bound = 0.0
        self._top = float(selection.gamma_max(self.problem)) or TINY
        self._solve(self._top, constraint.tolerance / 4, Start.UNKNOWN)
        self._before: tuple[Trial, Coefficients] | None = None
        #: The answer's gamma lies between these.
        self._low, self._high = 0.0, self._top

    def run(self, x0: Coefficients | None) -> Status:
        """Returns why it has ended. Only `passes` decides whether that is to be `CONVERGED`."""
        constraint, margin, loosest, idle, least = self.constraint, 0.25, LOOSEST, 0, math.inf
        for _ in range(MOST_SOLVES):
            if self.passes(constraint.tolerance) or idle == IDLE_SOLVES:
                break
            if not self.descent.may_go_on:
                return Status.STOPPED if self.descent.stopped else Status.MAX_ITER
            gamma, last = self._next_gamma() if x0 is None else self._gamma_of(x0), self.trial
            if gamma < DEEPEST_STAGE * self._top or self._top == TINY:
                return Status.INFEASIBLE if self._is_infeasible() else Status.STALLED
            step = abs(math.log(gamma / last.gamma))
            exact = max(margin * constraint.tolerance * (constraint.share(last) or 1.0), EPS)
            # The next secant is wrong by about the square of this step in any case.
            loose = min(step**2 / 20, loosest)
            near_rounding = ROUNDING_HEADROOM * constraint.eps * self._top >= constraint.tolerance * gamma
            gap = exact if near_rounding else max(exact, loose)
            self._solve(gamma, gap, self._move_towards(gamma, step) if x0 is None else Start.UNKNOWN)
            error, above, x0 = max(self.errors()), constraint.excess(self.trial) > 0, None
            if gap > exact:
                # Loose answers could go back and forth for ever.
                loosest *= 1.0 if above == (constraint.excess(last) > 0) else 0.1
                continue
            self._low, self._high = (self._low, gamma) if above else (gamma, self._high)
            idle, least = idle + 1 if step < IDLE_STEP and error >= least / 2 else 0, min(least, error)
            if idle:
                # The answers were not exact enough, and may have put the root beyond either end.
                margin, self._low, self._high = margin / 10, 0.0, self._top
        return Status.STALLED

    def errors(self) -> tuple[float, float]:
        """The relative violation of the constraint, and the relative gap."""
        return self.constraint.violation(self.trial), self.constraint.relative_gap(self.trial, self.bound)

    def passes(self, tolerance: float) -> bool:
        residual, most = self.certificate.verdict.residual, self._residual_tolerance
        return all(error <= tolerance for error in self.errors()) and (most is None or residual <= most)

    @property
    def gamma(self) -> float:
        return self.trial.gamma if self._top > TINY else 0.0

    def round_to(self, dtype: type) -> None:
        """Judge the point as it will be returned."""
        self.problem.move_to(self.problem.solution()[None].astype(dtype).astype(np.float64))
        self._certify(self.trial.gamma, self.constraint.tolerance)

    def _gamma_of(self, x0: Coefficients) -> float:
        """Move to the user's start. If that is the answer at some gamma, this is that gamma."""
        self._before = self.trial, self.problem.solution()[None]
        self.problem.move_to(x0)
        return float(np.clip(selection.gamma_max(self.problem) / self._top, *START_RANGE)) * self._top

    def _next_gamma(self) -> float:
        constraint, last, before = self.constraint, self.trial, self._before and self._before[0]
        gamma, excess, power = constraint.guess(last, before), constraint.excess(last), constraint.exponent
        if gamma is None and before is not None and excess != (earlier := constraint.excess(before)):
            ratio = 1 - excess * (1 - (before.gamma / last.gamma) ** power) / (excess - earlier)
            gamma = last.gamma * max(ratio, 0.0) ** (1 / power)
        if gamma is None or (gamma - last.gamma) * excess > 0:
            # The secant points the wrong way. So go the right way, by a longer step than the last.
            step = math.inf if before is None else abs(math.log(last.gamma / before.gamma))
            gamma = last.gamma * math.exp(-math.copysign(min(4 * step, -math.log(LEAST_FACTOR)), excess))
        gamma = max(gamma, last.gamma * (LEAST_FACTOR if before else LEAST_FIRST_FACTOR))
        if self._low < gamma < self._high or gamma == last.gamma:
            return gamma
        return math.sqrt(self._low) * math.sqrt(self._high) or LEAST_FACTOR * self._high

    def _move_towards(self, gamma: float, step: float) -> Start:
        """Along the line through the last two answers, which is the path while the support stays the same."""
        x, earlier, last = self.problem.solution()[None], self._before, self.trial
        # Across a step that is short beside the last answer's own error, a secant would measure that error.
        if step * last.gamma * last.norm > last.gap or (earlier is None and step):
            self._before = last, x
        if earlier is None or earlier[0].gamma == self._top:
            return Start.FAR
        distance = last.gamma - earlier[0].gamma
        if abs(gamma - last.gamma) < 2 * abs(distance):
            ahead = x + (gamma - last.gamma) / distance * (x - earlier[1])
            self.problem.move_to(ahead * (x != 0 if self.problem.settings.penalty.grouped else ahead * x > 0))
        return Start.NEAR if step < SHORT_STEP else Start.FAR

    def _solve(self, gamma: float, gap: float, start: Start) -> None:
        tolerance = Tolerance(self._residual_tolerance if gap < LOOSEST else None, gap, gap)
        (outcome,) = Solver(self.descent, RegressionPlanner(self.problem, np.float64(gamma)), tolerance).run(
            start
        )
        # Short of its tolerance, the outcome may be an earlier point than the one that the model is at.
        self._certify(gamma, gap, outcome.certificate if outcome.status is Status.CONVERGED else None)

    def _certify(self, gamma: float, gap: float, known: Certificate | None = None) -> None:
        problem = self.problem
        self.certificate = known or problem.certify(np.float64(gamma), gap)
        loss, norm = fetch_floats(problem.model.value, problem.term(np.float64(1.0)).value(problem.model.x))
        verdict = self.certificate.verdict
        # With no penalised column there is no dual point. As in `solve`, the violation stands in for the gap.
        own_gap = verdict.error * verdict.objective if np.isnan(verdict.gap) else verdict.gap
        self.trial = Trial(gamma, loss, norm, float(own_gap), float(verdict.shrink))
        self.bound = max(self.bound, self.constraint.lower_bound(self.trial))

    def _is_infeasible(self) -> bool:
        """With gamma as small as it can be: whether the residual is clearly too large.

        Nearly dependent columns can hide a little of it, which no small gradient shows.
        """
        constraint, trial = self.constraint, self.trial
        noise = 2 * trial.gap + (1e3 * constraint.eps) ** 2 * constraint.at_zero
        return constraint.violation(trial) > constraint.tolerance**0.5 and constraint.excess(trial) > noise
