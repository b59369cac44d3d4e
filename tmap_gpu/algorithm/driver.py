"""The TMAP loop. Each round plans a working set, iterates on it, and certifies on the whole problem."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import EPS
from ..options import Options
from ..problem.protocol import Certificate, Problem
from ..problem.regression import Regression
from ..result import Status
from .control import Control
from .iteration import iterate
from .monitor import Monitor
from .stopping import Goal, Tolerance, survey
from .working_set import Plan, Planner

# The iteration aims this far inside the tolerance, so that the certificate seldom fails.
MARGIN = 0.5
# Iterations, and rounds, that may pass with no progress before the solve counts as stalled.
IDLE_ITERATIONS = 5
IDLE_ROUNDS = 2


@dataclass(frozen=True)
class Outcome:
    status: Status
    certificate: Certificate


class Solver:
    """Solves one problem for one gamma after another, each from where the last one ended."""

    def __init__(self, problem: Problem, tolerance: Tolerance, options: Options) -> None:
        self.problem, self.tolerance, self.options = problem, tolerance, options
        self.control = Control(options)

    def run(self, gamma: float, monitor: Monitor) -> Outcome:
        problem, tolerance = self.problem, self.tolerance
        regression = problem if isinstance(problem, Regression) else None
        planner = regression and Planner(regression, gamma, self.options)
        best = certificate = problem.certify(gamma, tolerance.gap)
        margin, idle, improved = MARGIN, 0, False
        while tolerance.shortfall(certificate) > 1:
            if monitor.halt or idle >= IDLE_ROUNDS:
                return Outcome(monitor.halt or Status.STALLED, best)
            plan = planner.next(may_drop=improved) if planner else Plan(gamma)
            final = plan.gamma == gamma and not plan.accuracy
            goal = self.goal(gamma, margin) if final else Goal(None, plan.accuracy, rough=True)
            self.descend(plan.gamma, goal, monitor, at_least_once=final and not plan.grown)
            if plan.gamma > gamma and regression and regression.complete and not monitor.halt:
                continue

            certificate = problem.certify(gamma, tolerance.gap)
            rounding = 100 * EPS * abs(best.objective)
            improved = certificate.objective < best.objective - rounding
            closer = tolerance.shortfall(certificate) / tolerance.shortfall(best)
            if improved or (certificate.objective <= best.objective + rounding and closer < 1):
                best = certificate
            if final and not plan.grown:
                margin *= 0.1
                idle = 0 if closer < 0.5 or (improved and margin > EPS) else idle + 1
        return Outcome(Status.CONVERGED, certificate)

    def fit_unpenalised(self, monitor: Monitor) -> None:
        """Fit a first working set that holds only unpenalised coordinates, to rounding error."""
        self.descend(0.0, Goal(None, 0.0, MARGIN), monitor)

    def goal(self, gamma: float, margin: float) -> Goal:
        residual, aim = self.tolerance.residual, self.tolerance.aim
        return Goal(
            residual and margin * residual, aim and margin * aim, margin, self.problem.has_dual(gamma)
        )

    def descend(self, gamma: float, goal: Goal, monitor: Monitor, *, at_least_once: bool = False) -> None:
        """Iterate on the working set until the goal is met, progress ends or the monitor halts."""
        model, penalty = self.problem.model, self.problem.penalty(gamma)
        if not len(model.x):
            return
        state = survey(model, penalty, goal, self.options)
        least, idle = state.step_norm, 0
        self.control.restart()
        while (state.shortfall > 1 or at_least_once) and idle < IDLE_ITERATIONS and not monitor.halt:
            if not 0 < state.step_norm * state.curvature * state.height < math.inf:
                return
            step = iterate(model, penalty, state, self.control)
            if not step.length:
                idle += 2
                continue
            state = survey(model, penalty, goal, self.options)
            monitor.record(self.problem, gamma, state, step)
            progress = state.step_norm < 0.7 * least or step.decrease > 10 * EPS * state.height
            least, idle, at_least_once = min(least, state.step_norm), 0 if progress else idle + 1, False
