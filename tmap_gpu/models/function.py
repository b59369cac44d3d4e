"""A user's smooth function, given by its value, gradient and Hessian-vector products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import (
    all_entries,
    costs,
    count,
    device_of,
    dot,
    fetch_floats,
    largest,
    safe_norm,
    scatter,
    total,
)
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset
from ..checks import returned_scalar, returned_vector
from ..penalties.term import PenaltyTerm
from .base import ROUNDING_MARGIN, Hessian, Model, Scales

# A difference of values is trusted when it is this many times their rounding error.
TRUSTED_DIFFERENCE = 1e3


class FunctionScales(NamedTuple):
    value: PerProblem
    curvature: PerProblem
    gradient_scale: Coefficients
    relative_error: float
    ridge: None = None

    def scales(self, x: Coefficients, gradient: Coefficients, penalty_value: DevicePerProblem) -> Scales:
        # A constant can be added to f, so its value says nothing of how far it can fall.
        bound = penalty_value + self.curvature * dot(x, x) + dot(gradient, gradient) / self.curvature
        rounding_error = self.relative_error * (self.gradient_scale + abs(gradient))
        return Scales(self.curvature, bound, self.gradient_scale, rounding_error)

    def user_residual(self, x: Coefficients, gradient: Coefficients, term: PenaltyTerm) -> Coefficients:
        return term.residual(x, gradient)


class FunctionModel(Model):
    """A batch of one problem, with no working set and no scaling of coordinates."""

    def __init__(
        self,
        callables: tuple[Callable[..., Any], ...],
        x0: Coefficients,
        dtype: Any,
        order: Indices | None = None,
    ) -> None:
        """x0 and the model's other vectors have the user's coordinates in this `order`, if there is one."""
        (self.fun, self.grad, self.hessp), self.dtype, self.order = callables, dtype, order
        self.x, self.size, self.device, self.eps = x0, x0.size, device_of(x0), float(np.finfo(dtype).eps)
        #: Gradients so far.
        self.passes = 0
        self.value = self._value(x0)
        if not math.isfinite(self.value):
            raise ValueError(f"fun returned {self.value} at x0: it must be finite there")
        self._probe = self.device.xp.random.default_rng(0).standard_normal(x0.shape)
        # Lets a solution of exactly zero be recognised, where x itself gives no scale.
        self._least_extent = self.eps**2 * fetch_floats(largest(abs(x0)))[0]
        self._magnitude, self.rank = 0.0, np.float64(3 * self.size)
        self._arrive(self._gradient(x0))

    def scale_estimator(self, subset: CoordinateSubset) -> FunctionScales:
        (gradient_scale,) = subset.pick(self._gradient_scale)
        error = ROUNDING_MARGIN * self.eps
        return FunctionScales(np.float64(self.value), self._curvature, gradient_scale, error)

    def hessian(self, subset: CoordinateSubset, damping: PerProblem) -> Hessian:
        return FunctionHessian(self, subset)

    def try_point(self, x: Coefficients, step: Coefficients, chosen: ProblemSubset = ALL) -> DevicePerProblem:
        x = x.astype(self.dtype).astype(np.float64)
        value, gradient = self._value(x), None
        change = np.float64(value - self.value)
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

    def hessian_product(self, v: Coefficients) -> Coefficients:
        return self._from_user(self.hessp(self.for_user(self.x), self.for_user(v)), "hessp")

    def for_user(self, v: Coefficients) -> Array:
        return (v[0] if self.order is None else scatter(v[0], self.order, self.size)).astype(self.dtype)

    def _from_user(self, result: Any, source: str) -> Coefficients:
        vector = returned_vector(result, source, self.size, self.device)
        return (vector if self.order is None else vector[self.order])[None]

    def _arrive(self, gradient: Coefficients) -> None:
        """Take the scales at a new point from Hessian products with a random vector, alone and times x."""
        self.gradient, product = gradient, self.hessian_product(self._probe)
        spread = abs(self.hessian_product(self._probe * (abs(self.x) + self._least_extent)))
        # The mean stands in where the signs happen to cancel.
        self._gradient_scale = spread + 0.1 * total(spread) / self.size
        curvature, gradient_norm, extent, magnitude, finite = fetch_floats(
            safe_norm(product) / self.size**0.5,
            safe_norm(gradient),
            safe_norm(self.x),
            dot(abs(self.x), abs(gradient) + self._gradient_scale),
            count(self.device.xp.isfinite(product)),
        )
        if finite < self.size:
            raise ValueError("hessp returned NaN or infinity")
        self._curvature = np.float64(curvature or gradient_norm / (extent or 1.0) or 1.0)
        self._magnitude = abs(self.value) + magnitude

    def _value(self, x: Coefficients) -> float:
        return returned_scalar(self.fun(self.for_user(x)), "fun")

    def _gradient(self, x: Coefficients) -> Coefficients:
        self.passes += 1
        gradient = self._from_user(self.grad(self.for_user(x)), "grad")
        if not all_entries(self.device.xp.isfinite(gradient)):
            raise ValueError("grad returned NaN or infinity")
        return gradient


class FunctionHessian(Hessian):
    def __init__(self, model: FunctionModel, subset: CoordinateSubset) -> None:
        super().__init__(subset, 1)
        self.model = model

    def apply(self, v: Coefficients) -> Coefficients:
        return self.subset.pick(self.model.hessian_product(self.subset.spread(v)))[0]

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        xp = self.model.device.xp
        rows = xp.concatenate([self.apply(unit[None]) for unit in xp.eye(self.subset.size)[entries]])
        return 0.5 * (rows[:, entries] + rows[:, entries].T)

    def costs(self, size: int) -> tuple[float, float]:
        product = self.model.device.overhead + costs.OPERATOR_ENTRY * self.model.size
        # Costlier than it is, so that columns are formed only once CG has lost its finite termination.
        return product, 4 * product * (size + 10)
