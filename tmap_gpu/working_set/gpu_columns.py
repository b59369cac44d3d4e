"""One problem's products with the dense buffer of a working set on a GPU.

The kernels scale the columns on the way, and do not read those that a product has no use for. So each product
is one launch, and the free columns need not be gathered.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..backend import dot
from ..backend.arrays import Array, Coefficients, Mask, RowValues
from ..backend.lines import CombineLines, DotLines
from ..matrices.base import weighed


class GPUColumns:
    def __init__(self, lines: Array, scale: Array) -> None:
        """Each of the `lines` is a column as it is stored."""
        self._lines, self._scale = lines, scale
        self.matvec, self.rmatvec = CombineLines(lines, scale=scale), DotLines(lines, scale=scale)

    def normal_product(
        self, weights: RowValues | None, means: Array | None, free: Mask | None, *, in_float32: bool
    ) -> Callable[[Coefficients], Coefficients]:
        """As `WorkingSet.normal_product`."""
        lines = self._float32 if in_float32 else self._lines
        forward, back = CombineLines(lines, scale=self._scale), DotLines(lines, scale=self._scale, mask=free)

        def product(v: Coefficients) -> Coefficients:
            z = forward(v)
            if weights is not None or means is not None:
                z = weighed(z, weights, None if means is None else dot(v, means))[0]
            return back(z)

        return product

    @cached_property
    def _float32(self) -> Array:
        return self._lines.astype(np.float32)
