"""The TMAP loop: iterate on the working set until each problem of a batch meets a goal."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..backend import EPS, choose, smaller
from ..backend.arrays import PerProblem
from ..backend.batch import ALL, Batched, ProblemSubset, anywhere, as_per_problem, problems_where
from ..models.base import Model
from ..models.linear import LinearModel
from ..penalties.term import PenaltyTerm
from ..problems import recession
from ..problems.base import Problem
from .iterate import Gauge, Iterate
from .iteration import Step, take_step
from .monitor import Monitor
from .rules import Rules
from .stopping import Goal

# Iterations that may pass with no progress before a problem stops.
IDLE_ITERATIONS = 5
# Iterations from one test of separation to the next.
SEPARATION_INTERVAL = 4
# A descent that has spent its budget goes on until `Progress.step_norm` has fallen to this share.
LEAST_PROGRESS = 0.3


@dataclass
class _Active(Batched):
    """The problems that are still iterating."""

    model: Model
    term: PenaltyTerm
    rules: Rules
    goal: Goal
    here: Iterate
    n_iter: PerProblem
    #: Whether to iterate although the goal is met.
    forced: PerProblem
    #: `Progress.step_norm` at the start and at its least, and the iterations since the last progress.
    first_step_norm: PerProblem
    least_step_norm: PerProblem
    idle: PerProblem = 0.0
    #: See `Descent`.
    separated: PerProblem = np.False_

    @property
    def progressed(self) -> PerProblem:
        return self.least_step_norm <= LEAST_PROGRESS * self.first_step_norm

    def note(self, step: Step) -> None:
        """Count a step, which has led to `here`."""
        progress, moved = self.here.progress, step.length > 0
        fell = step.decrease > 10 * EPS * progress.suboptimality_bound
        gained = moved & (fell | (progress.step_norm < 0.7 * self.least_step_norm))
        self.least_step_norm = smaller(self.least_step_norm, progress.step_norm)
        self.idle = choose(gained, 0.0, self.idle + choose(moved, 1.0, 2.0))
        self.n_iter, self.forced = choose(moved, self.n_iter + 1, self.n_iter), self.forced & ~moved


class Descent(Batched):
    problem: Problem
    rules: Rules
    #: In all the runs so far.
    n_iter: PerProblem
    #: Whether the data term has been found to fall to its infimum as x runs to infinity.
    separated: PerProblem

    def __init__(self, problem: Problem, rules: Rules, max_iter: int, monitor: Monitor | None) -> None:
        self.problem, self.rules, self.max_iter, self.monitor = problem, rules, max_iter, monitor
        self.n_iter = as_per_problem(np.zeros(len(problem.model.x)))
        self.separated = np.False_
        #: Whether the user's callback has asked to stop.
        self.stopped = False

    @property
    def may_go_on(self) -> PerProblem:
        return (self.n_iter < self.max_iter) & ~self.separated & (not self.stopped)

    def without_minimum(self, gamma: PerProblem, ended: PerProblem) -> PerProblem:
        """Of the problems that have just `ended`, those that are on their way to infinity."""
        if self.stopped:
            return np.False_
        # A point that was cut short may only be far from its minimum.
        return self.separated | self.problem.without_minimum(gamma, ended & self.may_go_on)

    def run(
        self, gamma: PerProblem, goal: Goal, *, forced: PerProblem = np.False_, budget: float = math.inf
    ) -> bool:
        """Iterate until each problem meets its goal, stops gaining, or is out of iterations.

        Those that are `forced` take a step even if they meet it already. Once the cost is over the `budget`,
        a problem that has made progress pauses too. Returns whether any did.
        """
        model, paused, chosen = self.problem.model, False, ALL
        if not model.x.size:
            return paused
        model.update()
        self.rules.restart()
        term, sketches = self.problem.term(gamma), self.problem.sketches()
        measure = Gauge(model, goal, self.rules.options, monitored=self.monitor is not None).measure
        here = measure(model, term, goal)
        step_norm = here.progress.step_norm
        active = _Active(model, term, self.rules, goal, here, self.n_iter, forced, step_norm, step_norm)
        active.separated = self.separated
        watched = self.problem.may_separate(gamma)
        for turn in itertools.count(1):
            if watched and turn % SEPARATION_INTERVAL == 0:
                found = recession.separated(cast(LinearModel, active.model), active.term)
                active.separated = active.separated | found
            going = ((active.here.progress.shortfall > 1) | active.forced) & active.here.progress.can_move
            if budget < 0 and anywhere(pausing := going & active.progressed):
                paused, going = True, going & ~pausing
            going = going & (active.idle < IDLE_ITERATIONS) & (active.n_iter < self.max_iter)
            going = going & ~active.separated
            if (remaining := problems_where(going & (not self.stopped))) is not ALL:
                self._merge(chosen, active)
                if remaining is None:
                    break
                chosen, active = remaining.within(chosen), remaining.take(active)
            step = take_step(active.model, active.here, active.rules, sketches)
            active.here, budget = measure(active.model, active.term, active.goal), budget - step.cost
            active.note(step)
            if self.monitor and step.length > 0:
                self.stopped = self.monitor.record(self.problem, gamma, active.here, step)
        return paused

    def _merge(self, chosen: ProblemSubset, active: _Active) -> None:
        """Bring the whole batch up to date with the chosen problems."""
        self.n_iter = chosen.put(self.n_iter, active.n_iter)
        if anywhere(active.separated):
            self.separated = chosen.put(self.separated, active.separated)
        if chosen is not ALL:
            self.problem.model.merge(chosen, active.model)
            self.rules.merge(chosen, active.rules)
