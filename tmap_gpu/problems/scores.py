"""Scores: the gamma below which each coordinate would leave zero. A group has one score."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import HUGE, TINY, dot, fused, largest, namespace, peak, safe_norm
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, PerProblem
from ..penalties.bounds import Bounds
from ..penalties.term import PenaltyTerm
from .settings import Settings


class Scores(NamedTuple):
    #: In the working set, with -1 where a column must stay.
    inside: Coefficients
    #: For all of A at the last pass, with zero in the working set. None if no column is missing.
    outside: Coefficients | None
    strongest_inside: DevicePerProblem
    strongest_outside: PerProblem


@fused
def scores_inside(
    term: PenaltyTerm, x: Coefficients, gradient: Coefficients, inverse_scale: Array, weights: Array | None
) -> tuple[Coefficients, DevicePerProblem]:
    """From the model's gradient: the scores, and the strongest."""
    scores, stays = term.steepness(x, gradient) * inverse_scale, inverse_scale == 0
    if weights is not None:
        scores, stays = scores / weights, stays | (weights == 0)
    scores = namespace(scores).where(stays, -1.0, scores)
    return scores, largest(scores)


def scores_outside(
    settings: Settings, inside: Indices, gradient: Coefficients, weights: Array | None, error: Array | None
) -> tuple[Array, Array | None, DevicePerProblem]:
    """From a pass that is right to within `error`: `Scores.outside`, their weights, and the pass's size."""
    if settings.penalty.grouped:
        grouping, size = settings.grouping, peak(gradient)
        scores = grouping.norms(gradient if error is None else abs(gradient) + error, -1)
        weights, inside = None if weights is None else grouping.per_group(weights), grouping.groups_of(inside)
        scores = scores if weights is None else scores / weights
    else:
        scores, size = _scores_at_zero(gradient, weights, error, settings.bounds)
    if len(inside):
        scores[:, inside] = 0.0
    return scores, weights, size


@fused
def _scores_at_zero(
    gradient: Coefficients, weights: Array | None, error: Array | None, bounds: Bounds | None
) -> tuple[Coefficients, DevicePerProblem]:
    xp, scores = namespace(gradient), abs(gradient)
    size = largest(scores)
    if bounds is not None:
        rising = xp.where(bounds.upper > 0, -gradient, -math.inf)
        falling = xp.where(bounds.lower < 0, gradient, -math.inf)
        scores = xp.maximum(rising, falling)
    scores = scores if error is None else scores + error
    scores = scores if bounds is None else xp.maximum(scores, 0.0)
    return scores if weights is None else scores / weights, size


@fused
def excess_over(
    scores: Coefficients, weights: Coefficients | None, gamma: DevicePerProblem
) -> tuple[DevicePerProblem, DevicePerProblem]:
    """The strongest score, and the norm of the gradient's excess over its thresholds."""
    xp, strongest = namespace(scores), largest(scores)
    if xp is np and np.all(strongest <= gamma):
        return strongest, np.zeros_like(strongest)[()]
    beyond = xp.maximum(scores - gamma, 0.0)
    if weights is not None:
        return strongest, safe_norm(beyond * xp.minimum(weights, HUGE))
    beyond *= 1 / (strongest + TINY)
    return strongest, strongest * dot(beyond, beyond) ** 0.5


@fused
def scores_without(scores: Coefficients, redundant: Mask) -> tuple[Coefficients, DevicePerProblem]:
    """The scores with zeros for redundant columns, unless they must stay; and the strongest."""
    scores = namespace(scores).where(redundant & (scores > 0), 0.0, scores)
    return scores, largest(scores)
