"""Continuation in the width of a loss's curved part, for when most rows are far outside it.

Huber's loss is then nearly that of least absolute deviations, and the Hessian would see next to no rows.
"""

from __future__ import annotations

import numpy as np

from ..backend.arrays import PerProblem
from ..backend.batch import any_problem, batch_max
from ..problems.base import Problem
from .descent import Descent
from .planner import Planner
from .stopping import Goal

# Smoothing starts at this many times the width that reaches a typical row, if that is at least this many
# times the loss's own. Each stage then narrows it by this factor.
FIRST_WIDTH, LEAST_FIRST_WIDTH, NARROWING = 2, 10, 0.1


def first_width(problem: Problem, error: PerProblem) -> float:
    """Over the loss's own width; 1 if that will do. A point with a small relative `error` needs less."""
    width = FIRST_WIDTH * problem.straightness() * np.fmin(batch_max(error), 1.0)
    return 1.0 if width < LEAST_FIRST_WIDTH else width


def solve_smoothed(descent: Descent, planner: Planner, goal: Goal, error: PerProblem) -> bool:
    """Meet a loose goal at each width in turn. Returns whether there was any such stage."""
    problem, gamma, at_target = descent.problem, planner.target, False
    if not descent.rules.options.adaptive or (width := first_width(problem, error)) == 1:
        return False
    while width > 1 and any_problem(descent.may_go_on):
        problem.smooth(width)
        problem.full_pass(gamma)
        if at_target and not planner.lacks_columns((1 + goal.loose) * gamma):
            width, at_target = width * NARROWING, False
            continue
        plan, before = planner.next(may_drop=True), descent.n_iter
        descent.run(plan.gamma, goal, forced=np.True_)
        at_target = not any_problem(plan.gamma > gamma)
        if at_target and not any_problem(descent.n_iter > before):
            width *= NARROWING
    problem.smooth(1.0)
    return True
