"""A float32 copy of the columns that have been free, for the Hessian products inside CG.

Those products are bound by memory traffic. The free columns are often half of the working set, so
the copy is a quarter of its size. CG only proposes a direction: gradients, decreases and
certificates never come from here.
"""

from __future__ import annotations

import numpy as np

from ..backend import Device, largest, slices, times
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..matrices.base import FIRST_HEADROOM, ColumnView, Matrix


class Float32Copy(Matrix):
    def __init__(self, device: Device, shape: tuple[int, int]) -> None:
        """`shape` is that of A."""
        self.device, self.shape, self._width = device, (shape[0], 0), shape[1]
        self._buffer: Array = ()
        #: For each column of A, its row in the buffer, or -1.
        self._slots: Indices | None = None

    def cover(self, source: Array, index: Indices, positions: Indices) -> Matrix:
        """Columns `index[positions]` of A, copying from `source[positions]` those not yet held."""
        xp, (m, held), wanted = self.device.xp, self.shape, index[positions]
        missing = None if self._slots is None else xp.flatnonzero(self._slots[wanted] < 0)
        most = min(len(self._buffer), 2 * len(wanted))
        if self._slots is None or missing is None or held + len(missing) > most:
            held, missing, self._buffer = 0, xp.arange(len(wanted)), ()
            self._slots = xp.full(self._width, -1, dtype=np.int32)
            self._buffer = xp.empty((min(int(FIRST_HEADROOM * len(wanted)), self._width), m), np.float32)
        fresh = self._buffer[held : held + len(missing)]
        for part in slices(len(missing), self.device.tile_entries // m):
            fresh[part] = source[positions[missing[part]]]
        self._slots[wanted[missing]] = xp.arange(held, held + len(missing), dtype=np.int32)
        self.shape = (m, held + len(missing))
        return ColumnView(self, self._slots[wanted])

    def matvec(self, x: Coefficients) -> RowValues:
        return _product(self._buffer[: self.shape[1]].T, x)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return _product(self._buffer[: self.shape[1]], r)


def _product(matrix: Array, vector: RowValues) -> Coefficients:
    peak = largest(abs(vector)) + 1e-300
    return times((vector / peak).astype(np.float32), matrix.T).astype(np.float64) * peak
