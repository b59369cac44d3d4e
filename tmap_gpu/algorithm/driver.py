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
from ..batch import ALL, Batched, Some, anywhere, as_column, as_vector, where
from ..problem.protocol import Certificate, Problem
from ..result import Status
from .iteration import iterate
from .monitor import Monitor
from .rules import Rules
from .stopping import Goal, Tolerance, survey
from .working_set import Planner

# The iteration aims this far inside the tolerance, so that the certificate seldom fails.
MARGIN = np.float64(0.5)
# Iterations, and rounds, that may pass with no progress before a problem counts as stalled.
IDLE_ITERATIONS = 5
IDLE_ROUNDS = 2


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
        self.places = as_column(np.arange(len(problem.model.x)))
        self.n_iter: Array = 0.0 * self.places
        self.margin: Array = MARGIN
        self.idle: Array = np.float64(0.0)
        self.best: _Best | None = None
        self.stopped = False

    def run(self, gamma: Array, start: Start = Start.UNKNOWN) -> Iterator[Outcome]:
        """Yield the problems as they end."""
        self.planner = Planner(gamma)
        if start is Start.FAR and self.max_iter:
            self.problem.scan(gamma)
            certificate, shortfall, improved = self._round(may_drop=False)
        else:
            if start is Start.NEAR:
                self.descend(gamma, self._goal(gamma, np.float64(0.0)))
            certificate, shortfall, improved, _ = self._certify()
        while True:
            going = (shortfall > 1) & (self.idle < IDLE_ROUNDS) & (self.n_iter < self.max_iter)
            remaining = None if self.stopped else where(going)
            if remaining is not ALL:
                yield from self._outcomes(certificate, shortfall, np.True_ if remaining is None else ~going)
                if remaining is None:
                    return
                vars(self).update(vars(remaining.of(self)))
            certificate, shortfall, improved = self._round(may_drop=anywhere(improved))

    def fit_unpenalised(self) -> None:
        """From zero, fit the unpenalised coordinates alone, to rounding error."""
        self.descend(np.float64(math.inf), Goal(None, 0.0, MARGIN), shown=0.0)

    def descend(
        self, gamma: Array, goal: Goal, at_least_once: Array = np.False_, shown: Array | None = None
    ) -> None:
        """Iterate on the working set until each problem meets its goal, stops gaining, or is out of turns."""
        whole = self.problem.model
        look = partial(survey, rules=self.rules, watched=self.monitor is not None)
        if not whole.x.size:
            return
        whole.settle()
        self.rules.restart()
        left, model, penalty, rules, n_iter = ALL, whole, self.problem.penalty(gamma), self.rules, self.n_iter
        here = look(model, penalty, goal)
        least, idle = here.step_norm, np.float64(0.0)
        while True:
            size = here.step_norm * here.curvature * here.height
            going = ((here.shortfall > 1) | at_least_once) & (size > 0) & (size < math.inf)
            remaining = (
                None if self.stopped else where(going & (idle < IDLE_ITERATIONS) & (n_iter < self.max_iter))
            )
            if remaining is not ALL:
                self.n_iter = left.put(self.n_iter, n_iter)
                if left is not ALL:
                    whole.absorb(left, model)
                    self.rules.absorb(left, rules)
                if remaining is None:
                    return
                left = remaining.within(left)
                model, penalty, rules, n_iter, goal, here, least, idle, at_least_once = remaining.of(
                    (model, penalty, rules, n_iter, goal, here, least, idle, at_least_once)
                )
            step = iterate(model, here, rules)
            moved, here = step.length > 0, look(model, penalty, goal)
            if self.monitor and moved:
                self.stopped = self.monitor.record(
                    self.problem, gamma if shown is None else shown, here, step
                )
            gained = moved & ((here.step_norm < 0.7 * least) | (step.decrease > 10 * EPS * here.height))
            least, idle = smaller(least, here.step_norm), choose(gained, 0.0, idle + choose(moved, 1.0, 2.0))
            n_iter, at_least_once = choose(moved, n_iter + 1, n_iter), at_least_once & (step.length == 0)

    def _round(self, *, may_drop: bool) -> tuple[Certificate, Array, Array]:
        """Returns the new certificate, its shortfall, and where the objective has fallen."""
        problem, gamma = self.problem, self.planner.target
        while True:
            plan = self.planner.next(problem, self.rules, may_drop=may_drop)
            last = np.False_ if plan.grown or self.best is None else plan.accuracy == 0
            self.descend(plan.gamma, self._goal(gamma, plan.accuracy), at_least_once=last)
            # With no column missing, a stage of continuation needs no pass to plan the next.
            staged = (plan.gamma > gamma) & (self.n_iter < self.max_iter)
            if self.stopped or not (
                anywhere(staged) and problem.working_set and problem.working_set.complete
            ):
                break
        certificate, shortfall, improved, closer = self._certify()
        self.margin = self.margin * choose(last, 0.1, 1.0)
        gaining = (closer < 0.5) | (improved & (self.margin > EPS))
        self.idle = choose(last, choose(gaining, 0.0, self.idle + 1), self.idle)
        return certificate, shortfall, improved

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
        if some := where(ended & (shortfall <= 1)):
            places, found, n_iter, c = some.of((self.places, certificate, self.n_iter, self.rules.c))
            yield Outcome(np.ravel(places), Status.CONVERGED, found, n_iter, c)
        if not anywhere(failed := ended & ~(shortfall <= 1)):
            return
        assert self.best is not None
        for k in np.flatnonzero(as_vector(failed, size)).tolist():
            place, n_iter, c = (
                as_vector(column, size)[k] for column in (self.places, self.n_iter, self.rules.c)
            )
            status = Status.MAX_ITER if n_iter >= self.max_iter else Status.STALLED
            yield Outcome(place[None], Status.STOPPED if self.stopped else status, self.best.of(k), n_iter, c)


class _Best(Batched):
    """Each problem's best certificate so far, to return if it does not converge."""

    def __init__(self, certificate: Certificate, shortfall: Array) -> None:
        self.objective, self.shortfall = certificate.objective, shortfall
        self._sources = np.full((len(certificate.values), 1), _Source(certificate))
        self._rows = np.arange(len(certificate.values))[:, None]

    def offer(self, certificate: Certificate, shortfall: Array) -> tuple[Array, Array]:
        """Returns where the objective has fallen, and the new shortfall over the best one."""
        rounding = 100 * EPS * abs(self.objective)
        improved, closer = certificate.objective < self.objective - rounding, shortfall / self.shortfall
        better = improved | ((certificate.objective <= self.objective + rounding) & (closer < 1))
        self.objective = choose(better, certificate.objective, self.objective)
        self.shortfall = choose(better, shortfall, self.shortfall)
        self._sources = np.where(better, _Source(certificate), self._sources)  # type: ignore[call-overload]
        self._rows = np.where(better, np.arange(len(self._rows))[:, None], self._rows)
        return improved, closer

    def of(self, problem: int) -> Certificate:
        certificate = self._sources[problem, 0].certificate
        return Some(self._rows[problem], len(certificate.values)).of(certificate)


class _Source:
    """Lets an array refer to a certificate, which NumPy would unpack."""

    def __init__(self, certificate: Certificate) -> None:
        self.certificate = certificate
