"""What the direct solvers have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..backend.arrays import Coefficients, Mask, PerProblem
from ..backend.batch import Batched

# A batch keeps its matrices and factors up to this many entries, and forms the others again when needed.
KEPT_ENTRIES = 2**23
# A way through a smaller system cancels if the matrix is nearly singular. So its relative residual is
# checked against this.
ACCURACY = 1e-4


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
