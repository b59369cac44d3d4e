"""A with a vector of coefficients for each of several outputs, such as classes, as one block-diagonal matrix.

Entry k * n + j of a vector is the coefficient of column j in output k. Entry k * m + i of a product is the
prediction for row i in output k. One matrix product with A serves all the outputs.
"""

from __future__ import annotations

import numpy as np

from ..backend import scatter
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from .base import Derived, Matrix


def repeated(matrix: Matrix, output_shape: tuple[int, ...]) -> Matrix:
    return RepeatedMatrix(matrix, *output_shape) if output_shape else matrix


class RepeatedMatrix(Derived):
    def __init__(self, parent: Matrix, outputs: int) -> None:
        self.parent, self.outputs, self.device = parent, outputs, parent.device
        self.shape = outputs * parent.shape[0], outputs * parent.shape[1]
        self.has_columns, self.eps, self.output_shape = parent.has_columns, parent.eps, (outputs,)

    @property
    def unrepeated(self) -> Matrix:
        return self.parent

    def matvec(self, x: Coefficients) -> RowValues:
        return self.parent.matvec(x.reshape(-1, self.parent.shape[1])).reshape(len(x), -1)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self.parent.rmatvec(r.reshape(-1, self.parent.shape[0])).reshape(len(r), -1)

    def rmatvec_within(self, r: RowValues, allowed_error: PerProblem) -> tuple[Coefficients, PerProblem]:
        by_output = r.reshape(-1, self.parent.shape[0])
        product, error = self.parent.rmatvec_within(by_output, np.min(allowed_error))
        return product.reshape(len(r), -1), np.max(error)

    def predict(self, index: Indices, values: Coefficients, rows: Indices) -> Array:
        xp, n = self.device.xp, self.parent.shape[1]
        columns = xp.unique(index % n)
        slots = index // n * len(columns) + xp.searchsorted(columns, index % n)
        by_output = scatter(values, slots, self.outputs * len(columns)).reshape(-1, len(columns))
        return self.parent.predict(columns, by_output, rows).reshape(len(values), -1)

    def product_cost(self, problems: int = 1) -> float:
        return self.parent.product_cost(problems * self.outputs)
