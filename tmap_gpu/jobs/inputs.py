"""Turn A, b and the `Arguments` into a job on a device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from .. import checks
from ..backend import choose_device, to_host, working_on
from ..backend.arrays import Array
from ..checks import limits
from ..checks.caller import addressing, caller
from ..checks.columns import names_of, warn_of_coded_columns
from ..losses import as_loss
from ..losses.base import Loss
from ..losses.multi_target import MultiTarget
from ..matrices.adjoint import has_true_adjoint
from ..matrices.complex import ComplexMatrix
from ..matrices.placement import place, recognise
from ..matrices.repeated import repeated
from ..penalties.bounds import Bounds
from ..penalties.group_norm import GroupNorm
from ..problems.settings import Settings
from .arguments import Arguments, answer_dtype, valid_sample_weight
from .data import TaskData
from .job import Job
from .layout import UserLayout
from .reader import Reader
from .structure import Structure
from .targets import StackedTargets


@contextmanager
def open_job(
    A: Any, b: Any, arguments: Arguments, *, many: bool = False, dtype: Any = None, names: Any = None
) -> Iterator[tuple[Job, TaskData]]:
    """Yield a job on A and its data, with the working device current.

    If `many`, b, the weights and the offset may have a column for each task. `dtype` is that of the
    answers, if it is not to follow from A and b. `names` are those of the columns, if A has lost its own.
    """
    names = names or names_of(A)
    with nullcontext() if names is caller().columns else addressing(replace(caller(), columns=names)):
        yield from _opened(A, b, arguments.by_names(), many, dtype)


def _opened(A: Any, b: Any, arguments: Arguments, many: bool, dtype: Any) -> Iterator[tuple[Job, TaskData]]:
    loss = as_loss(arguments.loss)
    penalty, options = arguments.checked_penalty(loss), arguments.checked_options()
    names, intercept = caller(), checks.flag(arguments.fit_intercept, "fit_intercept")
    standardize = checks.flag(arguments.standardize, "standardize")
    if many:
        limits.check_targets(b)
    b = loss.as_array(b)
    source = recognise(A, b)
    warn_of_coded_columns(A, names.matrix)
    (m, n), dtype = source.shape, dtype or answer_dtype(*source.deciding_dtypes(b))
    tolerance, max_iter = arguments.checked_tolerance(dtype), checks.integer(arguments.max_iter, "max_iter")
    structure = Structure.of(source, b, loss, arguments)
    # An operator cannot be moved, so its products would cross to the host at every step.
    device = choose_device(arguments.device, source.home, 0 if source.kind == "operator" else source.entries)
    rows = Reader(m, f"{names.matrix} has {m} rows", device, many)
    columns = Reader(n, f"{names.matrix} has {n} columns", device, many)
    with working_on(device, source):
        loss = loss.for_targets(b, source.shape, device)
        loss, data, layout = _read(loss.encoded(b, many=many), loss, structure, arguments, rows, columns)
        bounds = arguments.checked_bounds(n, columns.counted, device, dtype)
        l2_weights = arguments.checked_l2_weights(n, columns.counted, device)
        matrix = place(source, device, dtype)
        true_gradients = source.kind != "operator" or has_true_adjoint(matrix)
        weights = data.typical_weights(matrix.shape[0])
        if intercept and isinstance(matrix, ComplexMatrix):
            matrix, intercept = matrix.centred(weights), False
            layout = layout._replace(column_means=to_host(matrix.means))
        matrix = repeated(matrix, loss.output_shape)
        bounds = bounds and Bounds(*map(matrix.for_each_output, bounds))
        if l2_weights is not None:
            l2_weights = device.xp.tile(l2_weights, matrix.shape[1] // n)
        grouping = structure.grouping(matrix)
        penalty = GroupNorm(grouping.segments) if grouping.grouped else penalty
        settings = Settings(
            loss,
            penalty,
            intercept,
            standardize,
            bounds,
            dtype,
            options,
            grouping,
            true_gradients,
            l2_weights,
        )
        yield Job(matrix, source.home, layout, weights, settings, tolerance, max_iter), data


def _read(
    b: Array, loss: Loss, structure: Structure, arguments: Arguments, rows: Reader, columns: Reader
) -> tuple[Loss, TaskData, UserLayout]:
    """The tasks in real numbers, with the loss that takes them so, and the way back."""
    intercept, offset = bool(arguments.fit_intercept), arguments.offset
    weights, n_weights = rows.read(arguments.sample_weight, "sample_weight", valid_sample_weight)
    layout = UserLayout((*loss.output_shape, columns.length), intercept, structure.is_complex)
    if structure.is_complex or (structure.joint and loss.quadratic):
        stacked, offset = StackedTargets(b, offset, rows, columns.length, structure), None
        if structure.joint:
            layout = layout._replace(shape=(stacked.outputs, columns.length))
        if structure.joint or not structure.complex_matrix:
            parts = 2 if structure.is_complex and not structure.complex_matrix else 1
            loss = MultiTarget(parts * stacked.outputs)
        if intercept and structure.complex_matrix:
            if n_weights > 1:
                raise ValueError(
                    "A complex A with fit_intercept=True needs one sample_weight for all the problems"
                )
            layout = layout._replace(target_means=stacked.centre(weights and weights(slice(0, 1))))
        targets, n_targets = stacked.checked(loss, intercept=intercept), stacked.tasks
    else:
        targets, n_targets = rows.read_targets(b, loss, intercept=intercept)
    penalty_weights, n_penalties = columns.read_penalty_weights(arguments.penalty_weights, structure.labels)
    offsets, n_offsets = rows.read_offset(offset, loss.output_shape)
    names = caller().targets, "sample_weight", "penalty_weights", "offset"
    size = checks.common_count(dict(zip(names, (n_targets, n_weights, n_penalties, n_offsets), strict=True)))
    weights, penalty_weights = map(structure.for_both_parts, (weights, penalty_weights))
    data = TaskData(size, targets, weights, penalty_weights, offsets, n_weights > 1, n_targets > 1)
    return loss, data, layout
