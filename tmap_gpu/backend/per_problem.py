"""Reductions over each problem of a batch.

A batch's vectors are the rows of a (K, length) array. A *column* holds one number for each problem:
it has the shape (K, 1), or is a plain number if the batch has one problem or all share the value.
Either form broadcasts against the rows. Reductions leave their column on the device; `fetch` brings
columns to the host, and `Device.column` sends one back.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .device import Array, is_device_array, namespace
from .fusion import fused, together

# OpenBLAS stays on one thread below this size. Above it, its spinning threads would compete with our pool.
SERIAL_DOT = 10_000
NUMBERS = frozenset({np.float64, np.int64, np.bool_, float, int, bool})
HOST = (np.ndarray, np.generic, float, int)


def dot(left: Array, right: Array) -> Array:
    if type(left) is not np.ndarray:
        return _dot(left, right)
    size = left.size
    if size == right.size == left.shape[-1]:
        left, right = left.ravel(), right.ravel()
        return left.dot(right) if size <= SERIAL_DOT else np.einsum("i,i->", left, right)
    return np.einsum("...j,...j->...", left, right)[:, None]


@fused
def _dot(left: Array, right: Array) -> Array:
    return total(left * right)


def total(values: Array) -> Array:
    if type(values) is not np.ndarray:
        return _reduced(_total, values)
    if values.size == values.shape[-1] and (values.size or len(values) <= 1):
        return np.add.reduce(values, None)
    return values.sum(axis=-1, keepdims=True)


def count(mask: Array) -> Array:
    if type(mask) is not np.ndarray:
        return _reduced(_total, mask)
    if mask.size == mask.shape[-1]:
        return np.float64(np.count_nonzero(mask))
    return mask.sum(axis=-1, keepdims=True, dtype=np.float64)


def largest(values: Array) -> Array:
    """The maximum, or zero if there are no values."""
    if not values.size:
        return np.float64(0.0)
    if type(values) is not np.ndarray:
        return _reduced(_largest, values)
    if values.size == values.shape[-1]:
        # `argmax` finds a NaN too, and starts up far sooner than `max`.
        return values.flat[values.argmax()]
    return values.max(axis=-1, keepdims=True)


def any_true(mask: Array) -> bool:
    """Whether any entry of an array of any shape is true. It waits for the device."""
    return bool(read(count(mask.reshape(-1)))[0] if is_device_array(mask) else mask.any())


def all_true(mask: Array) -> bool:
    return bool(read(count(mask.reshape(-1)))[0] == mask.size if is_device_array(mask) else mask.all())


def _reduced(kernel: Callable[[Array], Array], values: Array) -> Array:
    """Reduce the last axis of a device's array, or of a symbol, with a kernel of ours.

    CuPy's give a row of any length to one block, and some take seconds to compile.
    """
    if not is_device_array(values):
        return kernel(values)
    shape, width = (*values.shape[:-1], 1), values.shape[-1]
    if not values.size:
        return namespace(values).zeros(shape)
    if width == 1 or values.dtype.kind in "iu":
        values = values.astype(np.float64)
    return values if width == 1 else kernel(values.reshape(-1, width)).reshape(shape)


@fused
def _total(values: Array) -> Array:
    return values.sum(axis=-1, keepdims=True)


@fused
def _largest(values: Array) -> Array:
    return values.max(axis=-1, keepdims=True)


@fused
def safe_norm(vector: Array) -> Array:
    """Euclidean norm of a vector whose squares may overflow or vanish."""
    peak = largest(abs(vector)) + 1e-300
    unit = vector / peak
    return peak * dot(unit, unit) ** 0.5


def smaller(a: Array, b: Array) -> Array:
    """`minimum` for columns. NumPy takes twenty times as long over two numbers."""
    if type(a) in NUMBERS and type(b) in NUMBERS:
        chosen = b if b < a or b != b else a
        return chosen if type(chosen) is np.float64 else np.float64(chosen)
    return namespace(b if isinstance(a, HOST) else a).minimum(a, b)


def larger(a: Array, b: Array) -> Array:
    if type(a) in NUMBERS and type(b) in NUMBERS:
        chosen = b if b > a or b != b else a
        return chosen if type(chosen) is np.float64 else np.float64(chosen)
    return namespace(b if isinstance(a, HOST) else a).maximum(a, b)


def choose(condition: Array, a: Array, b: Array) -> Array:
    """`where` with a column for its condition."""
    if type(condition) in NUMBERS:
        chosen = a if condition else b
        return np.float64(chosen) if type(chosen) is float else chosen
    return namespace(condition).where(condition, a, b)


def fetch(*columns: Any) -> Any:
    """Bring columns to the host, waiting for the device once for all of them."""
    pending = [column for column in columns if is_device_array(column)] if "cupy" in sys.modules else ()
    if not pending:
        return columns
    buffer = pending[0].base
    if len(pending) == 1:
        values: Any = iter([pending[0].get()])
    elif all(column.base is buffer for column in pending) and buffer is not None and buffer.ndim == 3:
        # One kernel wrote them all.
        copy = buffer.get()
        values = (copy[(column.data.ptr - buffer.data.ptr) // column.nbytes] for column in pending)
    else:
        copy = together([column.astype(np.float64, copy=False) for column in pending]).get()
        values = (row[: column.size] for row, column in zip(copy, pending, strict=True))

    def on_host(column: Array) -> Array:
        found = next(values).astype(bool if column.dtype == bool else np.float64, copy=False)
        return found.flat[0] if found.size == 1 else found

    return [on_host(column) if is_device_array(column) else column for column in columns]


def read(*scalars: Any) -> list[float]:
    """`fetch` for single numbers."""
    return [float(scalar) for scalar in fetch(*scalars)]
