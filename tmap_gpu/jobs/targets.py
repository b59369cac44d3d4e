"""Targets that are complex, or several that are fitted jointly, as real rows in the order of `layout`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import checks
from ..backend import device_of, slices, to_host, total
from ..backend.arrays import Array
from ..checks import limits
from ..checks.caller import caller
from ..losses.base import Loss
from .data import TaskVectors, for_all_tasks
from .reader import Reader
from .structure import Structure


class StackedTargets:
    """b less the offset. It is converted a few tasks at a time, so that memory does not grow with them."""

    def __init__(self, b: Array, offset: Any, rows: Reader, n: int, structure: Structure) -> None:
        _check_shape(b, rows, structure)
        self._rows, self._structure = rows, structure
        self._b = b if b.ndim > 1 + structure.joint else b[..., None]
        self._b = self._b if structure.joint else self._b[:, None]
        self.outputs, self.tasks = self._b.shape[1:]
        if structure.joint:
            limits.check_joint(self.outputs * (1 + structure.is_complex), (rows.length, n), rows.device)
        self._offset = None if offset is None else _offset(offset, self._b.shape, rows, structure)
        self.tasks = max(self.tasks, 1 if self._offset is None else self._offset.shape[2])
        #: The rows' shares in a mean that is taken off, if one is.
        self._shares: Any = None

    def centre(self, weights: Array | None) -> Array:
        """Have the weighted means taken off. Returns them on the host, as (task, output, part)."""
        self._shares = 1 / self._rows.length if weights is None else weights[0] / total(weights[0])
        means = [to_host(self._of(part)[1]) for part in self._parts()]
        return np.concatenate(means).reshape(-1, 2 * self.outputs)

    def checked(self, loss: Loss, *, intercept: bool) -> TaskVectors:
        """All are checked ahead, so that a fault in the last does not wait for the solves of the others."""

        def vectors(part: slice) -> Array:
            return (found := self._of(part)[0]).reshape(len(found), -1)

        if self.tasks == 1:
            return for_all_tasks(vectors(slice(0, 1)))
        for part in self._parts():
            loss.prepared(vectors(part), True, intercept=intercept)
        return vectors

    def _parts(self) -> Iterator[slice]:
        return slices(self.tasks, self._rows.device.batch_entries // (2 * self.outputs * self._rows.length))

    def _of(self, part: slice) -> tuple[Array, Any]:
        """As (task, output, part, row), and the means that have been taken off."""
        device, is_complex = self._rows.device, self._structure.is_complex
        b = device.put(_tasks(self._b, part), np.complex128 if is_complex else np.float64)
        name = caller().targets + f", in its columns from {part.start}," * (part.start > 0)
        b = checks.require_finite(b, name)
        b = (b if self._offset is None else b - device.put(_tasks(self._offset, part))).transpose(2, 1, 0)
        targets = device.xp.stack([b.real, b.imag], axis=2) if is_complex else b[:, :, None].copy()
        means = 0.0
        # The second step takes off what rounding left of a large mean.
        for _ in range(0 if self._shares is None else 2):
            step = (targets * self._shares).sum(axis=3, keepdims=True)
            targets, means = targets - step, means + step
        return device.xp.ascontiguousarray(targets), means


def _tasks(values: Array, part: slice) -> Array:
    return values[..., part] if values.shape[-1] > 1 else values


def _check_shape(b: Array, rows: Reader, structure: Structure) -> None:
    names, axes = caller(), 1 + structure.joint
    name, (m, _, _, many) = names.targets, rows
    if structure.joint and b.ndim < 2:
        raise ValueError(
            f"joint=True needs several outputs: a column of {name} for each, or loss='multinomial'"
        )
    if not structure.joint:
        rows.refuse_image(b, name)
    if not axes <= b.ndim <= axes + 1 or (b.ndim > axes and b.shape[-1] != 1 and not many):
        wanted = "have a column for each target" if structure.joint else "be a vector or a single column"
        remedy = "" if structure.joint or many else names.for_many_columns
        raise ValueError(f"{name} must {wanted}, but has shape {b.shape}{remedy}")
    if len(b) != m:
        raise ValueError(f"{name} has shape {b.shape} but {names.matrix} has {m} rows")
    if not b.size:
        raise ValueError(f"{name} is empty: it has shape {b.shape}")


def _offset(offset: Any, shape: tuple[int, ...], rows: Reader, structure: Structure) -> Array:
    """In a shape that broadcasts against (row, output, task)."""
    as_array = checks.numeric_array if structure.is_complex else checks.real_array
    offset = as_array(offset, "offset")
    (m, outputs, tasks), columns = shape, offset.shape[1] if offset.ndim == 2 else 1
    allowed = (1, outputs) if structure.joint else (1, columns if rows.many and tasks == 1 else tasks)
    if offset.ndim > 2 or offset.shape[:1] not in ((), (m,)) or columns not in allowed or not columns:
        raise ValueError(f"offset has shape {offset.shape}, which does not match that of {caller().targets}")
    limits.check_problems(columns, "The columns of offset", "Solve them in several calls")
    with device_of(offset).current():
        checks.require_finite(offset, "offset")
    return offset.reshape((-1, columns, 1) if structure.joint else (-1, 1, columns))
