"""The order in which the points of a path are solved.

A few are solved in turn, each from the last. The points between them follow in waves, each of which is
a batch that starts from the interpolation of its solved neighbours. Between two changes of support a
LASSO path is linear, so such a start is often the solution already.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, Indices

# The points that are solved in turn are about this factor apart, or this many places at most.
COARSE_FACTOR, COARSE_STRIDE = 6.0, 50
# A wave usually makes the solved points this many times denser.
REFINEMENT = 5
# Points in such a stretch need much the same columns.
STRETCH = 20


class Wave(NamedTuple):
    places: Indices
    #: The solved places on either side of each. With no right one it starts from the left, and with
    #: neither from zero.
    left: Indices | None = None
    right: Indices | None = None


def waves(strengths: Array, refinement: int, *, local: bool, tiny: bool) -> Iterator[Wave]:
    """The waves for a path of these falling penalties. Each makes its points `refinement` times denser.

    If `local`, each stretch is filled in before the next is begun, while the working set suits it.
    If `tiny`, a wave's fixed cost outweighs its arithmetic, and the first has several points from zero.
    """
    coarse = [0]
    for place in range(1, len(strengths)):
        far = strengths[place] * COARSE_FACTOR <= strengths[coarse[-1]] > 0
        if far or place - coarse[-1] >= COARSE_STRIDE or place == len(strengths) - 1:
            coarse.append(place)
    if tiny:
        stride = REFINEMENT if len(strengths) > 4 * REFINEMENT else 1
        solved = np.union1d(np.arange(0, len(strengths), stride), coarse[-1:])
        yield Wave(solved)
        yield from _filling(solved, refinement)
        return
    yield Wave(np.array([0]))
    for previous, place in pairwise(coarse):
        yield Wave(np.array([place]), np.array([previous]))
        if local:
            yield from _filling(np.array([previous, place]), refinement)
    if not local:
        yield from _filling(np.array(coarse), refinement)


def in_turn(points: int) -> Iterator[Wave]:
    """Consecutive stretches, for points that have starts of their own."""
    for first in range(0, points, STRETCH):
        places = np.arange(first, min(first + STRETCH, points))
        yield Wave(places, np.full(len(places), first - 1) if first else None)


def _filling(solved: Indices, refinement: int) -> Iterator[Wave]:
    while len(solved) > 1 and (widest := np.diff(solved).max()) > 1:
        stride = 1
        while widest > 1.4 * refinement * stride:
            stride *= refinement
        gaps = [np.linspace(a, z, -((a - z) // stride) + 1)[1:-1] for a, z in pairwise(solved.tolist())]
        places = np.concatenate(gaps).round().astype(int)
        right = np.searchsorted(solved, places)
        yield Wave(places, solved[right - 1], solved[right])
        solved = np.sort(np.concatenate([solved, places]))
