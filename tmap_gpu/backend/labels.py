"""Sums over the entries that share a label, wherever in a vector they lie."""

from __future__ import annotations

import numpy as np

from .arrays import Array, Indices
from .batch import Batched, PerBatch
from .device import namespace
from .linalg import least_by_label


class Labels(Batched):
    #: Each entry's label, for each problem or for all. They are numbered below `count`.
    index: Indices
    count: PerBatch[int]

    def __init__(self, index: Indices, count: int) -> None:
        self.index, self.count = index, count

    def sums(self, values: Array) -> Array:
        """For each vector, a sum for each label."""
        xp, vectors = namespace(values), max(len(values), len(self.index))
        if xp is np and vectors == 1:
            return np.bincount(self.index[0], values[0], self.count)[None]
        flat = self._flat(vectors)
        values = values if values.shape == flat.shape else xp.broadcast_to(values, flat.shape)
        if xp is np:
            return np.bincount(flat.ravel(), values.ravel(), vectors * self.count).reshape(vectors, -1)
        # CuPy's `bincount` waits for the device.
        out = xp.zeros(vectors * self.count)
        xp.add.at(out, flat, values)
        return out.reshape(vectors, -1)

    def add_to(self, sums: Array, values: Array, entries: slice) -> None:
        """For one problem's labels: add to each vector of `sums` the values that it has for some entries."""
        part = Labels(self.index[:, entries], self.count)
        if namespace(values) is not np or 4 * values.shape[1] > self.count:
            sums += part.sums(values)
            return
        # This way takes no time for the labels that these entries lack.
        for own, vector in zip(sums, values, strict=True):
            np.add.at(own, part.index[0], vector)

    def maxima(self, values: Array, floor: float) -> Array:
        """For each vector, the greatest entry with each label, or `floor` if there is none."""
        xp, flat = namespace(values), self._flat(len(values)).ravel()
        out = xp.full(len(values) * self.count, floor)
        out[flat] = -least_by_label(-values.ravel(), flat, len(out))
        return out.reshape(len(values), -1)

    def spread(self, values: Array) -> Array:
        """From a value for each label, one for each entry."""
        if len(self.index) == 1:
            return values.take(self.index[0], axis=1)
        return values.take(self.index if len(values) == 1 else self._flat(len(values)))

    def _flat(self, vectors: int) -> Indices:
        if vectors == 1:
            return self.index
        return self.index + namespace(self.index).arange(0, vectors * self.count, self.count)[:, None]
