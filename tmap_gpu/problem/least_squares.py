"""The squared loss, whose Hessian is constant: its Gram matrix is kept and extended, never rebuilt.

With the Gram matrix, an iteration never touches the rows. On a large, well-conditioned block CG
finishes for less than the matrix costs, so it is formed only when that is cheap, or once CG has
spent as much as forming it would have.
"""

from __future__ import annotations

import math

from ..backend import Array, add_to_diagonal, dot, scatter, times
from ..columns.block import Block
from ..matrices.base import HEADROOM
from .datafit import DataFit
from .linear import BlockHessian, LinearModel
from .protocol import Hessian

# About the number of CG steps that a well-conditioned working set needs.
EXPECTED_STEPS = 15


class LeastSquaresModel(LinearModel):
    def __init__(self, block: Block, fit: DataFit, l2: float, *, max_columns: int, solves: int) -> None:
        """`solves` is the number of gammas over which a Gram matrix can repay its cost."""
        self.max_columns, self.expected_steps = max_columns, EXPECTED_STEPS * solves
        self._buffer = block.device.xp.empty((0, 0))
        #: The leading columns that the buffer covers.
        self._covered = 0
        #: The cost of products that a Gram matrix would have saved.
        self.spent = 0.0
        super().__init__(block, fit, l2)

    @property
    def gram(self) -> Array:
        """The Gram matrix of the working set, or None if it is not formed."""
        count = len(self.block)
        return self._buffer[:count, :count] if self._covered == count > 0 else None

    def resize(self, keep: Array, new: Array, known_gradient: Array) -> None:
        if keep is not None:
            self._compact(keep)
        super().resize(keep, new, known_gradient)

    def hessian(self, index: Array, damping: float) -> Hessian:
        product = self.block.product_cost()
        if self.gram is None and len(self.block) ** 2 <= 2 * product + self.device.step_overhead:
            budget = self.expected_steps * (product + self.device.step_overhead)
            if self.extension_cost() <= max(budget, self.spent):
                self.extend()
        return RentedHessian(self, index) if self.gram is None else GramHessian(self, index)

    def try_point(self, x: Array) -> Array:
        if self.gram is None:
            return super().try_point(x)
        step = x - self.x
        bend = self.gram_product(step)
        change = dot(step, self.gradient + 0.5 * bend)
        self._trial = (x, bend, change)
        return change

    def accept(self) -> None:
        if self.gram is None:
            return super().accept()
        # `rows` goes stale here. Certificates call `refresh`, so drift cannot reach them.
        self.x, bend, change = self._trial
        self.gradient, self.value = self.gradient + bend, self.value + change

    def gram_product(self, v: Array) -> Array:
        # Whole rows of the buffer are contiguous; CuPy would copy the square view.
        count = len(v)
        product = times(v, self._buffer[:count])[:count] if self.device.is_gpu else self.gram @ v
        return product if self.ridge is None else product + self.ridge * v

    def extension_cost(self) -> float:
        count = len(self.block)
        return self.block.gram_cost(count, self._covered) if count <= self.max_columns else math.inf

    def extend(self) -> None:
        count, old = len(self.block), self._covered
        rows = self.block.gram(None, self.rows.curvature, old)
        if len(self._buffer) < count:
            side = min(int(HEADROOM**0.5 * count), self.block.matrix.shape[1])
            previous, self._buffer = self._buffer, self.xp.zeros((side, side))
            self._buffer[:old, :old] = previous[:old, :old]
        self._buffer[old:count, :count] = rows
        self._buffer[:old, old:count] = rows[:, :old].T
        self._covered, self.spent = count, 0.0

    def _compact(self, keep: Array) -> None:
        gram = self.gram
        self._covered = 0
        if gram is not None:
            holes = self.xp.flatnonzero(keep != self.xp.arange(len(keep)))
            gram[holes] = gram[keep[holes]]
            gram[:, holes] = gram[:, keep[holes]]
            self._covered = len(keep)


class GramHessian:
    def __init__(self, model: LeastSquaresModel, index: Array) -> None:
        self.model, self.index = model, index

    def apply(self, v: Array) -> Array:
        return self.model.gram_product(scatter(v, self.index, len(self.model.x)))[self.index]

    def diagonal(self) -> Array:
        return BlockHessian(self.model, self.index).diagonal()

    def matrix(self) -> Array:
        matrix = self.model.gram[self.index].take(self.index, axis=1)
        return matrix if self.model.ridge is None else add_to_diagonal(matrix, self.model.ridge[self.index])

    def costs(self) -> tuple[float, float]:
        return len(self.model.x) ** 2 / 2, 6.0 * len(self.index) ** 2


class RentedHessian(BlockHessian):
    """Products with the block, charged towards the Gram matrix that would replace them."""

    model: LeastSquaresModel

    def apply(self, v: Array) -> Array:
        self.model.spent += self.model.block.narrow_cost(len(self.index))
        return super().apply(v)

    def matrix(self) -> Array:
        if self.model.extension_cost() > 4 * self.costs()[1]:
            return super().matrix()
        self.model.extend()
        return GramHessian(self.model, self.index).matrix()
