"""Direct solves of a batch's Newton systems, whole or with some coordinates held.

`solve` works on `mask`, and holds the rest as `guess` has them. Each mask must lie within the last.
It returns None if a matrix is not positive definite.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import Array, add_to_diagonal, cholesky, device_of, dot, namespace, read, solve_stack
from ..batch import Batched, as_vector, each
from ..problem.protocol import Hessian
from .by_rows import ByRows

# From this size on, holding a few coordinates is cheaper through the first factor than by a new one.
REUSE_SIZE = 100
# That holds for this share of them at a time.
REUSE_SHARE = 1 / 14
# That way cancels when the matrix is nearly singular, so its relative residual must be below this.
REUSE_ACCURACY = 1e-4
# A batch keeps its matrices and factors up to this many entries, and forms the others again when needed.
KEPT_ENTRIES = 2**23


class Stacked(Batched):
    """Small systems, solved together. Coordinates that are held, or are padding, get rows of the identity."""

    def __init__(self, hessian: Hessian, mu: Array, rhs: Array, sizes: Array) -> None:
        self.sizes = sizes
        self.matrices, self.rhs = add_to_diagonal(hessian.stack(), device_of(rhs).column(mu)), rhs

    def apply(self, v: Array) -> Array:
        return (v[:, None, :] @ self.matrices)[:, 0]

    def solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        if mask is None:
            return solve_stack(self.matrices, self.rhs)
        held = None if guess is None else guess * ~mask
        rhs, out = self.rhs if held is None else self.rhs - self.apply(held), None
        for rows, size in self._classes():
            live = mask[rows, :size]
            matrices = self.matrices[rows, :size, :size] * (live[:, :, None] & live[:, None, :])
            solution = solve_stack(add_to_diagonal(matrices, ~live), rhs[rows, :size] * live)
            if solution is None or solution.shape == rhs.shape:
                return solution if solution is None or held is None else solution + held
            out = namespace(rhs).zeros(rhs.shape) if out is None else out
            out[rows, :size] = solution
        return out if held is None or out is None else out + held

    def _classes(self) -> Iterator[tuple[Any, int]]:
        """The problems by size, so that the many small ones are not padded as far as the few large ones."""
        problems, size = self.rhs.shape
        if self.matrices.size < device_of(self.rhs).step_overhead / 4 or not np.ndim(self.sizes):
            yield slice(None), size
            return
        sizes = as_vector(self.sizes, problems)
        while size:
            if len(rows := np.flatnonzero((sizes <= size) & (sizes > 2 * size // 3))):
                yield device_of(self.rhs).put(rows), size
            size = 2 * size // 3


class OneByOne(Batched):
    """Larger systems, each factored at its own size: on its first `sizes` entries, or where `scattered`."""

    def __init__(
        self,
        hessian: Hessian,
        mu: Array,
        rhs: Array,
        sizes: Array,
        scattered: Array | None = None,
        *,
        by_rows: bool = False,
    ) -> None:
        self.hessian, self.mu, self.rhs, self.sizes, self.scattered = hessian, mu, rhs, sizes, scattered
        self._systems = np.empty((len(rhs), 1), object)
        self._by_rows, self._room = by_rows, KEPT_ENTRIES

    def apply(self, v: Array) -> Array:
        systems, size = self._systems[:, 0].tolist(), v.shape[1]
        if len(systems) == 1 and systems[0] and len(systems[0].rhs) == size:
            return systems[0].apply(v)
        own = len(v) * (size**2 / 2 + device_of(v).step_overhead / 5)
        if not all(systems) or own > self.hessian.costs(size)[0] + device_of(v).step_overhead:
            return self.hessian.apply(v) + device_of(v).column(self.mu) * v
        out = namespace(v).zeros(v.shape)
        for k, system in enumerate(systems):
            out[k][system.entries] = system.apply(v[k][system.entries])
        return out

    def solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        out = namespace(self.rhs).zeros(self.rhs.shape)
        for k, size, mu in zip(range(len(out)), each(self.sizes), each(self.mu), strict=False):
            if not size:
                continue
            system = self._systems[k, 0] or self._factor(k, int(size), mu)
            own = system.entries
            solution = (
                system.solution
                if mask is None or guess is None
                else system.solve(mask[k][own], guess[k][own])
            )
            if solution is None:
                return None
            out[k][own] = solution
        return out

    def _factor(self, k: int, size: int, mu: float) -> Factored | ByRows:
        own = slice(size) if self.scattered is None else self.scattered[k].nonzero()[0]
        system: Factored | ByRows | None = None
        if root := self._by_rows and self.hessian.root(size):
            columns, ridge = root.parts(k, own)
            system, entries = ByRows(columns, ridge + mu, self.rhs[k][own], own), columns.size
        if system is None or system.solution is None:
            system = Factored(add_to_diagonal(self.hessian.matrix(k, own), mu), self.rhs[k][own], own)
            entries = 2 * size**2
        if self._room > 0:
            self._systems[k, 0], self._room = system, self._room - entries
        return system


class Factored:
    """One system, on some `entries` of its problem's row."""

    def __init__(self, matrix: Array, rhs: Array, entries: Any = None) -> None:
        self.entries = entries
        self.matrix, self.rhs, self.xp = matrix, rhs, namespace(rhs)
        self.solver = cholesky(matrix)
        #: The solution with nothing held, or None if the matrix is not positive definite.
        self.solution = None if self.solver is None else self.solver(rhs)
        self._reusable = len(rhs) >= REUSE_SIZE
        if self._reusable:
            #: The coordinates held so far, and the matching rows of the inverse.
            self._held, self._inverse = self.xp.zeros(0, dtype="int64"), self.xp.zeros((0, len(rhs)))

    def apply(self, v: Array) -> Array:
        return v @ self.matrix

    def solve(self, mask: Array, guess: Array) -> Array | None:
        if self.solution is None:
            return None
        solution = self._by_multipliers(mask, guess) if self._reusable else None
        self._reusable = solution is not None
        return self._by_factoring(mask, guess) if solution is None else solution

    def _by_factoring(self, mask: Array, guess: Array) -> Array | None:
        solution, rest = guess * ~mask, self.xp.flatnonzero(mask)
        if len(rest):
            rows = self.matrix[rest]
            solver = cholesky(rows.take(rest, axis=1))
            if solver is None:
                return None
            solution[rest] = solver(self.rhs[rest] - rows @ solution)
        return solution

    def _by_multipliers(self, mask: Array, guess: Array) -> Array | None:
        """Add the multiples of the inverse's rows that put the held coordinates right."""
        xp, size = self.xp, len(mask)
        fresh = ~mask
        fresh[self._held] = False
        new = xp.flatnonzero(fresh)
        if self.solver is None or not len(new) or REUSE_SHARE * size < len(new) + len(self._held) / 4:
            return None
        units = (new[:, None] == xp.arange(size)).astype("float64")
        self._inverse = xp.concatenate([self._inverse, self.solver(units.T).T])
        self._held = held = xp.concatenate([self._held, new])
        solver = cholesky(self._inverse.take(held, axis=1))
        if solver is None:
            return None
        solution = xp.where(
            mask, self.solution + solver((guess - self.solution)[held]) @ self._inverse, guess
        )
        error, wanted = (self.rhs - self.matrix @ solution) * mask, self.rhs * mask
        return solution if read(dot(error, error) <= REUSE_ACCURACY**2 * dot(wanted, wanted))[0] else None
