"""The intercept that minimises a separable loss: Newton's method in one variable, safeguarded."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import EPS, choose, device_of, dot, fetch, fused, larger, largest, smaller, total
from ..backend.arrays import DevicePerProblem, PerProblem, RowValues
from ..backend.batch import any_problem
from .base import Predictions

# Doubling and bisection cross the range of float64 in fewer steps than this.
MOST_STEPS = 4000
# Once the entries of dloss sum to this share of their size, one linearised step is exact to rounding.
NEARLY_OPTIMAL = 1e-8


class Shifted(NamedTuple):
    """The loss at a trial intercept."""

    z: RowValues
    dloss: RowValues
    curvature: RowValues
    #: The first two derivatives in the intercept; the size of the first's terms, and of their errors from z.
    sums: tuple[DevicePerProblem, ...]

    @classmethod
    def of(cls, z: RowValues, dloss: RowValues, curvature: RowValues) -> Shifted:
        sums = total(dloss), total(curvature), total(abs(dloss)), dot(curvature, abs(z))
        return cls(z, dloss, curvature, sums)


def at_best_intercept(
    shifted: Callable[..., Shifted], z: RowValues, intercept: DevicePerProblem, b: RowValues
) -> Predictions:
    """z includes `intercept`, and `shifted` evaluates the loss with more added to it."""
    send, bracket = device_of(z).send, None
    shift: PerProblem = 0.0
    for _ in range(MOST_STEPS):
        trial = shifted(z, send(shift))
        gradient, hessian, size, rounding = fetch(*trial.sums)
        curved = (hessian > 0) & (hessian < math.inf)
        slack = choose(hessian != 0, NEARLY_OPTIMAL, EPS) * size + EPS * rounding
        optimal = (abs(gradient) <= slack) & (slack < math.inf)
        if not any_problem(going := ~(optimal | (gradient != gradient))):
            break
        newton = choose(curved, -gradient / hessian, -np.copysign(math.inf, gradient))
        bracket = bracket or _Bracket(*fetch(largest(abs(z)) + largest(abs(b))))
        previous, shift = shift, choose(going, shift + bracket.step(shift, gradient, newton), shift)
        if not any_problem(shift != previous):
            break
    return _last_step(trial, intercept, send(shift), send(choose(optimal & curved, -gradient / hessian, 0.0)))


@fused
def _last_step(
    trial: Shifted, intercept: DevicePerProblem, shift: DevicePerProblem, step: DevicePerProblem
) -> Predictions:
    """It is so short that `dloss` follows it to first order."""
    dloss = choose(step == 0, trial.dloss, trial.dloss + step * trial.curvature)
    return Predictions(trial.z + step, intercept + shift + step, dloss, trial.curvature)


class _Bracket:
    """For each problem, an interval that holds the best shift, and a limit on the step until there is one."""

    def __init__(self, size: PerProblem) -> None:
        self.low, self.high, self.last = -math.inf, math.inf, math.inf
        self.longest = choose(size == 0, 1.0, size)

    def step(self, shift: PerProblem, gradient: PerProblem, newton: PerProblem) -> PerProblem:
        self.low, self.high = choose(gradient > 0, self.low, shift), choose(gradient > 0, shift, self.high)
        length = abs(newton)
        quick = length <= self.last / 2
        inside = quick & (self.low < shift + newton) & (shift + newton < self.high)
        # Newton's steps down an exponential never lengthen, so slow progress is doubled.
        length = smaller(choose(quick, length, larger(length, 2 * self.last)), self.longest)
        bounded = choose(inside, newton, (self.low + self.high) / 2 - shift)
        step = choose(self.high - self.low < math.inf, bounded, np.copysign(length, newton))
        self.last, self.longest = abs(step), 4 * self.longest
        return step
