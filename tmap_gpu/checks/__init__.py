"""Checks of single arguments. Each error names the argument and what is wrong with it."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse

from ..backend import Device, all_entries, device_of, fetch_floats
from ..backend.arrays import Array
from . import columns, containers
from .caller import caller

KINDS = {"c": "complex numbers", "U": "text", "S": "text", "T": "text", "M": "dates", "m": "time spans"}


def number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite real number that is at least zero, or above it if `positive`."""
    dtype = getattr(value, "dtype", None)
    is_real = dtype.kind in "fiub" if isinstance(dtype, np.dtype) else "complex" not in str(dtype)
    is_scalar_array = getattr(value, "shape", None) == () and is_real
    if not (isinstance(value, numbers.Real) or is_scalar_array):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    result = float(value)
    if not math.isfinite(result):
        raise ValueError(f"{name} must be finite, not {'NaN' if math.isnan(result) else result}")
    if result < 0 or (positive and result == 0):
        raise ValueError(f"{name} must be {'positive' if positive else 'non-negative'}, not {result:g}")
    return result


def integer(value: Any, name: str, *, least: int = 0) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def switch(value: Any, name: str) -> bool:
    """A flag that may also be given as a number or None. Text is refused, since "False" would be true."""
    return flag(value, name) if isinstance(value, str | bytes) else bool(value)


def require_methods(value: Any, base: type, when: str, *methods: str) -> None:
    """Refuse a loss or a penalty that has these methods only as its `base` does."""
    if missing := [name for name in methods if getattr(type(value), name) is getattr(base, name)]:
        raise TypeError(f"{type(value).__name__} must define {' and '.join(missing)} {when}")


def require_real(dtype: Any, name: str) -> None:
    if dtype.kind not in "fiub":
        raise TypeError(
            f"{name} holds {KINDS.get(dtype.kind, f'{dtype} values')}, but must hold real numbers"
        )


def numeric_array(value: Any, name: str) -> Array:
    """`real_array`, or a complex one."""
    array = containers.dense(value, name)
    return array if array.dtype.kind == "c" else real_array(array, name)


def real_array(value: Any, name: str) -> Array:
    array = containers.dense(value, name)
    if array.dtype == object:
        if not array.ndim and not isinstance(array.item(), numbers.Number):
            raise TypeError(f"{name} must hold real numbers, but is of type {type(array.item()).__name__}")
        if any(isinstance(entry, str | bytes) for entry in array.flat):
            raise TypeError(f"{name} holds text{_text_column(array, name)}, but must hold real numbers")
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must hold real numbers, with no missing value or NaN: {error}"
            ) from error
    require_real(array.dtype, name)
    return array


def _text_column(array: Array, name: str) -> str:
    """For an error: where a matrix has words, or failing that, numbers as text."""
    if array.ndim != 2 or name != caller().matrix:
        return ""
    found = []
    for j, column in enumerate(array.T):
        if text := [entry for entry in column if isinstance(entry, str | bytes)]:
            try:
                np.array(text, dtype=np.float64)
            except ValueError:
                return f" in {columns.described([j])}"
            found.append(j)
    return f" in {columns.described(found)}"


def well_formed(matrix: Any, name: str) -> Any:
    """Refuse a SciPy sparse matrix whose indices would make a product read outside its arrays."""
    if not scipy.sparse.issparse(matrix) or matrix.ndim != 2:
        return matrix
    (m, n), stored, fault = matrix.shape, 0, None
    indices: list[tuple[Array, int]] = []
    if matrix.format == "coo":
        stored, indices = len(matrix.data), [(matrix.row, m), (matrix.col, n)]
    elif matrix.format in ("csr", "csc", "bsr"):
        height, width = matrix.blocksize if matrix.format == "bsr" else (1, 1)
        lines, length = (n, m) if matrix.format == "csc" else (m // height, n // width)
        pointers, indices = matrix.indptr, [(matrix.indices, length)]
        if pointers.shape != (lines + 1,) or pointers[0] != 0 or (pointers[1:] < pointers[:-1]).any():
            fault = f"indptr must have {lines + 1} entries that rise from 0"
        elif (stored := pointers[-1]) > len(matrix.data):
            fault = f"indptr ends at {stored}, but there are {len(matrix.data)} values"
    for index, limit in indices if stored and not fault else ():
        if len(index) < stored:
            fault = f"it has {stored} values but {len(index)} indices"
        elif index[:stored].min() < 0 or index[:stored].max() >= limit:
            fault = f"it has an index outside range({limit})"
    if fault:
        raise ValueError(f"{name} is a malformed sparse matrix: {fault}")
    return matrix


def vector(value: Any, name: str, length: int | None, counted: str, device: Device) -> Array:
    """A float64 copy on `device`. `counted` completes the error for a wrong length: "A has 5 rows"."""
    array = real_array(value, name)
    if not (array.ndim == 1 or (array.ndim == 2 and array.shape[1] == 1)):
        raise ValueError(f"{name} must be a vector or a single column, but has shape {array.shape}")
    if length is not None and len(array) != length:
        raise ValueError(f"{name} has {len(array)} entries but {counted}")
    return device.put(array, np.float64).reshape(-1).copy()


def common_count(counts: dict[str, int]) -> int:
    """The number of problems, given how many each argument is for. One stands for any number."""
    several = {name: count for name, count in counts.items() if count != 1}
    if len(set(several.values())) > 1:
        found = ", ".join(f"{name} for {count}" for name, count in several.items())
        raise ValueError(f"The arguments are for different numbers of problems: {found}")
    return next(iter(several.values()), 1)


def require_finite(array: Array, name: str) -> Array:
    finite = device_of(array).xp.isfinite(array)
    if not all_entries(finite):
        raise ValueError(
            f"{name} holds NaN or infinity, first at entry {int(fetch_floats(finite.argmin())[0])}"
        )
    return array


def returned_vector(value: Any, source: str, length: int, device: Device) -> Array:
    """What a user's function gave back, as a float64 vector of our own."""
    return vector(value, f"the result of {source}", length, f"should have {length}", device)


def returned_scalar(value: Any, source: str) -> float:
    array = real_array(value, f"the result of {source}")
    if array.size != 1:
        raise ValueError(f"{source} must return one number, but returned shape {array.shape}")
    return fetch_floats(array.reshape(()))[0]
