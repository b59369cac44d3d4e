"""Targets that are complex, or several that are fitted jointly, as real rows in the order of `layout`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..backend import to_host
from ..backend.arrays import Array
from ..checks.caller import caller


def stacked_targets(b: Array, offset: Any, m: int, *, joint: bool, many: bool, is_complex: bool) -> Array:
    """b less the offset, checked, as a host array of (output, part, row, task)."""
    name, axes = caller().targets, 1 + joint
    if joint and b.ndim < 2:
        raise ValueError(
            f"joint=True needs several outputs: {name} with a column for each target, or loss='multinomial'"
        )
    if not axes <= b.ndim <= axes + 1 or (b.ndim > axes and b.shape[-1] != 1 and not many):
        wanted = "have a column for each target" if joint else "be a vector or a single column"
        raise ValueError(
            f"{name} must {wanted}, but has shape {b.shape}{'' if joint or many else caller().for_many_columns}"
        )
    if len(b) != m or not b.size:
        raise ValueError(
            f"{name} has shape {b.shape} but {caller().matrix} has {m} rows, and there must be a target"
        )
    dtype = np.complex128 if is_complex else np.float64
    b = checks.require_finite(to_host(b).astype(dtype), name).reshape(m, b.shape[1] if joint else 1, -1)
    if offset is not None:
        b = b - _offset(offset, b.shape, joint=joint, many=many, is_complex=is_complex)
    return np.stack([b.real, b.imag] if is_complex else [b]).transpose(2, 0, 1, 3)


def without_means(targets: Array, weights: Array | None) -> tuple[Array, Array]:
    """`stacked_targets` centred under row weights, and their means as (task, output and part)."""
    means = 0.0
    # The second step takes off what rounding left of a large mean.
    for _ in range(2):
        step = np.average(targets, axis=2, weights=weights, keepdims=True)
        targets, means = targets - step, means + step
    return targets, np.reshape(means, (-1, targets.shape[-1])).T


def _offset(offset: Any, shape: tuple[int, ...], *, joint: bool, many: bool, is_complex: bool) -> Array:
    """In a shape that broadcasts against (row, output, task)."""
    offset = to_host((checks.numeric_array if is_complex else checks.real_array)(offset, "offset"))
    (m, outputs, tasks), columns = shape, offset.shape[1] if offset.ndim == 2 else 1
    allowed = (1, outputs) if joint else (1, columns if many and tasks == 1 else tasks)
    if offset.ndim > 2 or offset.shape[:1] not in ((), (m,)) or columns not in allowed or not columns:
        raise ValueError(f"offset has shape {offset.shape}, which does not match that of {caller().targets}")
    return checks.require_finite(offset, "offset").reshape((-1, columns, 1) if joint else (-1, 1, columns))
