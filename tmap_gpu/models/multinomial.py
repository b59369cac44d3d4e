"""The multinomial model on a working set of (class, column) pairs, and its Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..backend import Array, choose, costs, largest, times, to_host, total, weighted_gram
from ..backend.batch import CoordinateSubset, ProblemSubset
from ..losses.multinomial_fit import ClassRows
from ..penalties.term import Penalty
from ..problems.base import Hessian
from ..working_set.outputs import MultiOutputWorkingSet
from .hessians import RowHessian
from .linear import LinearModel, uncentred

# Costs per row: of a class in a Hessian product, and of a pair in forming the Hessian.
CLASS_COST, PAIR_COST = 8.0, 12.0


class ClassModel(LinearModel):
    working_set: MultiOutputWorkingSet
    rows: Any

    @property
    def doubt(self) -> Array:
        return choose(self.rows.balanced, 0.0, math.inf)

    def hessian(self, subset: CoordinateSubset, damping: Array) -> Hessian:
        self._weights = self.rows.curvature
        return ClassHessian(self.working_set, subset, self.rows, self.ridge, self._diagonal)

    def levelled(self, penalty: Penalty) -> Array:
        """A column that no penalty acts on could be shifted in all classes alike. Make it sum to zero."""
        if penalty.bounds is not None or not penalty.any_unpenalised:
            return self.x
        working_set, xp = self.working_set, self.device.xp
        free = (penalty.threshold == 0) & (True if self.ridge is None else self.ridge == 0)
        shape = len(self.x), working_set.classes, len(working_set.columns)
        values, free = (
            working_set.by_class(rows).reshape(shape) for rows in xp.broadcast_arrays(self.x, free)
        )
        return self.x - (values.mean(axis=1) * free.all(axis=1))[:, working_set.position]

    def in_user_units(self) -> tuple[Array, Array, Array]:
        working_set, fit = self.working_set, self.fit
        values, _, lost = uncentred(
            self.x,
            working_set.scale,
            working_set.mean,
            largest(abs(self.intercept)),
            self.sizes.mean_curvature,
            fit.m,
        )
        shifts = total(
            working_set.by_class(self.device.xp.where(self.x != 0, values * working_set.mean, 0.0))
        )
        intercept = fit.reported_intercept(self.rows, self.intercept - shifts.reshape(self.intercept.shape))  # type: ignore[attr-defined]
        return values, to_host(intercept), lost


class ClassHessian(RowHessian):
    """B.T D B + ridge, where D couples the classes of each row. The intercepts follow any step."""

    working_set: MultiOutputWorkingSet
    self_concordant = True

    def __init__(
        self,
        working_set: MultiOutputWorkingSet,
        subset: CoordinateSubset,
        rows: ClassRows,
        ridge: Array | None,
        squares: Callable[[], Array | None],
    ) -> None:
        super().__init__(working_set, subset, ridge, squares, len(rows.z))
        self.rows = rows

    def apply(self, v: Array) -> Array:
        rows = self.rows
        dz = self.working_set.matvec(self.subset.spread(v)).reshape(rows.weighted.shape)
        if rows.inverse is not None:
            dz += rows.shift(dz)
        (product,) = self.subset.pick(self.working_set.rmatvec(rows.bend(dz).reshape(len(v), -1)))
        return self._plus_ridge(product, v)

    def stack(self) -> Array:
        return self.working_set.device.xp.stack([self.matrix(k, slice(None)) for k in range(self.problems)])

    def matrix(self, problem: int, entries: Any) -> Array:
        working_set, xp = self.working_set, self.working_set.device.xp
        rows = ProblemSubset(np.array([problem]), self.problems).take(self.rows)
        pairs = xp.arange(len(working_set))[self._positions(problem, entries)]
        order = xp.argsort(working_set.owner[pairs])
        owner, size = working_set.owner[pairs[order]], len(pairs)
        cuts = to_host(xp.searchsorted(owner, xp.arange(working_set.classes + 1))).tolist()
        spans = [(k, slice(*ends)) for k, ends in enumerate(pairwise(cuts)) if ends[0] < ends[1]]
        roots, curvature = (
            (rows.weighted[0] ** 0.5 * rows.softmax.probabilities[0] ** 0.5),
            rows.curvature.reshape(-1, rows.weighted.shape[2]),
        )
        hessian, cross = xp.zeros((size, size)), xp.zeros((size, working_set.classes))
        for part, tile in working_set.columns.dense_tiles(working_set.position[pairs[order]]):
            # Within a class, chance less its square would cancel.
            within = [weighted_gram(tile[own].T, curvature[k, part], 0) for k, own in spans]
            for k, own in spans:
                tile[own] *= roots[k, part]
            product = weighted_gram(tile.T, None, 0)
            for (_, own), entries_within in zip(spans, within, strict=True):
                product[own, own] = -entries_within
            hessian -= product
            if rows.inverse is not None:
                cross -= times(tile, roots[:, part].T)
        if rows.inverse is not None:
            own = owner[:, None] == xp.arange(working_set.classes)
            cross = xp.where(own, -(cross * ~own).sum(axis=1, keepdims=True), cross)
            hessian -= cross @ rows.inverse[0] @ cross.T
        back = xp.argsort(order)
        return self._with_ridge(hessian.take(back, axis=0).take(back, axis=1), problem, entries)

    def costs(self, size: int) -> tuple[float, float]:
        working_set, overhead = self.working_set, self.working_set.device.overhead
        m = working_set.columns.matrix.shape[0]
        product = working_set.product_cost(self.problems) + CLASS_COST * self.rows.weighted.size + overhead
        forming = m * size * (PAIR_COST + (size + 2 * working_set.classes) / costs.GEMM_SPEED)
        forming += working_set.columns.dense_cost(size) + (working_set.classes / 2 + 4) * overhead
        return product, self.problems * forming
