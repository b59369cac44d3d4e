"""Cholesky solves by the library of either device: small systems as a stack, and larger ones one by one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import (
    add_to_diagonal,
    cholesky,
    count,
    device_of,
    dot,
    fetch_floats,
    identity_outside,
    namespace,
    solve_stack,
)
from ..backend.arrays import Array, Coefficients, Indices, Mask, PerProblem
from ..backend.batch import as_flat, as_per_problem
from ..models.base import Hessian
from .base import ACCURACY, KEPT_ENTRIES, DirectSolver

# Holding coordinates through the first factor is cheaper than by a new one, for this share of them at a time.
REUSE_SHARE = 1 / 14


class StackedSystems(DirectSolver):
    """Small systems, solved together. Coordinates that are held, or are padding, get rows of the identity."""

    matrices: Array

    def __init__(self, hessian: Hessian, mu: PerProblem, rhs: Coefficients) -> None:
        self.matrices, self.rhs = add_to_diagonal(hessian.stack(), device_of(rhs).send(mu)), rhs

    def apply(self, v: Coefficients) -> Coefficients:
        return (v[:, None, :] @ self.matrices)[:, 0]

    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        if mask is None:
            return solve_stack(self.matrices, self.rhs)
        matrices = identity_outside(self.matrices, mask)
        if guess is None:
            return solve_stack(matrices, self.rhs * mask)
        held = guess * ~mask
        solution = solve_stack(matrices, (self.rhs - self.apply(held)) * mask)
        return None if solution is None else solution + held


class SeparateSystems(DirectSolver):
    """Larger systems, each factored at its own size: on its first `sizes` entries, or where `scattered`."""

    hessian: Hessian
    mu: PerProblem
    sizes: PerProblem
    scattered: Mask | None
    #: Each problem's `FactoredSystem`, or None.
    _systems: Array

    def __init__(
        self, hessian: Hessian, mu: PerProblem, rhs: Coefficients, sizes: PerProblem, scattered: Mask | None
    ) -> None:
        self.hessian, self.mu, self.rhs, self.sizes, self.scattered = hessian, mu, rhs, sizes, scattered
        self._systems = np.empty((len(rhs), 1), object)
        self._entries_left = KEPT_ENTRIES

    def apply(self, v: Coefficients) -> Coefficients:
        systems, size, device = self._systems[:, 0].tolist(), v.shape[1], device_of(v)
        if len(systems) == 1 and systems[0] and len(systems[0].rhs) == size:
            return systems[0].apply(v)
        one_by_one = len(v) * (size**2 / 2 + device.overhead / 5)
        if not all(systems) or one_by_one > self.hessian.costs(size)[0] + device.overhead:
            return self.hessian.apply(v) + device.send(self.mu) * v
        out = namespace(v).zeros(v.shape)
        for k, system in enumerate(systems):
            out[k][system.entries] = system.apply(v[k][system.entries])
        return out

    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        out, failed = namespace(self.rhs).zeros(self.rhs.shape), np.zeros(len(self.rhs), dtype=bool)
        for k, system in self.each():
            own = system.entries
            solution = system.solution
            if mask is not None and guess is not None:
                solution = system.solve(mask[k][own], guess[k][own])
            if solution is not None:
                out[k][own] = solution
            failed[k] = solution is None
        self.failed = as_per_problem(failed)
        return None if failed.any() else out

    def each(self) -> Iterator[tuple[int, Any]]:
        """Each problem that has free coordinates, with its system."""
        sizes, dampings = (as_flat(each, len(self.rhs)).tolist() for each in (self.sizes, self.mu))
        for k, (size, mu) in enumerate(zip(sizes, dampings, strict=True)):
            if size:
                yield k, self._systems[k, 0] or self._factor(k, int(size), mu)

    def _factor(self, k: int, size: int, mu: float) -> Any:
        own = slice(size) if self.scattered is None else self.scattered[k].nonzero()[0]
        system = self._system(k, own, mu)
        if self._entries_left > 0:
            self._systems[k, 0], self._entries_left = system, self._entries_left - system.stored
        return system

    def _system(self, k: int, own: Indices | slice, mu: float) -> Any:
        return FactoredSystem(add_to_diagonal(self.hessian.matrix(k, own), mu), self.rhs[k][own], own)


class FactoredSystem:
    """One system, on some `entries` of its problem's vector."""

    def __init__(self, matrix: Array, rhs: Coefficients, entries: Any = None) -> None:
        self.matrix, self.rhs, self.entries, self.stored = matrix, rhs, entries, 2 * matrix.size
        #: The latest factor, and the coordinates that it covers (None for all).
        self._factor = _Factor(matrix, rhs)
        self._covered: Indices | None = None
        #: The solution with nothing held, or None if the matrix is not positive definite.
        self.solution = self._factor.solution

    def apply(self, v: Coefficients) -> Coefficients:
        return v @ self.matrix

    def solve(self, mask: Mask, guess: Coefficients) -> Coefficients | None:
        if self.solution is None:
            return None
        solution, covered = guess * ~mask, self._covered
        own = slice(None) if covered is None else covered
        within = covered is None or fetch_floats(count(mask[covered]) - count(mask))[0] == 0
        if within and (found := self._factor.holding(~mask[own], guess[own])) is not None:
            solution[own] = found
            return solution
        rest = namespace(mask).flatnonzero(mask)
        if len(rest):
            rows = self.matrix[rest]
            self._factor = _Factor(rows.take(rest, axis=1), self.rhs[rest] - rows @ solution)
            self._covered = rest
            if self._factor.solution is None:
                return None
            solution[rest] = self._factor.solution
        return solution


class _Factor:
    """A system's Cholesky factor, which can also solve it with a few coordinates held."""

    def __init__(self, matrix: Array, rhs: Coefficients) -> None:
        self.matrix, self.rhs, self.solver = matrix, rhs, cholesky(matrix)
        self.solution = None if self.solver is None else self.solver(rhs)
        #: The coordinates that are held, and the matching rows of the inverse.
        self._held = namespace(rhs).zeros(0, dtype="int64")
        self._inverse = namespace(rhs).zeros((0, len(rhs)))

    def holding(self, held: Mask, guess: Coefficients) -> Coefficients | None:
        """Add the multiples of the inverse's rows that put the held ones right. None if that fails."""
        xp, size, newly_held = namespace(held), len(held), held.copy()
        newly_held[self._held] = False
        new, still = xp.flatnonzero(newly_held), xp.flatnonzero(held[self._held])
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
        return solution if fetch_floats(dot(error, error) <= ACCURACY**2 * dot(wanted, wanted))[0] else None
