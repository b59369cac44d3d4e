"""Direct solves on the host, by compiled Cholesky factors that are updated as coordinates come and go.

Under least squares a factor outlives its iteration, and neighbours on a path start from each other's.
"""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..backend import Array, Device, device_of, slices, times_own_matrix
from ..backend.batch import Batched, CoordinateSubset
from ..kernels.threads import threads_for
from ..problems.base import Hessian, Submatrices
from .direct import KEPT_ENTRIES, damped_ridge

# A factor of order k costs k^3 / SPEED + ENTRY_COST * k^2, in the unit of `matrices.base`.
SPEED, ENTRY_COST = 30.0, 6.0
# This many neighbours take turns with one factor, if they have no ridge to tell their matrices apart.
NEIGHBOURS = 8
# Ctrl-C takes effect between calls, so a batch is cut into calls of about this cost.
LONGEST_CALL = 2e9
# Room in a factor for the coordinates that are yet to join.
HEADROOM = 1.25


class UpdatedFactors(Batched):
    """Like the classes of `direct`."""

    def __init__(self, hessians: Submatrices, mu: Array, rhs: Array) -> None:
        matrices, group, self._subset, ridge, places, batch_size, cache = hessians
        self.rhs, size = rhs, rhs.shape[1]
        capacity = min(int(HEADROOM * size), self._subset.width)
        alike = ridge is None and len(matrices) < batch_size
        slots = max(min(batch_size, 4), batch_size // NEIGHBOURS) if alike else batch_size
        slots = min(slots, max(2, 2 * KEPT_ENTRIES // capacity**2))
        factors = cache.get("factors")
        if factors is None or factors.capacity < size or factors.slots < slots:
            factors = cache["factors"] = kernels.compiled.Factors(matrices, slots, capacity)
        self._factors, self._groups = factors, group + 0 * places
        self._slots = places * (slots if alike else min(batch_size, factors.slots)) // batch_size
        self._shifts = (mu if ridge is None else damped_ridge(ridge, mu)) + np.zeros(rhs.shape)

    @classmethod
    def of(cls, hessian: Hessian, mu: Array, rhs: Array) -> UpdatedFactors | None:
        """None if the kernels are missing, or the matrices would be too large."""
        problems, size = rhs.shape
        if not cls.handles(device_of(rhs)):
            return None
        if (stored := hessian.submatrices()) is not None:
            return cls(stored, mu, rhs)
        if (problems - 1) * size**2 > KEPT_ENTRIES:
            return None
        matrices = hessian.stack() if problems > 1 else hessian.matrix(0, slice(None))[None]
        places, whole = np.arange(problems)[:, None], CoordinateSubset(None, size)
        return cls(
            Submatrices(np.ascontiguousarray(matrices), places, whole, None, places, problems, {}), mu, rhs
        )

    @staticmethod
    def handles(device: Device) -> bool:
        return kernels.compiled is not None and not device.is_gpu

    @staticmethod
    def cost(size: int, problems: int) -> float:
        work = problems * _work(size)
        return work / threads_for(work)

    def apply(self, v: Array) -> Array:
        product = times_own_matrix(self._subset.spread(v), self._factors.matrices, self._groups[:, 0])
        return self._subset.pick(product)[0] + self._shifts * v

    def solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        (problems, size), out = self.rhs.shape, np.empty(self.rhs.shape)
        work = _work(size)
        for part in slices(problems, int(LONGEST_CALL / work)):
            positions, unknown, held = (
                None if rows is None else rows[part] for rows in (self._subset.positions, mask, guess)
            )
            out[part], solved = self._factors.solve(
                self._slots[part, 0], self._groups[part, 0], positions, self._shifts[part], self.rhs[part],
                unknown, held, threads_for(problems * work),
            )  # fmt: skip
            if not solved.all():
                return None
        return out


def _work(size: int) -> float:
    return size**2 * (size / SPEED + ENTRY_COST)
