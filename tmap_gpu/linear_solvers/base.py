"""What the direct solvers have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..backend.arrays import Coefficients, DevicePerProblem, Mask, PerProblem
from ..backend.batch import Batched

# A batch keeps its matrices and factors up to this many entries, and forms the others again when needed.
KEPT_ENTRIES = 2**23
# A ridge makes damping needless if it is this many times larger.
AMPLE_RIDGE = 1e3


class DirectSolver(Batched, ABC):
    """A batch's systems (H + mu I) p = rhs, to be solved whole or with some coordinates held."""

    rhs: Coefficients
    #: After a `solve` that gave None, the problems that may be to blame.
    failed: PerProblem = np.True_

    @abstractmethod
    def apply(self, v: Coefficients) -> Coefficients:
        """(H + mu I) v."""

    @abstractmethod
    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        """Solve on `mask`, holding the rest at `guess`. None if a matrix is not positive definite."""


def damped_ridge(ridge: Coefficients, mu: DevicePerProblem) -> Coefficients:
    """ridge + mu. Leaving out a needless mu keeps a matrix the same from one iteration to the next."""
    return ridge + mu * (AMPLE_RIDGE * mu > ridge)
