"""Pulls: the gamma at which each coordinate would leave zero, given the gradient."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import Array, dot, fused, largest, namespace, safe_norm
from .penalty import FORBIDDEN


class Pulls(NamedTuple):
    #: In the working set, with -1 where a column must stay.
    inside: Array
    #: For all of A at the last pass, with zero in the working set. None if no column is missing.
    outside: Array | None
    #: Their largest entries, as host columns.
    strongest_inside: Array
    strongest_outside: Array


@fused
def inside(gradient: Array, inverse: Array, weights: Array | None, positive: bool) -> tuple[Array, Array]:
    """From the model's gradient: the pulls, and the strongest."""
    pulls, stays = _pull(gradient, None, positive) * inverse, inverse == 0
    if weights is not None:
        pulls, stays = pulls / weights, stays | (weights == 0)
    pulls = namespace(pulls).where(stays, -1.0, pulls)
    return pulls, largest(pulls)


@fused
def everywhere(
    gradient: Array, weights: Array | None, error: Array | None, positive: bool
) -> tuple[Array, Array]:
    """From a pass: the pulls, and a column that is finite if the gradient is."""
    pulls = _pull(gradient, error, positive)
    return pulls if weights is None else pulls / weights, largest(abs(gradient) if positive else pulls)


@fused
def excess(pulls: Array, weights: Array | None, gamma: Array) -> tuple[Array, Array]:
    """The strongest pull, and the norm of the gradient's excess over its thresholds."""
    xp, strongest = namespace(pulls), largest(pulls)
    beyond = xp.maximum(pulls - gamma, 0.0)
    if weights is not None:
        return strongest, safe_norm(beyond * xp.minimum(weights, FORBIDDEN))
    beyond *= 1 / (strongest + 1e-300)
    return strongest, strongest * dot(beyond, beyond) ** 0.5


def _pull(gradient: Array, error: Array | None, positive: bool) -> Array:
    """How hard a gradient that is known to within `error` could pull."""
    if positive:
        return namespace(gradient).maximum(-gradient if error is None else error - gradient, 0.0)
    return abs(gradient) if error is None else abs(gradient) + error
