"""Turn the arguments that the public functions share into a job on a device."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from .. import checks
from ..algorithm.stopping import Tolerance
from ..backend import (
    CPU,
    Array,
    Device,
    all_true,
    any_true,
    choose_device,
    count,
    device_of,
    fetch,
    slices,
    working_on,
)
from ..checks import limits
from ..checks.caller import caller
from ..losses import Multinomial, as_loss
from ..matrices.placement import place, recognise
from ..matrices.repeated import RepeatedMatrix
from ..options import Options
from ..penalties.term import Bounds
from .data import TaskData, TaskRows, for_all_tasks
from .job import Job

DEFAULT_OPTIONS = Options()
MAX_ITER = 1000
GAP_TOL = 1e-8
# Rounding x to float32 alone leaves a relative gap of about 1e-7 * gamma_max / gamma.
GAP_TOL_FLOAT32 = 1e-4


def is_float32(dtype: Any) -> bool:
    return bool(dtype.kind == "f" and dtype.itemsize == 4)


def tolerance(tol: float | None, gap_tol: float | None, dtype: Any) -> Tolerance:
    residual = None if tol is None else checks.number(tol, "tol")
    if gap_tol is not None:
        gap = checks.number(gap_tol, "gap_tol")
        return Tolerance(residual, gap, gap)
    if residual is not None:
        return Tolerance(residual, None, None)
    return (
        Tolerance(None, GAP_TOL, GAP_TOL) if dtype == np.float64 else Tolerance(None, GAP_TOL_FLOAT32, 1e-6)
    )


def checked_options(options: Options | None) -> Options:
    if not (options is None or isinstance(options, Options)):
        raise TypeError(f"options must be a tmap_gpu.Options, not {type(options).__name__}")
    return options or DEFAULT_OPTIONS


def checked_penalty_weights(weights: Any, length: int, counted: str, device: Device) -> Array | None:
    if weights is None:
        return None
    return _valid_penalty_weights(checks.vector(weights, "penalty_weights", length, counted, device))


def checked_sample_weight(weights: Any, length: int, device: Device) -> Array | None:
    if weights is None:
        return None
    counted = f"{caller().matrix} has {length} rows"
    return _valid_sample_weight(checks.vector(weights, "sample_weight", length, counted, device))


def checked_bounds(
    bounds: Any, positive: Any, length: int, counted: str, device: Device, dtype: Any
) -> Bounds | None:
    """The bounds as rows, moved inwards to numbers of `dtype`; None if there are none."""
    positive = checks.flag(positive, "positive")
    if bounds is None and not positive:
        return None
    bounds = (None, None) if bounds is None else bounds
    if not (isinstance(bounds, tuple | list) or getattr(bounds, "shape", ()) != ()) or len(bounds) != 2:
        raise TypeError(
            "bounds must be a pair (lower, upper), each a number or an array with an entry per column"
        )
    sides = []
    for given, side, sign in zip(bounds, ("lower", "upper"), (-1, 1), strict=True):
        name = f"the {side} side of bounds"
        array = checks.real_array(sign * np.inf if given is None else given, name)
        values = (
            checks.vector(array, name, length, counted, CPU) if array.ndim else np.full(length, float(array))
        )
        if not (sign * values >= 0).all():
            j = np.argmin(sign * values >= 0)
            raise ValueError(
                f"bounds must have lower <= 0 <= upper, but {side} is {values[j]:g} for column {j}"
            )
        rounded = values.astype(dtype)
        sides.append(np.where(abs(rounded) > abs(values), np.nextafter(rounded, dtype(0)), rounded))
    if positive:
        sides[0] = np.zeros(length)
    return None if np.isinf(sides).all() else Bounds(*(device.put(side[None], np.float64) for side in sides))


def _valid_penalty_weights(weights: Array) -> Array:
    if not all_true(weights >= 0):
        raise ValueError(
            "penalty_weights holds NaN or negative values; use 0 to free a coordinate, inf to drop it"
        )
    return weights


def _valid_sample_weight(weights: Array) -> Array:
    checks.require_finite(weights, "sample_weight")
    if any_true(weights < 0):
        raise ValueError("sample_weight holds negative values")
    if not np.all(*fetch(count(weights > 0))):
        raise ValueError("sample_weight is zero in every row: at least one weight must be positive")
    return weights


def _rows(
    value: Any,
    name: str,
    length: int,
    counted: str,
    device: Device,
    check: Callable[[Array], Array],
    many: bool,
) -> tuple[TaskRows | None, int]:
    """An argument with a column for each task or one for all, and the number of its columns."""
    if value is None:
        return None, 1
    array = checks.real_array(value, name)
    if array.ndim != 2 or array.shape[1] == 1:
        return for_all_tasks(check(checks.vector(array, name, length, counted, device))[None]), 1
    if not many:
        remedy = caller().for_many_columns
        raise ValueError(f"{name} must be a vector or a single column, but has shape {array.shape}{remedy}")
    if len(array) != length or not array.size:
        raise ValueError(f"{name} has shape {array.shape} but {counted}, and there must be a problem")

    limits.check_problems(array.shape[1], f"The columns of {name}", "Solve them in several calls")

    def rows(part: slice) -> Array:
        with device_of(array).current():
            piece = device_of(array).xp.ascontiguousarray(array[:, part].T, dtype=np.float64)
        return device.put(piece)

    # Checked ahead, so that a fault in the last column does not wait for the solves of all the others.
    for part in slices(array.shape[1], device.batch_entries // length):
        try:
            check(rows(part))
        except ValueError:
            for k in range(part.start, part.stop):
                try:
                    check(rows(slice(k, k + 1))[0])
                except ValueError as error:
                    raise ValueError(f"In column {k}, {error}") from None
    return rows, array.shape[1]


def checked_offsets(
    offset: Any, classes: int, length: int, counted: str, device: Device, many: bool
) -> tuple[TaskRows | None, int]:
    """`_rows` for the offset, or for one number. If there are classes, its columns are theirs."""
    check = partial(checks.require_finite, name="offset")
    if offset is not None and not (offset := checks.real_array(offset, "offset")).ndim:
        offset = device.xp.full(length, float(offset))
    rows, width = _rows(offset, "offset", length, counted, device, check, many or classes > 1)
    if rows is None or classes == 1:
        return rows, width
    if width not in (1, classes):
        raise ValueError(f"offset has {width} columns, but there are {classes} classes")
    return for_all_tasks(device.xp.tile(rows(slice(0, width)).reshape(1, -1), classes // width)), 1


@contextmanager
def job(
    A: Any,
    b: Any,
    *,
    loss: Any = "squared",
    penalty_weights: Any = None,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    positive: bool = False,
    offset: Any = None,
    bounds: Any = None,
    standardize: bool = False,
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int = MAX_ITER,
    device: str | None = None,
    options: Options | None = None,
    many: bool = False,
    dtype: Any = None,
) -> Iterator[tuple[Job, TaskData]]:
    """Yield a job on A and its data, with the working device current.

    If `many`, b, the weights and the offset may have a column for each task. `dtype` is that of the
    answers, if it is not to follow from A and b.
    """
    loss, names, options = as_loss(loss), caller(), checked_options(options)
    intercept, standardize = (
        checks.flag(fit_intercept, "fit_intercept"),
        checks.flag(standardize, "standardize"),
    )
    b = checks.real_array(b, names.targets)
    source = recognise(A, device_of(b))
    dtype = dtype or (np.float32 if is_float32(source.dtype) and is_float32(b.dtype) else np.float64)
    stopping = tolerance(tol, gap_tol, dtype), checks.count(max_iter, "max_iter")
    # An operator cannot be moved, so its products would cross to the host at every step.
    target = choose_device(device, source.home, 0 if source.kind == "operator" else source.entries)
    m, n = source.shape
    tall, wide = (m, f"{names.matrix} has {m} rows", target), (n, f"{names.matrix} has {n} columns", target)

    def valid_targets(rows: Array) -> Array:
        checks.require_finite(rows, names.targets)
        if many:
            loss.prepared(rows.reshape(-1, m), True, intercept=intercept)
        return rows

    with working_on(target, source):
        if isinstance(loss, Multinomial):
            loss = Multinomial.for_labels(b)
            limits.check_classes(loss.classes, source.shape, target)
        classes = getattr(loss, "classes", 1)
        found = {
            names.targets: _rows(b, names.targets, *tall, valid_targets, many),
            "sample_weight": _rows(sample_weight, "sample_weight", *tall, _valid_sample_weight, many),
            "penalty_weights": _rows(penalty_weights, "penalty_weights", *wide, _valid_penalty_weights, many),
            "offset": checked_offsets(offset, classes, *tall, many),
        }
        (targets, labellings), (weights, weightings), (penalties, _), (offsets, _) = found.values()
        assert targets is not None
        size = checks.common_count({name: width for name, (_, width) in found.items()})
        data = TaskData(size, targets, weights, penalties, offsets, weightings > 1, labellings > 1)
        bounds, matrix = checked_bounds(bounds, positive, *wide, dtype), place(source, target, dtype)
        matrix = RepeatedMatrix(matrix, classes) if isinstance(loss, Multinomial) else matrix
        settings = {
            "intercept": intercept,
            "bounds": bounds and Bounds(*map(matrix.for_each_output, bounds)),
            "standardize": standardize,
            "dtype": dtype,
            "options": options,
        }
        yield Job(matrix, source.home, data.typical_weights(m), loss, *stopping, **settings), data
