"""Dask arrays. Products run where the chunks are, and A is never collected.

All work is expressed as tasks on the user's graph, never as scattered data, so the scheduler can
recompute whatever a lost worker held.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import CPU, Array, is_sparse, slices
from ..checks.caller import caller
from ..checks.extras import require
from . import chunks
from .base import GEMM_SPEED, Columns, Matrix, dense_capacity
from .compiled import sparse_matrix
from .stack import RowStack, add_up

# The client copies at most this share of a dense A, and this many bytes of sparse columns.
CLIENT_SHARE = 1 / 8
CLIENT_SPARSE_BYTES = 2**28
# Columns arrive in batches of this size, since each is briefly held more than once.
BATCH_BYTES = 2**26
# Partial results are summed on the workers in groups of this many.
FAN_IN = 8
# A graph carries at most this many bytes of each argument; Dask warns from 10 MB.
PARCEL_BYTES = 2**21
# The cost of one round trip to the scheduler, about 20 ms, in the unit of `base`.
ROUND_TRIP = 6e7


def check_dask(A: Any, name: str) -> Any:
    if not hasattr(A, "chunks"):
        raise TypeError(
            f"{name} is a Dask collection but not an array: pass {name}.to_dask_array(lengths=True)"
        )
    if any(math.isnan(size) for size in A.shape):
        raise ValueError(f"{name} has unknown chunk sizes: call {name}.compute_chunk_sizes() first")
    return A


class DaskMatrix(Matrix):
    device = CPU

    def __init__(self, array: Any) -> None:
        self.dask = require("dask", extra="dask")
        self.shape, self.nbytes = array.shape, array.nbytes
        rows, columns = ([slice(*ends) for ends in pairwise(accumulate(c, initial=0))] for c in array.chunks)
        tall, wide = (
            [i for i, part in enumerate(parts) if part.stop > part.start] for parts in (rows, columns)
        )
        self.rows, self.columns = [rows[i] for i in tall], [columns[j] for j in wide]
        self.grid = array.to_delayed()[np.ix_(tall, wide)]
        for place, chunk in np.ndenumerate(self.grid):
            self.grid[place] = self.dask.delayed(chunks.checked)(chunk, caller().matrix)
        self._sparse: bool | None = None

    def matvec(self, x: Array) -> Array:
        self.passes += 1
        return self._product("matvec", self.grid, [x[..., part] for part in self.columns])

    def rmatvec(self, r: Array) -> Array:
        self.passes += 1
        return self._product("rmatvec", self.grid.T, [r[..., part] for part in self.rows])

    def squares(self, columns: Columns, weights: Array | None) -> Array:
        self.passes += 1
        delayed, sender = self.dask.delayed, Sender(self.dask)
        index = np.arange(self.shape[1]) if columns.index is None else columns.index
        weights = np.ones(self.shape[0]) if weights is None else weights
        strips, groups, sums = (
            sender.send([weights[..., rows] for rows in self.rows]),
            self._by_chunk(index),
            [],
        )
        for j, positions, local in groups:
            own = delayed(columns.part(None if columns.index is None else local, positions), traverse=False)
            pairs = zip(self.grid[:, j], strips, strict=True)
            tasks = [delayed(chunks.squares)(chunk, own, strip) for chunk, strip in pairs]
            sums.append(delayed(add_up)(sum_on_workers(self.dask, tasks)))
        out = np.empty((*weights.shape[:-1], len(index)))
        for (_, positions, _), found in zip(groups, compute(self.dask, sums), strict=True):
            out[..., positions] = found
        return out

    def batch_cost(self, problems: int) -> float:
        return 2 * ROUND_TRIP + super().batch_cost(problems)

    def fits_dense(self, index: Array) -> int:
        budget = min(CLIENT_SHARE * self.nbytes, CPU.memory() / 4)
        return 0 if self._has_sparse_chunks() else dense_capacity(self, len(index), budget)

    def gather(self, index: Array, out: Array) -> None:
        for batch in slices(len(index), BATCH_BYTES // (8 * self.shape[0])):
            places, tasks = [], []
            for j, positions, local in self._by_chunk(index[batch]):
                for i, rows in enumerate(self.rows):
                    places.append((batch.start + positions, rows))
                    tasks.append(self.dask.delayed(chunks.fetch_columns)(self.grid[i, j], local))
            for place, piece in zip(places, compute(self.dask, tasks), strict=True):
                out[place] = piece

    def restrict(self, index: Array) -> Matrix:
        delayed = self.dask.delayed
        groups = self._by_chunk(index)
        order = np.argsort(np.concatenate([positions for _, positions, _ in groups]))
        sparse = self._has_sparse_chunks()
        strips = [
            delayed(chunks.join)(
                [delayed(chunks.cut)(line[j], local, sparse) for j, _, local in groups], order
            )
            for line in self.grid
        ]
        strips = self.dask.persist(*strips)
        if sparse:
            stored = sum(compute(self.dask, [strip.compressed.nnz for strip in strips]))
            if 12 * stored <= CLIENT_SPARSE_BYTES:
                pieces = compute(self.dask, [delayed(chunks.host_columns)(strip) for strip in strips])
                return sparse_matrix(scipy.sparse.vstack(pieces))
        return WorkerStack(self.dask, strips, self.rows, len(index))

    def whole(self) -> Matrix:
        if len(self.columns) > 1 or self._has_sparse_chunks():
            return self.restrict(np.arange(self.shape[1]))
        # The chunks are the strips already, so the workers need no second copy.
        strips = [self.dask.delayed(chunks.as_matrix)(chunk) for chunk in self.grid[:, 0]]
        return WorkerStack(self.dask, strips, self.rows, self.shape[1])

    def _product(self, method: str, grid: Any, pieces: list[Array]) -> Array:
        """Multiply chunk [i, j] by piece j, and sum over j."""
        delayed = self.dask.delayed
        sender = Sender(self.dask)
        shared = sender.send(pieces)
        sums = [
            sum_on_workers(
                self.dask, [delayed(chunks.multiply)(c, method, p) for c, p in zip(line, shared, strict=True)]
            )
            for line in grid
        ]
        # Whether any chunk is sparse is learnt while they are all being read anyway.
        kinds = self._kinds() if self._sparse is None else []
        results = iter(compute(self.dask, kinds + [task for partial in sums for task in partial]))
        if kinds:
            self._sparse = any([next(results) for _ in kinds])  # noqa: C419 (all must be consumed)
        return np.concatenate([add_up([next(results) for _ in partial]) for partial in sums], axis=-1)

    def _by_chunk(self, index: Array) -> list[tuple[int, Array, Array]]:
        """For each column of chunks that `index` touches: its number, positions and local indices."""
        owner = np.searchsorted([part.stop for part in self.columns], index, side="right")
        groups = ((int(j), np.flatnonzero(owner == j)) for j in np.unique(owner))
        return [(j, positions, index[positions] - self.columns[j].start) for j, positions in groups]

    def _has_sparse_chunks(self) -> bool:
        if self._sparse is None:
            self._sparse = any(compute(self.dask, self._kinds()))
        return self._sparse

    def _kinds(self) -> list[Any]:
        return [self.dask.delayed(is_sparse)(chunk) for chunk in self.grid.flat]


class WorkerStack(RowStack):
    """A block too large for the client, kept on the workers."""

    device = CPU

    def __init__(self, dask: Any, strips: Sequence[Any], rows: list[slice], width: int) -> None:
        self.dask, self.strips, self.rows = dask, strips, rows
        self.shape = (rows[-1].stop, width)

    def product_cost(self) -> float:
        return ROUND_TRIP + super().product_cost()

    def batch_cost(self, problems: int) -> float:
        return self.product_cost() + 2 * (problems - 1) * math.prod(self.shape) / GEMM_SPEED

    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        sender = Sender(self.dask)
        return compute(self.dask, self._tasks(method, arguments, sender))

    def _sum(self, method: str, arguments: list[tuple[Any, ...]]) -> Any:
        sender = Sender(self.dask)
        return add_up(compute(self.dask, sum_on_workers(self.dask, self._tasks(method, arguments, sender))))

    def _tasks(self, method: str, arguments: list[tuple[Any, ...]], sender: Sender) -> list[Any]:
        columns = [sender.send(values) for values in zip(*arguments, strict=True)]
        call = self.dask.delayed(chunks.call)
        return [call(strip, method, *values) for strip, *values in zip(self.strips, *columns, strict=True)]


def compute(dask: Any, tasks: list[Any]) -> list[Any]:
    return list(dask.compute(*tasks))


class Sender:
    """Turns values into tasks. Large arrays go ahead in parcels, since Dask warns of a large graph.

    The workers hold the parcels for as long as the courier lives.
    """

    def __init__(self, dask: Any) -> None:
        self.dask = dask
        self._parcels: list[Any] = []

    def send(self, values: Sequence[Any]) -> list[Any]:
        distinct = {id(value): value for value in values}
        large = sum(getattr(value, "nbytes", 0) for value in distinct.values()) > PARCEL_BYTES
        tasks = {key: self._task(value, large) for key, value in distinct.items()}
        return [tasks[id(value)] for value in values]

    def _task(self, value: Any, large: bool) -> Any:
        delayed = self.dask.delayed
        if not (large and isinstance(value, np.ndarray)):
            return delayed(value, traverse=False)
        flat = value.reshape(-1)
        parts = (flat[part] for part in slices(flat.size, PARCEL_BYTES // flat.itemsize))
        parcels = [delayed(np.asarray)(part).persist() for part in parts]
        self._parcels += parcels
        # A scheduler may unpack a small graph before a large one that was sent first.
        if (cluster := sys.modules.get("distributed")) and (futures := cluster.futures_of(parcels)):
            cluster.wait(futures)
        return delayed(np.concatenate)(parcels).reshape(value.shape)


def sum_on_workers(dask: Any, tasks: list[Any]) -> list[Any]:
    """At most FAN_IN tasks whose results have the same sum."""
    while len(tasks) > FAN_IN:
        tasks = [dask.delayed(add_up)(tasks[group]) for group in slices(len(tasks), FAN_IN)]
    return tasks
