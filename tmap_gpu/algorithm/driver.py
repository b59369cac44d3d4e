"""The TMAP loop. Each round plans a working set, iterates on it, and certifies on the whole problem.

It advances a batch of problems that share the working set; a single solve is a batch of one. A problem
leaves a round when it meets that round's goal, and leaves the batch when it is certified or gives up.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import EPS, Array, choose, smaller
from ..backend.batch import (
    ALL,
    Batched,
    ProblemSubset,
    anywhere,
    as_flat,
    as_per_problem,
    batch_max,
    problems_where,
)
from ..problems.base import Certificate, Problem
from ..result import Status
from .iteration import iterate
from .monitor import Monitor
from .planner import LOOSE, Plan, Planner, round_budget
from .rules import Rules
from .stopping import Goal, Tolerance, survey

# The iteration aims this far inside the tolerance, so that the certificate seldom fails.
MARGIN = np.float64(0.5)
# Iterations, and rounds, that may pass with no progress before a problem counts as stalled.
IDLE_ITERATIONS = 5
IDLE_ROUNDS = 2
# A round that has spent its budget goes on until the residual has fallen to this share.
PROGRESS = 0.3
# Smoothing starts at this many times the width that reaches a typical row, if that is at least this many
# times the loss's own. Each stage then narrows it by this factor.
FIRST_WIDTH, LEAST_FIRST_WIDTH, NARROWING = 2, 10, 0.1


class Start(enum.Enum):
    """What is known of a batch's first points."""

    #: They may be the solutions already.
    UNKNOWN = enum.auto()
    #: They solve problems with stronger penalties, so a certificate would be wasted on them.
    FAR = enum.auto()
    #: They lie between solutions, so the working set can be trusted for a first round.
    NEAR = enum.auto()


class Outcome(NamedTuple):
    """Some problems that ended in the same way."""

    #: Their places in the batch.
    places: Array
    status: Status
    certificate: Certificate
    n_iter: Array
    #: The damping constants that they had learnt.
    c: Array


