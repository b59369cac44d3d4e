"""Pulls: the gamma at which each coordinate would leave zero, given the gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, dot, fused, largest, namespace, safe_norm
from ..penalties.term import FORBIDDEN, Bounds


class Scores(NamedTuple):
    #: In the working set, with -1 where a column must stay.
    inside: Array
    #: For all of A at the last pass, with zero in the working set. None if no column is missing.
    outside: Array | None
    #: Their largest entries: a column on the device, and one on the host.
    strongest_inside: Array
    strongest_outside: Array


@fused
def inside(
    x: Array, gradient: Array, inverse: Array, weights: Array | None, bounds: Bounds | None
) -> tuple[Array, Array]:
    """From the model's gradient: the pulls, and the strongest."""
    scores, stays = abs(gradient if bounds is None else bounds.unblocked(x, gradient)) * inverse, inverse == 0
    if weights is not None:
        scores, stays = scores / weights, stays | (weights == 0)
    scores = namespace(scores).where(stays, -1.0, scores)
    return scores, largest(scores)


@fused
def everywhere(
    gradient: Array, weights: Array | None, error: Array | None, bounds: Bounds | None
) -> tuple[Array, Array]:
    """From a pass that is right to within `error`: the pulls, and a column that is finite if the pass is."""
    xp, scores = namespace(gradient), abs(gradient)
    size = largest(scores)
    if bounds is not None:
        rising, falling = (
            xp.where(bounds.upper > 0, -gradient, -math.inf),
            xp.where(bounds.lower < 0, gradient, -math.inf),
        )
        scores = xp.maximum(rising, falling)
    scores = scores if error is None else scores + error
    scores = scores if bounds is None else xp.maximum(scores, 0.0)
    return scores if weights is None else scores / weights, size


@fused
def excess(scores: Array, weights: Array | None, gamma: Array) -> tuple[Array, Array]:
    """The strongest pull, and the norm of the gradient's excess over its thresholds."""
    xp, strongest = namespace(scores), largest(scores)
    if xp is np and np.all(strongest <= gamma):
        return strongest, 0.0 * strongest
    beyond = xp.maximum(scores - gamma, 0.0)
    if weights is not None:
        return strongest, safe_norm(beyond * xp.minimum(weights, FORBIDDEN))
    beyond *= 1 / (strongest + 1e-300)
    return strongest, strongest * dot(beyond, beyond) ** 0.5


@fused
def without(scores: Array, spare: Array) -> tuple[Array, Array]:
    """The pulls with zeros where a column is not needed, unless it must stay; and the strongest."""
    scores = namespace(scores).where(spare & (scores > 0), 0.0, scores)
    return scores, largest(scores)
