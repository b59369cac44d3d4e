"""Pulls: the gamma at which each coordinate would leave zero, given the gradient."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import Array, dot, fused, largest, namespace, safe_norm
from ..penalties.term import FORBIDDEN, Bounds


class Pulls(NamedTuple):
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
    pulls, stays = abs(gradient if bounds is None else bounds.unblocked(x, gradient)) * inverse, inverse == 0
    if weights is not None:
        pulls, stays = pulls / weights, stays | (weights == 0)
    pulls = namespace(pulls).where(stays, -1.0, pulls)
    return pulls, largest(pulls)


@fused
def everywhere(
    gradient: Array, weights: Array | None, error: Array | None, bounds: Bounds | None
) -> tuple[Array, Array]:
    """From a pass that is right to within `error`: the pulls, and a column that is finite if the pass is."""
    xp, pulls = namespace(gradient), abs(gradient)
    size = largest(pulls)
    if bounds is not None:
        rising, falling = (
            xp.where(bounds.upper > 0, -gradient, -math.inf),
            xp.where(bounds.lower < 0, gradient, -math.inf),
        )
        pulls = xp.maximum(rising, falling)
    pulls = pulls if error is None else pulls + error
    pulls = pulls if bounds is None else xp.maximum(pulls, 0.0)
    return pulls if weights is None else pulls / weights, size


@fused
def excess(pulls: Array, weights: Array | None, gamma: Array) -> tuple[Array, Array]:
    """The strongest pull, and the norm of the gradient's excess over its thresholds."""
    xp, strongest = namespace(pulls), largest(pulls)
    if xp is np and np.all(strongest <= gamma):
        return strongest, 0.0 * strongest
    beyond = xp.maximum(pulls - gamma, 0.0)
    if weights is not None:
        return strongest, safe_norm(beyond * xp.minimum(weights, FORBIDDEN))
    beyond *= 1 / (strongest + 1e-300)
    return strongest, strongest * dot(beyond, beyond) ** 0.5


@fused
def without(pulls: Array, spare: Array) -> tuple[Array, Array]:
    """The pulls with zeros where a column is not needed, unless it must stay; and the strongest."""
    pulls = namespace(pulls).where(spare & (pulls > 0), 0.0, pulls)
    return pulls, largest(pulls)
