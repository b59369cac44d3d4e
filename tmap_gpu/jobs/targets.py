"""Targets that are complex, or several that are fitted jointly, as real rows in the order of `layout`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..backend import to_host, total
from ..backend.arrays import Array
from ..checks.caller import caller
from .form import Form
from .reader import Reader


def stacked_targets(b: Array, offset: Any, rows: Reader, form: Form) -> Array:
    """b less the offset, checked, as an array of (output, part, row, task)."""
    names, axes = caller(), 1 + form.joint
    name, (m, _, device, many) = names.targets, rows
    if form.joint and b.ndim < 2:
        raise ValueError(
            f"joint=True needs several outputs: a column of {name} for each, or loss='multinomial'"
        )
    if not axes <= b.ndim <= axes + 1 or (b.ndim > axes and b.shape[-1] != 1 and not many):
        wanted = "have a column for each target" if form.joint else "be a vector or a single column"
        remedy = "" if form.joint or many else names.for_many_columns
        raise ValueError(f"{name} must {wanted}, but has shape {b.shape}{remedy}")
    if len(b) != m:
        raise ValueError(f"{name} has shape {b.shape} but {names.matrix} has {m} rows")
    if not b.size:
        raise ValueError(f"{name} is empty: it has shape {b.shape}")
    b = device.put(b, np.complex128 if form.is_complex else np.float64)
    b = checks.require_finite(b, name).reshape(m, b.shape[1] if form.joint else 1, -1)
    if offset is not None:
        b = b - _offset(offset, b.shape, rows, form)
    b = b.transpose(1, 0, 2)
    return device.xp.stack([b.real, b.imag], axis=1) if form.is_complex else b[:, None]


def without_means(targets: Array, weights: Array | None) -> tuple[Array, Array]:
    """`stacked_targets` centred under row weights, and on the host their means as (task, output, part)."""
    means, shares = 0.0, 1 / targets.shape[2] if weights is None else (weights / total(weights)).T
    # The second step takes off what rounding left of a large mean.
    for _ in range(2):
        step = (targets * shares).sum(axis=2, keepdims=True)
        targets, means = targets - step, means + step
    return targets, np.reshape(to_host(means), (-1, targets.shape[-1])).T


def _offset(offset: Any, shape: tuple[int, ...], rows: Reader, form: Form) -> Array:
    """In a shape that broadcasts against (row, output, task)."""
    as_array = checks.numeric_array if form.is_complex else checks.real_array
    offset = checks.require_finite(rows.device.put(as_array(offset, "offset")), "offset")
    (m, outputs, tasks), columns = shape, offset.shape[1] if offset.ndim == 2 else 1
    allowed = (1, outputs) if form.joint else (1, columns if rows.many and tasks == 1 else tasks)
    if offset.ndim > 2 or offset.shape[:1] not in ((), (m,)) or columns not in allowed or not columns:
        raise ValueError(f"offset has shape {offset.shape}, which does not match that of {caller().targets}")
    return offset.reshape((-1, columns, 1) if form.joint else (-1, 1, columns))