class Solver(Batched):
    """Solves one batch. Its numbers are host columns."""

    def __init__(
        self,
        problem: Problem,
        tolerance: Tolerance,
        rules: Rules,
        max_iter: int,
        monitor: Monitor | None = None,
    ) -> None:
        self.problem, self.tolerance, self.rules = problem, tolerance, rules
        self.max_iter, self.monitor = max_iter, monitor
        self.places = as_per_problem(np.arange(len(problem.model.x)))
        self.n_iter: Array = 0.0 * self.places
        self.margin: Array = MARGIN
        self.idle: Array = np.float64(0.0)
        self.best: _Best | None = None
        self.stopped = False

    def run(self, gamma: Array, start: Start = Start.UNKNOWN) -> Iterator[Outcome]:
        """Yield the problems as they end."""
        self.planner = Planner(gamma)
        if start is Start.FAR and self.max_iter:
            self._solve_smoothed(np.float64(1.0))
            self.problem.full_pass(gamma)
            certificate, shortfall, improved = self._round(may_drop=False)
        else:
            if start is Start.NEAR and FIRST_WIDTH * self.problem.straightness() < LEAST_FIRST_WIDTH:
                self.descend(gamma, self._goal(gamma, np.float64(0.0)), budget=round_budget(self.problem))
            certificate, shortfall, improved, _ = self._certify()
            if self.max_iter and self._solve_smoothed(choose(shortfall > 1, certificate.error, 0.0)):
                certificate, shortfall, improved, _ = self._certify()
        while True:
            going = (shortfall > 1) & (self.idle < IDLE_ROUNDS) & (self.n_iter < self.max_iter)
            remaining = None if self.stopped else problems_where(going)
            if remaining is not ALL:
                yield from self._outcomes(certificate, shortfall, np.True_ if remaining is None else ~going)
                if remaining is None:
                    return
                vars(self).update(vars(remaining.take(self)))
            certificate, shortfall, improved = self._round(may_drop=anywhere(improved))

    def fit_unpenalised(self) -> None:
        """From zero, fit the unpenalised coordinates alone, to rounding error."""
        self.descend(np.float64(math.inf), Goal(None, 0.0, MARGIN), shown=0.0)

    def descend(
        self,
        gamma: Array,
        goal: Goal,
        at_least_once: Array = np.False_,
        shown: Array | None = None,
        budget: float = math.inf,
    ) -> bool:
        """Iterate on the working set until each problem meets its goal, stops gaining, or is out of turns.

        Once the `budget` is spent, a problem that has made progress pauses too. Returns whether any did.
        """
        whole, columns, paused = self.problem.model, self.problem.column_choice, False
        look = partial(survey, rules=self.rules, watched=self.monitor is not None)
        if not whole.x.size:
            return paused
        whole.settle()
        self.rules.restart()
        left, model, penalty, rules, n_iter = ALL, whole, self.problem.penalty(gamma), self.rules, self.n_iter
        directions = columns.directions() if columns and columns.has_parallels else None
        penalty = columns.holding_copies(penalty) if columns else penalty
        here = look(model, penalty, goal)
        least, idle, enough = here.step_norm, np.float64(0.0), PROGRESS * here.step_norm
        while True:
            going = ((here.shortfall > 1) | at_least_once) & here.can_move
            if budget < 0 and anywhere(pausing := going & (least <= enough)):
                paused, going = True, going & ~pausing
            remaining = (
                None
                if self.stopped
                else problems_where(going & (idle < IDLE_ITERATIONS) & (n_iter < self.max_iter))
            )
            if remaining is not ALL:
                self.n_iter = left.put(self.n_iter, n_iter)
                if left is not ALL:
                    whole.absorb(left, model)
                    self.rules.absorb(left, rules)
                if remaining is None:
                    return paused
                left = remaining.within(left)
                model, penalty, rules, n_iter, goal, here, least, idle, enough, at_least_once = (
                    remaining.take(
                        (model, penalty, rules, n_iter, goal, here, least, idle, enough, at_least_once)
                    )
                )
            step = iterate(model, here, rules, directions)
            budget -= step.cost
            moved, here = step.length > 0, look(model, penalty, goal)
            if self.monitor and moved:
                self.stopped = self.monitor.record(
                    self.problem, gamma if shown is None else shown, here, step
                )
            gained = moved & ((here.step_norm < 0.7 * least) | (step.decrease > 10 * EPS * here.height))
            least, idle = smaller(least, here.step_norm), choose(gained, 0.0, idle + choose(moved, 1.0, 2.0))
            n_iter, at_least_once = choose(moved, n_iter + 1, n_iter), at_least_once & (step.length == 0)

    def _solve_smoothed(self, error: Array) -> bool:
        """Continuation in the width of a loss's curved part, if most rows are far outside it.

        Otherwise the Hessian would see next to none of them. A point with this relative `error` needs only
        that share of the width. Returns whether there was any such stage.
        """
        problem, columns, gamma = self.problem, self.problem.column_choice, self.planner.target
        if columns is None or not self.rules.smooths:
            return False
        width, settled = FIRST_WIDTH * problem.straightness() * np.fmin(batch_max(error), 1.0), False
        if width < LEAST_FIRST_WIDTH:
            return False
        while width > 1 and not self.stopped and anywhere(self.n_iter < self.max_iter):
            problem.smooth(width)
            problem.full_pass(gamma)
            if settled and not anywhere(columns.scores().strongest_outside > (1 + LOOSE) * gamma):
                width, settled = width * NARROWING, False
                continue
            plan, before = self._plan(may_drop=True), self.n_iter
            self.rules.prepare_for_jump()
            self.descend(plan.gamma, self._goal(gamma, np.float64(LOOSE)), at_least_once=np.True_)
            settled = not anywhere(plan.gamma > gamma)
            if settled and not anywhere(self.n_iter > before):
                width *= NARROWING
        problem.smooth(1.0)
        self.rules.prepare_for_jump()
        return True

    def _round(self, *, may_drop: bool) -> tuple[Certificate, Array, Array]:
        """Returns the new certificate, its shortfall, and where the objective has fallen."""
        problem, gamma = self.problem, self.planner.target
        while True:
            plan = self._plan(may_drop=may_drop)
            last = np.False_ if plan.grown or self.best is None else plan.accuracy == 0
            goal = self._goal(gamma, plan.accuracy)
            if self.descend(plan.gamma, goal, at_least_once=last | plan.must_move, budget=plan.budget):
                last = np.False_
            # With no column missing, a stage of continuation needs no pass to plan the next.
            staged = (plan.gamma > gamma) & (self.n_iter < self.max_iter)
            if self.stopped or not (
                anywhere(staged) and problem.column_choice and problem.column_choice.complete
            ):
                break
        certificate, shortfall, improved, closer = self._certify()
        self.margin = self.margin * choose(last, 0.1, 1.0)
        gaining = (closer < 0.5) | (improved & (self.margin > EPS))
        self.idle = choose(last, choose(gaining, 0.0, self.idle + 1), self.idle)
        if problem.column_choice and anywhere((self.idle > 0) & (shortfall > 1)):
            # Columns that are equal only to rounding error may be what the certificate lacks.
            problem.column_choice.release_copies()
        return certificate, shortfall, improved

    def _plan(self, *, may_drop: bool) -> Plan:
        plan = self.planner.next(self.problem, self.rules, may_drop=may_drop)
        if self.problem.column_choice:
            self.problem.column_choice.look_for_parallels()
        return plan

    def _certify(self) -> tuple[Certificate, Array, Array, Array]:
        certificate = self.problem.certify(self.planner.target, self.tolerance.gap)
        shortfall = self.tolerance.shortfall(certificate)
        if self.best is not None:
            return certificate, shortfall, *self.best.offer(certificate, shortfall)
        self.best = _Best(certificate, shortfall)
        return certificate, shortfall, self.n_iter > 0, np.float64(0.0)

    def _goal(self, gamma: Array, rough: Array) -> Goal:
        tolerance = self.tolerance
        return Goal(tolerance.residual, tolerance.aim, self.margin, self.problem.has_dual(gamma), rough)

    def _outcomes(self, certificate: Certificate, shortfall: Array, ended: Array) -> Iterator[Outcome]:
        size = np.size(self.places)
        if some := problems_where(ended & (shortfall <= 1)):
            places, found, n_iter, c = some.take((self.places, certificate, self.n_iter, self.rules.c))
            yield Outcome(np.ravel(places), Status.CONVERGED, found, n_iter, c)
        if not anywhere(failed := ended & ~(shortfall <= 1)):
            return
        assert self.best is not None
        for k in np.flatnonzero(as_flat(failed, size)).tolist():
            place, n_iter, c = (
                as_flat(column, size)[k] for column in (self.places, self.n_iter, self.rules.c)
            )
            status = Status.MAX_ITER if n_iter >= self.max_iter else Status.STALLED
            yield Outcome(place[None], Status.STOPPED if self.stopped else status, self.best.of(k), n_iter, c)


