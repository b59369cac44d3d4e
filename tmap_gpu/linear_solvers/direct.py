"""Direct solves of a batch's Newton systems, whole or with some coordinates held.

`solve` works on `mask`, and holds the rest as `guess` has them.
It returns None if a matrix is not positive definite.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import Array, add_to_diagonal, cholesky, count, device_of, dot, namespace, read, solve_stack
from ..backend.batch import Batched, as_flat
from ..problems.base import Hessian

# From this size on, holding a few coordinates is cheaper through the first factor than by a new one.
REUSE_SIZE = 100
# That holds for this share of them at a time.
REUSE_SHARE = 1 / 14
# That way cancels when the matrix is nearly singular, so its relative residual must be below this.
REUSE_ACCURACY = 1e-4
# A batch keeps its matrices and factors up to this many entries, and forms the others again when needed.
KEPT_ENTRIES = 2**23
# A ridge makes damping needless if it is this many times larger.
AMPLE_RIDGE = 1e3


def damped_ridge(ridge: Array, mu: Array) -> Array:
    """ridge + mu. Leaving out a needless mu keeps a matrix the same from one iteration to the next."""
    return ridge + mu * (AMPLE_RIDGE * mu > ridge)


class StackedSystems(Batched):
    """Small systems, solved together. Coordinates that are held, or are padding, get rows of the identity."""

    def __init__(self, hessian: Hessian, mu: Array, rhs: Array, sizes: Array) -> None:
        self.sizes = sizes
        self.matrices, self.rhs = add_to_diagonal(hessian.stack(), device_of(rhs).send(mu)), rhs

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
        if self.matrices.size < device_of(self.rhs).overhead / 4 or not np.ndim(self.sizes):
            yield slice(None), size
            return
        sizes = as_flat(self.sizes, problems)
        while size:
            if len(rows := np.flatnonzero((sizes <= size) & (sizes > 2 * size // 3))):
                yield device_of(self.rhs).put(rows), size
            size = 2 * size // 3


class SeparateSystems(Batched):
    """Larger systems, each factored at its own size: on its first `sizes` entries, or where `scattered`."""

    def __init__(
        self, hessian: Hessian, mu: Array, rhs: Array, sizes: Array, scattered: Array | None = None
    ) -> None:
        self.hessian, self.mu, self.rhs, self.sizes, self.scattered = hessian, mu, rhs, sizes, scattered
        self._systems = np.empty((len(rhs), 1), object)
        self._room = KEPT_ENTRIES

    def apply(self, v: Array) -> Array:
        systems, size = self._systems[:, 0].tolist(), v.shape[1]
        if len(systems) == 1 and systems[0] and len(systems[0].rhs) == size:
            return systems[0].apply(v)
        own = len(v) * (size**2 / 2 + device_of(v).overhead / 5)
        if not all(systems) or own > self.hessian.costs(size)[0] + device_of(v).overhead:
            return self.hessian.apply(v) + device_of(v).send(self.mu) * v
        out = namespace(v).zeros(v.shape)
        for k, system in enumerate(systems):
            out[k][system.entries] = system.apply(v[k][system.entries])
        return out

    def solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        out = namespace(self.rhs).zeros(self.rhs.shape)
        for k, size, mu in zip(
            range(len(out)),
            as_flat(self.sizes, len(out)).tolist(),
            as_flat(self.mu, len(out)).tolist(),
            strict=True,
        ):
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

    def _factor(self, k: int, size: int, mu: float) -> FactoredSystem:
        own = slice(size) if self.scattered is None else self.scattered[k].nonzero()[0]
        system = FactoredSystem(add_to_diagonal(self.hessian.matrix(k, own), mu), self.rhs[k][own], own)
        if self._room > 0:
            self._systems[k, 0], self._room = system, self._room - 2 * size**2
        return system


class FactoredSystem:
    """One system, on some `entries` of its problem's row."""

    def __init__(self, matrix: Array, rhs: Array, entries: Any = None) -> None:
        self.matrix, self.rhs, self.entries = matrix, rhs, entries
        #: The latest factor, and the coordinates that it covers (None for all).
        self._factor = _Factor(matrix, rhs)
        self._covered: Array | None = None
        #: The solution with nothing held, or None if the matrix is not positive definite.
        self.solution = self._factor.solution

    def apply(self, v: Array) -> Array:
        return v @ self.matrix

    def solve(self, mask: Array, guess: Array) -> Array | None:
        if self.solution is None:
            return None
        solution, covered = guess * ~mask, self._covered
        if self._factor.reusable:
            own = slice(None) if covered is None else covered
            within = covered is None or read(count(mask[covered]) - count(mask))[0] == 0
            if within and (found := self._factor.holding(~mask[own], guess[own])) is not None:
                solution[own] = found
                return solution
        rest = namespace(mask).flatnonzero(mask)
        if len(rest):
            rows = self.matrix[rest]
            self._factor, self._covered = (
                _Factor(rows.take(rest, axis=1), self.rhs[rest] - rows @ solution),
                rest,
            )
            if self._factor.solution is None:
                return None
            solution[rest] = self._factor.solution
        return solution


class _Factor:
    """A system's Cholesky factor, which can also solve it with a few coordinates held."""

    def __init__(self, matrix: Array, rhs: Array) -> None:
        self.matrix, self.rhs, self.solver = matrix, rhs, cholesky(matrix)
        self.solution = None if self.solver is None else self.solver(rhs)
        self.reusable = len(rhs) >= REUSE_SIZE
        if self.reusable:
            xp = namespace(rhs)
            #: The coordinates that are held, and the matching rows of the inverse.
            self._held, self._inverse = xp.zeros(0, dtype="int64"), xp.zeros((0, len(rhs)))

    def holding(self, held: Array, guess: Array) -> Array | None:
        """Add the multiples of the inverse's rows that put the held ones right. None if that fails."""
        xp, size, fresh = namespace(held), len(held), held.copy()
        fresh[self._held] = False
        new, still = xp.flatnonzero(fresh), xp.flatnonzero(held[self._held])
        if self.solver is None or len(new) + len(still) / 4 > REUSE_SHARE * size:
            return None
        if len(still) < len(self._held):
            self._held, self._inverse = self._held[still], self._inverse[still]
        if len(new):
            units = (new[:, None] == xp.arange(size)).astype("float64")
            self._inverse = xp.concatenate([self._inverse, self.solver(units.T).T])
            self._held = xp.concatenate([self._held, new])
        if not len(self._held):
            return self.solution
        solver = cholesky(self._inverse.take(self._held, axis=1))
        if solver is None:
            return None
        multipliers = solver((guess - self.solution)[self._held])
        solution = xp.where(held, guess, self.solution + multipliers @ self._inverse)
        error, wanted = (self.rhs - self.matrix @ solution) * ~held, self.rhs * ~held
        return solution if read(dot(error, error) <= REUSE_ACCURACY**2 * dot(wanted, wanted))[0] else None
