"""Turn A, b and the `Arguments` into a job on a device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..backend import Device, choose_device, device_of, slices, working_on
from ..backend.arrays import Array, RowValues
from ..checks import limits
from ..checks.caller import caller
from ..losses import as_loss
from ..matrices.placement import place, recognise
from ..matrices.repeated import repeated
from ..penalties.bounds import Bounds
from ..problems.shared import Settings
from .arguments import Arguments, answer_dtype, valid_penalty_weights, valid_sample_weight
from .data import TaskData, TaskVectors, for_all_tasks
from .job import Job


@contextmanager
def open_job(
    A: Any, b: Any, arguments: Arguments, *, many: bool = False, dtype: Any = None
) -> Iterator[tuple[Job, TaskData]]:
    """Yield a job on A and its data, with the working device current.

    If `many`, b, the weights and the offset may have a column for each task. `dtype` is that of the
    answers, if it is not to follow from A and b.
    """
    loss, penalty, options = as_loss(arguments.loss), arguments.checked_penalty(), arguments.checked_options()
    names = caller()
    intercept = checks.flag(arguments.fit_intercept, "fit_intercept")
    standardize = checks.flag(arguments.standardize, "standardize")
    b = checks.real_array(b, names.targets)
    source = recognise(A, device_of(b))
    (m, n), dtype = source.shape, dtype or answer_dtype(source.dtype, b.dtype)
    tolerance, max_iter = arguments.checked_tolerance(dtype), checks.integer(arguments.max_iter, "max_iter")
    # An operator cannot be moved, so its products would cross to the host at every step.
    device = choose_device(arguments.device, source.home, 0 if source.kind == "operator" else source.entries)
    rows = Reader(m, f"{names.matrix} has {m} rows", device, many)
    columns = Reader(n, f"{names.matrix} has {n} columns", device, many)

    def valid_targets(targets: RowValues) -> RowValues:
        checks.require_finite(targets, names.targets)
        if many:
            loss.prepared(targets.reshape(-1, m), True, intercept=intercept)
        return targets

    with working_on(device, source):
        loss = loss.for_targets(b, source.shape, device)
        found = {
            names.targets: rows.read(b, names.targets, valid_targets),
            "sample_weight": rows.read(arguments.sample_weight, "sample_weight", valid_sample_weight),
            "penalty_weights": columns.read(
                arguments.penalty_weights, "penalty_weights", valid_penalty_weights
            ),
            "offset": rows.read_offset(arguments.offset, loss.output_shape),
        }
        (targets, n_targets), (weights, n_weights), (penalty_weights, _), (offsets, _) = found.values()
        assert targets is not None
        size = checks.common_count({name: width for name, (_, width) in found.items()})
        data = TaskData(size, targets, weights, penalty_weights, offsets, n_weights > 1, n_targets > 1)
        bounds = arguments.checked_bounds(n, columns.counted, device, dtype)
        matrix = repeated(place(source, device, dtype), loss.output_shape)
        bounds = bounds and Bounds(*map(matrix.for_each_output, bounds))
        settings = Settings(loss, penalty, intercept, standardize, bounds, dtype, options)
        yield Job(matrix, source.home, data.typical_weights(m), settings, tolerance, max_iter), data


class Reader(NamedTuple):
    """Reads arguments that have an entry for each row of A, or for each column."""

    length: int
    #: Says in an error where the length comes from.
    counted: str
    device: Device
    #: Whether there may be a column for each task.
    many: bool

    def read(self, value: Any, name: str, check: Callable[[Array], Array]) -> tuple[TaskVectors | None, int]:
        """Also returns the number of its columns."""
        if value is None:
            return None, 1
        (length, counted, device, many), array = self, checks.real_array(value, name)
        if array.ndim != 2 or array.shape[1] == 1:
            return for_all_tasks(check(checks.vector(array, name, length, counted, device))[None]), 1
        if not many:
            remedy = caller().for_many_columns
            raise ValueError(
                f"{name} must be a vector or a single column, but has shape {array.shape}{remedy}"
            )
        if len(array) != length or not array.size:
            raise ValueError(f"{name} has shape {array.shape} but {counted}, and there must be a problem")
        limits.check_problems(array.shape[1], f"The columns of {name}", "Solve them in several calls")

        def vectors(part: slice) -> Array:
            with device_of(array).current():
                piece = device_of(array).xp.ascontiguousarray(array[:, part].T, dtype=np.float64)
            return device.put(piece)

        # Checked ahead, so that a fault in the last column does not wait for the solves of all the others.
        for part in slices(array.shape[1], device.batch_entries // length):
            try:
                check(vectors(part))
            except ValueError:
                for k in range(part.start, part.stop):
                    try:
                        check(vectors(slice(k, k + 1))[0])
                    except ValueError as error:
                        raise ValueError(f"In column {k}, {error}") from None
        return vectors, array.shape[1]

    def read_offset(self, offset: Any, output_shape: tuple[int, ...]) -> tuple[TaskVectors | None, int]:
        """It may be one number. If the loss has several outputs, its columns are theirs."""
        if offset is not None and not (offset := checks.real_array(offset, "offset")).ndim:
            offset = self.device.xp.full(self.length, float(offset))
        reader, outputs = self._replace(many=self.many or bool(output_shape)), math.prod(output_shape)
        vectors, width = reader.read(offset, "offset", partial(checks.require_finite, name="offset"))
        if vectors is None or not output_shape:
            return vectors, width
        if width not in (1, outputs):
            raise ValueError(f"offset has {width} columns, but there are {outputs} classes")
        flat = vectors(slice(0, width)).reshape(1, -1)
        return for_all_tasks(self.device.xp.tile(flat, outputs // width)), 1
