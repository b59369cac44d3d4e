"""A working set for several outputs, whose coordinates are (output, column) pairs."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backend import count, fill_holes, largest, read, safe_norm, scatter, total
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, RowValues
from ..matrices.base import Matrix
from .base import WorkingSet


def working_set_of(matrix: Matrix, weights: RowValues | None, *, center: bool, rescale: bool) -> WorkingSet:
    kind = MultiOutputWorkingSet if matrix.output_shape else WorkingSet
    return kind(matrix, weights, center=center, rescale=rescale)


class MultiOutputWorkingSet(WorkingSet):
    """It holds a column once, however many outputs use it. It serves `CoupledHessian` only."""

    def __init__(self, matrix: Matrix, weights: RowValues | None, *, center: bool, rescale: bool) -> None:
        super().__init__(matrix, weights, center=center, rescale=rescale)
        self._columns = WorkingSet(matrix.unrepeated, weights, center=center, rescale=rescale)
        self._products = self._columns
        #: Each pair's output, its position in `_columns`, and its place in an array of (output, position).
        self._output = self._position = self._slots = self.index

    def resize(self, keep: Indices | None, new: Indices, ridge_norm: Array) -> None:
        xp, columns, n = self.device.xp, self._columns, self._columns.matrix.shape[1]
        self.index = xp.concatenate([self.index if keep is None else self.index[keep], new])
        self._output, used = self.index // n, self.index % n
        wanted = xp.zeros(n, dtype=bool)
        wanted[used] = True
        staying = wanted[columns.index]
        wanted[columns.index] = False
        joining, kept = xp.flatnonzero(wanted), int(read(count(staying))[0])
        if np.ndim(ridge_norm):
            ridge_norm = scatter(ridge_norm, new % n, n)[joining]
        if len(joining) or kept < len(columns):
            columns.resize(fill_holes(staying, kept) if kept < len(columns) else None, joining, ridge_norm)
        self._position = scatter(xp.arange(len(columns)), columns.index, n)[used]
        self._slots = self._output * len(columns) + self._position
        for name in ("mean", "scale", "inverse_scale", "scaled_norm", "stored_norm", "penalty_scale"):
            setattr(self, name, getattr(columns, name)[self._position])
        self.typical_entries = None if (sizes := columns.typical_entries) is None else sizes[self._position]
        self._products = columns.for_outputs(self._slots, self.matrix.outputs)

    def matvec(self, u: Coefficients) -> RowValues:
        return self._products.matvec(self._by_output(u)).reshape(len(u), -1)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._on_pairs(self._products.rmatvec(self._split(r)))

    def uncentred(
        self, u: Coefficients, intercept: Array, curvature: DevicePerProblem
    ) -> tuple[Coefficients, Array, DevicePerProblem]:
        x, _, lost = super().uncentred(u, largest(abs(intercept)), curvature)
        shifts = total(self._by_output(self.device.xp.where(u != 0, x * self.mean, 0.0)))
        return x, intercept - shifts.reshape(intercept.shape), lost

    def mean_over_outputs(self, u: Coefficients, chosen: Mask) -> Coefficients:
        shape = len(u), self.matrix.outputs, len(self._columns)
        both = self.device.xp.broadcast_arrays(u, chosen)
        u, chosen = (self._by_output(each).reshape(shape) for each in both)
        return (u.mean(axis=1) * chosen.all(axis=1))[:, self._position]

    def norm_in_own_output(self, r: RowValues) -> Coefficients:
        return safe_norm(self._split(r)).reshape(len(r), -1)[:, self._output]

    def sketch(self, probes: int) -> Array:
        return self._columns.sketch(probes)

    def sample_gram(self, positions: Indices) -> Array:
        output = self._output[positions]
        return self._columns.sample_gram(self._position[positions]) * (output[:, None] == output)

    def dense_tiles(self, positions: Indices) -> Iterator[tuple[slice, Array]]:
        return self._columns.dense_tiles(self._position[positions])

    def squares(self, weights: RowValues) -> Coefficients:
        return self._on_pairs(self._columns.squares(self._split(weights)))

    def weighted_norms(self, weights: RowValues) -> Coefficients:
        return self._on_pairs(self._columns.weighted_norms(self._split(weights)))

    def product_cost(self, problems: int = 1) -> float:
        return self._products.product_cost(problems * self.matrix.outputs)

    def dense_cost(self, count: int) -> float:
        return self._columns.dense_cost(count)

    def _by_output(self, u: Coefficients) -> Array:
        """Values on the pairs, as a vector over `_columns` for each output of each problem."""
        return self._split(scatter(u, self._slots, self.matrix.outputs * len(self._columns)))

    def _on_pairs(self, vectors: Array) -> Coefficients:
        """The inverse of `_by_output`."""
        return vectors.reshape(len(vectors) // self.matrix.outputs, -1).take(self._slots, axis=1)

    def _split(self, vectors: Array) -> Array:
        return vectors.reshape(len(vectors) * self.matrix.outputs, -1)
