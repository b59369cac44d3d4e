"""A with a vector of coefficients for each class, seen as one block-diagonal matrix.

Entry k * n + j of a vector is the coefficient of column j in class k: a *pair*. Entry k * m + i of a
product is the prediction for row i in class k. One matrix product with A serves all classes.
"""

from __future__ import annotations

import numpy as np

from ..backend import Array, scatter
from .base import Matrix


class RepeatedMatrix(Matrix):
    def __init__(self, parent: Matrix, classes: int) -> None:
        self.parent, self.classes, self.device = parent, classes, parent.device
        self.shape = classes * parent.shape[0], classes * parent.shape[1]
        self.has_columns, self.eps = parent.has_columns, parent.eps

    @property
    def passes(self) -> int:  # type: ignore[override]
        return self.parent.passes

    @property
    def single(self) -> Matrix:
        return self.parent

    def matvec(self, x: Array) -> Array:
        return self.parent.matvec(x.reshape(-1, self.parent.shape[1])).reshape(len(x), -1)

    def rmatvec(self, r: Array) -> Array:
        return self.parent.rmatvec(r.reshape(-1, self.parent.shape[0])).reshape(len(r), -1)

    def rmatvec_within(self, r: Array, allowed_error: Array) -> tuple[Array, Array]:
        product, error = self.parent.rmatvec_within(
            r.reshape(-1, self.parent.shape[0]), np.min(allowed_error)
        )
        return product.reshape(len(r), -1), np.max(error)

    def verify(self) -> None:
        self.parent.verify()

    def predict(self, index: Array, values: Array, rows: Array) -> Array:
        xp, n = self.device.xp, self.parent.shape[1]
        columns = xp.unique(index % n)
        slots = index // n * len(columns) + xp.searchsorted(columns, index % n)
        by_class = scatter(values, slots, self.classes * len(columns)).reshape(-1, len(columns))
        return self.parent.predict(columns, by_class, rows).reshape(len(values), -1)

    def prediction_length(self, rows: int) -> int:
        return self.classes * self.parent.prediction_length(rows)

    def product_cost(self) -> float:
        return self.batch_cost(1)

    def batch_cost(self, problems: int) -> float:
        return self.parent.batch_cost(problems * self.classes)


class PairedColumns(Matrix):
    """Products with sparse columns for a vector per class, of which only the entries `slots` matter."""

    def __init__(self, pairs: Matrix, slots: Array, classes: int, shape: tuple[int, int]) -> None:
        """`pairs` has the columns of the block-diagonal matrix at those slots."""
        self.pairs, self.slots, self.classes, self.shape, self.device = (
            pairs,
            slots,
            classes,
            shape,
            pairs.device,
        )

    def matvec(self, x: Array) -> Array:
        return self.pairs.matvec(x.reshape(len(x) // self.classes, -1)[:, self.slots]).reshape(len(x), -1)

    def rmatvec(self, r: Array) -> Array:
        product = self.pairs.rmatvec(r.reshape(len(r) // self.classes, -1))
        return scatter(product, self.slots, self.classes * self.shape[1]).reshape(len(r), -1)

    def product_cost(self) -> float:
        return self.pairs.product_cost()

    def batch_cost(self, problems: int) -> float:
        return self.pairs.batch_cost(max(1, problems // self.classes))