class _Best(Batched):
    """Each problem's best certificate so far, to return if it does not converge."""

    def __init__(self, certificate: Certificate, shortfall: Array) -> None:
        self.objective, self.shortfall, self._least_shortfall = certificate.objective, shortfall, shortfall
        self._sources = np.full((len(certificate.values), 1), _Source(certificate))
        self._rows = np.arange(len(certificate.values))[:, None]

    def offer(self, certificate: Certificate, shortfall: Array) -> tuple[Array, Array]:
        """Returns where the objective has fallen, and the new shortfall over the least so far."""
        rounding = 100 * EPS * abs(self.objective)
        improved = certificate.objective < self.objective - rounding
        level = certificate.objective <= self.objective + rounding
        closer = shortfall / self._least_shortfall
        self._least_shortfall = smaller(self._least_shortfall, shortfall)
        better = improved | (level & (shortfall < self.shortfall))
        self.objective = choose(better, certificate.objective, self.objective)
        self.shortfall = choose(better, shortfall, self.shortfall)
        self._sources = np.where(better, _Source(certificate), self._sources)  # type: ignore[call-overload]
        self._rows = np.where(better, np.arange(len(self._rows))[:, None], self._rows)
        return improved, closer

    def of(self, problem: int) -> Certificate:
        certificate = self._sources[problem, 0].certificate
        return ProblemSubset(self._rows[problem], len(certificate.values)).take(certificate)


class _Source:
    """Lets an array refer to a certificate, which NumPy would unpack."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
