"""A matrix held as strips of rows, each a `Matrix` that can work at the same time as the others."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

from ..backend import Array
from .base import Columns, Matrix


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
