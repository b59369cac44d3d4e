"""The working set's Gram matrices under constant row weights, kept and extended in place.

There is one for each vector of row weights. A fold's is that of all the rows, less that of the rows which the
fold holds out: cross-validation then forms about one matrix, not one for each fold.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np

from ..backend import all_entries, fetch_floats, fill_holes, scatter, times, times_own_matrix, total
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from ..backend.lines import CombineLines
from ..matrices.base import HEADROOM, MOST_ENTRIES
from .base import WorkingSet
from .float32 import float32_product


class Grams:
    """An `index` has each problem's matrix, and never falls along the batch."""

    def __init__(
        self, working_set: WorkingSet, weights: RowValues | None, max_columns: int, *, reweighted: bool
    ) -> None:
        """Unless `reweighted`, the weights are the working set's own."""
        self.working_set, self.weights, self.reweighted = working_set, weights, reweighted
        self.count, self.max_columns = 1 if weights is None else len(weights), max_columns
        self.device = working_set.device
        #: The weight that each matrix takes off the working set's own, if that is the cheaper way; and
        #: whether those add up to all of it.
        self._held_out, self._is_partition = None, False
        if weights is not None and self.count > 1:
            self.max_columns = min(max_columns, math.isqrt(MOST_ENTRIES // self.count))
            own: Array = 1.0 if working_set.weights is None else working_set.weights
            held_out = own - weights
            touched = fetch_floats(total((held_out > 0).reshape(-1)))[0] / held_out.size
            if touched < 0.5 - 0.5 / self.count + 1e-9 and all_entries(held_out >= 0):
                self._held_out, self._is_partition = held_out, all_entries(held_out.sum(axis=0) == own)
        #: The matrices, in the corners of larger ones.
        self.buffer = self.device.xp.empty((self.count, 0, 0))
        #: The columns' means under each vector of weights, if they are not zero.
        self.means: Coefficients | None = None
        #: The leading columns that the buffer covers.
        self._covered = 0
        #: The cost of products that the matrices would have saved.
        self._spent = 0.0
        #: For what others derive from the matrices. It is replaced when they change.
        self.cache: dict[str, Any] = {}

    @property
    def ready(self) -> bool:
        return self._covered == self.working_set.index.size > 0

    def extension_cost(self, per_entry: float = 0.0) -> float:
        """Of the products, and of any further work on each new entry."""
        if (size := len(self.working_set)) > self.max_columns:
            return math.inf
        matrices = self.count if self._held_out is None else 2
        products = matrices * self.working_set.gram_cost(size, self._covered)
        return products + per_entry * self.count * (size**2 - self._covered**2)

    def note_spent(self, cost: float) -> None:
        self._spent += cost

    def extend_if_cheaper(self, cost: float, per_entry: float = 0.0) -> bool:
        """Than this, or than what they would have saved by now. Returns whether they are ready."""
        if not self.ready and self.extension_cost(per_entry) <= max(cost, self._spent):
            self.extend()
        return self.ready

    def extend(self) -> None:
        """Cover all the columns."""
        xp, working_set, size, old = self.device.xp, self.working_set, len(self.working_set), self._covered
        if self.buffer.shape[1] < size:
            side = min(int(HEADROOM**0.5 * size), working_set.matrix.shape[1])
            previous, self.buffer = self.buffer, xp.zeros((len(self.buffer), side, side))
            self.buffer[:, :old, :old] = previous[:, :old, :old]
            del previous
        # These are large, so they are worked on in place.
        rows = self.buffer[:, old:size, :size]
        parts = working_set.grams(None, self.weights if self._held_out is None else self._held_out, old)
        if self._held_out is None:
            rows[...] = parts
        else:
            weights = working_set.weights
            own = parts.sum(axis=0) if self._is_partition else working_set.grams(None, weights, old)
            xp.subtract(own, parts, out=rows)
        if self.reweighted and working_set.center:
            sums = working_set.rmatvec(self.weights)
            self.means = sums / total(self.weights)
            rows -= xp.multiply(sums[:, old:, None], self.means[:, None, :], out=parts)
        self.buffer[:, :old, old:size] = rows[:, :, :old].transpose(0, 2, 1)
        self._covered, self._spent, self.cache = size, 0.0, {}

    def ordered(self, keep: Indices) -> Indices:
        """The same positions, with those that the matrices cover first, so that their entries survive."""
        if self.ready or not self._covered:
            return keep
        xp = self.device.xp
        staying = scatter(xp.ones(len(keep), dtype=bool), keep, len(self.working_set))
        rest = self._covered + xp.flatnonzero(staying[self._covered :])
        return xp.concatenate([fill_holes(staying[: self._covered], len(keep) - len(rest)), rest])

    def compact(self, keep: Indices) -> None:
        """Follow `WorkingSet.resize`, before the working set does. `keep` must be `ordered`."""
        xp, size, self.cache = self.device.xp, self._covered, {}
        if not self.ready:
            keep = keep[keep < size] if size else keep[:0]
        self._covered = len(keep)
        if len(keep):
            holes = xp.flatnonzero(keep != xp.arange(len(keep)))
            grams, movers = self.buffer[:, :size, :size], keep[holes]
            grams[:, holes] = grams[:, movers]
            grams[:, : len(keep), holes] = grams[:, : len(keep), movers]
            self.means = None if self.means is None else self.means[:, keep]

    def product(self, v: Coefficients, index: PerProblem) -> Coefficients:
        """Each problem's vector times its matrix."""
        if (prepared := self.prepared_product(len(v))) is not None:
            return prepared(v)
        grams, size = self.buffer, v.shape[1]
        if self.device.has_kernels:
            return times_own_matrix(v, grams[:, :size, :size], index.ravel())
        if np.size(index) == 1:
            return self._times(v, grams[index.item()])
        index = index.ravel()
        cuts = [0, *(index[1:] != index[:-1]).nonzero()[0] + 1, len(v)]
        if len(v) * size**2 <= (len(cuts) - 2) * self.device.overhead / 20:
            # Copying a matrix for each problem costs less than a call for each matrix.
            return (v[:, None, :] @ grams[:, :size, :size].take(self.device.put(index), axis=0))[:, 0]
        parts = [self._times(v[start:stop], grams[index[start]]) for start, stop in pairwise(cuts)]
        return parts[0] if len(parts) == 1 else self.device.xp.concatenate(parts)

    def prepared_product(self, problems: int) -> CombineLines | None:
        """`product` as one launch, for one problem on a GPU."""
        if not (self.device.is_gpu and problems == self.count == 1):
            return None
        if "product" not in self.cache:
            self.cache["product"] = CombineLines(self.buffer[0, : self._covered, : self._covered])
        return self.cache["product"]

    def approximate_product(self, v: Coefficients, index: PerProblem) -> Coefficients:
        """`product` to float32's accuracy, which is enough for CG, if that is faster."""
        size, device = v.shape[1], self.device
        large = size**2 > device.overhead and self.count == 1 and self.working_set.rescale
        if not large or device.is_gpu:
            return self.product(v, index)
        if "float32" not in self.cache:
            unit, gram = self.working_set.mean_weight, self.buffer[0, :size, :size]
            self.cache["float32"] = np.divide(gram, unit, out=np.empty(gram.shape, np.float32))
        return float32_product(self.cache["float32"].T, v) * self.working_set.mean_weight

    def diagonal(self, index: PerProblem) -> Coefficients:
        diagonals = self.buffer.diagonal(axis1=1, axis2=2)[:, : len(self.working_set)]
        return diagonals[self.device.put(np.ravel(index))]

    def product_cost(self, problems: int) -> float:
        return self.device.prices.gram_product(len(self.working_set), self.count, problems)

    def _times(self, v: Coefficients, gram: Array) -> Coefficients:
        size = v.shape[1]
        if self.device.is_gpu and len(v) > 1:
            # Whole rows of the buffer are contiguous; CuPy would copy the square view.
            return times(v, gram[:size])[:, :size]
        return times(v, gram[:size, :size])
