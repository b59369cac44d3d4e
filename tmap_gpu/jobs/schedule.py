"""The order in which the points of a path are solved.

A few are solved in turn, each from the last. The points between them follow in waves, each of which is
a batch that starts from the interpolation of its solved neighbours. Between two changes of support a
LASSO path is linear, so such a start is often the solution already.

Under least squares the compiled kernels need no such start. They go through a *stretch* of consecutive
points, each from the answer to the one before.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array, Indices

# The points that are solved in turn are about this factor apart, or this many places at most.
COARSE_FACTOR, COARSE_STRIDE = 6.0, 50
# A wave makes the solved points this many times denser.
REFINEMENT = 5
# So many consecutive points need much the same columns, and repay one factor.
STRETCH = 20


class Wave(NamedTuple):
    places: Indices
    #: The solved places on either side of each. With no right one it starts from the left, and with
    #: neither from zero.
    left: Indices | None = None
    right: Indices | None = None
    #: Whether the kernels are to go through its points in turn.
    is_stretch: bool = False


def waves(
    strengths: Array, suits_kernels: Callable[[int], bool], *, local: bool, tiny: bool
) -> Iterator[Wave]:
    """The waves for a path of these falling penalties.

    `suits_kernels` says of a solved place whether the points before it can be a stretch.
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
        yield from _filling(solved)
        return
    yield Wave(np.array([0]))
    first = 0
    for index, (previous, place) in enumerate(pairwise(coarse), 1):
        yield Wave(np.array([place]), np.array([previous]))
        if local or place == coarse[-1]:
            solved, first = np.array(coarse[first : index + 1]), index
            yield from _stretch(solved) if suits_kernels(place) else _filling(solved)


def in_turn(points: int, length: int = STRETCH, *, stretches: bool = False) -> Iterator[Wave]:
    """Consecutive points, for those that have starts of their own, or that are `stretches`."""
    for first in range(0, points, length):
        places = np.arange(first, min(first + length, points))
        yield Wave(places, np.full(len(places), first - 1) if first else None, is_stretch=stretches)


def _stretch(solved: Indices) -> Iterator[Wave]:
    places = np.setdiff1d(np.arange(solved[0], solved[-1]), solved, assume_unique=True)
    if len(places):
        after = np.searchsorted(solved, places)
        yield Wave(places, solved[after - 1], solved[after], is_stretch=True)


def _filling(solved: Indices) -> Iterator[Wave]:
    while len(solved) > 1 and (widest := np.diff(solved).max()) > 1:
        stride = 1
        while widest > 1.4 * REFINEMENT * stride:
            stride *= REFINEMENT
        gaps = [np.linspace(a, z, -((a - z) // stride) + 1)[1:-1] for a, z in pairwise(solved.tolist())]
        places = np.concatenate(gaps).round().astype(int)
        right = np.searchsorted(solved, places)
        yield Wave(places, solved[right - 1], solved[right])
        solved = np.sort(np.concatenate([solved, places]))
