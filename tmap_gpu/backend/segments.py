"""Sums over segments: runs of consecutive entries of a vector."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Array, Coefficients, Indices, Mask
from .batch import Batched, CoordinateSubset
from .device import namespace
from .forms import Traceable
from .fusion import fused
from .products import SHORT_PRODUCT
from .tracing import Node, Symbols


class Segments(Batched, Traceable):
    """`sums` and `norms` give every entry the result for its segment, and may run in `fused` functions."""

    #: Marks the first entry of each segment.
    first: Mask
    _host = None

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
            return runs.totals(values).repeat(runs.sizes, -1).reshape(values.shape)
        if type(values) is Node:
            return Symbols.segment_sums(values, self.first)
        return values if values.shape[-1] < 2 else _sums(self, values)

    def norms(self, values: Coefficients) -> Coefficients:
        if type(values) is not np.ndarray:
            return self.sums(values * values) ** 0.5
        runs = self._runs()
        return np.sqrt(runs.totals(values * values)).repeat(runs.sizes, -1).reshape(values.shape)

    # The rest is for segments that all problems share.

    def totals(self, values: Array, starts: Indices | None = None) -> Array:
        """One sum for each segment, in each row of a matrix. Given the `starts`, a GPU need not wait."""
        if type(values) is np.ndarray:
            return self._runs().totals(values).reshape(len(values), -1)
        return self.sums(values)[:, self.starts() if starts is None else starts]

    def starts(self) -> Indices:
        return self.first[0].nonzero()[0]

    def labels(self) -> Indices:
        """The number of each entry's segment."""
        return self.first[0].cumsum() - 1

    def _runs(self) -> _Runs:
        # Cutting a batch down replaces `first`.
        if self._host is None or self._host.first is not self.first:
            self._host = _Runs(self.first)
        return self._host


@fused
def _sums(segments: Segments, values: Coefficients) -> Coefficients:
    return segments.sums(values)


class _Runs:
    """Segments as NumPy needs them. If problems differ in theirs, their vectors are joined end to end."""

    def __init__(self, first: Mask) -> None:
        self.first, flat = first, first.ravel()
        count = np.count_nonzero(flat)
        #: One for each segment, or one number if they are all alike.
        self.sizes: Any = flat.size // count if count else 1
        self._ones = None
        if count * self.sizes == flat.size and np.count_nonzero(flat[:: self.sizes]) == count:
            self._ones = np.ones(self.sizes)
            return
        self._starts = flat.nonzero()[0]
        self.sizes = np.concatenate([self._starts[1:], [flat.size]]) - self._starts

    def totals(self, values: Array) -> Array:
        if self._ones is not None:
            parts = values.reshape(-1, self.sizes)
            return parts.dot(self._ones) if values.size <= SHORT_PRODUCT else np.einsum("ij->i", parts)
        return np.add.reduceat(values.ravel() if values.size == self.first.size else values, self._starts, -1)
