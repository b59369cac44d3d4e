"""A float32 copy of the columns that have been free, for the Hessian products inside CG on the host.

Those products are bound by memory traffic. The free columns are often half of the working set, so
the copy is a quarter of its size. CG only proposes a direction: gradients, decreases and
certificates never come from here.
"""

from __future__ import annotations

import numpy as np

from ..backend import CPU, TINY, largest, slices, times
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..matrices.base import ColumnView, Matrix


class Float32Copy(Matrix):
    device = CPU

    def __init__(self, shape: tuple[int, int]) -> None:
        """`shape` is that of A."""
        self.shape, self._width = (shape[0], 0), shape[1]
        self._buffer: Array = ()
        #: For each column of A, its row in the buffer, or -1.
        self._slots: Indices | None = None

    def cover(self, source: Array, index: Indices, positions: Indices) -> Matrix:
        """Columns `index[positions]` of A, copying from `source[positions]` those not yet held."""
        (m, held), wanted = self.shape, index[positions]
        missing = None if self._slots is None else np.flatnonzero(self._slots[wanted] < 0)
        most = min(len(self._buffer), 2 * len(wanted))
        if self._slots is None or missing is None or held + len(missing) > most:
            held, missing, self._buffer = 0, np.arange(len(wanted)), ()
            self._slots = np.full(self._width, -1, dtype=np.int32)
            self._buffer = np.empty((min(int(CPU.first_headroom * len(wanted)), self._width), m), np.float32)
        fresh = self._buffer[held : held + len(missing)]
        for part in slices(len(missing), CPU.tile_entries // m):
            fresh[part] = source[positions[missing[part]]]
        self._slots[wanted[missing]] = np.arange(held, held + len(missing), dtype=np.int32)
        self.shape = (m, held + len(missing))
        return ColumnView(self, self._slots[wanted])

    def matvec(self, x: Coefficients) -> RowValues:
        return float32_product(self._buffer[: self.shape[1]].T, x)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return float32_product(self._buffer[: self.shape[1]], r)


def float32_product(matrix: Array, vector: RowValues) -> Coefficients:
    peak = largest(abs(vector)) + TINY
    return times((vector / peak).astype(np.float32), matrix.T).astype(np.float64) * peak
