"""Direct solves on the host, by compiled Cholesky factors that are updated as coordinates come and go.

Under least squares a factor outlives its iteration.
"""

from __future__ import annotations

import numpy as np

from .. import kernels
from ..backend import costs, slices, times_own_matrix
from ..backend.arrays import Coefficients, Indices, Mask, PerProblem
from ..backend.batch import CoordinateSubset, as_per_problem
from ..kernels.threads import threads_for
from ..matrices.base import HEADROOM
from ..models.base import Hessian, Submatrices
from .base import KEPT_ENTRIES, DirectSolver


class UpdatedFactors(DirectSolver):
    _subset: CoordinateSubset
    #: Each problem's matrix, the slot that holds its factor, and what is added to its diagonal.
    _index: Indices
    _slots: Indices
    _shifts: Coefficients

    def __init__(self, hessians: Submatrices, mu: PerProblem, rhs: Coefficients) -> None:
        matrices, index, self._subset, ridge, places, batch_size, cache = hessians
        self.rhs, size = rhs, rhs.shape[1]
        capacity = min(int(HEADROOM**0.5 * size), self._subset.width)
        slots = min(batch_size, max(2, 2 * KEPT_ENTRIES // capacity**2))
        factors = cache.get("factors")
        if factors is None or factors.capacity < size or factors.slots < slots:
            factors = cache["factors"] = kernels.compiled.Factors(matrices, slots, capacity)
        self._factors, self._index = factors, index + 0 * places
        self._slots = places * min(batch_size, factors.slots) // batch_size
        self._shifts = (mu if ridge is None else ridge + mu) + np.zeros(rhs.shape)

    @classmethod
    def of(cls, hessian: Hessian, mu: PerProblem, rhs: Coefficients) -> UpdatedFactors | None:
        """None if the matrices would be too large."""
        problems, size = rhs.shape
        if (stored := hessian.submatrices()) is not None:
            return cls(stored, mu, rhs)
        if (problems - 1) * size**2 > KEPT_ENTRIES:
            return None
        matrices = hessian.stack() if problems > 1 else hessian.matrix(0, slice(None))[None]
        places, whole = np.arange(problems)[:, None], CoordinateSubset(None, size)
        formed = Submatrices(np.ascontiguousarray(matrices), places, whole, None, places, problems, {})
        return cls(formed, mu, rhs)

    def apply(self, v: Coefficients) -> Coefficients:
        product = times_own_matrix(self._subset.spread(v), self._factors.matrices, self._index[:, 0])
        return self._subset.pick(product)[0] + self._shifts * v

    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        (problems, size), out = self.rhs.shape, np.empty(self.rhs.shape)
        work, solved = costs.compiled_cholesky(size), np.empty(problems, dtype=bool)
        for part in slices(problems, int(costs.LONGEST_CALL / work)):
            given = self._subset.positions, mask, guess
            positions, unknown, held = (None if each is None else each[part] for each in given)
            out[part], solved[part] = self._factors.solve(
                self._slots[part, 0], self._index[part, 0], positions, self._shifts[part], self.rhs[part],
                unknown, held, threads_for(problems * work),
            )  # fmt: skip
        if solved.all():
            return out
        self.failed = as_per_problem(~solved)
        return None
