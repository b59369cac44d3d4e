"""What a call's groups, joint outputs and complex numbers make of its problems."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import checks
from ..backend import namespace
from ..backend.arrays import Array, Indices
from ..checks.caller import caller
from ..losses.base import Loss
from ..matrices.base import Matrix
from ..matrices.placement import Source
from ..working_set.grouping import Grouping
from .arguments import Arguments
from .data import TaskVectors


class Structure(NamedTuple):
    #: On the host, the number of each column's group, if the user has given groups.
    labels: Indices | None
    joint: bool
    #: Whether x is complex, and whether A is. A real A has a complex b's two parts as joint targets.
    is_complex: bool
    complex_matrix: bool

    @classmethod
    def of(cls, source: Source, b: Array, loss: Loss, arguments: Arguments) -> Structure:
        """Refuses the combinations that are not built."""
        names, n, joint = caller(), source.shape[1], checks.flag(arguments.joint, "joint")
        labels = arguments.checked_labels(n, f"{names.matrix} has {n} columns")
        complex_matrix = source.dtype.kind == "c"
        if is_complex := complex_matrix or b.dtype.kind == "c":
            name = names.matrix if complex_matrix else names.targets
            if not loss.quadratic:
                raise TypeError(
                    f"{name} holds complex numbers, which need loss='squared', not loss={arguments.loss!r}"
                )
            arguments.refuse_beside_groups(f"A complex {name}")
        if joint and not (loss.quadratic or loss.output_shape):
            raise ValueError(f"joint=True needs loss='squared' or 'multinomial', not loss={arguments.loss!r}")
        if joint or labels is not None:
            arguments.refuse_beside_groups("joint=True" if labels is None else names.groups)
        return cls(labels, joint, is_complex, complex_matrix)

    def grouping(self, matrix: Matrix) -> Grouping:
        labels, n = self.labels, matrix.unrepeated.shape[1] // (1 + self.complex_matrix)
        joint = self.joint or self.is_complex
        if labels is None or labels.max() == n - 1:
            if not joint:
                return Grouping(None, matrix.device)
            labels = np.arange(n)
        return Grouping(np.tile(labels, 1 + self.complex_matrix), matrix.device, matrix.outputs, joint=joint)

    def for_both_parts(self, vectors: TaskVectors | None) -> TaskVectors | None:
        """Weights of the rows or the columns of A, for those of the real matrix that stands for it."""
        if vectors is None or not self.complex_matrix:
            return vectors
        return lambda part: namespace(found := vectors(part)).tile(found, 2)
