"""The backtracking linesearch along the projected path (eqs. 35 to 37)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backend import Array, choose, dot, fetch, fused, namespace, smaller
from ..backend.batch import ALL, ProblemSubset, anywhere, problems_where
from ..options import Options
from ..problems.base import Model, Point
from .partition import Partition, confined, project

# The search gives up below this step length.
SHORTEST_STEP = 1e-30


class ProjectionArc(NamedTuple):
    """x(t) = P(x - t p) of eq. 35. The step on I+ is scaled by 1 / curvature, which is 1 in the paper."""

    start: Point
    split: Partition
    #: p on the free set, and zero elsewhere.
    newton: Array
    #: None if all of I+ is at rest, where its step leaves it.
    curvature: Array | None

    def at(self, t: Array) -> Array:
        (_, x, gradient, penalty), split = self.start, self.split
        if self.curvature is None:
            return confined(x, t * self.newton, split, penalty)
        where = namespace(x).where
        p = where(split.free, self.newton, gradient / self.curvature)
        point = project(x, t * p, split, penalty, t / self.curvature)
        return point if split.waiting is None else where(split.waiting, x, point)


class Trial(NamedTuple):
    """Columns that describe x(t)."""

    smooth_change: Array
    penalty_change: Array
    #: |x(t) - x|^2 on I+, which is t^2 |G_t|^2 by eq. 36, and on all coordinates.
    proximal_distance: Array
    distance: Array

    @property
    def decrease(self) -> Array:
        """The left side of eq. 37, from the step itself: a difference of objectives would round it away."""
        return -(self.smooth_change + self.penalty_change)

    def fetched(self) -> Trial:
        return Trial(*fetch(*self))


def try_step(model: Model, path: ProjectionArc, t: Array, some: ProblemSubset = ALL) -> Trial:
    """Have the model try x(t) for some problems, which `path` and `t` are already cut down to."""
    point, *columns = _walk(path, model.device.send(t))
    return Trial(model.try_point(path.start.subset.spread(point), some), *columns)


@fused
def _walk(path: ProjectionArc, t: Array) -> tuple[Array, ...]:
    x, point = path.start.x, path.at(t)
    step = point - x
    outside = 0.0 if path.curvature is None else dot(step * ~path.split.free, step)
    return point, path.start.penalty.change(x, point), outside, dot(step, step)


def required_decrease(t: Array, newton_term: Array, mapped: Array, options: Options) -> Array:
    """The right side of eq. 37, given mu |p|^2 on the free set and |G_t|^2."""
    return options.sigma * t * ((1 - options.tau) * newton_term + mapped)


class Search:
    """Each problem's step length. It starts with a trial of the full step."""

    def __init__(
        self,
        model: Model,
        path: ProjectionArc,
        full_step: Trial,
        newton_term: Array,
        curvature: Array,
        options: Options,
    ) -> None:
        self.model, self.path, self.options = model, path, options
        self._terms = newton_term, curvature
        #: The length on trial or accepted, which is zero if there is none, and its decrease.
        self.length: Array = np.float64(1.0)
        self.decrease, self.open = self._judge(ALL, full_step)

    def replace(self, some: ProblemSubset, decrease: Array, accepted: Array) -> None:
        """Note that the model has tried another full step for some problems."""
        self.decrease, self.open = some.put((self.decrease, self.open), (decrease, ~accepted))
        # The others go back to the path, from its full step.
        self.length = some.put(self.length, choose(accepted, 1.0, 1 / self.options.beta))

    def backtrack(self) -> None:
        """Shorten every step that fails eq. 37 until it passes."""
        while some := problems_where(self.open):
            shorter = smaller(self.length * self.options.beta, 1.0)
            self.length = choose(self.open, choose(shorter >= SHORTEST_STEP, shorter, 0.0), self.length)
            self.decrease, self.open = some.put(
                (self.decrease, self.open), self._judge(some, self._try(some))
            )

    def _try(self, some: ProblemSubset) -> Trial:
        path, t = some.take((self.path, self.length))
        if anywhere(t == 0):
            # Zero times a direction that has overflowed would not be zero.
            path = path._replace(newton=namespace(path.newton).nan_to_num(path.newton))
        return try_step(self.model, path, t, some).fetched()

    def _judge(self, some: ProblemSubset, trial: Trial) -> tuple[Array, Array]:
        """The decrease at the current length, and whether the search must go on."""
        t, (newton_term, curvature) = some.take((self.length, self._terms))
        if anywhere(trial.distance == 0):
            self.length = some.put(self.length, choose(trial.distance > 0, t, 0.0))
        mapped = curvature * trial.proximal_distance / (t * t)
        passed = trial.decrease >= required_decrease(t, newton_term, mapped, self.options)
        return trial.decrease, (trial.distance > 0) & ~passed & (t > 0)
