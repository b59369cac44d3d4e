"""Sums over segments: runs of consecutive entries of a vector."""

from __future__ import annotations

import numpy as np

from .arrays import Array, Coefficients, Indices, Mask
from .batch import Batched, CoordinateSubset
from .device import namespace
from .fusion import Traceable, fused
from .tracing import Node, Symbols


class Segments(Batched, Traceable):
    """`sums` and `norms` give every entry the result for its segment, and may run in `fused` functions."""

    #: Marks the first entry of each segment.
    first: Mask

    def __init__(self, first: Mask) -> None:
        self.first = first

    @classmethod
    def of(cls, labels: Indices) -> Segments:
        """The runs of equal labels."""
        first = namespace(labels).ones((1, len(labels)), dtype=bool)
        first[0, 1:] = labels[1:] != labels[:-1]
        return cls(first)

    def pick(self, subset: CoordinateSubset) -> Segments:
        """The subset must keep the order, and may cut only its last segment short."""
        return self if subset.positions is None else Segments(*subset.pick(self.first))

    def sums(self, values: Coefficients) -> Coefficients:
        if type(values) is np.ndarray:
            runs = self._runs()
            return runs.spread(runs.totals(values))
        if type(values) is Node:
            return Symbols.segment_sums(values, self.first)
        return values if values.shape[-1] < 2 else _sums(self, values)

    def norms(self, values: Coefficients) -> Coefficients:
        if type(values) is not np.ndarray:
            return self.sums(values * values) ** 0.5
        runs = self._runs()
        return runs.spread(np.sqrt(runs.totals(values * values)))

    def totals(self, values: Array) -> Array:
        """One sum for each segment, in each row of a matrix. All rows must have the same segments."""
        if type(values) is np.ndarray:
            return self._runs().totals(values)
        return self.sums(values)[:, self.starts()]

    def starts(self) -> Indices:
        return self._runs().starts if type(self.first) is np.ndarray else self.first[0].nonzero()[0]

    def labels(self) -> Indices:
        """The number of each entry's segment."""
        return self._runs().labels if type(self.first) is np.ndarray else self.first[0].cumsum() - 1

    def _runs(self) -> _Runs:
        runs = vars(self).get("_host")
        # Cutting a batch down replaces `first`.
        if runs is None or runs.first is not self.first:
            runs = self._host = _Runs(self.first)
        return runs


@fused
def _sums(segments: Segments, values: Coefficients) -> Coefficients:
    return segments.sums(values)


class _Runs:
    """Segments as NumPy needs them. If problems differ in theirs, their vectors are joined end to end."""

    def __init__(self, first: Mask) -> None:
        self.first, self.starts, self.labels = first, first.ravel().nonzero()[0], first.cumsum() - 1

    def totals(self, values: Array) -> Array:
        return np.add.reduceat(values if len(self.first) == 1 else values.ravel(), self.starts, axis=-1)

    def spread(self, totals: Array) -> Array:
        values = totals.take(self.labels, axis=-1)
        return values if len(self.first) == 1 else values.reshape(self.first.shape)
