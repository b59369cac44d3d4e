"""Work on Dask's workers: sending vectors, summing results, and a working set that stays there."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..backend import CPU, costs, slices
from ..backend.arrays import Array, Coefficients, DevicePerProblem, RowValues
from . import chunks
from .base import Columns, Matrix

# Partial results are summed on the workers, this many at a time.
FAN_IN = 8
# A graph carries at most this many bytes of each argument; Dask warns from 10 MB.
PIECE_BYTES = 2**21


class WorkerStack(Matrix):
    """A working set too large for the client. The workers hold it as strips of rows, each a `Matrix`."""

    device = CPU

    def __init__(self, dask: Any, strips: Sequence[Any], rows: list[slice], width: int) -> None:
        self.dask, self.strips, self.rows = dask, strips, rows
        self.shape = (rows[-1].stop, width)

    def matvec(self, x: Coefficients) -> RowValues:
        sender = Sender(self.dask)
        tasks = self._tasks(sender, "matvec", [(x,)] * len(self.rows))
        return np.concatenate(compute(self.dask, tasks), axis=-1)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._sum("rmatvec", [(part,) for part in self._split(r)])

    def normal_product(
        self, v: Coefficients, weights: RowValues | None, offset: DevicePerProblem | None
    ) -> tuple[Coefficients, DevicePerProblem]:
        return self._sum("normal_product", [(v, part, offset) for part in self._split(weights)])

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        return self._sum("squares", [(columns, part) for part in self._split(weights)])

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        return self._sum("gram", [(columns, part, start) for part in self._split(weights)])

    def product_cost(self, problems: int = 1) -> float:
        return costs.DASK_ROUND_TRIP + super().product_cost(problems)

    def _split(self, vectors: RowValues | None) -> list[RowValues | None]:
        return [None if vectors is None else vectors[..., rows] for rows in self.rows]

    def _sum(self, method: str, arguments: list[tuple[Any, ...]]) -> Any:
        sender = Sender(self.dask)
        return add_up(compute(self.dask, sum_on_workers(self.dask, self._tasks(sender, method, arguments))))

    def _tasks(self, sender: Sender, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        """Calls of a method of every strip, each with its own arguments."""
        sent = [sender.send(values) for values in zip(*arguments, strict=True)]
        call = self.dask.delayed(chunks.call)
        return [call(strip, method, *values) for strip, *values in zip(self.strips, *sent, strict=True)]


def add_up(results: Sequence[Any]) -> Any:
    """Sum arrays, or tuples of arrays entry by entry."""
    if isinstance(results[0], tuple):
        return tuple(reduce(add, entries) for entries in zip(*results, strict=True))
    return reduce(add, results)


def compute(dask: Any, tasks: list[Any]) -> list[Any]:
    return list(dask.compute(*tasks))


class Sender:
    """Turns values into tasks. Large arrays go ahead in pieces, since Dask warns of a large graph.

    The workers hold the pieces for as long as the sender lives.
    """

    def __init__(self, dask: Any) -> None:
        self.dask = dask
        self._pieces: list[Any] = []

    def send(self, values: Sequence[Any]) -> list[Any]:
        distinct = {id(value): value for value in values}
        large = sum(getattr(value, "nbytes", 0) for value in distinct.values()) > PIECE_BYTES
        tasks = {key: self._task(value, large) for key, value in distinct.items()}
        return [tasks[id(value)] for value in values]

    def _task(self, value: Any, large: bool) -> Any:
        delayed = self.dask.delayed
        if not (large and isinstance(value, np.ndarray)):
            return delayed(value, traverse=False)
        flat = value.reshape(-1)
        parts = (flat[part] for part in slices(flat.size, PIECE_BYTES // flat.itemsize))
        pieces = [delayed(np.asarray)(part).persist() for part in parts]
        self._pieces += pieces
        # A scheduler may unpack a small graph before a large one that was sent first.
        if (cluster := sys.modules.get("distributed")) and (futures := cluster.futures_of(pieces)):
            cluster.wait(futures)
        return delayed(np.concatenate)(pieces).reshape(value.shape)


def sum_on_workers(dask: Any, tasks: list[Any]) -> list[Any]:
    """At most FAN_IN tasks whose results have the same sum."""
    while len(tasks) > FAN_IN:
        tasks = [dask.delayed(add_up)(tasks[group]) for group in slices(len(tasks), FAN_IN)]
    return tasks
