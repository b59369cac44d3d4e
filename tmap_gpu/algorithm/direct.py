"""Direct solves of a Newton system, whole or with some coordinates held."""

from __future__ import annotations

from ..backend import Array, cholesky, dot, namespace, read

# From this size on, holding a few coordinates is cheaper through the first factor than by a new one.
REUSE_SIZE = 500
# That way cancels when the matrix is nearly singular, so its relative residual must be below this.
REUSE_ACCURACY = 1e-4


class DirectSystem:
    def __init__(self, matrix: Array, rhs: Array) -> None:
        self.matrix, self.rhs, self.xp = matrix, rhs, namespace(rhs)
        self._solver = cholesky(matrix)
        #: The solution with nothing held, or None if the matrix is not positive definite.
        self.solution = None if self._solver is None else self._solver(rhs)
        self._reusable = len(rhs) >= REUSE_SIZE
        #: The coordinates held so far, and the matching rows of the inverse.
        self._held, self._inverse = self.xp.zeros(0, dtype="int64"), self.xp.zeros((0, len(rhs)))

    def solve(self, mask: Array, guess: Array) -> Array:
        """Solve on `mask`, holding the rest as `guess` has them. Each mask must lie within the last."""
        if mask is None or self.solution is None:
            return self.solution
        solution = self._by_multipliers(mask, guess) if self._reusable else None
        self._reusable = solution is not None
        return self._by_factoring(mask, guess) if solution is None else solution

    def _by_factoring(self, mask: Array, guess: Array) -> Array:
        solution, rest = guess * ~mask, self.xp.flatnonzero(mask)
        if len(rest):
            rows = self.matrix[rest]
            solver = cholesky(rows.take(rest, axis=1))
            if solver is None:
                return None
            solution[rest] = solver(self.rhs[rest] - rows @ solution)
        return solution

    def _by_multipliers(self, mask: Array, guess: Array) -> Array:
        """Add the multiples of the inverse's rows that put the held coordinates right."""
        xp, size = self.xp, len(mask)
        fresh = ~mask
        fresh[self._held] = False
        new = xp.flatnonzero(fresh)
        if self._solver is None or not len(new) or 4 * (len(self._held) + len(new)) > size:
            return None
        units = (new[:, None] == xp.arange(size)).astype("float64")
        self._inverse = xp.concatenate([self._inverse, self._solver(units.T).T])
        self._held = held = xp.concatenate([self._held, new])
        solver = cholesky(self._inverse.take(held, axis=1))
        if solver is None:
            return None
        solution = xp.where(
            mask, self.solution + solver((guess - self.solution)[held]) @ self._inverse, guess
        )
        error, wanted = (self.rhs - self.matrix @ solution) * mask, self.rhs * mask
        return solution if read(dot(error, error) <= REUSE_ACCURACY**2 * dot(wanted, wanted))[0] else None
