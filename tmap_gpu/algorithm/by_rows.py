"""A Newton system of the elastic net with more coordinates than A has rows, by Woodbury's identity.

With U = D^-1/2 C, the inverse of C C' + D is D^-1/2 (I - U (I + U'U)^-1 U') D^-1/2.
"""

from __future__ import annotations

from typing import Any

from ..backend import Array, Device, add_to_diagonal, cholesky, dot, read
from ..matrices.base import GEMM_SPEED

# That difference cancels if D is tiny, so its relative residual must be below this.
ACCURACY = 1e-4
# A system's fixed cost in CG overheads, its cost per entry of C, and how far products of this size fall short
# of full speed.
FIXED_STEPS, SCALING_COST, SLOWNESS = 4, 6.0, 2.0


class ByRows:
    """Like `direct.Factored`. A solution that is not accurate is None."""

    def __init__(self, columns: Array, diagonal: Array, rhs: Array, entries: Any = None) -> None:
        """`columns` is C, which is overwritten."""
        self.rhs, self.entries, self._root = rhs, entries, diagonal**0.5
        columns /= self._root[:, None]
        self._scaled, self._core = columns, add_to_diagonal(columns.T @ columns, 1.0)
        self.solution = self._solve(self._core, rhs, True)

    @staticmethod
    def cost(rank: int, size: int, device: Device) -> float:
        return (
            rank * (SCALING_COST * size + SLOWNESS * rank * (size + rank) / GEMM_SPEED)
            + FIXED_STEPS * device.step_overhead
        )

    def apply(self, v: Array) -> Array:
        v = v * self._root
        return (v + v @ self._scaled @ self._scaled.T) * self._root

    def solve(self, mask: Array, guess: Array) -> Array | None:
        held, gone = guess * ~mask, self._scaled[~mask]
        solution = self._solve(self._core - gone.T @ gone, (self.rhs - self.apply(held)) * mask, mask)
        return None if solution is None else solution + held

    def _solve(self, core: Array, rhs: Array, mask: Array) -> Array | None:
        solver, scaled = cholesky(core), self._scaled
        if solver is None:
            return None
        wanted = rhs / self._root
        found = (wanted - scaled @ solver(wanted @ scaled)) * mask
        error = (self.apply(found / self._root) - rhs) * mask
        return found / self._root if read(dot(error, error) <= ACCURACY**2 * dot(rhs, rhs))[0] else None
