"""Recognise the user's A, and put it, or as much of it as fits, where the work will run."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import checks
from ..backend import CPU, Device, device_of, is_sparse, to_host
from ..backend.arrays import Array
from ..backend.device import BFloat16
from ..backend.tensors import TensorOperator, takes_tensors
from ..checks import containers
from ..checks.caller import caller
from . import chunks
from .base import Matrix
from .compiled import sparse_matrix
from .complex import ComplexOperator, StoredComplex
from .complex_parts import StridedParts, has_contiguous_rows, real_parts
from .dense import BFloat16Matrix, DenseMatrix
from .distributed import DaskMatrix, check_dask
from .offloaded import OffloadedMatrix
from .operator import OperatorMatrix
from .operator_calls import NO_RMATVEC
from .sparse import indexable, upload

# A is uploaded if it takes at most this share of free device memory. The rest is for the working set.
UPLOAD_SHARE = 0.6


@dataclass(frozen=True)
class Source:
    """A checked A that has not been moved or converted."""

    data: Any
    kind: str
    shape: tuple[int, int]
    dtype: Any
    home: Device

    @property
    def entries(self) -> int:
        return self.data.nnz if self.kind == "sparse" else self.shape[0] * self.shape[1]

    @property
    def nbytes(self) -> int:
        """The size of A on a GPU."""
        if self.kind == "sparse":
            return 12 * self.data.nnz + 4 * self.shape[1]
        stored = self.data.bits.dtype if isinstance(self.data, BFloat16) else self.dtype
        return self.shape[0] * self.shape[1] * min(self.widest.itemsize, stored.itemsize)

    @property
    def widest(self) -> Any:
        """The widest dtype of its kind that a GPU has."""
        return np.dtype(np.complex128 if self.dtype.kind == "c" else np.float64)

    def deciding_dtypes(self, b: Array) -> tuple[Any, ...]:
        """The dtypes that decide that of the answers. An operator on tensors has but one precision."""
        return (self.dtype,) if isinstance(self.data, TensorOperator) else (self.dtype, b.dtype)

    def __str__(self) -> str:
        size = "" if self.kind == "operator" else f", {self.nbytes / 1e6:,.1f} MB"
        return f"{caller().matrix} ({self.shape[0]} x {self.shape[1]}, {self.kind}, {self.dtype}{size})"


def recognise(A: Any, b: Array | None = None) -> Source:
    """Check A without reading its entries.

    An operator is taken to live where b does. If it has no dtype, it is complex if b is.
    """
    name = caller().matrix
    A = containers.unwrap(A, name)
    if is_sparse(A):
        kind, home = "sparse", device_of(checks.well_formed(A, name))
    elif containers.is_dask(A):
        kind, home, A = "dask", CPU, check_dask(A, name)
    elif containers.is_operator(A):
        if not callable(getattr(A, "rmatvec", None)):
            raise TypeError(NO_RMATVEC)
        if not hasattr(A, "shape"):
            raise TypeError(f"{name} is an operator without a shape")
        kind, home, A = "operator", device_of(b), TensorOperator(A) if takes_tensors(A) else A
    else:
        A = A if isinstance(A, BFloat16) else checks.numeric_array(A, name)
        kind, home = "dense", device_of(A)
    dtype: Any = np.dtype(getattr(A, "dtype", None))
    if getattr(A, "dtype", None) is None and b is not None and b.dtype.kind == "c":
        dtype = np.dtype(np.complex128)
    if not (dtype.kind == "c" and caller().takes_complex):
        checks.require_real(dtype, name)
    if len(A.shape) != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {tuple(A.shape)}")
    if 0 in A.shape:
        raise ValueError(f"{name} is empty: it has shape {tuple(A.shape)}")
    return Source(A, kind, (int(A.shape[0]), int(A.shape[1])), dtype, home)


def as_it_lies(source: Source) -> Matrix:
    """A stored matrix for a few products, too few to repay converting it."""
    if isinstance(source.data, BFloat16):
        return BFloat16Matrix(source.data.bits)
    return DaskMatrix(source.data) if source.kind == "dask" else chunks.as_matrix(source.data)


def place(source: Source, device: Device, answer_dtype: Any) -> Matrix:
    """The matrix that the solver sees on `device`."""
    if isinstance(source.data, BFloat16):
        return _place(recognise(source.data.bits), device, answer_dtype, BFloat16Matrix)
    if source.dtype.kind != "c":
        return _place(source, device, answer_dtype, DenseMatrix)
    if source.kind == "operator":
        return ComplexOperator(source.data, source.home, device, np.result_type(answer_dtype, np.complex64))
    if source.kind == "dense" and not (has_contiguous_rows(source.data) and source.dtype.isnative):
        return StoredComplex(_place(source, device, answer_dtype, StridedParts))
    return StoredComplex(place(recognise(real_parts(source.data)), device, answer_dtype))


def _place(source: Source, device: Device, answer_dtype: Any, dense: Callable[[Array], Matrix]) -> Matrix:
    data, home = source.data, source.home
    if source.kind in ("dense", "sparse") and home != device:
        movable = source.kind == "dense" or indexable(data.nnz, source.shape, device)
        if device.is_gpu and movable and source.nbytes <= UPLOAD_SHARE * device.memory():
            if source.kind == "sparse":
                return upload(data, device)
            too_wide = source.dtype.itemsize > source.widest.itemsize
            return dense(device.put(data, source.widest if too_wide else None))
        data, home = to_host(data), CPU
    if source.kind == "operator":
        matrix: Matrix = OperatorMatrix(data, home, home, answer_dtype)
    else:
        kinds: dict[str, Any] = {"dense": dense, "sparse": sparse_matrix, "dask": DaskMatrix}
        matrix = kinds[source.kind](data)
    return matrix if home == device else OffloadedMatrix(matrix, device)
