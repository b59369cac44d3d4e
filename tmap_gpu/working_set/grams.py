"""The working set's Gram matrices under constant row weights, kept and extended in place.

There is one for each group of problems with the same weights. A fold's is the block's own, less
that of the rows which the fold holds out.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from .. import kernels
from ..backend import (
    Array,
    all_true,
    costs,
    fill_holes,
    largest,
    read,
    scatter,
    times,
    times_own_matrix,
    total,
)
from ..matrices.base import HEADROOM
from .base import WorkingSet

# Several Gram matrices may hold this many entries together.
GROUP_ENTRIES = 2**24
# A single problem gets the float32 copy once it has made this many products, which cost about as much.
COPY_PRODUCTS = 12
# From this many columns on, a product is dear enough to repay a float32 copy or a look at the zeros.
ROUGH_COLUMNS = 128


class Grams:
    def __init__(
        self, working_set: WorkingSet, weights: Array | None, *, reweighted: bool, max_columns: int
    ) -> None:
        """`weights` has a row for each group. Unless `reweighted`, they are the block's own."""
        self.working_set, self.weights, self.reweighted = working_set, weights, reweighted
        self.groups = 1 if weights is None else len(weights)
        self.max_columns = max_columns
        if self.groups > 1:
            self.max_columns = min(max_columns, math.isqrt(GROUP_ENTRIES // self.groups))
        self.device = working_set.device
        #: The weight that each group takes off the block's rows, if that is the cheaper way.
        self._held_out, self._covering = None, False
        if weights is not None and self.groups > 1:
            own: Array = 1.0 if working_set.weights is None else working_set.weights
            held_out = own - weights
            touched = read(total((held_out > 0).reshape(-1)))[0] / held_out.size
            if touched < 0.5 - 0.5 / self.groups + 1e-9 and all_true(held_out >= 0):
                self._held_out, self._covering = held_out, all_true(held_out.sum(axis=0) == own)
        #: The matrices, in the corners of larger ones. With held-out rows, the block's own comes last.
        self.buffer = self.device.xp.empty((self.groups + (self._held_out is not None), 0, 0))
        #: Each group's weighted means of the columns, if they are not the zeros of the block's own.
        self.means: Array | None = None
        #: The leading columns that the buffer covers.
        self._covered = 0
        #: The cost of products that the matrices would have saved.
        self.spent = 0.0
        #: A float32 copy, and the unit that it is in.
        self._rough: tuple[Array, float] | None = None
        self._rough_vectors = 0
        #: For what others derive from the matrices. It is replaced when they change.
        self.cache: dict[str, Any] = {}

    @property
    def ready(self) -> bool:
        return self._covered == len(self.working_set) > 0

    def inherit(self, other: Grams) -> None:
        """Take over the block's own matrix, if both have it."""
        if not self.reweighted and (not other.reweighted or other._held_out is not None):
            self.buffer, self._covered = other.buffer[-1:], other._covered

    def extension_cost(self, per_entry: float = 0.0) -> float:
        """Of the products, and of any further work on each new entry."""
        count = len(self.working_set)
        if count > self.max_columns:
            return math.inf
        products = self.working_set.gram_cost(count, self._covered) * (
            self.groups if self._held_out is None else 2
        )
        return products + per_entry * self.groups * (count**2 - self._covered**2)

    def extend(self) -> None:
        xp, working_set, count, old = self.device.xp, self.working_set, len(self.working_set), self._covered
        if self._held_out is None:
            rows = working_set.grams(None, self.weights, old)
        else:
            parts = working_set.grams(None, self._held_out, old)
            own = parts.sum(axis=0) if self._covering else working_set.gram(None, working_set.weights, old)
            rows = xp.concatenate([own - parts, own[None]])
        if self.reweighted and working_set.center:
            sums = working_set.rmatvec(self.weights)
            self.means = sums / total(self.weights)
            rows[: self.groups] -= sums[:, old:, None] * self.means[:, None, :]
        if self.buffer.shape[1] < count:
            side = min(int(HEADROOM**0.5 * count), working_set.matrix.shape[1])
            previous, self.buffer = self.buffer, xp.zeros((len(self.buffer), side, side))
            self.buffer[:, :old, :old] = previous[:, :old, :old]
        self.buffer[:, old:count, :count] = rows
        self.buffer[:, :old, old:count] = rows[:, :, :old].transpose(0, 2, 1)
        self._covered, self.spent, self._rough, self._rough_vectors = count, 0.0, None, 0
        self.cache = {}

    def ordered(self, keep: Array) -> Array:
        """The same positions, with those that the matrices cover first, so that their entries survive."""
        if self.ready or not self._covered:
            return keep
        xp = self.device.xp
        staying = scatter(xp.ones(len(keep), dtype=bool), keep, len(self.working_set))
        rest = self._covered + xp.flatnonzero(staying[self._covered :])
        return xp.concatenate([fill_holes(staying[: self._covered], len(keep) - len(rest)), rest])

    def compact(self, keep: Array) -> None:
        """Follow `WorkingSet.resize`, before the block does. `keep` must be `ordered`."""
        xp, count, self._rough, self.cache = self.device.xp, self._covered, None, {}
        if not self.ready:
            keep = keep[keep < count] if count else keep[:0]
        self._covered = len(keep)
        if len(keep):
            holes = xp.flatnonzero(keep != xp.arange(len(keep)))
            grams, movers = self.buffer[:, :count, :count], keep[holes]
            grams[:, holes] = grams[:, movers]
            grams[:, : len(keep), holes] = grams[:, : len(keep), movers]
            self.means = None if self.means is None else self.means[:, keep]

    def product(self, v: Array, group: Array) -> Array:
        """Each row of v times its group's matrix. `group` is a host column that never falls."""
        return self._product(self.buffer, v, group)

    def rough_product(self, v: Array, group: Array) -> Array:
        """`product` to float32's accuracy, which is enough for CG, if that is faster."""
        count = v.shape[1]
        self._rough_vectors += len(v)
        few = self._rough is None and len(v) == 1 and self._rough_vectors < COPY_PRODUCTS
        if self.device.is_gpu or count < ROUGH_COLUMNS or few or not self.working_set.rescale:
            return self.product(v, group)
        if self._rough is None:
            grams = self.buffer[: self.groups, :count, :count]
            unit = grams.diagonal(axis1=1, axis2=2).max() + 1e-300
            self._rough = (
                np.multiply(grams, 1 / unit, out=np.empty(grams.shape, np.float32), casting="unsafe"),
                unit,
            )
        size = largest(abs(v)) + 1e-300
        return self._product(self._rough[0], (v / size).astype(np.float32), group) * (size * self._rough[1])

    def diagonal(self, group: Array) -> Array:
        diagonals = self.buffer.diagonal(axis1=1, axis2=2)[:, : len(self.working_set)]
        return diagonals[self.device.put(np.ravel(group))]

    def product_cost(self, problems: int) -> float:
        return len(self.working_set) ** 2 * (
            min(self.groups, problems) / 2 + 2 * (problems - 1) / costs.GEMM_SPEED
        )

    def _product(self, grams: Array, v: Array, group: Array) -> Array:
        count = v.shape[1]
        if np.size(group) == 1 and (count < ROUGH_COLUMNS or self.device.is_gpu):
            return self._times(v, grams[group.item()])
        group = group.ravel()
        if kernels.compiled and not self.device.is_gpu:
            return times_own_matrix(v, grams[:, :count, :count], group)
        cuts = [0, *(group[1:] != group[:-1]).nonzero()[0] + 1, len(v)]
        if len(v) * count**2 <= (len(cuts) - 2) * self.device.overhead / 20:
            # Copying a matrix for each problem costs less than a call for each group.
            own = grams[:, :count, :count].take(self.device.put(group), axis=0)
            return (v[:, None, :] @ own)[:, 0]
        parts = [self._times(v[start:stop], grams[group[start]]) for start, stop in pairwise(cuts)]
        return parts[0] if len(parts) == 1 else self.device.xp.concatenate(parts)

    def _times(self, v: Array, gram: Array) -> Array:
        count = v.shape[1]
        if self.device.is_gpu:
            # Whole rows of the buffer are contiguous; CuPy would copy the square view.
            return times(v, gram[:count])[:, :count]
        return times(v, gram[:count, :count])
