"""A complex matrix R + iJ as the real one [[R, -J], [J, R]], which is never formed.

Vectors hold their real parts and then their imaginary parts, so the transpose here is the adjoint. A complex
intercept is two numbers, one for each half of the rows. The solver has no such thing, so under least squares
the matrix centres its own columns.
"""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ..backend import scatter, times, total
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from .base import Columns, ColumnView, Derived, Matrix
from .dense import DenseMatrix
from .operator import OperatorMatrix


class ComplexMatrix(Matrix):
    #: What has been taken off each column, in each half of the rows.
    means: Array | None = None

    @abstractmethod
    def _times(self, x: Coefficients) -> RowValues:
        """`matvec` without the centring."""

    @abstractmethod
    def _transposed_times(self, r: RowValues) -> Coefficients: ...

    def centred(self, weights: RowValues | None) -> ComplexMatrix:
        """With the columns' complex means taken off, under weights that are the same in both halves."""
        xp, m = self.device.xp, self.shape[0] // 2
        shares = xp.full(m, 1 / m) if weights is None else 2 * weights[0, :m] / total(weights[0])
        means = self._transposed_times((xp.eye(2)[:, :, None] * shares).reshape(2, -1))
        matrix = copy.copy(self)
        matrix.means = means
        return matrix

    def removed_means(self, index: Indices) -> Array | None:
        return None if self.means is None else self.device.xp.hypot(*self.means[:, index])

    def matvec(self, x: Coefficients) -> RowValues:
        z = self._times(x)
        if self.means is None:
            return z
        return (z.reshape(*z.shape[:-1], 2, -1) - times(x, self.means.T)[..., None]).reshape(z.shape)

    def rmatvec(self, r: RowValues) -> Coefficients:
        return self._less_means(self._transposed_times(r), r)

    def _less_means(self, product: Coefficients, r: RowValues) -> Coefficients:
        if self.means is None:
            return product
        return product - total(r.reshape(-1, self.shape[0] // 2)).reshape(*r.shape[:-1], 2) @ self.means


class StoredComplex(ComplexMatrix, Derived):
    """One whose `parts` are a real matrix of any kind, with the columns R_0, J_0, R_1, J_1 and so on."""

    def __init__(self, parts: Matrix, means: Array | None = None) -> None:
        self.parent, self.means, self.device, self.sparse = parts, means, parts.device, parts.sparse
        self.shape = 2 * parts.shape[0], parts.shape[1]

    def rmatvec_within(self, r: RowValues, allowed_error: PerProblem) -> tuple[Coefficients, PerProblem]:
        halves = r.reshape(-1, self.parent.shape[0])
        products, error = self.parent.rmatvec_within(halves, np.min(allowed_error) / 2)
        return self._less_means(self._combined(products), r), 2 * np.max(error)

    def restrict(self, index: Indices | None) -> Matrix:
        index = self.device.xp.arange(self.shape[1]) if index is None else index
        pairs, means, positions = self._pairs(index)
        if not self.parent.fits_dense(pairs):
            return ColumnView(StoredComplex(self.parent.restrict(pairs), means), positions)
        # This copy is half the size that the real columns would take.
        parts = self.device.xp.empty((len(pairs), self.parent.shape[0]))
        self.parent.gather(pairs, parts)
        if means is not None:
            parts -= means[:, : len(pairs) // 2].T.reshape(-1, 1)
        return ColumnView(StoredComplex(DenseMatrix(parts.T)), positions)

    def squares(self, columns: Columns, weights: RowValues | None) -> Coefficients:
        return sum(self.parent.squares(own, part) for own, part, _ in self._halves(columns, weights))

    def gram(self, columns: Columns, weights: RowValues | None, start: int) -> Array:
        halves, gram = self._halves(columns, weights), self.parent.gram
        return sum(gram(own, part, start) * (signs[start:, None] * signs) for own, part, signs in halves)

    def product_cost(self, problems: int = 1) -> float:
        return self.parent.product_cost(2 * problems)

    def gram_cost(self, count: int, start: int) -> float:
        return 2 * self.parent.gram_cost(count, start)

    def _times(self, x: Coefficients) -> RowValues:
        n = self.shape[1] // 2
        real, imaginary = x.reshape(-1, 2, n).transpose(1, 0, 2)
        vectors = self.device.xp.empty((len(real), 2, n, 2))
        vectors[:, 0, :, 0], vectors[:, 0, :, 1] = real, -imaginary
        vectors[:, 1, :, 0], vectors[:, 1, :, 1] = imaginary, real
        return self.parent.matvec(vectors.reshape(-1, 2 * n)).reshape(*x.shape[:-1], -1)

    def _transposed_times(self, r: RowValues) -> Coefficients:
        products = self.parent.rmatvec(r.reshape(-1, self.parent.shape[0]))
        return self._combined(products).reshape(*r.shape[:-1], -1)

    def _combined(self, products: Array) -> Coefficients:
        """The adjoint's product, from those of the parts with each half of a vector."""
        upper, lower = products[0::2], products[1::2]
        real, imaginary = upper[:, 0::2] + lower[:, 1::2], lower[:, 0::2] - upper[:, 1::2]
        return self.device.xp.concatenate([real, imaginary], axis=1)

    def _pairs(self, index: Indices) -> tuple[Indices, Array | None, Indices]:
        """For the complex columns that `index` touches: their parts, their means, and where `index` is."""
        xp, n = self.device.xp, self.shape[1] // 2
        used = xp.flatnonzero(scatter(xp.ones(len(index), dtype=bool), index % n, n))
        means = None if self.means is None else self.means[:, xp.concatenate([used, used + n])]
        positions = scatter(xp.arange(len(used)), used, n)[index % n] + index // n * len(used)
        return (2 * used[:, None] + xp.arange(2)).reshape(-1), means, positions

    def _halves(self, columns: Columns, weights: RowValues | None) -> Iterator[tuple[Columns, Any, Array]]:
        """For each half of the rows: the columns of `parts` that it has, its weights, and their signs."""
        xp, (m, n) = self.device.xp, (self.shape[0] // 2, self.shape[1] // 2)
        index = xp.arange(2 * n) if columns.index is None else columns.index
        for half in range(2):
            signs = xp.where(index < n, 1.0, 2.0 * half - 1)
            center = None if self.means is None else signs * self.means[half][index]
            own = Columns(2 * (index % n) + (index // n + half) % 2, center, columns.scale)
            yield own, None if weights is None else weights[..., half * m : half * m + m].copy(), signs


class ComplexOperator(ComplexMatrix, OperatorMatrix):
    """A user's operator. Each product calls it once."""

    _formed: dict[int, Array]

    def centred(self, weights: RowValues | None) -> ComplexMatrix:
        matrix = cast(ComplexOperator, super().centred(weights))
        # The columns that either has formed are not the other's.
        matrix._formed = {}
        return matrix

    def _times(self, x: Coefficients) -> RowValues:
        return OperatorMatrix.matvec(self, x)

    def _transposed_times(self, r: RowValues) -> Coefficients:
        return OperatorMatrix.rmatvec(self, r)
