"""Turn A, b and the `Arguments` into a job on a device."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from .. import checks
from ..backend import Device, choose_device, device_of, namespace, slices, to_host, working_on
from ..backend.arrays import Array, Indices, RowValues
from ..checks import limits
from ..checks.caller import caller
from ..losses import as_loss
from ..losses.base import Loss
from ..losses.multi_target import MultiTarget
from ..matrices.base import Matrix
from ..matrices.complex import ComplexMatrix
from ..matrices.placement import Source, place, recognise
from ..matrices.repeated import repeated
from ..penalties.bounds import Bounds
from ..problems.shared import Settings
from ..working_set.grouping import Grouping
from .arguments import Arguments, answer_dtype, valid_penalty_weights, valid_sample_weight
from .data import TaskData, TaskVectors, for_all_tasks
from .job import Job
from .layout import Layout, Means
from .targets import stacked_targets, without_means


@contextmanager
def open_job(
    A: Any, b: Any, arguments: Arguments, *, many: bool = False, dtype: Any = None
) -> Iterator[tuple[Job, TaskData]]:
    """Yield a job on A and its data, with the working device current.

    If `many`, b, the weights and the offset may have a column for each task. `dtype` is that of the
    answers, if it is not to follow from A and b.
    """
    loss, penalty, options = as_loss(arguments.loss), arguments.checked_penalty(), arguments.checked_options()
    names, joint = caller(), checks.flag(arguments.joint, "joint")
    intercept = checks.flag(arguments.fit_intercept, "fit_intercept")
    standardize = checks.flag(arguments.standardize, "standardize")
    b = (checks.numeric_array if names.takes_complex else checks.real_array)(b, names.targets)
    source = recognise(A, b)
    (m, n), dtype = source.shape, dtype or answer_dtype(source.dtype, b.dtype)
    tolerance, max_iter = arguments.checked_tolerance(dtype), checks.integer(arguments.max_iter, "max_iter")
    counted = f"{names.matrix} has {n} columns"
    labels, form = arguments.checked_labels(n, counted), _Form.of(source, b, loss, arguments)
    # An operator cannot be moved, so its products would cross to the host at every step.
    device = choose_device(arguments.device, source.home, 0 if source.kind == "operator" else source.entries)
    rows = Reader(m, f"{names.matrix} has {m} rows", device, many)
    with working_on(device, source):
        found = {"sample_weight": rows.read(arguments.sample_weight, "sample_weight", valid_sample_weight)}
        weights, n_weights = found["sample_weight"]
        centres = intercept and form.complex_matrix
        if centres and n_weights > 1:
            raise ValueError(
                "A complex A with fit_intercept=True needs one sample_weight for all the problems"
            )
        if form.stacks_targets:
            stacked = stacked_targets(
                b, arguments.offset, m, joint=joint, many=many, is_complex=form.is_complex
            )
            layout = Layout((len(stacked), n) if joint else (n,), intercept, form.is_complex)
            if centres:
                stacked, means = without_means(stacked, weights and to_host(weights(slice(0, 1))[0]))
            if joint or not form.complex_matrix:
                loss = MultiTarget(len(stacked) * (1 if form.complex_matrix else stacked.shape[1]))
            b, offsets = stacked.reshape(-1, stacked.shape[-1]), None
        else:
            loss = loss.for_targets(b, source.shape, device)
            layout = Layout((*loss.output_shape, n), intercept)
            offsets, _ = found["offset"] = rows.read_offset(arguments.offset, loss.output_shape)
        reader = rows._replace(length=len(b)) if form.stacks_targets else rows
        targets, n_targets = found[names.targets] = reader.read_targets(b, loss, intercept=intercept)
        penalty_weights, _ = found["penalty_weights"] = Reader(n, counted, device, many).read_penalty_weights(
            arguments.penalty_weights, labels
        )
        size = checks.common_count({name: width for name, (_, width) in found.items()})
        if form.complex_matrix:
            weights, penalty_weights = _for_both_parts(weights), _for_both_parts(penalty_weights)
        data = TaskData(size, targets, weights, penalty_weights, offsets, n_weights > 1, n_targets > 1)
        bounds, matrix = arguments.checked_bounds(n, counted, device, dtype), place(source, device, dtype)
        typical = data.typical_weights(matrix.shape[0])
        if centres:
            matrix = cast(ComplexMatrix, matrix).centred(typical)
            layout = layout._replace(means=Means(to_host(matrix.means), means))
        matrix = repeated(matrix, loss.output_shape)
        bounds = bounds and Bounds(*map(matrix.for_each_output, bounds))
        grouping = form.grouping(labels, matrix)
        settings = Settings(
            loss, penalty, intercept and not centres, standardize, bounds, dtype, options, grouping
        )
        yield Job(matrix, source.home, layout, typical, settings, tolerance, max_iter), data


class _Form(NamedTuple):
    """What, beside labels, makes the norm one over groups."""

    joint: bool
    is_complex: bool
    complex_matrix: bool
    #: Whether b needs `stacked_targets`.
    stacks_targets: bool

    @classmethod
    def of(cls, source: Source, b: Array, loss: Loss, arguments: Arguments) -> _Form:
        names, joint, complex_matrix = caller(), bool(arguments.joint), source.dtype.kind == "c"
        is_complex = complex_matrix or b.dtype.kind == "c"
        if is_complex:
            name = names.matrix if complex_matrix else names.targets
            if not loss.quadratic:
                raise TypeError(
                    f"{name} holds complex numbers, which need loss='squared', not {arguments.loss!r}"
                )
            arguments.refuse_beside_groups(f"A complex {name}")
        if joint and not (loss.quadratic or loss.output_shape):
            raise ValueError(f"joint=True needs loss='squared' or 'multinomial', not {arguments.loss!r}")
        if joint or arguments.groups is not None:
            arguments.refuse_beside_groups("joint=True" if joint else names.groups)
        return cls(joint, is_complex, complex_matrix, is_complex or (joint and loss.quadratic))

    def grouping(self, labels: Indices | None, matrix: Matrix) -> Grouping | None:
        """None if each coordinate is a group."""
        n, joint = matrix.unrepeated.shape[1] // (1 + self.complex_matrix), self.joint or self.is_complex
        if labels is None or labels.max() == n - 1:
            if not joint:
                return None
            labels = np.arange(n)
        return Grouping(np.tile(labels, 1 + self.complex_matrix), matrix.device, matrix.outputs, joint=joint)


def _for_both_parts(vectors: TaskVectors | None) -> TaskVectors | None:
    if vectors is None:
        return None
    return lambda part: namespace(found := vectors(part)).tile(found, 2)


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
        """For each column. With `labels` they are given for each group, and default to the root of its size."""
        if labels is None:
            return self.read(weights, "penalty_weights", valid_penalty_weights)
        sizes, index = np.bincount(labels), self.device.put(labels)
        reader = self._replace(length=len(sizes), counted=f"{caller().groups} makes {len(sizes)} groups")
        vectors, width = reader.read(
            sizes**0.5 if weights is None else weights, "penalty_weights", valid_penalty_weights
        )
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
