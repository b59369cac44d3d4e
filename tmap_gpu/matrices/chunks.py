"""The work on one chunk of a Dask array. Arguments and results are host arrays, whatever the chunk is."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import checks
from ..backend import device_of, is_sparse, to_host
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..checks import containers
from .base import Columns, Matrix
from .dense import DenseMatrix
from .sparse import SparseMatrix, canonical, for_products


def checked(chunk: Any, name: str) -> Any:
    """The chunk, unwrapped. What an array declares of its chunks need not be true, so each is looked at."""
    data = containers.unwrap(chunk, f"a chunk of {name}")
    if not is_sparse(data):
        return checks.real_array(data, name)
    checks.require_real(data.dtype, name)
    return checks.well_formed(data, f"a chunk of {name}")


def call(matrix: Matrix, method: str, *arguments: Any) -> Any:
    def put(value: Any) -> Any:
        if isinstance(value, Columns):
            return Columns(put(value.index), put(value.center), put(value.scale))
        return matrix.device.put(value) if isinstance(value, np.ndarray) else value

    with matrix.device.current(), np.errstate(all="ignore"):
        result = getattr(matrix, method)(*map(put, arguments))
        return tuple(map(to_host, result)) if isinstance(result, tuple) else to_host(result)


def as_matrix(chunk: Any) -> Matrix:
    """The chunk as it lies. A sparse one serves for products only."""
    with device_of(chunk).current():
        return for_products(chunk) if is_sparse(chunk) else DenseMatrix(chunk)


def multiply(chunk: Any, method: str, vector: Array) -> Array:
    return call(as_matrix(chunk), method, vector)


def squares(chunk: Any, columns: Columns, weights: RowValues) -> Coefficients:
    with device_of(chunk).current():
        matrix = SparseMatrix(canonical(chunk)) if is_sparse(chunk) else DenseMatrix(chunk)
    return call(matrix, "squares", columns, weights)


def cut(chunk: Any, index: Indices, sparse: bool) -> Any:
    """Some columns of a chunk, on its device: sparse, or dense and transposed so that each is contiguous."""
    matrix, device = as_matrix(chunk), device_of(chunk)
    with device.current():
        if isinstance(matrix, SparseMatrix):
            columns = canonical(matrix.compressed[:, device.put(index)])
            return columns if sparse else columns.toarray().T
        out = device.xp.empty((len(index), matrix.shape[0]))
        matrix.gather(device.put(index), out)
        return device.sparse.csc_matrix(out.T) if sparse else out


def fetch_columns(chunk: Any, index: Indices) -> Array:
    return to_host(cut(chunk, index, False))


def join(pieces: list[Any], order: Indices) -> Matrix:
    device = device_of(pieces[0])
    with device.current():
        if is_sparse(pieces[0]):
            return SparseMatrix(device.sparse.hstack(pieces, format="csc")[:, device.put(order)])
        return DenseMatrix(device.xp.concatenate(pieces)[device.put(order)].T)


def host_columns(strip: SparseMatrix) -> scipy.sparse.csc_matrix:
    return to_host(strip.compressed)
