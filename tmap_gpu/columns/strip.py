"""Some rows of sparse columns on the host in float32, with the fullest columns held dense."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import SERIAL_PRODUCT, Array, scatter

# For several vectors, a tile of rows is cut into up to this many.
SUBTILES = 32


class Strip:
    """Vectors are the columns of float32 arrays. Rows of zeros fill up the last tile."""

    def __init__(self, height: int, light: Any, heavy: Array, dense: Array, tiles: int) -> None:
        """The columns `heavy` are empty in the sparse matrix `light`, and are the rows of `dense`."""
        self.height, self.light, self.heavy, self.dense, self.tiles = height, light, heavy, dense, tiles
        self._transposed = light.T

    @classmethod
    def of(cls, columns: Any, scale: Array, heavy: Array) -> Strip:
        """From a CSC matrix, and a factor for each column."""
        height, counts = columns.shape[0], np.diff(columns.indptr)
        tiles, padded = _tiling(height, len(heavy))
        values = (columns.data * scale.repeat(counts)).astype(np.float32)
        whole = scipy.sparse.csc_matrix((values, columns.indices, columns.indptr), (padded, len(scale)))
        counts[heavy] = 0
        light = whole[:, counts.nonzero()[0]]
        pointers = np.append(0, counts.cumsum()).astype(light.indices.dtype)
        light = scipy.sparse.csc_matrix((light.data, light.indices, pointers), whole.shape)
        return cls(height, light, heavy, whole[:, heavy].toarray(order="F").T, tiles)

    def normal(self, v: Array, weights: Array | None, offset: Array | None) -> tuple[Array, Array]:
        """As `Matrix.normal`."""
        problems = v.shape[1]
        count = self.tiles * min(SUBTILES, 1 << (problems - 1).bit_length())
        tiles = self.dense.reshape(len(self.heavy), count, self.dense.shape[1] // count).swapaxes(0, 1)
        z = self.light @ v
        by_tiles, own = z.reshape(count, -1, problems), z[: self.height]
        by_tiles += tiles.swapaxes(1, 2) @ v[self.heavy]
        if offset is not None:
            own -= offset
        if weights is not None:
            own *= weights
        product = self._transposed @ z
        product[self.heavy] = np.add.reduce(tiles @ by_tiles)
        return product, 0.0 if offset is None else np.add.reduce(own, dtype=np.float64)

    def narrow(self, index: Array) -> Strip:
        slots = scatter(np.arange(1, len(self.heavy) + 1), self.heavy, self.light.shape[1])[index] - 1
        (heavy,) = (slots >= 0).nonzero()
        return Strip(self.height, self.light[:, index], heavy, self.dense[slots[heavy]], self.tiles)

    def cut(self, rows: Array) -> Strip:
        tiles, padded = _tiling(len(rows), len(self.heavy))
        light, dense = self._by_rows[rows], self.dense.take(np.resize(rows, padded), axis=1)
        light.resize(padded, light.shape[1])
        dense[:, len(rows) :] = 0
        return Strip(len(rows), light, self.heavy, dense, tiles)

    def light_squares(self, factors: Array) -> Array:
        """Each row's squares in the columns that are not heavy, summed with these factors."""
        return (self._squared @ factors)[: self.height]

    @cached_property
    def _by_rows(self) -> Any:
        return self.light.tocsr()

    @cached_property
    def _squared(self) -> Any:
        light = self.light
        return scipy.sparse.csc_matrix((light.data**2, light.indices, light.indptr), light.shape)


def _tiling(height: int, heavy: int) -> tuple[int, int]:
    """The number of tiles, and of rows in them all."""
    tiles = min(height * heavy // SERIAL_PRODUCT, height // (8 * SUBTILES)) + 1
    return tiles, (height // (tiles * SUBTILES) + 1) * tiles * SUBTILES
