"""Reads the arguments that have an entry for each row of A, or for each column."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..backend import Device, device_of, slices
from ..backend.arrays import Array, Indices, RowValues
from ..checks import limits
from ..checks.caller import caller
from ..losses.base import Loss
from .arguments import valid_penalty_weights
from .data import TaskVectors, for_all_tasks


class Reader(NamedTuple):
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
        self.refuse_image(array, name)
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

    def refuse_image(self, array: Array, name: str) -> None:
        """One vector's entries, in some other shape."""
        if array.ndim > 1 and array.size == self.length != len(array):
            raise ValueError(
                f"{name} must be a vector, but has shape {array.shape}: {self.counted}, "
                f"so pass {name}.ravel()"
            )

    def read_targets(self, b: Array, loss: Loss, *, intercept: bool) -> tuple[TaskVectors, int]:
        def valid(targets: RowValues) -> RowValues:
            checks.require_finite(targets, caller().targets)
            if self.many:
                loss.prepared(targets.reshape(-1, self.length), True, intercept=intercept)
            return targets

        targets, width = self.read(b, caller().targets, valid)
        assert targets is not None
        return targets, width

    def read_penalty_weights(self, weights: Any, labels: Indices | None) -> tuple[TaskVectors | None, int]:
        """For each column. With `labels` they are given for each group, by default the root of its size."""
        if labels is None:
            return self.read(weights, "penalty_weights", valid_penalty_weights)
        sizes, index = np.bincount(labels), self.device.put(labels)
        reader = self._replace(length=len(sizes), counted=f"{caller().groups} makes {len(sizes)} groups")
        weights = sizes**0.5 if weights is None else weights
        vectors, width = reader.read(weights, "penalty_weights", valid_penalty_weights)
        assert vectors is not None
        return lambda part: vectors(part).take(index, axis=1), width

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
