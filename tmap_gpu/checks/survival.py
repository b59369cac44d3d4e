"""Survival data: a time for each row, whether it ended in an event, and perhaps its start and its stratum."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import all_entries, device_of, fetch_floats, to_host
from ..backend.arrays import Array, Indices
from . import columns, containers, limits, real_array

LAYOUT = "two columns: a time, and 1 for an event or 0 for censoring; or three: start, stop and event"


def survival_array(value: Any, name: str) -> Array:
    """Checked, as an array of (row, column of `LAYOUT`), which may have a third axis for several problems.

    In a data frame or a structured array the event may come first, if it is boolean or the last column holds
    durations. Durations become ticks of `duration_type`.
    """
    if (found := _columns_of(value, name)) and all(column.dtype.kind != "M" for column in found):
        unit = _finest_unit(found)
        found = [column.astype(unit) if column.dtype.kind == "m" else column for column in found]
        array = np.stack([_numbers(column, name) for column in found], axis=-1)
    else:
        array = containers.dense(value, name)
    limits.check_room(array.size, device_of(array), f"{name}, of shape {array.shape},", "Use several calls")
    array = real_array(array, name)
    if array.ndim not in (2, 3) or array.shape[1] not in (2, 3) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but for the Cox loss it must have {LAYOUT}")
    kinds = [column.dtype.kind for column in found]
    if kinds and (kinds[-1] == "m" or (kinds[0] == "b" and kinds[-1] != "b")):
        array = np.roll(array, -1, axis=1)
    with device_of(array).current():
        _check_entries(array[:, -2], array[:, -1], name)
        if array.shape[1] == 3 and not all_entries(earlier := array[:, 0] < array[:, 1]):
            raise ValueError(
                f"{name} has a start that is NaN, or not before its stop, first in row "
                f"{_first_false(earlier)}. Its three columns are start, stop and event"
            )
    return array


def duration_type(value: Any, name: str) -> Any:
    """NumPy's type for the times of survival data, if they are durations, and otherwise None."""
    return _finest_unit(_columns_of(value, name))


def numbered_strata(strata: Any, length: int, counted: str) -> tuple[Array, Indices]:
    """On the host: the distinct labels, sorted, and each row's place among them."""
    labels = to_host(containers.dense(strata, "strata"))
    if labels.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"strata has shape {labels.shape}, but {counted} has {length} rows, and each needs a label"
        )
    try:
        missing = (labels != labels) | (labels == None)  # noqa: E711 (entry by entry)
        if not missing.any():
            return np.unique(labels.ravel(), return_inverse=True)
    except TypeError as error:
        raise ValueError(f"strata has missing labels, or labels of mixed types: {error}") from error
    raise ValueError(f"strata has a missing label, first in row {missing.argmax()}")


def _finest_unit(found: list[Array]) -> Any:
    units = [column.dtype for column in found if column.dtype.kind == "m"]
    return np.result_type(*units) if units else None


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
