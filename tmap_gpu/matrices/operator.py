"""Matrix-free operators: anything with `shape`, `matvec` and `rmatvec`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend import Device, costs, count, fetch_floats, peak, to_host
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from .base import MOST_ENTRIES, Columns, Matrix
from .operator_calls import OperatorCalls


class OperatorMatrix(Matrix):
    """When CG struggles, columns are formed from products, to be factored."""

    has_columns = False

    def __init__(self, operator: Any, home: Device, device: Device, dtype: Any) -> None:
        """The operator lives on `home`, and gets arrays of this dtype."""
        self._calls, self.device = OperatorCalls(operator, home, dtype), device
        self.shape, self.eps = (self._calls.shape[0], self._calls.shape[1]), self._calls.eps
        self._formed: dict[int, Array] = {}
        self._finite: dict[str, Any] = {"matvec": True, "rmatvec": True}
        self._safe_size = float(np.finfo(dtype).max) ** 0.25

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self._calls.count

    def matvec(self, x: Coefficients) -> RowValues:
        return self._call("matvec", x)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._call("rmatvec", r)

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

    def _call(self, method: str, vectors: Array) -> Array:
        found = self.device.put(self._calls.products(method, vectors.reshape(-1, vectors.shape[-1])))
        # A trial step may overflow on its own, which is no fault of the operator.
        finite = count(self.device.xp.isfinite(found).reshape(-1)) == found.size
        innocent = finite | ~(peak(vectors.reshape(-1)) < self._safe_size)
        self._finite[method] = innocent & self._finite[method]
        return found if vectors.ndim > 1 else found[0]
