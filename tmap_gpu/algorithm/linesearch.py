"""The backtracking linesearch along the projection arc (eqs. 35 to 37)."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ..backend import choose, dot, fetch, fused, namespace, smaller
from ..backend.arrays import Array, Coefficients, DevicePerProblem, PerProblem
from ..backend.batch import ALL, ProblemSubset, any_problem, problems_where
from ..models.base import Model, Point
from ..options import Options
from .partition import Partition, confined, project

# The search gives up below this step length.
SHORTEST_STEP = 1e-30


class ProjectionArc(NamedTuple):
    """x(t) = P(x - t p) of eq. 35. The step on I+ is scaled by 1 / curvature, which is 1 in the paper."""

    start: Point
    split: Partition
    #: p on the free set, and zero elsewhere.
    newton: Coefficients
    #: None if all of I+ is at rest, where its step leaves it.
    curvature: DevicePerProblem | None

    def at(self, t: DevicePerProblem) -> Coefficients:
        (_, x, gradient, term), split = self.start, self.split
        if self.curvature is None:
            return confined(x, t * self.newton, split, term)
        where = namespace(x).where
        p = where(split.free, self.newton, gradient / self.curvature)
        point = project(x, t * p, split, term, t / self.curvature)
        return point if split.waiting is None else where(split.waiting, x, point)

    def proximal_distance(self, step: Coefficients) -> DevicePerProblem:
        return 0.0 if self.curvature is None else dot(step * ~self.split.free, step)

    def made_finite(self) -> ProjectionArc:
        """Zero times a direction that has overflowed would not be zero."""
        return self._replace(newton=namespace(self.newton).nan_to_num(self.newton))


class Segment(NamedTuple):
    """The straight way to a feasible point, which takes the place of the arc for a proposal."""

    start: Point
    end: Coefficients

    def at(self, t: PerProblem) -> Coefficients:
        if not any_problem(t != 1):
            return self.end
        (_, x, _, term), where = self.start, namespace(self.end).where
        between = x + t * (self.end - x)
        return where(t == 1, self.end, between if term.bounds is None else term.bounds.clip(between))

    def proximal_distance(self, step: Coefficients) -> float:
        return 0.0

    def made_finite(self) -> Segment:
        return self._replace(end=namespace(self.end).nan_to_num(self.end))


Arc = TypeVar("Arc", ProjectionArc, Segment)


class Trial(NamedTuple):
    """What is known of x(t). It is on the device until `fetched`."""

    smooth_change: PerProblem
    penalty_change: PerProblem
    #: |x(t) - x|^2 on I+, which is t^2 |G_t|^2 by eq. 36, and on all coordinates.
    proximal_distance: PerProblem
    distance: PerProblem

    @property
    def decrease(self) -> PerProblem:
        """The left side of eq. 37, from the step itself: a difference of objectives would round it away."""
        return -(self.smooth_change + self.penalty_change)

    def fetched(self) -> Trial:
        return Trial(*fetch(*self))


def try_step(model: Model, arc: ProjectionArc | Segment, t: PerProblem, chosen: ProblemSubset = ALL) -> Trial:
    """Have the model try x(t) for the chosen problems, which `arc` and `t` are already cut down to."""
    point, step, *numbers = _step_along(arc, model.device.send(t))
    if (subset := arc.start.subset).positions is not None:
        point, step = subset.spread(point), subset.spread(step)
    return Trial(model.try_point(point, step, chosen), *numbers)


@fused
def _step_along(arc: ProjectionArc | Segment, t: DevicePerProblem) -> tuple[Array, ...]:
    x, point = arc.start.x, arc.at(t)
    step = point - x
    return point, step, arc.start.term.change(x, point), arc.proximal_distance(step), dot(step, step)


def required_decrease(
    t: PerProblem, newton_term: PerProblem, mapped: PerProblem, options: Options
) -> PerProblem:
    """The right side of eq. 37, given mu |p|^2 on the free set and |G_t|^2."""
    return options.sigma * t * ((1 - options.tau) * newton_term + mapped)


class LineSearch(Generic[Arc]):
    """Each problem's step length. It starts with a trial of the full step."""

    def __init__(
        self,
        model: Model,
        arc: Arc,
        full_step: Trial,
        newton_term: PerProblem,
        curvature: PerProblem,
        options: Options,
    ) -> None:
        self.model, self.options, self._terms = model, options, (newton_term, curvature)
        self.arc: Arc = arc
        #: The length on trial or accepted, which is zero if there is none.
        self.length: PerProblem = np.float64(1.0)
        #: The decrease at that length, and whether it falls short of eq. 37.
        self.decrease, self.failing = self._judge(ALL, full_step)

    def replace(self, chosen: ProblemSubset, decrease: PerProblem, accepted: PerProblem) -> None:
        """Note that the model has tried another full step for the chosen problems."""
        self.decrease, self.failing = chosen.put((self.decrease, self.failing), (decrease, ~accepted))
        # Those that fail go back to the arc, from its full step.
        self.length = chosen.put(self.length, choose(accepted, 1.0, 1 / self.options.beta))

    def backtrack(self, shortest: float = SHORTEST_STEP) -> None:
        """Shorten every step that fails eq. 37 until it passes, or give it up."""
        while chosen := problems_where(self.failing):
            shorter = smaller(self.length * self.options.beta, 1.0)
            self.length = choose(self.failing, choose(shorter >= shortest, shorter, 0.0), self.length)
            arc, t = chosen.take((self.arc, self.length))
            if any_problem(t == 0):
                arc = arc.made_finite()
            verdict = self._judge(chosen, try_step(self.model, arc, t, chosen).fetched())
            self.decrease, self.failing = chosen.put((self.decrease, self.failing), verdict)

    def _judge(self, chosen: ProblemSubset, trial: Trial) -> tuple[PerProblem, PerProblem]:
        t, (newton_term, curvature) = chosen.take((self.length, self._terms))
        if any_problem(trial.distance == 0):
            self.length = chosen.put(self.length, choose(trial.distance != 0, t, 0.0))
        mapped = curvature * trial.proximal_distance / (t * t)
        passed = trial.decrease >= required_decrease(t, newton_term, mapped, self.options)
        return trial.decrease, (trial.distance != 0) & ~passed & (t > 0)
