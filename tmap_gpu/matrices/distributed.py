"""Dask arrays. Products run where the chunks are, and A is never collected.

All work is expressed as tasks on the user's graph, never as scattered data, so the scheduler can
recompute whatever a lost worker held.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import CPU, Array, device_of, is_sparse, slices, to_host
from ..extras import require
from .base import Columns, Matrix, dense_capacity
from .dense import DenseMatrix
from .sparse import SparseMatrix, canonical, sparse_matrix
from .stack import RowStack, add_up

# The client copies at most this share of a dense A, and this many bytes of sparse columns.
CLIENT_SHARE = 1 / 8
CLIENT_SPARSE_BYTES = 2**28
# Columns arrive in batches of this size, since each is briefly held more than once.
BATCH_BYTES = 2**26
# Partial results are summed on the workers in groups of this many.
FAN_IN = 8
# The cost of one round trip to the scheduler, about 20 ms, in the unit of `base`.
ROUND_TRIP = 6e7


def check_dask(A: Any) -> Any:
    if not hasattr(A, "chunks"):
        raise TypeError("A is a Dask collection but not an array: pass A.to_dask_array(lengths=True)")
    if any(math.isnan(size) for size in A.shape):
        raise ValueError("A has unknown chunk sizes: call A.compute_chunk_sizes() first")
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
        self._sparse: bool | None = None

    def matvec(self, x: Array) -> Array:
        self.passes += 1
        return self._product("matvec", self.grid, [x[part] for part in self.columns])

    def rmatvec(self, r: Array) -> Array:
        self.passes += 1
        return self._product("rmatvec", self.grid.T, [r[part] for part in self.rows])

    def fits_dense(self, index: Array) -> int:
        budget = min(CLIENT_SHARE * self.nbytes, CPU.memory() / 4)
        return 0 if self._has_sparse_chunks() else dense_capacity(self, len(index), budget)

    def gather(self, index: Array, out: Array) -> None:
        for batch in slices(len(index), BATCH_BYTES // (8 * self.shape[0])):
            places, tasks = [], []
            for j, positions, local in self._by_chunk(index[batch]):
                for i, rows in enumerate(self.rows):
                    places.append((batch.start + positions, rows))
                    tasks.append(self.dask.delayed(_fetch_columns)(self.grid[i, j], local))
            for place, piece in zip(places, compute(self.dask, tasks), strict=True):
                out[place] = piece

    def restrict(self, index: Array) -> Matrix:
        delayed = self.dask.delayed
        groups = self._by_chunk(index)
        order = np.argsort(np.concatenate([positions for _, positions, _ in groups]))
        strips = [
            delayed(_join)([delayed(_cut)(chunks[j], local) for j, _, local in groups], order)
            for chunks in self.grid
        ]
        strips = self.dask.persist(*strips)
        if self._has_sparse_chunks():
            stored = sum(compute(self.dask, [strip.compressed.nnz for strip in strips]))
            if 12 * stored <= CLIENT_SPARSE_BYTES:
                pieces = compute(self.dask, [delayed(to_host)(strip.compressed) for strip in strips])
                return sparse_matrix(scipy.sparse.vstack(pieces))
        return WorkerStack(self.dask, strips, self.rows, len(index))

    def whole(self) -> Matrix:
        if len(self.columns) > 1 or self._has_sparse_chunks():
            return self.restrict(np.arange(self.shape[1]))
        # The chunks are the strips already, so the workers need no second copy.
        strips = [self.dask.delayed(_local)(chunk) for chunk in self.grid[:, 0]]
        return WorkerStack(self.dask, strips, self.rows, self.shape[1])

    def _product(self, method: str, grid: Any, pieces: list[Array]) -> Array:
        """Multiply chunk [i, j] by piece j, and sum over j."""
        delayed = self.dask.delayed
        shared = [delayed(piece, traverse=False) for piece in pieces]
        sums = [
            sum_on_workers(
                self.dask, [delayed(_multiply)(c, method, p) for c, p in zip(line, shared, strict=True)]
            )
            for line in grid
        ]
        results = iter(compute(self.dask, [task for partial in sums for task in partial]))
        return np.concatenate([add_up([next(results) for _ in partial]) for partial in sums])

    def _by_chunk(self, index: Array) -> list[tuple[int, Array, Array]]:
        """For each column of chunks that `index` touches: its number, positions and local indices."""
        owner = np.searchsorted([part.stop for part in self.columns], index, side="right")
        groups = ((int(j), np.flatnonzero(owner == j)) for j in np.unique(owner))
        return [(j, positions, index[positions] - self.columns[j].start) for j, positions in groups]

    def _has_sparse_chunks(self) -> bool:
        if self._sparse is None:
            (self._sparse,) = compute(self.dask, [self.dask.delayed(is_sparse)(self.grid[0, 0])])
        return bool(self._sparse)


class WorkerStack(RowStack):
    """A block too large for the client, kept on the workers."""

    device = CPU

    def __init__(self, dask: Any, strips: Sequence[Any], rows: list[slice], width: int) -> None:
        self.dask, self.strips, self.rows = dask, strips, rows
        self.shape = (rows[-1].stop, width)

    def product_cost(self) -> float:
        return ROUND_TRIP + super().product_cost()

    def _each(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        return compute(self.dask, self._tasks(method, arguments))

    def _sum(self, method: str, arguments: list[tuple[Any, ...]]) -> Any:
        return add_up(compute(self.dask, sum_on_workers(self.dask, self._tasks(method, arguments))))

    def _tasks(self, method: str, arguments: list[tuple[Any, ...]]) -> list[Any]:
        delayed = self.dask.delayed
        pairs = zip(self.strips, arguments, strict=True)
        return [delayed(_call)(strip, method, delayed(args, traverse=False)) for strip, args in pairs]


def compute(dask: Any, tasks: list[Any]) -> list[Any]:
    # Vectors travel inside the graph on purpose, so Dask's advice to scatter them does not apply.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return list(dask.compute(*tasks))


def sum_on_workers(dask: Any, tasks: list[Any]) -> list[Any]:
    """At most FAN_IN tasks whose results have the same sum."""
    while len(tasks) > FAN_IN:
        tasks = [dask.delayed(add_up)(tasks[group]) for group in slices(len(tasks), FAN_IN)]
    return tasks


# The rest runs on the workers. Arguments and results are host arrays, whatever the chunks are.


def _call(matrix: Matrix, method: str, arguments: tuple[Any, ...]) -> Any:
    def put(value: Any) -> Any:
        if isinstance(value, Columns):
            return Columns(put(value.index), put(value.center), put(value.scale))
        return matrix.device.put(value) if isinstance(value, np.ndarray) else value

    with matrix.device.current(), np.errstate(all="ignore"):
        result = getattr(matrix, method)(*map(put, arguments))
        return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)


def _local(chunk: Any) -> Matrix:
    with device_of(chunk).current():
        if not is_sparse(chunk):
            return DenseMatrix(chunk if device_of(chunk).is_gpu else np.asarray(chunk))
        usable = scipy.sparse.issparse(chunk) and chunk.format in ("csr", "csc")
        return SparseMatrix(chunk if usable else canonical(chunk, keep_float32=False))


def _multiply(chunk: Any, method: str, vector: Array) -> Array:
    return _call(_local(chunk), method, (vector,))


def _cut(chunk: Any, index: Array) -> Any:
    """Some columns of a chunk, on its device: transposed if dense, so that each is contiguous."""
    matrix, device = _local(chunk), device_of(chunk)
    with device.current():
        if isinstance(matrix, SparseMatrix):
            return canonical(matrix.compressed[:, device.put(index)], keep_float32=False)
        out = device.xp.empty((len(index), matrix.shape[0]))
        matrix.gather(device.put(index), out)
        return out


def _fetch_columns(chunk: Any, index: Array) -> Array:
    return to_host(_cut(chunk, index))


def _join(pieces: list[Any], order: Array) -> Matrix:
    device = device_of(pieces[0])
    with device.current():
        if is_sparse(pieces[0]):
            return SparseMatrix(device.sparse.hstack(pieces, format="csc")[:, device.put(order)])
        return DenseMatrix(device.xp.concatenate(pieces)[device.put(order)].T)
