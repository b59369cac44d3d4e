"""A user's smooth function, given by its value, gradient and Hessian-vector products."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, Device, all_true, count, dot, fetch, largest, read, safe_norm, total
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset
from ..checks import returned_scalar, returned_vector
from ..penalties.term import FORBIDDEN, Bounds, Penalty
from . import duality
from .base import NOISE_MARGIN, Certificate, Hessian, Model, Scales

# A difference of values is trusted when it is this many times their rounding error.
TRUSTED_DIFFERENCE = 1e3


class FunctionGauge(NamedTuple):
    value: Array
    curvature: Array
    slope: Array
    error: float
    ridge: None = None

    def scales(self, x: Array, gradient: Array, penalty_value: Array) -> Scales:
        # A constant can be added to f, so its value says nothing of how far it can fall.
        height = penalty_value + self.curvature * dot(x, x) + dot(gradient, gradient) / self.curvature
        return Scales(self.curvature, height, self.slope, self.error * (self.slope + abs(gradient)))

    def user_residual(self, x: Array, gradient: Array, penalty: Penalty) -> Array:
        return penalty.residual(x, gradient)


class FunctionProblem:
    """Both a batch of one problem and its model: there is no working set and no rescaling of coordinates."""

    column_choice, packs = None, True

    def __init__(
        self,
        fun: Callable[[Array], Any],
        grad: Callable[[Array], Array],
        hessp: Callable[[Array, Array], Array],
        x0: Array,
        *,
        penalty_weights: Array | None,
        bounds: Bounds | None,
        dtype: Any,
        device: Device,
    ) -> None:
        self.fun, self.grad, self.hessp = fun, grad, hessp
        self.bounds, self.dtype, self.device = bounds, dtype, device
        self.model: Model = self
        self.xp = xp = device.xp
        self.size, self.rank = len(x0), np.float64(3 * len(x0))
        self.eps = float(np.finfo(dtype).eps)
        self.passes = 0
        self.weights = (xp.ones(self.size) if penalty_weights is None else penalty_weights)[None]
        self.x = xp.where(xp.isfinite(self.weights), x0 if bounds is None else bounds.clip(x0), 0.0)
        self.value = self._value(self.x)
        if not math.isfinite(self.value):
            raise ValueError(f"fun returned {self.value} at x0: it must be finite there")
        self._probe = xp.random.default_rng(0).standard_normal(self.x.shape)
        # Lets a solution of exactly zero be recognised, where x itself gives no scale.
        self._least_extent = self.eps**2 * read(largest(abs(self.x)))[0]
        self._magnitude = 0.0
        self._arrive(self._gradient(self.x))

    def penalty(self, gamma: Array) -> Penalty:
        return Penalty(self.xp.fmin(float(gamma) * self.weights, FORBIDDEN), self.bounds)

    def has_dual(self, gamma: Array) -> bool:
        return False

    def solution(self) -> Array:
        return self.x[0].astype(self.dtype)

    def straightness(self) -> float:
        return 1.0

    def smooth(self, factor: float) -> None:
        raise NotImplementedError("a function has no known straight parts")

    def full_pass(self, gamma: Array) -> None:
        """The model's gradient is whole."""

    def certify(self, gamma: Array, accuracy: float | None) -> Certificate:
        gauge = self.gauge(CoordinateSubset(None, self.size))
        columns = duality.measure(gauge, self.x, self.gradient, self.penalty(gamma), 0.0, 0.0, 1.0, 1.0)
        found = duality.Measures(*fetch(*columns))
        error = found.relative if math.isfinite(found.noise + found.objective) else math.inf
        values, index = self.solution()[None], self.xp.arange(self.size)
        return Certificate(
            index, values, 0.0, found.objective, found.residual, math.nan, error, found.violation
        )

    def gauge(self, subset: CoordinateSubset) -> FunctionGauge:
        (slope,) = subset.pick(self._slope)
        return FunctionGauge(np.float64(self.value), self._curvature, slope, NOISE_MARGIN * self.eps)

    def hessian(self, subset: CoordinateSubset, damping: Array) -> Hessian:
        return FunctionHessian(self, subset)

    def try_point(self, x: Array, some: ProblemSubset = ALL) -> Array:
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

    def value_error(self) -> float:
        return 0.0

    def absorb(self, some: ProblemSubset, part: Model) -> None:
        raise NotImplementedError("a batch of one has no parts")

    def settle(self) -> None:
        """The gradient is always current."""

    def product(self, v: Array) -> Array:
        result = self.hessp(self.x[0].astype(self.dtype), v[0].astype(self.dtype))
        return returned_vector(result, "hessp", self.size, self.device)[None]

    def _arrive(self, gradient: Array) -> None:
        """Take the scales at a new point from Hessian products with a random vector, alone and times x."""
        self.gradient = gradient
        bent = self.product(self._probe)
        spread = abs(self.product(self._probe * (abs(self.x) + self._least_extent)))
        # The mean stands in where the signs happen to cancel.
        self._slope = spread + 0.1 * total(spread) / self.size
        curvature, slope, extent, magnitude, finite = read(
            safe_norm(bent) / self.size**0.5,
            safe_norm(gradient),
            safe_norm(self.x),
            dot(abs(self.x), abs(gradient) + self._slope),
            count(self.xp.isfinite(bent)),
        )
        if finite < self.size:
            raise ValueError("hessp returned NaN or infinity")
        self._curvature = np.float64(curvature or slope / (extent or 1.0) or 1.0)
        self._magnitude = abs(self.value) + magnitude

    def _value(self, x: Array) -> float:
        return returned_scalar(self.fun(x[0].astype(self.dtype)), "fun")

    def _gradient(self, x: Array) -> Array:
        self.passes += 1
        gradient = returned_vector(self.grad(x[0].astype(self.dtype)), "grad", self.size, self.device)
        if not all_true(self.xp.isfinite(gradient)):
            raise ValueError("grad returned NaN or infinity")
        return gradient[None]


class FunctionHessian:
    def __init__(self, problem: FunctionProblem, subset: CoordinateSubset) -> None:
        self.problem, self.subset = problem, subset

    def apply(self, v: Array) -> Array:
        return self.subset.pick(self.problem.product(self.subset.spread(v)))[0]

    def restrain(self, slope: Array) -> None:
        pass

    def allow_sampling(self) -> None:
        pass

    def diagonal(self) -> None:
        return None

    def low_rank_form(self) -> None:
        return None

    def submatrices(self) -> None:
        return None

    def names(self) -> None:
        return None

    def stack(self) -> Array:
        return self.matrix(0, slice(None))[None]

    def matrix(self, problem: int, entries: Any) -> Array:
        xp = self.problem.xp
        matrix = xp.concatenate([self.apply(unit[None]) for unit in xp.eye(self.subset.size)[entries]])[
            :, entries
        ]
        return 0.5 * (matrix + matrix.T)

    def costs(self, size: int) -> tuple[float, float]:
        product = self.problem.device.overhead + 100.0 * self.problem.size
        # Dearer than it is, so that columns are formed only once CG has lost its finite termination.
        return product, 4 * product * (size + 10)
