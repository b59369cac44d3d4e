"""Least squares with several targets that all use the same columns, and so share one Gram matrix."""

from __future__ import annotations

import numpy as np

from ..backend import dot, namespace, to_host
from ..backend.arrays import Array, Coefficients, Indices, PerProblem
from ..backend.batch import CoordinateSubset
from ..working_set.base import WorkingSet
from ..working_set.outputs import by_column, by_output
from .base import Hessian
from .hessians import Curvature
from .least_squares import LeastSquaresModel


class JointLeastSquaresModel(LeastSquaresModel):
    """Its `grams` are those of the working set's columns."""

    def hessian(self, subset: CoordinateSubset, damping: PerProblem) -> Hessian:
        outputs = self.working_set.matrix.outputs
        positions = self.working_set.column_positions(subset.positions)
        columns = CoordinateSubset(positions, subset.width // outputs)
        return JointHessian(super().hessian(columns, damping), subset, self.working_set)

    def _curvature(self, damping: PerProblem) -> Curvature:
        curvature = super()._curvature(damping)
        return curvature._replace(working_set=self.grams.working_set, ridge=self._ridge_of_columns())

    def _ridge_of_columns(self) -> Coefficients | None:
        return None if self.ridge is None else self.ridge[:, :: self.working_set.matrix.outputs].copy()

    def _reported(self, intercept: Array) -> Array:
        return to_host(intercept)

    def _shift(self, x: Coefficients, means: Array) -> Array:
        outputs = self.working_set.matrix.outputs
        means = means if len(means) == 1 else means.repeat(outputs, axis=0)
        return dot(by_output(x, outputs), means).reshape(len(x), outputs)

    def _gram_product(self, v: Coefficients, index: PerProblem) -> Coefficients:
        outputs = self.working_set.matrix.outputs
        index = index if np.size(index) == 1 else index.repeat(outputs, axis=0)
        return by_column(self.grams.product(by_output(v, outputs), index), outputs)


class JointHessian(Hessian):
    """One target's Hessian, repeated for each."""

    one: Hessian

    def __init__(self, one: Hessian, subset: CoordinateSubset, working_set: WorkingSet) -> None:
        super().__init__(subset, len(one.places))
        self.one, self.outputs = one, working_set.matrix.outputs
        self.single_columns = working_set.grouping.single_columns
        self._copied_entry = working_set.device.prices.copied_entry
        #: `one` for a batch with a problem for each target, and the number of problems that it was made for.
        self._repeated = one, 0

    def for_one_output(self) -> Hessian:
        return self.one

    def in_one_output(self, entries: Indices | slice) -> Indices | slice:
        if isinstance(entries, slice):
            return slice(entries.stop and entries.stop // self.outputs)
        return entries[:: self.outputs] // self.outputs

    def apply(self, v: Coefficients) -> Coefficients:
        return by_column(self._for_each_target().apply(by_output(v, self.outputs)), self.outputs)

    def diagonal(self) -> Coefficients | None:
        return None if (diagonal := self.one.diagonal()) is None else diagonal.repeat(self.outputs, axis=-1)

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        return self._expanded(self.one.matrix(problem, self.in_one_output(entries)))

    def stack(self) -> Array:
        return self._expanded(self.one.stack())

    def costs(self, size: int) -> tuple[float, float]:
        forming = self.one.costs(size // self.outputs)[1] + len(self.places) * self._copied_entry * size**2
        return self.one.product_cost(len(self.places) * self.outputs), forming

    def _for_each_target(self) -> Hessian:
        problems = len(self.places)
        if self._repeated[1] != problems:
            self._repeated = self.one.repeated(self.outputs), problems
        return self._repeated[0]

    def _expanded(self, matrices: Array) -> Array:
        """Kronecker products with the identity."""
        size = matrices.shape[-1] * self.outputs
        identity = namespace(matrices).eye(self.outputs)[:, None, :]
        return (matrices[..., None, :, None] * identity).reshape(*matrices.shape[:-2], size, size)
