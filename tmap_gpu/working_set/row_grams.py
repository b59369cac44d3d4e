"""Matrices B diag(weights) B' over the rows of the working set B, each made from the one before it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from ..backend import namespace, times
from ..backend.arrays import Array, Coefficients, Indices

# Weights that differ by less than this share count as equal.
SAME = 1e-12
# Rounding errors add up, so a matrix is formed anew after this many times the work of forming it.
MOST_UPDATES = 10


class RowGrams:
    def __init__(self) -> None:
        #: The last weights and matrix, and the number of columns that have gone into that.
        self._weights: Array = 0.0
        self._gram: Array = 0.0
        self._updates = 0

    def stack(self, dense_tiles: Callable[[Indices], Iterator[Any]], m: int, weights: Coefficients) -> Array:
        """A matrix of order m for each vector of weights. `dense_tiles` is the working set's."""
        xp = namespace(weights)
        out = xp.empty((len(weights), m, m))
        for own, gram in zip(weights, out, strict=True):
            change, (used,) = own - self._weights, own.nonzero()
            (changed,) = (abs(change) > SAME * own).nonzero()
            self._updates += len(changed)
            if len(changed) >= len(used) or self._updates > MOST_UPDATES * len(used):
                changed, change, self._gram, self._updates = used, own, 0.0, 0
            if len(changed):
                tiles = [tile for _, tile in dense_tiles(changed)]
                columns = tiles[0] if len(tiles) == 1 else xp.concatenate(tiles, axis=1)
                xp.add(self._gram, times(columns.T * change[changed], columns), out=gram)
            else:
                gram[...] = self._gram
            self._weights, self._gram = own, gram
        self._weights, self._gram = self._weights.copy(), self._gram.copy()
        return out
