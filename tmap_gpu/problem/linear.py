"""The smooth term f(Bx + c) + ridge on the working set B, for any loss."""

from __future__ import annotations

import math
from functools import cached_property

from ..backend import EPS, Array, add_to_diagonal, dot, largest, read
from ..columns.block import Block
from . import rounding
from .datafit import DataFit
from .penalty import Penalty
from .protocol import NOISE_MARGIN, Hessian, Scales

# The preconditioner is recomputed when the rows' curvatures have changed by this share.
STALE = 0.25


class LinearModel:
    """Keeps the predictions z, and works out all else from them."""

    #: The last weighted squares of the columns, after the curvatures that they were taken with.
    _squares: tuple[Array, Array] | None
    #: Factors on the estimates of the gradient's size and rounding error, if they have been measured.
    _measured: list[Array] | None

    def __init__(self, block: Block, fit: DataFit, l2: float) -> None:
        self.block, self.fit, self.l2 = block, fit, l2
        self.device = block.device
        self.xp = self.device.xp
        self.m = len(fit.b)
        self.x = self.gradient = self.xp.zeros(0)
        self.rows = fit.rows(self.xp.zeros(self.m), 0.0)
        #: The least value of the data term, for losses that know it.
        self._floor = 0.0
        if fit.loss.has_dual and not fit.quadratic:
            value, height = read(fit.value(self.rows.z), fit.fenchel_gap(self.rows.z, 0.0))
            self._floor = 0.0 if math.isclose(value, height, rel_tol=1e-13) else value - height
        self._describe_columns()
        self._evaluate()

    def resize(self, keep: Array, new: Array, known_gradient: Array) -> None:
        """Change the working set. Dropped coordinates are zero, and new ones start there.

        `known_gradient` is the user's gradient at the new columns if it is known exactly, else None.
        """
        kept = slice(None) if keep is None else keep
        self.block.resize(keep, new, (self.l2 / self.fit.factor) ** 0.5)
        self.x = self.xp.concatenate([self.x[kept], self.xp.zeros(len(new))])
        self._describe_columns()
        if known_gradient is None:
            self.gradient = self._with_ridge(self.block.rmatvec(self.rows.slope))
        else:
            scale = self.block.scale[len(self.x) - len(new) :]
            self.gradient = self.xp.concatenate([self.gradient[kept], known_gradient * scale])

    @property
    def rank(self) -> int:
        return max(self.m, 3 * len(self.x)) if self.l2 else self.m

    def set_l2(self, l2: float) -> None:
        self.l2 = l2
        self._describe_columns()
        self.refresh(self.x)

    def refresh(self, x: Array) -> None:
        """Move to x, computing everything anew from the columns."""
        self.x = x
        intercept = self.rows.intercept
        self.rows = self.fit.rows(self.block.matvec(x) + intercept, intercept)
        if self.fit.has_intercept:
            # The last step of `rows` is linearised; repeating it leaves rounding error only.
            self.rows = self.fit.rows(self.rows.z, self.rows.intercept)
        self._evaluate()

    def scales(self, penalty_value: Array) -> Scales:
        slope, curvature = self._slope_norm, self._mean_curvature
        error = NOISE_MARGIN * self.block.matrix.eps
        sizes, noise, extent_squared = self._estimate_rounding()
        if self._measured is not None:
            sizes, noise = sizes * self._measured[0], noise * self._measured[1]
        resolution = error**2 * curvature * extent_squared
        height = abs(self.value - self._floor) + penalty_value + resolution
        if not self.fit.quadratic:
            # Where the loss is straight or flat, secants give the scale that its curvature does not.
            steepness = slope * slope + penalty_value * (penalty_value / (dot(self.x, self.x) + 1e-300))
            curvature = self.xp.maximum(curvature, steepness / (2 * height + 1e-300))
        if self.ridge is not None:
            curvature = curvature + largest(self.ridge)
            noise = noise + self.ridge * abs(self.x)
        return Scales(curvature, height, sizes, error * noise, resolution)

    def measure_rounding(self) -> None:
        """Correct `scales` by a look at the rows. The corrections hold until the working set changes."""
        estimates = self._estimate_rounding()[:2]
        pairs = zip(rounding.by_rows(self, *estimates), estimates, strict=True)
        self._measured = [self.xp.where(estimate > 0, found / estimate, 1.0) for found, estimate in pairs]

    def forget_rounding(self) -> None:
        self._measured = None

    def _estimate_rounding(self) -> tuple[Array, Array, Array]:
        """From norms: the gradient's natural size, its error in units of rounding, and the size of z."""
        spread = self.x * self._stored_norm
        # The size of z and of its terms. The averaged losses take exp(z), which rounds as z = 1 does.
        extent_squared = dot(spread, spread) + self._z_squares + self.m * self.fit.loss.mean
        from_z = self._mean_curvature * extent_squared**0.5 * self._unit_norm
        return (
            self._slope_norm * self._unit_norm,
            self._slope_norm * self._stored_norm + from_z,
            extent_squared,
        )

    def hessian(self, index: Array, damping: float) -> Hessian:
        self.weights = self.fit.damped_curvature(self.rows, damping)
        return BlockHessian(self, index)

    def try_point(self, x: Array) -> Array:
        step = x - self.x
        dz, shift = self.block.matvec(step), 0.0
        if self.fit.has_intercept and not self.fit.quadratic:
            shift = -dot(self.weights, dz) * self.inverse_total_curvature()
            dz = dz + shift
        self._trial = (x, dz, shift)
        return self.fit.change(self.rows.z, dz) + self._ridge_change(step)

    def accept(self) -> None:
        self.x, dz, shift = self._trial
        self.rows = self.fit.rows(self.rows.z + dz, self.rows.intercept + read(shift)[0])
        self._evaluate()

    def user_residual(self, penalty: Penalty) -> Array:
        scale = self.block.scale
        return penalty.residual(self.x * scale * scale, self.gradient) * self.block.inverse

    def weighted_squares(self) -> Array:
        """The data term's Hessian diagonal, as of a recent point: it only preconditions."""
        weights = self.weights
        if self._squares is None or read(abs(weights - self._squares[0]).sum() > STALE * weights.sum())[0]:
            self._squares = (weights, self.block.squares(weights))
        return self._squares[1]

    def inverse_total_curvature(self) -> Array:
        total = self.weights.sum()
        return self.xp.where(total > 0, 1 / total, 0.0)

    def _describe_columns(self) -> None:
        self.ridge = (self.l2**0.5 * self.block.scale) ** 2 if self.l2 else None
        self._unit_norm = self.block.norm * self.block.scale
        self._stored_norm = self.block.stored_norm()
        self._squares = self._measured = None

    def _evaluate(self) -> None:
        rows = self.rows
        #: The rows' weights in the Hessian, or None for all ones.
        self.weights = rows.curvature
        self.gradient = self._with_ridge(self.block.rmatvec(rows.slope))
        self.value = self.fit.value(rows.z)
        if self.ridge is not None:
            self.value = self.value + 0.5 * dot(self.ridge * self.x, self.x)
        # Rounding in a sum of k terms walks about sqrt(k / 8) units from the true value.
        walk = 1 + len(self.x) / 8 * (EPS / self.block.matrix.eps) ** 2
        self._z_squares = walk * self.fit.squares(rows.z) + self.m * rows.intercept**2
        self._slope_norm = self.fit.slope_norm(rows.slope)
        self._mean_curvature = self.fit.factor if self.fit.quadratic else rows.curvature.sum() / self.m

    def _with_ridge(self, gradient: Array) -> Array:
        return gradient if self.ridge is None else gradient + self.ridge * self.x

    def _ridge_change(self, step: Array) -> Array:
        return 0.0 if self.ridge is None else dot(self.ridge * step, self.x + 0.5 * step)


