"""Survival data: a time for each row, and whether it ended in an event or was censored."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import all_entries, device_of, fetch_floats
from ..backend.arrays import Array
from . import columns, containers, limits, real_array

LAYOUT = "two columns: a time, and 1 for an event or 0 for censoring"


def survival_array(value: Any, name: str) -> Array:
    """Checked, as an array of (row, time or event), which may have a third axis for several problems.

    Of a data frame's or a structured array's two columns the time comes first, unless that one is boolean
    or the other holds durations. Durations become ticks of their unit.
    """
    if (found := _columns_of(value, name)) and all(column.dtype.kind != "M" for column in found):
        array = np.stack([_numbers(column, name) for column in found], axis=-1)
    else:
        array = containers.dense(value, name)
    limits.check_room(array.size, device_of(array), f"{name}, of shape {array.shape},", "Use several calls")
    array = real_array(array, name)
    if array.ndim not in (2, 3) or array.shape[1] != 2 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but for the Cox loss it must have {LAYOUT}")
    kinds = [column.dtype.kind for column in found]
    if kinds[1:] == ["m"] or [kind == "b" for kind in kinds] == [True, False]:
        array = array[:, ::-1]
    with device_of(array).current():
        _check_entries(array[:, 0], array[:, 1], name)
    return array


def duration_type(value: Any, name: str) -> Any:
    """NumPy's type for the times of survival data, if they are durations, and otherwise None."""
    return next((column.dtype for column in _columns_of(value, name) if column.dtype.kind == "m"), None)


def _columns_of(value: Any, name: str) -> list[Array]:
    """Of a table or a structured array, each in its own type."""
    if (names := columns.names_of(value)) is None:
        fields = getattr(getattr(value, "dtype", None), "names", None) or ()
        return [containers.dense(value[field], name) for field in fields]
    by_place = hasattr(type(value), "iloc")
    found = (value.iloc[:, j] if by_place else value[label] for j, label in enumerate(names))
    return [
        _with_kind(containers.dense(each, name), kind)
        for each, kind in zip(found, columns.types_of(value), strict=True)
    ]


def _with_kind(column: Array, kind: str) -> Array:
    """Types that allow missing values come as objects."""
    boxed = column.dtype == object and "bool" in kind
    if boxed and all(isinstance(each, bool | np.bool_) for each in column):
        return column.astype(bool)
    return column


def _numbers(column: Array, name: str) -> Array:
    if column.dtype.kind == "m":
        return np.where(np.isnat(column), np.nan, column.view(np.int64))
    return real_array(column, name)


def _check_entries(time: Array, event: Array, name: str) -> None:
    if not all_entries(finite := device_of(time).xp.isfinite(time)):
        raise ValueError(f"{name} has a time that is NaN or infinite, first in row {_first_false(finite)}")
    if all_entries(valid := (event == 0) | (event == 1)):
        return
    if all_entries((event == 1) | (event == 2)):
        cause = "it holds 1 and 2, as in R. Subtract 1, so that 1 is an event"
    elif all_entries((time == 0) | (time == 1)):
        cause = "the columns seem to be swapped. The time comes first"
    else:
        cause = f"row {_first_false(valid)} holds NaN or another number"
    raise ValueError(f"The event column of {name} must hold 0 for censoring or 1 for an event, but {cause}")


def _first_false(mask: Array) -> int:
    return int(fetch_floats(mask.argmin())[0]) // (mask.size // len(mask))
