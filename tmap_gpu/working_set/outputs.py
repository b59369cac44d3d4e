"""A working set for several outputs, whose coordinates are (output, column) pairs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backend import count, fetch_floats, fill_holes, largest, namespace, safe_norm, scatter, total
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, RowValues
from ..matrices.base import Matrix
from .base import WorkingSet
from .grouping import Grouping

# What each pair takes from its column.
COLUMN_FIELDS = (
    "mean",
    "scale",
    "inverse_scale",
    "group_scale",
    "inverse_group_scale",
    "scaled_norm",
    "stored_norm",
    "penalty_scale",
)


def working_set_of(
    matrix: Matrix, weights: RowValues | None, grouping: Grouping, *, center: bool, rescale: bool
) -> WorkingSet:
    kind: type[WorkingSet] = WorkingSet
    if matrix.output_shape:
        kind = JointWorkingSet if grouping.joint else MultiOutputWorkingSet
    return kind(matrix, weights, grouping, center=center, rescale=rescale)


class MultiOutputWorkingSet(WorkingSet):
    """It holds a column once, however many outputs use it. Only those `columns` have Gram matrices."""

    def __init__(
        self, matrix: Matrix, weights: RowValues | None, grouping: Grouping, *, center: bool, rescale: bool
    ) -> None:
        super().__init__(matrix, weights, grouping, center=center, rescale=rescale)
        grouping = grouping.for_one_output()
        self._columns = WorkingSet(matrix.unrepeated, weights, grouping, center=center, rescale=rescale)
        #: Each pair's output, its position in `columns`, and its place in an array of (output, position).
        self._output = self._position = self._slots = self.index

    @property
    def columns(self) -> WorkingSet:
        return self._columns

    def resize(self, keep: Indices | None, new: Indices, ridge_norm: Array) -> None:
        xp, columns, n = self.device.xp, self.columns, self.columns.matrix.shape[1]
        self.index = xp.concatenate([self.index if keep is None else self.index[keep], new])
        self._output, used = self.index // n, self.index % n
        wanted = xp.zeros(n, dtype=bool)
        wanted[used] = True
        staying = wanted[columns.index]
        wanted[columns.index] = False
        joining, kept = xp.flatnonzero(wanted), int(fetch_floats(count(staying))[0])
        joining = columns.grouping.whole_groups(joining)
        if np.ndim(ridge_norm):
            ridge_norm = scatter(ridge_norm, new % n, n)[joining]
        if len(joining) or kept < len(columns):
            columns.resize(fill_holes(staying, kept) if kept < len(columns) else None, joining, ridge_norm)
        self._position = scatter(xp.arange(len(columns)), columns.index, n)[used]
        self._slots = self._output * len(columns) + self._position
        self._follow_columns()

    def matvec(self, u: Coefficients) -> RowValues:
        return self.columns.matvec(self._by_output(u)).reshape(len(u), -1)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._on_pairs(self.columns.rmatvec(self._split(r)))

    def uncentred(self, u: Coefficients, intercept: Array, curvature: DevicePerProblem) -> tuple[Array, ...]:
        _, lost = super().uncentred(u, largest(abs(intercept)), curvature)
        shifts = total(self._by_output(self.device.xp.where(u != 0, u * self.scale * self.mean, 0.0)))
        return intercept - shifts.reshape(len(u), -1), lost

    def mean_over_outputs(self, u: Coefficients, chosen: Mask) -> Coefficients:
        shape = len(u), self.matrix.outputs, len(self.columns)
        both = self.device.xp.broadcast_arrays(u, chosen)
        u, chosen = (self._by_output(each).reshape(shape) for each in both)
        return (u.mean(axis=1) * chosen.all(axis=1))[:, self._position]

    def norm_in_own_output(self, r: RowValues) -> Coefficients:
        return safe_norm(self._split(r)).reshape(len(r), -1)[:, self._output]

    def sample_gram(self, positions: Indices) -> Array:
        output = self._output[positions]
        return self.columns.sample_gram(self._position[positions]) * (output[:, None] == output)

    def dense_tiles(self, positions: Indices) -> Iterator[tuple[slice, Array]]:
        return self.columns.dense_tiles(self._position[positions])

    def squares(self, weights: RowValues) -> Coefficients:
        return self._on_pairs(self.columns.squares(self._split(weights)))

    def weighted_norms(self, weights: RowValues) -> Coefficients:
        return self._on_pairs(self.columns.weighted_norms(self._split(weights)))

    def product_cost(self, problems: int = 1, positions: Indices | None = None) -> float:
        return self.columns.product_cost(problems * self.matrix.outputs)

    def dense_cost(self, count: int) -> float:
        return self.columns.dense_cost(count)

    def _follow_columns(self) -> None:
        columns = self.columns
        for name in COLUMN_FIELDS:
            setattr(self, name, getattr(columns, name)[self._position])
        self.typical_entries = None if (sizes := columns.typical_entries) is None else sizes[self._position]

    def _by_output(self, u: Coefficients) -> Array:
        """Values on the pairs, as a vector over `columns` for each output of each problem."""
        return self._split(scatter(u, self._slots, self.matrix.outputs * len(self.columns)))

    def _on_pairs(self, vectors: Array) -> Coefficients:
        """The inverse of `_by_output`."""
        return vectors.reshape(len(vectors) // self.matrix.outputs, -1).take(self._slots, axis=1)

    def _split(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors) * self.matrix.outputs, -1)


class JointWorkingSet(MultiOutputWorkingSet):
    """Every output uses each of its columns, and the pairs go column by column."""

    def resize(self, keep: Indices | None, new: Indices, ridge_norm: Array) -> None:
        xp, outputs = self.device.xp, self.matrix.outputs
        self.index = xp.concatenate([self.index if keep is None else self.index[keep], new])
        self.columns.resize(self.column_positions(keep), new[::outputs].copy(), ridge_norm)
        self._position, self._output = xp.arange(len(self)) // outputs, xp.arange(len(self)) % outputs
        self._follow_columns()

    def sample_gram(self, positions: Indices) -> Array:
        """The positions are those of `columns`, since the outputs share their scores."""
        return self.columns.sample_gram(positions)

    def column_positions(self, positions: Indices | None) -> Indices | None:
        return None if positions is None else positions[..., :: self.matrix.outputs] // self.matrix.outputs

    def _by_output(self, u: Coefficients) -> Array:
        return by_output(u, self.matrix.outputs)

    def _on_pairs(self, vectors: Array) -> Coefficients:
        return by_column(vectors, self.matrix.outputs)


def by_output(u: Coefficients, outputs: int) -> Array:
    """From pairs that go column by column, a vector for each output of each problem."""
    problems, columns = len(u), u.shape[1] // outputs
    vectors = namespace(u).ascontiguousarray(u.reshape(problems, columns, outputs).transpose(0, 2, 1))
    return vectors.reshape(problems * outputs, columns)


def by_column(vectors: Array, outputs: int) -> Coefficients:
    """The inverse of `by_output`."""
    problems, columns = len(vectors) // outputs, vectors.shape[1]
    return vectors.reshape(problems, outputs, columns).transpose(0, 2, 1).reshape(problems, columns * outputs)
