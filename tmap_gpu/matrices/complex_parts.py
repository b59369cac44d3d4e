"""The real and imaginary parts of a stored complex matrix, as the alternating columns of a real one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import checks
from ..backend import device_of, is_sparse, slices, to_host
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..checks import containers
from ..checks.caller import caller
from .base import Derived, dense_capacity
from .dense import DenseMatrix


def has_contiguous_rows(array: Array) -> bool:
    """Whether `real_parts` of a dense complex array is a view."""
    return array.flags.c_contiguous or (array.strides[1] == array.itemsize and not device_of(array).is_gpu)


def real_parts(data: Any) -> Any:
    """Of a dense, sparse or Dask array, in the same form."""
    dtype = np.result_type(data.dtype.newbyteorder("="), np.complex64)
    real = np.finfo(dtype).dtype
    if containers.is_dask(data):
        chunks = data.chunks[0], tuple(2 * width for width in data.chunks[1])
        return data.map_blocks(_of_chunk, caller().matrix, chunks=chunks, meta=np.empty((0, 0), real))
    device = device_of(data)
    with device.current():
        if not is_sparse(data):
            viewable = data.dtype == dtype and has_contiguous_rows(data)
            return (data if viewable else device.xp.ascontiguousarray(data, dtype=dtype)).view(real)
        (m, n), doubled = data.shape, 2 * max(data.nnz, data.shape[1])
        if doubled > device.most_entries:
            return real_parts(to_host(data))
        # CuPy's conversions sum duplicates in the buffers that they are given.
        rows = data if data.format == "csr" else (data.copy() if device.is_gpu else data).tocsr()
        integer, stored = np.int32 if doubled < 2**31 else np.int64, rows.nnz
        indices = 2 * rows.indices[:stored, None].astype(integer) + device.xp.arange(2, dtype=integer)
        values = device.xp.ascontiguousarray(rows.data[:stored], dtype=dtype).view(real)
        layout = values, indices.reshape(-1), 2 * rows.indptr.astype(integer)
        return device.sparse.csr_matrix(layout, shape=(m, 2 * n))


def _of_chunk(chunk: Any, name: str) -> Any:
    data = containers.unwrap(chunk, f"a chunk of {name}")
    if is_sparse(data):
        return real_parts(checks.well_formed(data, f"a chunk of {name}"))
    return real_parts(checks.numeric_array(data, name))


class StridedParts(Derived):
    """For a dense array whose parts cannot be viewed as a real one, as in Fortran order."""

    parent: DenseMatrix

    def __init__(self, array: Array) -> None:
        self.parent, self.device = DenseMatrix(array), device_of(array)
        self.shape = (len(array), 2 * array.shape[1])

    def matvec(self, x: Coefficients) -> RowValues:
        return self.parent.matvec(x[..., 0::2] - 1j * x[..., 1::2]).real.copy()

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self.device.xp.ascontiguousarray(self.parent.rmatvec(r.astype(np.complex128))).view(np.float64)

    def fits_dense(self, index: Indices) -> int:
        return dense_capacity(self, len(index), self.parent.copy_budget)

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        xp = self.device.xp
        index = xp.arange(self.shape[1]) if index is None else index
        for rows in slices(self.shape[0], max(32, 2 * self.device.tile_entries // len(index))):
            tile = self.parent.pick(rows, index // 2)
            yield rows, xp.where(index % 2, tile.imag, tile.real).astype(np.float64, copy=False)

    def product_cost(self, problems: int = 1) -> float:
        return 2 * self.parent.product_cost(2 * problems)
