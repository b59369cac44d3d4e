"""A user's smooth function, given by its value, gradient and Hessian-vector products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import Array, Device, dot, largest, read, safe_norm, scatter
from ..checks import returned_scalar, returned_vector
from . import duality
from .penalty import Penalty
from .protocol import NOISE_MARGIN, Certificate, Hessian, Model, Scales

# A difference of values is trusted when it is this many times their rounding error.
TRUSTED_DIFFERENCE = 1e3


class FunctionProblem:
    """Both the problem and its model: there is no working set and no rescaling of coordinates."""

    ridge = None

    def __init__(
        self,
        fun: Callable[[Array], Any],
        grad: Callable[[Array], Array],
        hessp: Callable[[Array, Array], Array],
        x0: Array,
        *,
        penalty_weights: Array,
        positive: bool,
        dtype: Any,
        device: Device,
    ) -> None:
        self.fun, self.grad, self.hessp = fun, grad, hessp
        self.positive, self.dtype, self.device = positive, dtype, device
        self.model: Model = self
        self.xp = xp = device.xp
        self.size, self.rank = len(x0), 3 * len(x0)
        self.eps = float(np.finfo(dtype).eps)
        self.passes = 0
        self.weights = xp.ones(self.size) if penalty_weights is None else penalty_weights
        self.x = xp.where(xp.isfinite(self.weights), xp.maximum(x0, 0.0) if positive else x0, 0.0)
        self.value = self._value(self.x)
        if not math.isfinite(self.value):
            raise ValueError(f"fun returned {self.value} at x0: it must be finite there")
        self._probe = xp.random.default_rng(0).standard_normal(self.size)
        # Lets a solution of exactly zero be recognised, where x itself gives no scale.
        self._least_extent = self.eps**2 * read(largest(abs(self.x)))[0]
        self._magnitude = 0.0
        self._arrive(self._gradient(self.x))

    def penalty(self, gamma: float) -> Penalty:
        xp = self.xp
        return Penalty(
            xp.where(xp.isfinite(self.weights), gamma * self.weights, 1e300), positive=self.positive
        )

    def has_dual(self, gamma: float) -> bool:
        return False

    def solution(self) -> Array:
        return self.x.astype(self.dtype)

    def certify(self, gamma: float, accuracy: float | None) -> Certificate:
        penalty = self.penalty(gamma)
        penalty_value = penalty.value(self.x)
        scales, violations = self.scales(penalty_value), penalty.violation(self.x, self.gradient)
        objective, residual, error, violation, scale = read(
            self.value + penalty_value,
            safe_norm(self.user_residual(penalty)),
            duality.relative_violation(violations, scales.noise, duality.references(penalty, scales)),
            duality.relative_violation(violations, scales.noise, duality.own_references(penalty, scales)),
            largest(self._slope),
        )
        # An overflowing scale would forgive any violation.
        error = error if math.isfinite(scale + objective) else math.inf
        index = self.xp.arange(self.size)
        return Certificate(index, self.solution(), 0.0, objective, residual, None, error, violation)

    def scales(self, penalty_value: Array) -> Scales:
        curvature, gradient = self._curvature, self.gradient
        # A constant can be added to f, so its value says nothing of how far it can fall.
        height = penalty_value + curvature * dot(self.x, self.x) + dot(gradient, gradient) / curvature
        return Scales(curvature, height, self._slope, NOISE_MARGIN * self.eps * (self._slope + abs(gradient)))

    def hessian(self, index: Array, damping: float) -> Hessian:
        return FunctionHessian(self, index)

    def try_point(self, x: Array) -> Array:
        x = x.astype(self.dtype).astype(np.float64)
        value, gradient = self._value(x), None
        change = value - self.value
        if math.isnan(value):
            raise ValueError("fun returned NaN; outside the domain of f it should return infinity")
        if abs(change) <= TRUSTED_DIFFERENCE * self.eps * self._magnitude:
            gradient = self._gradient(x)
            change = 0.5 * dot(self.gradient + gradient, x - self.x)
        self._trial = (x, value, gradient)
        return change

    def accept(self) -> None:
        self.x, self.value, gradient = self._trial
        if self.value == -math.inf:
            raise ValueError("fun returned minus infinity: the objective is unbounded below")
        self._arrive(self._gradient(self.x) if gradient is None else gradient)

    def user_residual(self, penalty: Penalty) -> Array:
        return penalty.residual(self.x, self.gradient)

    def product(self, v: Array) -> Array:
        result = self.hessp(self.x.astype(self.dtype), v.astype(self.dtype))
        return returned_vector(result, "hessp", self.size, self.device)

    def _arrive(self, gradient: Array) -> None:
        """Take the scales at a new point from Hessian products with a random vector, alone and times x."""
        self.gradient = gradient
        xp = self.xp
        bent, spread = (
            self.product(self._probe),
            self.product(self._probe * (abs(self.x) + self._least_extent)),
        )
        # The mean stands in where the signs happen to cancel.
        self._slope = abs(spread) + 0.1 * abs(spread).mean()
        curvature, slope, extent, magnitude, finite = read(
            safe_norm(bent) / self.size**0.5,
            safe_norm(gradient),
            safe_norm(self.x),
            dot(abs(self.x), abs(gradient) + self._slope),
            xp.isfinite(bent).all(),
        )
        if not finite:
            raise ValueError("hessp returned NaN or infinity")
        self._curvature = curvature or slope / (extent or 1.0) or 1.0
        self._magnitude = abs(self.value) + magnitude

    def _value(self, x: Array) -> float:
        return returned_scalar(self.fun(x.astype(self.dtype)), "fun")

    def _gradient(self, x: Array) -> Array:
        self.passes += 1
        gradient = returned_vector(self.grad(x.astype(self.dtype)), "grad", self.size, self.device)
        if not read(self.xp.isfinite(gradient).all())[0]:
            raise ValueError("grad returned NaN or infinity")
        return gradient


class FunctionHessian:
    def __init__(self, problem: FunctionProblem, index: Array) -> None:
        self.problem, self.index = problem, index

    def apply(self, v: Array) -> Array:
        return self.problem.product(scatter(v, self.index, self.problem.size))[self.index]

    def diagonal(self) -> Array:
        return None

    def matrix(self) -> Array:
        xp = self.problem.xp
        matrix = xp.stack([self.apply(unit) for unit in xp.eye(len(self.index))])
        return 0.5 * (matrix + matrix.T)

    def costs(self) -> tuple[float, float]:
        product = self.problem.device.step_overhead + 100.0 * self.problem.size
        # Dearer than it is, so that columns are formed only once CG has lost its finite termination.
        return product, 4 * product * (len(self.index) + 10)
