"""A matrix held as strips of rows, each a `Matrix` that can work at the same time as the others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial, reduce
from operator import add, and_
from typing import Any

from ..backend import Array
from ..threads import run_all
from .base import Columns, Matrix

# Waking the pool and passing the GIL back and forth takes about 0.3 ms, in the cost unit of `base`.
HANDOVER_COST = 1e6


def add_up(results: Sequence[Any]) -> Any:
    """Sum arrays, or tuples of arrays entry by entry."""
    if isinstance(results[0], tuple):
        return tuple(reduce(add, entries) for entries in zip(*results, strict=True))
    return reduce(add, results)


def _cut(vector: Array | None, rows: slice) -> Array:
    return None if vector is None else vector[..., rows]


class RowStack(Matrix):
    #: The rows that each strip holds.
    rows: list[slice]

    @abstractmethod
    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every strip, each with its own arguments."""

    def _sum(self, method: str, arguments: list[tuple[Any, ...]]) -> Any:
        return add_up(self._each(method, arguments))

    def matvec(self, x: Array) -> Array:
        self.passes += 1
        return self.device.xp.concatenate(self._each("matvec", [(x,)] * len(self.rows)), axis=-1)

    def rmatvec(self, r: Array) -> Array:
        self.passes += 1
        return self._sum("rmatvec", [(r[..., rows],) for rows in self.rows])

    def normal(self, v: Array, weights: Array | None, offset: Array | None) -> tuple[Array, Array]:
        self.passes += 2
        return self._sum("normal", [(v, _cut(weights, rows), offset) for rows in self.rows])

    def squares(self, columns: Columns, weights: Array | None) -> Array:
        return self._sum("squares", [(columns, _cut(weights, rows)) for rows in self.rows])

    def gram(self, columns: Columns, weights: Array | None, start: int) -> Array:
        return self._sum("gram", [(columns, _cut(weights, rows), start) for rows in self.rows])

    def grams(self, columns: Columns, weights: Array, start: int) -> Array:
        return self._sum("grams", [(columns, _cut(weights, rows), start) for rows in self.rows])


class ThreadedStack(RowStack):
    """Sparse strips in this process, worked on by a pool of threads."""

    sparse = True

    def __init__(self, strips: Sequence[Matrix], rows: list[slice], threads: int) -> None:
        self.strips, self.rows, self.threads = strips, rows, threads
        self.shape = (rows[-1].stop, strips[0].shape[1])
        self.device = strips[0].device

    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        pairs = zip(self.strips, arguments, strict=True)
        return run_all([partial(getattr(strip, method), *args) for strip, args in pairs], self.threads)

    def gram(self, columns: Columns, weights: Array | None, start: int) -> Array:
        # One strip at a time: BLAS has threads of its own, and each result may be large.
        pairs = zip(self.strips, self.rows, strict=True)
        return reduce(add, (strip.gram(columns, _cut(weights, rows), start) for strip, rows in pairs))

    def fits_dense(self, index: Array) -> int:
        return min(strip.fits_dense(index) for strip in self.strips)

    def gather(self, index: Array, out: Array) -> None:
        self._each("gather", [(index, out[:, rows]) for rows in self.rows])

    def restrict(self, index: Array) -> Matrix:
        return self._like(self._each("restrict", [(index,)] * len(self.rows)))

    def narrow(self, index: Array) -> Matrix:
        return self._like(self._each("narrow", [(index,)] * len(self.rows)))

    def host_strips(self) -> tuple[list[Any], int] | None:
        return [strip.compressed for strip in self.strips], self.threads  # type: ignore[attr-defined]

    def paired(self, slots: Array, classes: int) -> Matrix:
        strips = self._each("paired", [(slots, classes)] * len(self.rows))
        return ThreadedStack(strips, self.rows, self.threads)

    def centered(self, mean: Array, index: Array | None = None) -> tuple[Matrix, Array] | None:
        if index is not None:
            return None
        taken = mean * reduce(and_, self._each("full_columns", [()] * len(self.rows)))
        return self._like(self._each("shifted", [(taken,)] * len(self.rows))), mean - taken

    def _like(self, strips: Sequence[Matrix]) -> ThreadedStack:
        """New strips, on one thread if more would cost more than they save."""
        work = sum(strip.product_cost() for strip in strips)
        return ThreadedStack(strips, self.rows, self.threads if work > 2 * HANDOVER_COST else 1)

    def product_cost(self) -> float:
        return self.batch_cost(1)

    def batch_cost(self, problems: int) -> float:
        shared = sum(strip.batch_cost(problems) for strip in self.strips) / self.threads
        return shared + HANDOVER_COST * (self.threads > 1)

    def gram_cost(self, count: int, start: int) -> float:
        return sum(strip.gram_cost(count, start) for strip in self.strips)
