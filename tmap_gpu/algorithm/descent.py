"""The TMAP loop: iterate on the working set until each problem of a batch meets a goal."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..backend import EPS, choose, slices, smaller
from ..backend.arrays import PerProblem
from ..backend.batch import ALL, Batched, ProblemSubset, any_problem, as_per_problem, problems_where
from ..models.base import Model
from ..models.least_squares import LeastSquaresModel
from ..models.linear import LinearModel
from ..penalties.term import PenaltyTerm
from ..problems.base import Problem
from . import proposals
from .first_order import Momentum
from .iterate import Gauge, Iterate
from .iteration import Step, take_step
from .monitor import Figures, Monitor
from .proposals import Proposal
from .rules import Rules
from .stopping import Goal

# Iterations that may pass with no progress before a problem stops.
IDLE_ITERATIONS = 5
# Iterations from one test of separation to the next.
SEPARATION_INTERVAL = 4
# A descent that has spent its budget goes on until `Progress.step_norm` has fallen to this share.
LEAST_PROGRESS = 0.3
# First-order steps may use up this share of `max_iter`.
FIRST_ORDER_SHARE = 0.25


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
    #: If first-order steps take the place of Newton's.
    momentum: Momentum | None = None

    def figures(self, step: Step) -> Figures:
        """Of a lone problem, after a step that has led to `here`."""
        progress, width = self.here.progress, self.here.point.subset.width
        found = progress.objective, progress.residual, progress.n_nonzero
        return Figures(*found, width, step.cg_steps, step.length)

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
        #: Whether to ask the kernels for points. Once they have given up, they would do so again.
        self._proposing = problem.takes_proposals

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
        self,
        gamma: PerProblem,
        goal: Goal,
        *,
        forced: PerProblem = np.False_,
        budget: float = math.inf,
        first_order: bool = False,
    ) -> bool:
        """Iterate until each problem meets its goal, stops gaining, or is out of iterations.

        Those that are `forced` take a step even if they meet it already. Once the cost is over the `budget`,
        a problem that has made progress pauses too. Returns whether any did. With `first_order`, the steps
        are those of that module, and a problem stops once they have settled.
        """
        model, paused, chosen = self.problem.model, False, ALL
        # A goal that has been met in vain is not left to the kernels again.
        if not model.x.size or (not (any_problem(forced) or first_order) and self.propose(gamma, goal)):
            return paused
        model.update()
        self.rules.restart()
        term, sketches = self.problem.term(gamma), self.problem.sketches()
        measure = Gauge(model, goal, self.rules.options, monitored=self.monitor is not None).measure
        here = measure(model, term, goal)
        step_norm = here.progress.step_norm
        active = _Active(model, term, self.rules, goal, here, self.n_iter, forced, step_norm, step_norm)
        active.separated = self.separated
        active.momentum = Momentum(cast(LinearModel, model), term) if first_order else None
        separated = self.problem.separation_test(gamma)
        for turn in itertools.count(1):
            if separated and turn % SEPARATION_INTERVAL == 0:
                active.separated = active.separated | separated(active.model, active.term)
            going = ((active.here.progress.shortfall > 1) | active.forced) & active.here.progress.can_move
            if budget < 0:
                pausing = going & (active.least_step_norm <= LEAST_PROGRESS * active.first_step_norm)
                paused, going = paused or any_problem(pausing), going & ~pausing
            going = going & (active.idle < IDLE_ITERATIONS) & (active.n_iter < self.max_iter)
            going = going & ~active.separated
            if active.momentum is not None:
                going = going & ~active.momentum.settled & (turn <= FIRST_ORDER_SHARE * self.max_iter)
            if (remaining := problems_where(going & (not self.stopped))) is not ALL:
                self._merge(chosen, active)
                if remaining is None:
                    break
                chosen, active = remaining.within(chosen), remaining.take(active)
            step = self._proposed_step(active) or take_step(active.model, active.here, active.rules, sketches)
            active.here, budget = measure(active.model, active.term, active.goal), budget - step.cost
            active.note(step)
            if self.monitor and step.length > 0:
                self.stopped = self.monitor.record(self.problem, gamma, active.figures(step))
        return paused

    def propose(self, gamma: PerProblem, goal: Goal, *, follows: PerProblem = np.False_) -> bool:
        """Under least squares, let the kernels iterate. Returns whether that has met every problem's goal.

        A problem that `follows` is the next point on the path of the one before it.
        """
        model = self.problem.model
        if not (self._proposing and isinstance(model, LeastSquaresModel) and model.x.size):
            return False
        if not any_problem(self.may_go_on):
            return False
        model.update()
        term, trail = self.problem.term(gamma), self.monitor is not None
        crowded = self.problem.sketches() is not None
        proposal = proposals.solve_least_squares(
            model,
            term,
            goal,
            self.rules.options,
            n_iter=self.n_iter,
            max_iter=self.max_iter,
            follows=follows,
            crowded=crowded,
            trail=trail,
        )
        if proposal is None:
            return False
        # Fitting the unpenalised coordinates alone, to rounding error, says nothing of the problem itself.
        self._proposing = not any_problem(~proposal.optimal & (gamma < math.inf))
        # The loop, if it has to take over, needs less damping after these whole steps.
        self.rules.learn(np.float64(1.0))
        return self._take(proposal, model, gamma, term) and not any_problem(~proposal.optimal)

    def _proposed_step(self, active: _Active) -> Step | None:
        """In place of the loop's own. The kernels are not asked again after a step that gained nothing."""
        model = active.model
        if active.momentum is not None:
            return active.momentum.take_steps(cast(LinearModel, model), active.term)
        if not self._proposing or isinstance(model, LeastSquaresModel) or any_problem(active.idle):
            return None
        return proposals.take_newton_step(cast(LinearModel, model), active.term, active.here, active.rules)

    def _take(self, proposal: Proposal, model: LinearModel, gamma: PerProblem, term: PenaltyTerm) -> bool:
        """Returns whether every problem has arrived at its proposed point."""
        monitor, options = self.monitor, self.rules.options
        if monitor is None or proposal.trail is None:
            arrived = proposals.move_to(model, term, proposal.x, options)
            self.n_iter = self.n_iter + arrived * proposal.n_iter
            return not any_problem(~arrived)
        # A callback sees each iterate, and may stop there.
        stride = 1 if monitor.sees_points else len(proposal.trail)
        for part in slices(len(proposal.trail), stride):
            figures = proposals.figures_of(model, term, proposal.trail[part])
            if self.stopped or not proposals.move_to(model, term, proposal.trail[part][-1:, 0], options):
                return False
            self.n_iter = self.n_iter + len(figures)
            if monitor.sees_points:
                model.update()
            for each in figures:
                self.stopped = monitor.record(self.problem, gamma, each)
        return True

    def _merge(self, chosen: ProblemSubset, active: _Active) -> None:
        """Bring the whole batch up to date with the chosen problems."""
        self.n_iter = chosen.put(self.n_iter, active.n_iter)
        if any_problem(active.separated):
            self.separated = chosen.put(self.separated, active.separated)
        if chosen is not ALL:
            self.problem.model.merge(chosen, active.model)
            self.rules.merge(chosen, active.rules)
