"""A matrix that stays on the host, or on a cluster, while the working set lives on a GPU."""

from __future__ import annotations

import numpy as np

from ..backend import TRANSFER_BYTES, Device, slices, to_host
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from . import sparse
from .base import Columns, ColumnView, Derived, Matrix


class OffloadedMatrix(Derived):
    """Runs each product where `host` is, and moves only vectors and chosen columns."""

    def __init__(self, host: Matrix, device: Device) -> None:
        self.parent, self.device = host, device
        self.shape, self.has_columns, self.eps = host.shape, host.has_columns, host.eps
        # A growing working set is briefly held twice, beside its Gram matrix and the vectors.
        self.budget = device.memory() // 4

    def matvec(self, x: Coefficients) -> RowValues:
        return self.device.put(self.parent.matvec(to_host(x)))

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self.device.put(self.parent.rmatvec(to_host(r)))

    def rmatvec_within(self, r: RowValues, allowed_error: PerProblem) -> tuple[Coefficients, PerProblem]:
        product, error = self.parent.rmatvec_within(to_host(r), allowed_error)
        return self.device.put(product), error

    def fits_dense(self, index: Indices) -> int:
        capacity = min(self.parent.fits_dense(to_host(index)), self.budget // (8 * self.shape[0]))
        return capacity if len(index) <= capacity else 0

    def gather(self, index: Indices, out: Array) -> None:
        index = to_host(index)
        for part in slices(len(index), 4 * TRANSFER_BYTES // (8 * self.shape[0])):
            staged = np.empty(out[part].shape)
            self.parent.gather(index[part], staged)
            out[part].set(staged)

    def restrict(self, index: Indices | None) -> Matrix:
        """On the device if they are sparse and fit, and else where they are."""
        columns = self.parent.restrict(to_host(index))
        if columns is self.parent or (index is not None and isinstance(columns, ColumnView)):
            return super().restrict(index)
        if isinstance(columns, sparse.SparseMatrix):
            # Twelve bytes an entry, as many for the copy by rows, and again for the squares and free columns.
            fits = 36 * columns.entries <= self.budget
            if fits and sparse.indexable(columns.entries, columns.shape, self.device):
                return sparse.upload(columns.compressed, self.device)
        return OffloadedMatrix(columns, self.device)

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        return self.device.put(self.parent.squares(_on_host(columns), to_host(weights)))

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        return self.device.put(self.parent.gram(_on_host(columns), to_host(weights), start))

    def predict(self, index: Indices, values: Coefficients, rows: Indices) -> Array:
        return self.device.put(self.parent.predict(to_host(index), to_host(values), to_host(rows)))


def _on_host(columns: Columns) -> Columns:
    return Columns(to_host(columns.index), to_host(columns.center), to_host(columns.scale))
