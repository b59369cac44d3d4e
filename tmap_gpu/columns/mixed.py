"""A float32 copy of a sparse working set on the host, for the Hessian products inside CG.

In text, some tens of common words hold two thirds of the entries, and BLAS reads a dense entry ten times as
fast as SciPy reads a stored one. At a small gamma most rows also have next to no curvature, and a sample of
those will do. CG only proposes a direction: gradients, decreases and certificates never come from here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, dot, largest, scatter
from ..matrices.base import GEMM_SPEED, GEMM_START
from ..matrices.sparse import ENTRY_COST
from ..matrices.stack import HANDOVER_COST, add_up
from ..threads import run_all
from .strip import Strip

# A column is held dense if it is this full and the copy still fits in a cache, or else if it is this full.
CACHED_FILL, CACHED_ENTRIES, UNCACHED_FILL = 0.15, 3 * 2**20, 0.25
# The cost of a dense entry in a product, in the unit of `matrices.base`.
DENSE_COST = 0.7
# The free columns are copied out if they cost less than this share of those at hand.
NARROW_SHARE = 0.85
# Products that cost this much sample the rows, if a third of them have less than this share of the mean
# curvature. A row is kept for certain if its leverage is above 1 / THINNED_ROWS, or in a tall matrix three
# times the mean.
THINNED_COST, FLAT, THINNED_ROWS = 5e5, 0.05, 100.0


class _Copy(NamedTuple):
    strips: Sequence[Strip]
    #: Where each column of the working set is in the strips, or -1.
    slots: Array
    cost: float


class MixedColumns:
    def __init__(self, strips: Sequence[Any], threads: int, scale: Array) -> None:
        """`strips` are CSC matrices, one above the other. Nothing is copied before the first product."""
        self._sources, self._threads, self._scale = strips, threads, scale
        self._ends = [0, *accumulate(strip.shape[0] for strip in strips)]
        self._m = m = self._ends[-1]
        counts: Array = sum(np.diff(strip.indptr) for strip in strips)
        most = max(CACHED_ENTRIES // m, int(np.count_nonzero(counts >= UNCACHED_FILL * m)))
        (heavy,) = (counts >= CACHED_FILL * m).nonzero()
        self._heavy = np.sort(heavy[np.argsort(-counts[heavy])[:most]])
        self._is_heavy = scatter(np.ones(len(self._heavy), dtype=bool), self._heavy, len(counts))
        self._light_counts = counts * ~self._is_heavy
        self._narrowed: _Copy | None = None

    def cost(self, problems: int, positions: Array | None = None) -> float:
        """Of a product with some columns, or with all."""
        work = self._work(problems, slice(None) if positions is None else positions)
        return min(work, work / self._threads + HANDOVER_COST)

    def normal(
        self,
        positions: Array | None,
        weights: Array | None,
        center: Array | None,
        squares: Callable[[], Array | None],
    ) -> Callable[[Array], Array]:
        """The product with C.T @ diag(weights) @ C, where C is these columns less `center`.

        `positions` are for one problem, and None stands for all. `squares` may give the whole diagonal.
        """
        if positions is None:
            return _Product(self._whole, slice(None), weights, center, self._threads)
        copy, weights = self._thinned(positions, weights, squares) or (self._covering(positions), weights)
        return _Product(copy, copy.slots[positions], weights, center, self._threads)

    def _thinned(
        self, positions: Array, weights: Array | None, squares: Callable[[], Array | None]
    ) -> tuple[_Copy, Array] | None:
        """A sample of the rows and its weights, if that is much cheaper than all."""
        whole = self._whole
        if weights is None or whole.cost <= THINNED_COST or np.mean(weights < FLAT * weights.mean()) <= 1 / 3:
            return None
        if (diagonal := squares()) is None:
            return None
        chances = self._chances(positions, weights[0], diagonal.ravel())
        kept = np.diff(np.floor(chances.cumsum()), prepend=0) > 0
        if not 0 < (share := kept.mean()) < 2 / 3:
            return None
        rows = [np.flatnonzero(kept[start:stop]) for start, stop in pairwise(self._ends)]
        strips = self._run([partial(strip.cut, own) for strip, own in zip(whole.strips, rows, strict=True)])
        return _Copy(strips, whole.slots, share * whole.cost), weights[:, kept] / chances[kept]

    def _chances(self, positions: Array, weights: Array, diagonal: Array) -> Array:
        """Each row's chance to be kept. Its leverage is its shares of the diagonal entries, summed."""
        inverses = np.fmin(weights.max() / diagonal[positions], 1e30).astype(np.float32)
        factors = scatter(inverses, positions, len(diagonal))
        parts = self._run([partial(strip.light_squares, factors) for strip in self._whole.strips])
        light = np.concatenate(parts, dtype=np.float64) / weights.max()
        # Every row has about the same share of a heavy column.
        leverages = weights * (light + np.count_nonzero(self._is_heavy[positions]) / weights.sum())
        return np.fmin(max(THINNED_ROWS, self._m / len(positions) / 3) * leverages, 1.0)

    def _covering(self, positions: Array) -> _Copy:
        """A copy with these columns and few others."""
        work = self._work(1, positions)
        for copy in (self._narrowed, self._whole):
            if copy is not None and work >= NARROW_SHARE * copy.cost and copy.slots[positions].min() >= 0:
                return copy
        self._narrowed = None
        strips = self._run([partial(strip.narrow, positions) for strip in self._whole.strips])
        slots = scatter(np.arange(1, len(positions) + 1), positions, len(self._scale)) - 1
        self._narrowed = _Copy(strips, slots, work)
        return self._narrowed

    @cached_property
    def _whole(self) -> _Copy:
        strips = self._run([partial(Strip.of, strip, self._scale, self._heavy) for strip in self._sources])
        return _Copy(strips, np.arange(len(self._scale)), self._work(1, slice(None)))

    def _work(self, problems: int, positions: Any) -> float:
        dense = DENSE_COST * self._m * np.count_nonzero(self._is_heavy[positions])
        light = ENTRY_COST * (self._light_counts[positions].sum() + self._m)
        dense *= min(problems, GEMM_START + 2 * problems / GEMM_SPEED)
        return dense + light * min(problems, 2 + problems / 4)

    def _run(self, jobs: Sequence[Callable[[], Any]]) -> list[Any]:
        return run_all(jobs, self._threads)


