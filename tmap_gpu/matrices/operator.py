"""Matrix-free operators: anything with `shape`, `matvec` and `rmatvec`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import Device, costs, count, fetch_floats, largest, to_host
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..checks import returned_vector
from .base import MOST_ENTRIES, Columns, Matrix

NO_RMATVEC = "A is an operator without rmatvec: the solver needs products with the transpose too"


class OperatorMatrix(Matrix):
    """When CG struggles, columns are formed from products, to be factored."""

    has_columns = False

    def __init__(self, operator: Any, device: Device, dtype: Any) -> None:
        self.operator, self.device, self.dtype = operator, device, dtype
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))
        self.eps = float(np.finfo(dtype).eps)
        self._formed: dict[int, Array] = {}
        self._finite: dict[str, Any] = {"matvec": True, "rmatvec": True}
        self._safe_size = float(np.finfo(dtype).max) ** 0.25

    def matvec(self, x: Coefficients) -> RowValues:
        return self._call("matvec", x, self.shape[0])

    def rmatvec(self, r: RowValues) -> Coefficients:
        try:
            return self._call("rmatvec", r, self.shape[1])
        except NotImplementedError as error:
            raise TypeError(NO_RMATVEC) from error

    def check_products(self) -> None:
        for method, finite in zip(self._finite, fetch_floats(*self._finite.values()), strict=True):
            if not finite:
                raise ValueError(f"A.{method} returned NaN or infinity")

    def tiles(self, index: Indices | None) -> Iterator[tuple[slice, Array]]:
        xp = self.device.xp
        wanted = range(self.shape[1]) if index is None else to_host(index).tolist()
        if len(self._formed) * self.shape[0] > MOST_ENTRIES:
            self._formed = {j: self._formed[j] for j in wanted if j in self._formed}
        for j in wanted:
            if j not in self._formed:
                unit = xp.zeros(self.shape[1])
                unit[j] = 1.0
                self._formed[j] = self.matvec(unit)
        yield slice(None), xp.stack([self._formed[j] for j in wanted]).T

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        width = max(1, MOST_ENTRIES // 4 // self.shape[0])
        if (self.shape[1] if columns.index is None else len(columns.index)) > width:
            return self._squares_in_parts(columns, weights, width)
        return super().squares(columns, weights)

    def product_cost(self, problems: int = 1) -> float:
        return problems * (self.device.overhead + costs.OPERATOR_ENTRY * sum(self.shape))

    def gram_cost(self, count: int, start: int) -> float:
        if count * self.shape[0] > MOST_ENTRIES:
            return np.inf
        missing = max(count - len(self._formed), 0)
        return missing * self.product_cost() / 2 + super().gram_cost(count, start)

    def _call(self, method: str, vector: Array, length: int) -> Array:
        if vector.ndim > 1:
            rows = [self._call(method, row, length) for row in vector]
            return rows[0][None] if len(rows) == 1 else self.device.xp.stack(rows)
        self.passes += 1
        # Copies both ways, in case the operator writes to its argument or reuses its result.
        result = getattr(self.operator, method)(vector.astype(self.dtype))
        result = returned_vector(result, f"A.{method}", length, self.device)
        # A trial step may overflow on its own, which is no fault of the operator.
        finite = count(self.device.xp.isfinite(result)) == length
        innocent = finite | ~(largest(abs(vector)) < self._safe_size)
        self._finite[method] = innocent & self._finite[method]
        return result
