"""Solves a batch in rounds. Each plans a working set, descends on it, and certifies on the whole problem.

A problem leaves the batch when it is certified or gives up.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import EPS, choose, smaller
from ..backend.arrays import Array, Indices, PerProblem
from ..backend.batch import ALL, Batched, ProblemSubset, any_problem, as_flat, as_per_problem, problems_where
from ..problems.base import Certificate
from ..result import Status
from .descent import Descent
from .planner import LOOSE_STAGE, Planner
from .smoothing import first_width, solve_smoothed
from .stopping import Goal, Tolerance

# The iteration aims this far inside the tolerance, so that the certificate seldom fails.
MARGIN = np.float64(0.5)
# Rounds that may pass with no progress before a problem ends as stalled.
IDLE_ROUNDS = 2


class Start(enum.Enum):
    """What is known of a batch's first points."""

    #: They may be the solutions already.
    UNKNOWN = enum.auto()
    #: They solve problems with stronger penalties, so a certificate would be wasted on them.
    FAR = enum.auto()
    #: They lie between solutions, so the working set can be trusted for a first round.
    NEAR = enum.auto()
    #: They are far too, but the working set has the columns for the whole stretch of the path.
    STRETCH = enum.auto()


class Outcome(NamedTuple):
    """Some problems that ended in the same way."""

    #: Their places in the batch.
    places: Indices
    status: Status
    certificate: Certificate
    n_iter: PerProblem
    #: The damping constants that they had learnt.
    c: PerProblem


class _Check(NamedTuple):
    """A certificate, beside the tolerance and the earlier ones."""

    certificate: Certificate
    shortfall: PerProblem
    #: Whether the objective has fallen, and whether the shortfall is below half of its least so far.
    improved: PerProblem
    closer: PerProblem


def fit_unpenalised(descent: Descent, follows: PerProblem) -> None:
    """From zero, fit the unpenalised coordinates alone, to rounding error."""
    gamma, goal = np.float64(math.inf), Goal(None, 0.0, MARGIN)
    if not (any_problem(follows) and descent.propose(gamma, goal, follows=follows)):
        descent.run(gamma, goal)


