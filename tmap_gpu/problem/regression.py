"""The whole problem f(Ax + c) + penalty: its working set, and the passes over A that certify a point."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backend import EPS, Array, dot, largest, read, safe_norm, scatter
from ..caller import caller
from ..columns.block import Block
from ..matrices.base import Matrix
from ..options import Options
from . import duality
from .datafit import DataFit
from .least_squares import LeastSquaresModel
from .linear import LinearModel
from .penalty import Penalty
from .protocol import COORDINATE_SLACK, Certificate, Model, Scales

# A float32 pass may err by this share of a threshold. Columns that it leaves in doubt join the
# working set, where they are computed in float64.
SWEEP_ERROR = 0.05


class Regression:
    model: Model

    def __init__(
        self,
        matrix: Matrix,
        fit: DataFit,
        *,
        l2: float,
        penalty_weights: Array,
        positive: bool,
        dtype: Any,
        options: Options,
        solves: int = 1,
    ) -> None:
        self.matrix, self.fit, self.positive, self.dtype = matrix, fit, positive, dtype
        self.size = matrix.shape[1]
        self.xp = xp = matrix.device.xp
        self.block = Block(matrix, fit.relative, center=fit.has_intercept, rescale=options.rescale)
        if fit.quadratic and options.max_direct:
            self.linear: LinearModel = LeastSquaresModel(
                self.block, fit, l2, max_columns=options.max_direct, solves=solves
            )
        else:
            self.linear = LinearModel(self.block, fit, l2)
        self.model = self.linear
        self.weights = penalty_weights
        #: How much more coarsely the answer is rounded than the products are.
        self._coarseness = max(1.0, float(np.finfo(dtype).eps) / matrix.eps)
        self.selective = options.working_set and matrix.has_columns
        self._eligible, self._unpenalised, self._least_weight = self.size, 0, 1.0
        if penalty_weights is not None:
            least = xp.where(penalty_weights > 0, penalty_weights, math.inf).min()
            counts = read(xp.isfinite(penalty_weights).sum(), (penalty_weights == 0).sum(), least)
            self._eligible, self._unpenalised, self._least_weight = int(counts[0]), int(counts[1]), counts[2]
        #: The last pass: its product, its error bound, and the point it belongs to.
        self._sweep: Array = None
        self._sweep_error = 0.0
        self._fresh_at: Array = None
        #: `pulls` for all of A at the last pass: zero inside the working set, or empty if that is all.
        self.outside = xp.zeros(0)

    @property
    def passes(self) -> int:
        return self.matrix.passes

    @property
    def complete(self) -> bool:
        return len(self.block) == self._eligible

    def start(self, x0: Array, gamma: float, *, keep_worse: bool) -> bool:
        """Set the first point: x0, unless it is None or no better than zero. Returns whether it is x0."""
        xp = self.xp
        wanted = None if self.weights is None else self.weights == 0
        if x0 is not None:
            x0 = xp.maximum(x0, 0.0) if self.positive else x0
            x0 = x0 if self.weights is None else xp.where(xp.isfinite(self.weights), x0, 0.0)
            if not (keep_worse or self._beats_zero(x0, gamma)):
                x0 = None
        if x0 is not None:
            wanted = x0 != 0 if wanted is None else wanted | (x0 != 0)
        if wanted is not None:
            self.resize(None, xp.flatnonzero(wanted))
        if x0 is not None:
            self.linear.refresh(x0[self.block.index] * self.block.inverse)
        self._fresh_at = self.model.x if self.dtype == np.float64 or x0 is None else None
        return x0 is not None

    def gamma_max(self) -> float:
        """The least gamma at which the point, with only unpenalised coordinates fitted, is optimal."""
        self.survey(0.0)
        return max(0.0, *read(largest(self.outside)))

    def admit_all(self) -> None:
        xp = self.xp
        absent = xp.ones(self.size, dtype=bool) if self.weights is None else xp.isfinite(self.weights)
        absent[self.block.index] = False
        self.resize(None, xp.flatnonzero(absent))

    def set_l2(self, l2: float) -> None:
        if l2 != self.linear.l2:
            self.linear.set_l2(l2)

    def penalty(self, gamma: float) -> Penalty:
        threshold = gamma * self.block.scale
        if self.weights is not None:
            threshold = threshold * self.weights[self.block.index]
        return Penalty(self.xp.minimum(threshold, 1e300), positive=self.positive)

    def has_dual(self, gamma: float) -> bool:
        penalised = gamma > 0 and (self._unpenalised < self._eligible or not self._eligible)
        return self.fit.loss.has_dual and (penalised or self.linear.l2 > 0)

    def solution(self) -> Array:
        return scatter(self.model.x * self.block.scale, self.block.index, self.size).astype(self.dtype)

    def pulls(self) -> Array:
        """The gamma at which each coordinate of the working set would leave zero; -1 if it must stay in."""
        xp, block = self.xp, self.block
        inside = self._pull(self.model.gradient) * block.inverse
        stays = block.scale == 0
        if self.weights is not None:
            weights = self.weights[block.index]
            inside, stays = inside / weights, stays | (weights == 0)
        return xp.where(stays, -1.0, inside)

    def resize(self, keep: Array, new: Array) -> None:
        fresh = self._fresh_at is self.model.x
        exact = self._sweep is not None and not self._sweep_error and not self.fit.has_intercept
        self.linear.resize(keep, new, self._sweep[new] if exact else None)
        self._fresh_at = self.model.x if fresh else None

    def certify(self, gamma: float, accuracy: float | None) -> Certificate:
        model, block = self.linear, self.block
        self.survey(gamma)
        values = model.x * block.scale
        penalty = self.penalty(gamma)
        penalty_value = penalty.value(model.x)
        violations = penalty.violation(model.x, model.gradient)
        scales = self._scales(penalty, penalty_value, violations, accuracy)
        excess = self._outside_excess(gamma)
        objective, inside, outside, pull, height, noise, floor, rounding, violation = read(
            model.value + penalty_value,
            safe_norm(model.user_residual(penalty)),
            safe_norm(excess),
            largest(self.outside),
            scales.height,
            largest(scales.noise),
            scales.resolution,
            self._intercept_rounding(values),
            duality.relative_violation(
                violations, self._coarseness * scales.noise, duality.own_references(penalty, scales)
            ),
        )
        if not math.isfinite(objective + inside + outside + noise):
            names = f"{caller().matrix} and {caller().targets}"
            raise ValueError(
                f"The objective or its gradient is not finite: rescale {names}, or start elsewhere"
            )
        ratio = pull / gamma if gamma else math.inf if pull else 0.0
        gap = None
        if self.has_dual(gamma):
            gap = duality.gap(model, penalty, scales, outside_ratio=ratio, outside_excess=outside)
            # Zero is a feasible dual point too, and its gap is the height.
            gap = max(gap, 0.0) if gap <= height else height
            error = gap / abs(objective) if objective else math.inf if gap else 0.0
        else:
            reference = duality.references(penalty, scales)
            (error,) = read(duality.relative_violation(violations, scales.noise, reference))
            error = max(error, ratio - 1)
        if height <= 2 * floor:
            # An exact fit: nothing is left of the objective but rounding error.
            error = 0.0
        intercept = model.rows.intercept - read(dot(block.mean, values))[0] if block.center else 0.0
        residual = math.hypot(inside, outside, rounding)
        values, violation = values.astype(self.dtype), max(violation, ratio - 1)
        return Certificate(block.index, values, intercept, objective, residual, gap, error, violation)

    def _scales(
        self, penalty: Penalty, penalty_value: Array, violations: Array, accuracy: float | None
    ) -> Scales:
        """The model's scales, worked out row by row if the verdict could rest on them."""
        model = self.linear
        model.forget_rounding()
        scales = model.scales(penalty_value)
        if accuracy is None:
            return scales
        allowed = COORDINATE_SLACK * accuracy
        loosest = allowed * duality.references(penalty, scales) + model.m * self._coarseness * scales.noise
        near, clear = read((violations <= loosest).all(), (violations <= allowed * penalty.threshold).all())
        if clear or not near:
            return scales
        model.measure_rounding()
        return model.scales(penalty_value)

    def survey(self, gamma: float) -> None:
        """Round the point as it will be returned, and compute the whole gradient there if not yet done."""
        xp, model = self.xp, self.linear
        allowed = SWEEP_ERROR * gamma * self._least_weight if gamma else 0.0
        moved = self._fresh_at is not model.x
        if moved:
            x = model.x
            if self.dtype != np.float64:
                x = (x * self.block.scale).astype(self.dtype).astype(np.float64) * self.block.inverse
            model.refresh(x)
            self._fresh_at = model.x
        first = self._sweep is None
        if first and self.matrix.has_columns and read((model.rows.slope == 0).any())[0]:
            # Some BLAS libraries skip zero multipliers, and would miss a NaN in such a row.
            self._require_finite(None)
        self.matrix.verify()
        if len(self.block) == self.size:
            self._sweep, self.outside = xp.zeros(0), xp.zeros(0)
            if not read(xp.isfinite(model.gradient).all())[0]:
                self._require_finite(None)
            return
        if moved or first or self._sweep_error > allowed:
            self._sweep, self._sweep_error = self.matrix.sweep(model.rows.slope, allowed)
            self._require_finite(self._sweep)
        outside = self._pull(self._sweep) + self._sweep_error
        self.outside = outside if self.weights is None else outside / self.weights
        self.outside[self.block.index] = 0.0

    def _require_finite(self, product: Array) -> None:
        """Refuse A if a product with its transpose is not finite. None takes one that no entry escapes."""
        if product is None:
            product = self.matrix.rmatvec(self.xp.full(len(self.fit.b), 1e-10))
        finite = self.xp.isfinite(product)
        if not read(finite.all())[0]:
            self.matrix.verify()
            column = int(read(finite.argmin())[0])
            raise ValueError(f"{caller().not_finite} in column {column}, or values whose products overflow")

    def _pull(self, gradient: Array) -> Array:
        return self.xp.maximum(-gradient, -self._sweep_error) if self.positive else abs(gradient)

    def _outside_excess(self, gamma: float) -> Array:
        """By how much the gradient outside the working set exceeds its thresholds, where it does."""
        violators = self.xp.flatnonzero(self.outside > gamma)
        excess = self.outside[violators] - gamma
        return excess if self.weights is None else excess * self.weights[violators]

    def _intercept_rounding(self, values: Array) -> Array:
        """The residual that remains because the returned intercept is a rounded number."""
        if not self.block.center:
            return 0.0
        rows, mean = self.linear.rows, self.xp.where(values != 0, self.block.mean, 0.0)
        total = len(rows.z) if rows.curvature is None else rows.curvature.sum()
        return EPS / 4 * (safe_norm(mean * values) + abs(rows.intercept)) * total * (1 + safe_norm(mean))

    def _beats_zero(self, x0: Array, gamma: float) -> bool:
        xp = self.xp
        support = xp.flatnonzero(x0)
        if not len(support):
            return False
        values = x0[support]
        if self.selective and len(support) <= self.size // 8:
            z = self.matrix.restrict(support).matvec(values)
        else:
            z = self.matrix.matvec(x0)
        weighted = abs(values) if self.weights is None else abs(values) * self.weights[support]
        value = self.fit.value(self.fit.rows(z, 0.0).z) + gamma * weighted.sum()
        if self.linear.l2:
            value = value + 0.5 * self.linear.l2 * dot(values, values)
        return bool(read(value < self.model.value)[0])
