"""The choice among the solvers that factor a whole matrix."""

from __future__ import annotations

import numpy as np

from ..backend import device_of, times
from ..backend.arrays import Array, Coefficients, Indices, Mask, PerProblem
from ..backend.batch import CoordinateSubset
from ..models.base import Hessian
from .base import DirectSolver
from .direct import SeparateSystems, StackedSystems
from .updated import UpdatedFactors


def cholesky_solver(
    hessian: Hessian, mu: PerProblem, rhs: Coefficients, sizes: PerProblem, scattered: Mask | None
) -> DirectSolver:
    """Each problem's system is on its first `sizes` entries, or on those that are `scattered`."""
    (problems, size), device = rhs.shape, device_of(rhs)
    if device.has_kernels and (updated := UpdatedFactors.of(hessian, mu, rhs)):
        return updated
    if problems > 1 and size <= device.largest_stacked:
        return StackedSystems(hessian, mu, rhs)
    return SeparateSystems(hessian, mu, rhs, sizes, scattered)


def matrix_solver(matrix: Array, rhs: Coefficients) -> DirectSolver:
    """For one problem's matrix, which it may overwrite."""
    return cholesky_solver(_Formed(matrix), np.float64(0.0), rhs, np.float64(len(matrix)), None)


class _Formed(Hessian):
    def __init__(self, entries: Array) -> None:
        super().__init__(CoordinateSubset(None, len(entries)), 1)
        self.entries = entries

    def apply(self, v: Coefficients) -> Coefficients:
        return times(v, self.entries)

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        return self.entries

    def costs(self, size: int) -> tuple[float, float]:
        return size**2, 0.0
