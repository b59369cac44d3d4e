"""Accelerated proximal gradient steps, with which the loop begins under least squares on an operator.

An operator has no working set, so a CG step costs as much as one of these. While the support is still
changing they gain more, and a loose tolerance is usually met before it has settled. This is FISTA (Beck and
Teboulle, 2009) with restarts, a step length that follows the curvature met, and continuation in every step.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import (
    choose,
    count,
    dot,
    fetch,
    fused,
    larger,
    largest,
    namespace,
    smaller,
)
from ..backend.arrays import Coefficients, DevicePerProblem, PerProblem
from ..backend.batch import Batched, any_problem
from ..backend.floats import TINY
from ..matrices.base import MOST_ENTRIES
from ..models.linear import LinearModel
from ..penalties.term import PenaltyTerm
from .iteration import Step

# This many steps make one iteration of the loop, whose measurements cost about as much as one of them.
STEPS = 5
# The thresholds are raised to this share of where the point would look optimal, if that is higher.
CONTINUATION = 0.35
# Each step tries this share of the last curvature. It is taken again if it meets this many times as much.
RELAXATION, UNSTABLE = 0.9, 2.0


class _Point(NamedTuple):
    x: Coefficients
    gradient: Coefficients


class Momentum(Batched):
    """What the steps carry from one iteration to the next."""

    #: Whether Newton's method should take over.
    settled: PerProblem
    _failed: PerProblem = np.False_
    _previous: _Point
    #: The steps since the last restart, the inverse of their length, and the factor on the thresholds.
    _run: PerProblem
    _curvature: PerProblem
    _factor: PerProblem

    def __init__(self, model: LinearModel, term: PenaltyTerm) -> None:
        self.settled, self._previous, self._run = np.False_, _Point(model.x, model.gradient), np.float64(0.0)
        self._curvature, ratio = fetch(model.summary.mean_curvature, _steepest(self._previous, term))
        self._factor, self._products = larger(CONTINUATION * ratio, 1.0), 0

    def take_steps(self, model: LinearModel, term: PenaltyTerm) -> Step:
        """A problem whose objective they do not lower stays, and tries once more with no short cuts."""
        start, value = model.x, model.value
        for _ in range(STEPS):
            self._take_step(model, term)
        after, change, size = fetch(model.value - value, *_compared(start, model.x, term))
        lower = (decrease := -(after + change)) > 0
        if any_problem(~lower):
            model.move_to(choose(model.device.send(lower), model.x, start))
            self._run, self._factor = choose(lower, self._run, 0.0), choose(lower, self._factor, 1.0)
        self._products += 2 * STEPS
        # A support that costs less to form than has been spent is better factored.
        small = (size <= self._products) & (self._factor == 1) & (size * model.fit.m <= MOST_ENTRIES)
        self.settled, self._failed = (~lower & self._failed) | small, ~lower
        return Step(choose(lower, 1.0, 0.0), choose(lower, decrease, 0.0), 0, 0.0)

    def _take_step(self, model: LinearModel, term: PenaltyTerm) -> None:
        here, send, unstable = _Point(model.x, model.gradient), model.device.send, True
        ahead = _extrapolated(here, self._previous, send(self._run / (self._run + 3)))
        while unstable:
            model.move_to(_proximal_step(ahead, term, send(self._curvature), send(self._factor)))
            met, turned, ratio = fetch(*_observed(here.x, ahead, _Point(model.x, model.gradient), term))
            unstable = any_problem((met > UNSTABLE * self._curvature) & (met < math.inf))
            self._curvature = larger(RELAXATION * self._curvature, met)
        self._previous, self._run = here, choose(turned > 0, 0.0, self._run + 1)
        self._factor = larger(smaller(self._factor, CONTINUATION * ratio), 1.0)


@fused
def _extrapolated(here: _Point, previous: _Point, weight: DevicePerProblem) -> _Point:
    """The gradient of a quadratic is linear in x, so this needs no product."""
    return _Point(*(now + weight * (now - before) for now, before in zip(here, previous, strict=True)))


@fused
def _proximal_step(
    ahead: _Point, term: PenaltyTerm, curvature: DevicePerProblem, factor: DevicePerProblem
) -> Coefficients:
    return term.prox(ahead.x - ahead.gradient * (1 / curvature), factor / curvature)


@fused
def _observed(x: Coefficients, ahead: _Point, new: _Point, term: PenaltyTerm) -> tuple[DevicePerProblem, ...]:
    """The curvature along the step, how far it turned against the momentum, and `_steepest`."""
    step = new.x - ahead.x
    curvature = dot(step, new.gradient - ahead.gradient) / (dot(step, step) + TINY)
    return curvature, dot(step, x - new.x), _steepest(new, term)


@fused
def _steepest(point: _Point, term: PenaltyTerm) -> DevicePerProblem:
    """The largest gradient over its threshold."""
    ratios = term.steepness(*point) / term.threshold
    if term.any_unpenalised:
        ratios = namespace(ratios).where(term.threshold > 0, ratios, 0.0)
    return largest(ratios)


@fused
def _compared(before: Coefficients, after: Coefficients, term: PenaltyTerm) -> tuple[DevicePerProblem, ...]:
    """The change of the penalty, and the coordinates in use."""
    return term.change(before, after), count(~term.at_rest(after))
