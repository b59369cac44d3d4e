"""The one place that recognises what users hold their data in.

`unwrap` turns any container into one of four forms: a NumPy or CuPy array, a SciPy or CuPy sparse
matrix, a Dask array, or an operator. A `BFloat16` stands for an array. Memory is shared
wherever the container allows it. Libraries are recognised by name, so none of them is imported.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import DeviceError, from_dlpack, is_device_array, is_sparse
from ..backend.arrays import Array
from ..backend.device import BFloat16

REMEDIES = {
    ("xarray", "Dataset"): "pass one of its variables, or its to_dataarray()",
    ("polars", "LazyFrame"): "call collect() first",
    ("cudf", "DataFrame"): "pass its to_cupy()",
    ("cudf", "Series"): "pass its to_cupy()",
}
# Their DLPack export refuses text, booleans, missing values or tables, all of which NumPy can read.
TABULAR = {"pandas", "polars", "pyarrow"}


def is_dask(value: Any) -> bool:
    """Whether an unwrapped value is a Dask collection."""
    return hasattr(value, "__dask_graph__")


def is_operator(value: Any) -> bool:
    return not is_sparse(value) and hasattr(value, "matvec")


def unwrap(value: Any, name: str) -> Any:
    """The data in `value`, with any dtype and shape. Nothing lazy is computed."""
    if type(value) in (np.ndarray, BFloat16) or is_device_array(value) or is_sparse(value):
        return value
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"{name} is a masked array: fill or drop the masked entries and pass a plain array")
    kinds = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__]
    libraries = {library for library, _ in kinds}
    for kind in REMEDIES.keys() & kinds:
        raise TypeError(f"{name} is a {' '.join(kind)}, which is not supported: {REMEDIES[kind]}")
    if "xarray" in libraries:
        return unwrap(value.data, name)
    if not libraries & TABULAR and (is_dask(value) or is_operator(value)):
        return value
    if isinstance(value, Mapping | Set | Iterator):
        raise TypeError(f"{name} must be an array, not a {type(value).__name__}")
    try:
        if ("pandas", "DataFrame") in kinds:
            return _from_frame(value)
        if ("sparse", "SparseArray") in kinds:
            return value.asformat("coo").to_scipy_sparse() if value.ndim == 2 else value.todense()
        if hasattr(value, "__dlpack__") and not libraries & {*TABULAR, "numpy"}:
            return from_dlpack(value)
        return np.asarray(value)
    except (ValueError, TypeError, BufferError, RuntimeError) as error:
        if isinstance(error, DeviceError):
            raise
        raise ValueError(
            f"{name} cannot be read as a rectangular array from this {type(value).__name__}: {error}"
        ) from error


def dense(value: Any, name: str) -> Array:
    """A NumPy or CuPy array of any dtype, computed if it was lazy."""
    data = unwrap(value, name)
    if is_dask(data):
        return dense(data.compute(), name)
    if is_sparse(data) or is_operator(data):
        found = "a sparse matrix" if is_sparse(data) else "an operator"
        raise TypeError(f"{name} must be dense, not {found}")
    return data[...] if type(data) is BFloat16 else data


def _from_frame(frame: Any) -> Any:
    """Missing values become NaN. A frame with sparse columns stays sparse, unless that would be larger."""
    dtypes = list(frame.dtypes)
    if not all(dtype.kind in "fiub" for dtype in dtypes):
        return np.asarray(frame)
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return frame.to_numpy(dtype=np.result_type(*set(dtypes)) if dtypes else None)
    fills = [getattr(dtype, "fill_value", None) for dtype in dtypes]
    sparse = np.array([isinstance(fill, int | float | np.generic) and fill == 0 for fill in fills])
    if 3 * sparse.sum() <= len(dtypes):
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    matrix = frame.loc[:, sparse].sparse.to_coo()
    if sparse.all():
        return matrix
    rest = scipy.sparse.csc_matrix(frame.loc[:, ~sparse].to_numpy(dtype=np.float64, na_value=np.nan))
    order = np.argsort(np.argsort(~sparse, kind="stable"))
    return scipy.sparse.hstack([matrix, rest], format="csc")[:, order]
