"""A working set of (class, column) pairs. A column that several classes use is held once."""

from __future__ import annotations

from ..backend import Array, count, fill_holes, read, safe_norm, scatter
from ..matrices.repeated import RepeatedMatrix
from .base import WorkingSet


class MultiOutputWorkingSet(WorkingSet):
    """It has no Gram matrix and no `normal_product`: under the multinomial loss the classes are coupled."""

    def __init__(self, matrix: RepeatedMatrix, weights: Array, *, center: bool, rescale: bool) -> None:
        super().__init__(matrix, weights, center=center, rescale=rescale)
        self.classes = matrix.outputs
        self.columns = self._products = WorkingSet(matrix.parent, weights, center=center, rescale=rescale)
        #: Each pair's class, its position in `columns`, and its place in an array of (class, position).
        self.owner = self.position = self._slots = self.index

    def resize(self, keep: Array | None, new: Array, ridge: Array) -> None:
        xp, columns, n = self.device.xp, self.columns, self.columns.matrix.shape[1]
        self.index = xp.concatenate([self.index if keep is None else self.index[keep], new])
        self.owner, used = self.index // n, self.index % n
        wanted = xp.zeros(n, dtype=bool)
        wanted[used] = True
        staying = wanted[columns.index]
        wanted[columns.index] = False
        joining, kept = xp.flatnonzero(wanted), int(read(count(staying))[0])
        if getattr(ridge, "ndim", 0):
            ridge = scatter(ridge, new % n, n)[joining]
        if len(joining) or kept < len(columns):
            columns.resize(fill_holes(staying, kept) if kept < len(columns) else None, joining, ridge)
        self.position = scatter(xp.arange(len(columns)), columns.index, n)[used]
        self._slots = self.owner * len(columns) + self.position
        for name in ("mean", "scale", "inverse", "unit_norm", "stored_norm", "penalty_scale"):
            setattr(self, name, getattr(columns, name)[self.position])
        self.typical_entries = None if (sizes := columns.typical_entries) is None else sizes[self.position]
        self._products = columns.for_outputs(self._slots, self.classes)

    def sketch(self, probes: int) -> Array:
        return self.columns.sketch(probes)

    def sample_gram(self, positions: Array) -> Array:
        owner = self.owner[positions]
        return self.columns.sample_gram(self.position[positions]) * (owner[:, None] == owner)

    def by_class(self, u: Array) -> Array:
        """Values on the pairs, as a row over `columns` for each class of each problem."""
        return scatter(u, self._slots, self.classes * len(self.columns)).reshape(len(u) * self.classes, -1)

    def on_pairs(self, rows: Array) -> Array:
        """The inverse of `by_class`."""
        return rows.reshape(len(rows) // self.classes, -1).take(self._slots, axis=1)

    def matvec(self, u: Array) -> Array:
        return self._products.matvec(self.by_class(u)).reshape(len(u), -1)

    def rmatvec(self, r: Array) -> Array:
        return self.on_pairs(self._products.rmatvec(self._rows(r)))

    def squares(self, weights: Array) -> Array:
        return self.on_pairs(self.columns.squares(self._rows(weights)))

    def weighted_norms(self, weights: Array) -> Array:
        return self.on_pairs(self.columns.weighted_norms(self._rows(weights)))

    def class_norms(self, r: Array) -> Array:
        """For each pair, the norm of r over the rows of its class."""
        return safe_norm(self._rows(r)).reshape(len(r), -1)[:, self.owner]

    def product_cost(self, problems: int = 1) -> float:
        return self._products.product_cost(problems * self.classes)

    def _rows(self, r: Array) -> Array:
        return r.reshape(len(r) * self.classes, -1)