class Solver(Batched):
    descent: Descent
    planner: Planner
    #: Each problem's place in the batch as that was at first.
    places: PerProblem
    #: `Goal.margin`, and the rounds since the last progress.
    margin: PerProblem
    idle: PerProblem
    best: _Best | None
    _follows: PerProblem

    def __init__(
        self, descent: Descent, planner: Planner, tolerance: Tolerance, follows: PerProblem = np.False_
    ) -> None:
        """In a stretch, a problem `follows` if it is the next point on the path of the one before it."""
        self.descent, self.planner, self.tolerance, self._follows = descent, planner, tolerance, follows
        self.places = as_per_problem(np.arange(len(descent.problem.model.x)))
        self.margin, self.idle, self.best = MARGIN, np.float64(0.0), None

    def run(self, start: Start) -> Iterator[Outcome]:
        """Yield the problems as they end."""
        solver, check = self, self._first_check(start)
        while True:
            going = (check.shortfall > 1) & (solver.idle < IDLE_ROUNDS) & solver.descent.may_go_on
            if (remaining := problems_where(going)) is not ALL:
                yield from solver._outcomes(check, ~going)
                if remaining is None:
                    return
                solver = remaining.take(solver)
            check = solver._round(may_drop=any_problem(check.improved))

    def _first_check(self, start: Start) -> _Check:
        descent, problem, gamma = self.descent, self.descent.problem, self.planner.target
        smoothed = partial(solve_smoothed, descent, self.planner, self._goal(np.float64(LOOSE_STAGE)))
        # With the columns that they need, the kernels go straight to the target.
        propose = partial(descent.propose, gamma, self._goal(np.float64(0.0)))
        if self.tolerance.is_loose and problem.takes_first_order_steps and problem.has_dual(gamma):
            self.planner.admit_all()
            descent.run(gamma, self._goal(np.float64(0.0)), first_order=True)
            return self._certify()
        if start is Start.STRETCH and propose(follows=self._follows):
            return self._certify()
        if start is Start.FAR and problem.complete and propose():
            return self._certify()
        if start in (Start.FAR, Start.STRETCH) and descent.max_iter:
            smoothed(np.float64(1.0))
            problem.full_pass(gamma)
            return self._round(may_drop=False)
        if start is Start.NEAR and first_width(problem, 1.0) == 1:
            descent.run(gamma, self._goal(np.float64(0.0)), budget=self.planner.budget())
        check = self._certify()
        if start is Start.UNKNOWN and problem.complete and any_problem(check.shortfall > 1) and propose():
            return self._certify()
        if descent.max_iter and smoothed(choose(check.shortfall > 1, check.certificate.verdict.error, 0.0)):
            return self._certify()
        return check

    def _round(self, *, may_drop: bool) -> _Check:
        descent, problem = self.descent, self.descent.problem
        while True:
            plan = self.planner.next(may_drop=may_drop)
            # With the same columns and goal as in the last round, only a tighter margin can help.
            retry = np.False_ if plan.grown or self.best is None else plan.loose == 0
            if descent.run(plan.gamma, self._goal(plan.loose), forced=retry, budget=plan.budget):
                retry = np.False_
            # With no column missing, a stage of continuation needs no pass to plan the next.
            if not (problem.complete and any_problem((plan.gamma > self.planner.target) & descent.may_go_on)):
                break
        check = self._certify()
        self.margin = self.margin * choose(retry, 0.1, 1.0)
        gaining = check.closer | (check.improved & (self.margin > EPS))
        self.idle = choose(retry, choose(gaining, 0.0, self.idle + 1), self.idle)
        if any_problem((self.idle > 0) & (check.shortfall > 1)):
            # Columns that are equal only to rounding error may be what the certificate lacks.
            problem.release_copies()
        return check

    def _certify(self) -> _Check:
        certificate = self.descent.problem.certify(self.planner.target, self.tolerance.gap)
        shortfall = self.tolerance.shortfall(certificate.verdict)
        if self.best is not None:
            return self.best.offer(certificate, shortfall)
        self.best = _Best(certificate, shortfall)
        return _Check(certificate, shortfall, self.descent.n_iter > 0, np.True_)

    def _goal(self, loose: PerProblem) -> Goal:
        has_dual = self.descent.problem.has_dual(self.planner.target)
        goal = Goal(self.tolerance.residual, self.tolerance.aim, self.margin, has_dual, loose)
        return goal._replace(
            by_gap=has_dual and self.tolerance.is_loose, even_ridge=self.descent.problem.even_ridge
        )

    def _outcomes(self, check: _Check, ended: PerProblem) -> Iterator[Outcome]:
        descent, size = self.descent, np.size(self.places)
        passed = (check.shortfall <= 1) & descent.problem.true_gradients
        ending = descent.n_iter, descent.rules.c
        away = ended & descent.without_minimum(self.planner.target, ended)
        for status, where in ((Status.CONVERGED, ended & passed & ~away), (Status.NO_MINIMUM, away)):
            if chosen := problems_where(where):
                places, *found = chosen.take((self.places, check.certificate, *ending))
                yield Outcome(np.ravel(places), status, *found)
        if not any_problem(failed := ended & ~passed & ~away):
            return
        assert self.best is not None
        for k in np.flatnonzero(as_flat(failed, size)).tolist():
            place, n_iter, c = (as_flat(each, size)[k] for each in (self.places, *ending))
            status = Status.MAX_ITER if n_iter >= descent.max_iter else Status.STALLED
            status = Status.STOPPED if descent.stopped else status
            yield Outcome(place[None], status, self.best.of(k), n_iter, c)


class _Best(Batched):
    """Each problem's best certificate so far, to return if it does not converge."""

    objective: PerProblem
    shortfall: PerProblem
    _least_shortfall: PerProblem
    #: The certificate of the batch that holds it, and its place there.
    _certificates: Array
    _places: Indices

    def __init__(self, certificate: Certificate, shortfall: PerProblem) -> None:
        self.objective, self.shortfall = certificate.verdict.objective, shortfall
        self._least_shortfall = shortfall
        self._places = np.arange(len(certificate.values))[:, None]
        self._certificates = np.full(self._places.shape, certificate)

    def offer(self, certificate: Certificate, shortfall: PerProblem) -> _Check:
        objective, rounding = certificate.verdict.objective, 100 * EPS * abs(self.objective)
        improved = objective < self.objective - rounding
        better = improved | ((objective <= self.objective + rounding) & (shortfall < self.shortfall))
        closer = shortfall / self._least_shortfall < 0.5
        self._least_shortfall = smaller(self._least_shortfall, shortfall)
        self.objective = choose(better, objective, self.objective)
        self.shortfall = choose(better, shortfall, self.shortfall)
        self._certificates = np.where(better, np.array(certificate), self._certificates)
        self._places = np.where(better, np.arange(len(self._places))[:, None], self._places)
        return _Check(certificate, shortfall, improved, closer)

    def of(self, problem: int) -> Certificate:
        certificate = self._certificates[problem, 0]
        return ProblemSubset(self._places[problem], len(certificate.values)).take(certificate)
