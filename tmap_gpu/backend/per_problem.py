"""One number for each problem of a batch: the reductions of vectors that give it, and arithmetic with it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .arrays import Array, DevicePerProblem, EitherPerProblem, Mask, PerProblem
from .device import is_device_array, namespace
from .floats import TINY
from .forms import Numbers
from .fusion import fused, together
from .scalars import copied_together

# OpenBLAS stays on one thread below this size. Above it, its spinning threads would compete with our pool.
SERIAL_DOT = 10_000
NUMBERS = frozenset({np.float64, np.int64, np.bool_, float, int, bool})


def dot(left: Array, right: Array) -> DevicePerProblem:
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


def total(values: Array) -> DevicePerProblem:
    if type(values) is not np.ndarray:
        return _reduced(_total, values)
    if values.size == values.shape[-1] and (values.size or len(values) <= 1):
        return np.add.reduce(values, None)
    return values.sum(axis=-1, keepdims=True)


def count(mask: Mask) -> DevicePerProblem:
    if type(mask) is not np.ndarray:
        return _reduced(_total, mask)
    if mask.size == mask.shape[-1]:
        return np.float64(np.count_nonzero(mask))
    return mask.sum(axis=-1, keepdims=True, dtype=np.float64)


def largest(values: Array) -> DevicePerProblem:
    """The maximum, or zero if there are no values."""
    if not values.size:
        return np.float64(0.0)
    if type(values) is not np.ndarray:
        return _reduced(_largest, values)
    if values.size == values.shape[-1]:
        # `argmax` finds a NaN too, and starts up far sooner than `max`.
        return values.flat[values.argmax()]
    return values.max(axis=-1, keepdims=True)


def any_entry(mask: Mask) -> bool:
    """Whether any entry of an array of any shape is true. It waits for the device."""
    return bool(fetch_floats(count(mask.reshape(-1)))[0] if is_device_array(mask) else mask.any())


def all_entries(mask: Mask) -> bool:
    return bool(fetch(count(mask.reshape(-1)))[0] == mask.size if is_device_array(mask) else mask.all())


def _reduced(kernel: Callable[[Array], Array], values: Array) -> Array:
    """Reduce the last axis of a device's array, or of a symbol, with a kernel of ours.

    CuPy's give a vector of any length to one block, and some take seconds to compile.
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
def peak(vector: Array) -> DevicePerProblem:
    """The largest magnitude."""
    return largest(abs(vector))


@fused
def safe_norm(vector: Array) -> DevicePerProblem:
    """Euclidean norm of a vector whose squares may overflow or vanish."""
    size = peak(vector) + TINY
    unit = vector / size
    return size * dot(unit, unit) ** 0.5


def smaller(a: EitherPerProblem, b: EitherPerProblem) -> EitherPerProblem:
    """`minimum` for per-problem numbers. NumPy takes twenty times as long over two numbers."""
    if type(a) in NUMBERS and type(b) in NUMBERS:
        chosen = b if b < a or b != b else a
        return chosen if type(chosen) is np.float64 else np.float64(chosen)
    return namespace(b if type(a) in NUMBERS else a).minimum(a, b)


def larger(a: EitherPerProblem, b: EitherPerProblem) -> EitherPerProblem:
    if type(a) in NUMBERS and type(b) in NUMBERS:
        chosen = b if b > a or b != b else a
        return chosen if type(chosen) is np.float64 else np.float64(chosen)
    return namespace(b if type(a) in NUMBERS else a).maximum(a, b)


def choose(condition: EitherPerProblem, a: EitherPerProblem, b: EitherPerProblem) -> EitherPerProblem:
    """`where` with a per-problem condition."""
    if type(condition) in NUMBERS:
        chosen = a if condition else b
        return np.float64(chosen) if type(chosen) is float else chosen
    return namespace(condition).where(condition, a, b)


def fetch(*scalars: Any) -> Any:
    """Bring per-problem numbers to the host, waiting for the device once for all of them."""
    device_array = getattr(sys.modules.get("cupy"), "ndarray", None)
    if device_array is None or not (pending := [s for s in scalars if isinstance(s, device_array)]):
        return scalars
    values = iter(_copied(pending))
    return [next(values) if isinstance(scalar, device_array) else scalar for scalar in scalars]


def fetch_numbers(numbers: Numbers | Array) -> Any:
    if isinstance(numbers, Numbers):
        return fetch(*numbers)
    copy = numbers.get()
    return copy.ravel() if copy.shape[1] == 1 else copy


def _copied(scalars: list[Array]) -> list[PerProblem]:
    if found := copied_together(scalars):
        return found
    if len(scalars) == 1:
        copies: Any = [scalars[0].get()]
    elif all(scalar.size == 1 for scalar in scalars):
        # A further short copy costs less than a launch.
        return _copied(scalars[: len(scalars) // 2]) + _copied(scalars[len(scalars) // 2 :])
    else:
        copies = copied_together(together(scalars))
    found = []
    for scalar, copy in zip(scalars, copies, strict=True):
        copy = np.asarray(copy, bool if scalar.dtype == bool else np.float64)
        found.append(copy.flat[0] if scalar.size == 1 else copy)
    return found


def fetch_floats(*scalars: Any) -> list[float]:
    """`fetch` for single numbers."""
    return [float(scalar) for scalar in fetch(*scalars)]
