"""Survival data: a time for each row, and whether it ended in an event or was censored."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import all_true, device_of, read
from ..backend.arrays import Array
from . import containers, real_array

LAYOUT = "two columns: a time, and 1 for an event or 0 for censoring"


def survival_array(value: Any, name: str) -> Array:
    """Checked, as an array of (row, time or event), which may have a third axis for several problems.

    Of a data frame's or a structured array's two columns the time comes first, unless that one is boolean.
    """
    array, kinds = containers.dense(value, name), []
    if array.dtype.names:
        kinds = [array.dtype[field] for field in array.dtype.names]
        array = np.stack([real_array(array[field], name) for field in array.dtype.names], axis=-1)
    elif hasattr(value, "columns") and hasattr(value, "dtypes"):
        kinds = list(value.dtypes)
    array = real_array(array, name)
    if array.ndim not in (2, 3) or array.shape[1] != 2 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but for the Cox loss it must have {LAYOUT}")
    if ["bool" in str(kind).lower() for kind in kinds] == [True, False]:
        array = array[:, ::-1]
    with device_of(array).current():
        _check_entries(array[:, 0], array[:, 1], name)
    return array


def _check_entries(time: Array, event: Array, name: str) -> None:
    if not all_true(finite := device_of(time).xp.isfinite(time)):
        raise ValueError(f"{name} has a time that is NaN or infinite, first in row {_first_false(finite)}")
    if all_true(valid := (event == 0) | (event == 1)):
        return
    if all_true((event == 1) | (event == 2)):
        cause = "it holds 1 and 2, as in R. Subtract 1, so that 1 is an event"
    elif all_true((time == 0) | (time == 1)):
        cause = "the columns seem to be swapped. The time comes first"
    else:
        cause = f"row {_first_false(valid)} holds NaN or another number"
    raise ValueError(f"The event column of {name} must hold 0 for censoring or 1 for an event, but {cause}")


def _first_false(mask: Array) -> int:
    return int(read(mask.argmin())[0]) // (mask.size // len(mask))