class BlockHessian:
    """B.T D B + ridge on some columns. With an intercept, B is centred with the weights D."""

    def __init__(self, model: LinearModel, index: Array) -> None:
        self.model, self.index = model, index
        self.weights = model.weights
        self.ridge = None if model.ridge is None else model.ridge[index]
        # For the squared loss D is the row weights, by which the block is centred already.
        self.recenter = model.fit.has_intercept and not model.fit.quadratic

    def apply(self, v: Array) -> Array:
        offset = dot(self._means, v) if self.recenter else None
        product = self._columns.normal(v, self.weights, offset)
        return product if self.ridge is None else product + self.ridge * v

    def diagonal(self) -> Array:
        model = self.model
        if model.fit.quadratic:
            if self.ridge is None:
                return None
            return model.fit.factor * (model.block.norm * model.block.scale)[self.index] ** 2 + self.ridge
        squares = model.weighted_squares()[self.index]
        return squares if self.ridge is None else squares + self.ridge

    def matrix(self) -> Array:
        gram = self.model.block.gram(self.index, self.weights)
        if self.recenter:
            gram -= self._sums[:, None] * self._means
        return gram if self.ridge is None else add_to_diagonal(gram, self.ridge)

    def costs(self) -> tuple[float, float]:
        return self.model.block.narrow_cost(len(self.index)), self.model.block.gram_cost(len(self.index))

    @cached_property
    def _columns(self) -> Block:
        return self.model.block.narrow(self.index)

    @cached_property
    def _sums(self) -> Array:
        return self.model.block.rmatvec(self.weights)[self.index]

    @cached_property
    def _means(self) -> Array:
        return self._sums * self.model.inverse_total_curvature()