class _Product:
    """Vectors and weights are scaled to a largest entry of one, which float32 can hold."""

    def __init__(
        self, copy: _Copy, slots: Any, weights: Array | None, center: Array | None, threads: int
    ) -> None:
        self.strips, self.cost, self.threads = copy.strips, copy.cost, threads
        self.slots, self.center = slots, center
        self.unit: Array = 1.0
        self.weights: Sequence[Array | None] = [None] * len(self.strips)
        if weights is not None:
            self.unit = largest(weights) + 1e-300
            ends = list(accumulate(strip.height for strip in self.strips[:-1]))
            self.weights = np.split((weights / self.unit).T.astype(np.float32, order="C"), ends)

    def __call__(self, v: Array) -> Array:
        size = largest(abs(v)) + 1e-300
        v, single = v / size, np.zeros((self.strips[0].light.shape[1], len(v)), np.float32)
        single[self.slots] = v.T
        offset = None if self.center is None else np.float32(dot(v, self.center)).T
        jobs = [partial(s.normal, single, w, offset) for s, w in zip(self.strips, self.weights, strict=True)]
        product, sums = add_up(run_all(jobs, self.threads if len(v) * self.cost > 2 * HANDOVER_COST else 1))
        product = product[self.slots].T.astype(np.float64, order="C")
        if self.center is not None:
            product -= sums[:, None] * self.center
        return product * (size * self.unit)
