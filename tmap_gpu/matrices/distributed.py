"""Dask arrays. Products run where the chunks are, and A is never collected.

All work is expressed as tasks on the user's graph, never as scattered data, so the scheduler can
recompute whatever a lost worker held.
"""

from __future__ import annotations

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import CPU, TRANSFER_BYTES, costs, is_sparse, slices
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..checks.caller import caller
from ..checks.extras import require
from . import chunks
from .base import Columns, Matrix, dense_capacity
from .compiled import sparse_matrix
from .workers import Sender, WorkerStack, add_up, compute, sum_on_workers

# The client copies at most this share of a dense A, and this many bytes of sparse columns.
CLIENT_SHARE = 1 / 8
CLIENT_SPARSE_BYTES = 2**28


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
        tall, wide = ([i for i, p in enumerate(parts) if p.stop > p.start] for parts in (rows, columns))
        self.rows, self.columns = [rows[i] for i in tall], [columns[j] for j in wide]
        self.grid = array.to_delayed()[np.ix_(tall, wide)]
        for place, chunk in np.ndenumerate(self.grid):
            self.grid[place] = self.dask.delayed(chunks.checked)(chunk, caller().matrix)
        self._sparse: bool | None = None

    def matvec(self, x: Coefficients) -> RowValues:
        self.passes += 1
        return self._product("matvec", self.grid, [x[..., part] for part in self.columns])

    def rmatvec(self, r: RowValues) -> Coefficients:
        self.passes += 1
        return self._product("rmatvec", self.grid.T, [r[..., part] for part in self.rows])

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        self.passes += 1
        delayed, sender = self.dask.delayed, Sender(self.dask)
        index = np.arange(self.shape[1]) if columns.index is None else columns.index
        weights = np.ones(self.shape[0]) if weights is None else weights
        strips, groups = sender.send([weights[..., rows] for rows in self.rows]), self._by_chunk(index)
        sums = []
        for j, positions, local in groups:
            own = delayed(columns.part(None if columns.index is None else local, positions), traverse=False)
            pairs = zip(self.grid[:, j], strips, strict=True)
            tasks = [delayed(chunks.squares)(chunk, own, strip) for chunk, strip in pairs]
            sums.append(delayed(add_up)(sum_on_workers(self.dask, tasks)))
        out = np.empty((*weights.shape[:-1], len(index)))
        for (_, positions, _), found in zip(groups, compute(self.dask, sums), strict=True):
            out[..., positions] = found
        return out

    def product_cost(self, problems: int = 1) -> float:
        return 2 * costs.DASK_ROUND_TRIP + super().product_cost(problems)

    def fits_dense(self, index: Indices) -> int:
        budget = min(CLIENT_SHARE * self.nbytes, CPU.memory() / 4)
        return 0 if self._has_sparse_chunks() else dense_capacity(self, len(index), budget)

    def gather(self, index: Indices, out: Array) -> None:
        for batch in slices(len(index), TRANSFER_BYTES // (8 * self.shape[0])):
            places, tasks = [], []
            for j, positions, local in self._by_chunk(index[batch]):
                for i, rows in enumerate(self.rows):
                    places.append((batch.start + positions, rows))
                    tasks.append(self.dask.delayed(chunks.fetch_columns)(self.grid[i, j], local))
            for place, piece in zip(places, compute(self.dask, tasks), strict=True):
                out[place] = piece

    def restrict(self, index: Indices | None) -> Matrix:
        delayed, sparse = self.dask.delayed, self._has_sparse_chunks()
        if index is None and len(self.columns) == 1 and not sparse:
            # The chunks are the strips already, so the workers need no second copy.
            strips = [delayed(chunks.as_matrix)(chunk) for chunk in self.grid[:, 0]]
            return WorkerStack(self.dask, strips, self.rows, self.shape[1])
        index = np.arange(self.shape[1]) if index is None else index
        groups = self._by_chunk(index)
        order = np.argsort(np.concatenate([positions for _, positions, _ in groups]))
        cuts = ([delayed(chunks.cut)(line[j], local, sparse) for j, _, local in groups] for line in self.grid)
        strips = [delayed(chunks.join)(pieces, order) for pieces in cuts]
        strips = self.dask.persist(*strips)
        if sparse:
            stored = sum(compute(self.dask, [strip.compressed.nnz for strip in strips]))
            if 12 * stored <= CLIENT_SPARSE_BYTES:
                pieces = compute(self.dask, [delayed(chunks.host_columns)(strip) for strip in strips])
                return sparse_matrix(scipy.sparse.vstack(pieces))
        return WorkerStack(self.dask, strips, self.rows, len(index))

    def _product(self, method: str, grid: Any, pieces: list[Array]) -> Array:
        """Multiply chunk [i, j] by piece j, and sum over j."""
        delayed = self.dask.delayed
        sender = Sender(self.dask)
        shared = sender.send(pieces)
        multiply = delayed(chunks.multiply)
        terms = ([multiply(c, method, p) for c, p in zip(line, shared, strict=True)] for line in grid)
        sums = [sum_on_workers(self.dask, tasks) for tasks in terms]
        # Whether any chunk is sparse is learnt while they are all being read anyway.
        kinds = self._kinds() if self._sparse is None else []
        results = iter(compute(self.dask, kinds + [task for partial in sums for task in partial]))
        if kinds:
            self._sparse = any([next(results) for _ in kinds])  # noqa: C419 (all must be consumed)
        return np.concatenate([add_up([next(results) for _ in partial]) for partial in sums], axis=-1)

    def _by_chunk(self, index: Indices) -> list[tuple[int, Array, Array]]:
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
