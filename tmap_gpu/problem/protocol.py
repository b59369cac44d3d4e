"""What the algorithm sees of a problem. It knows nothing else of losses, matrices or devices."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ..backend import Array, Device
from .penalty import Penalty

# Margin over the first-order estimate of a gradient's rounding error.
NOISE_MARGIN = 4.0
# Without a dual point, a coordinate's violation is measured against its threshold, or against this
# share of the gradient's natural size if that is larger. At the default tolerance an unpenalised
# gradient must so fall to 1e-12 of that size, which ill-conditioned least squares needs.
REFERENCE_FLOOR = 1e-4
# The gap is compared with the whole objective, and so can hide a coordinate that matters little to it.
# Each coordinate's relative violation of optimality must therefore be within this many tolerances too.
COORDINATE_SLACK = 100.0


@dataclass(frozen=True)
class Scales:
    """Sizes at the current point that make the method independent of units. Scalars stay on the device."""

    #: Typical diagonal entry of the Hessian.
    curvature: Array
    #: How far the objective could fall at most, or an estimate of that.
    height: Array
    #: Natural size of each entry of the gradient.
    slope: Array
    #: Rounding error of each entry of the gradient.
    noise: Array
    #: The height that rounding the predictions alone would give.
    resolution: Array = 0.0


@dataclass(frozen=True)
class Certificate:
    """A point in the user's units, judged on a fresh gradient of the whole problem."""

    index: Array
    values: Array
    intercept: float
    objective: float
    residual: float
    gap: float | None
    #: The gap over the objective; with no gap, the largest relative violation of optimality.
    error: float
    #: The largest violation of optimality beyond rounding, over the coordinate's own threshold.
    violation: float


class Hessian(Protocol):
    """The Hessian on some coordinates."""

    def apply(self, v: Array) -> Array: ...

    def diagonal(self) -> Array:
        """The diagonal, near enough for a preconditioner; None if its entries are all alike."""

    def matrix(self) -> Array:
        """The entries, in a new array."""

    def costs(self) -> tuple[float, float]:
        """The costs of `apply` and of `matrix`, in the unit of `matrices.base`."""


class Model(Protocol):
    """The smooth term on the working set, at a current point, in the solver's own variables."""

    device: Device
    x: Array
    gradient: Array
    value: Array
    #: The l2 term's share of the Hessian diagonal, or None.
    ridge: Array

    @property
    def rank(self) -> int:
        """The size from which a free set has a singular Hessian; beyond any free set if none has."""

    def scales(self, penalty_value: Array) -> Scales: ...

    def hessian(self, index: Array, damping: float) -> Hessian:
        """`damping` is mu over the curvature. A loss with straight parts adds some along its own shape."""

    def try_point(self, x: Array) -> Array:
        """f(x) - f(current point), accurate even when tiny."""

    def accept(self) -> None:
        """Move to the point last tried."""

    def user_residual(self, penalty: Penalty) -> Array:
        """x - prox(x - gradient) in the user's units."""


class Problem(Protocol):
    """The whole problem, of which the model covers the working set."""

    model: Model

    @property
    def passes(self) -> int:
        """Products with the whole matrix so far."""

    def penalty(self, gamma: float) -> Penalty:
        """The penalty in the model's variables."""

    def has_dual(self, gamma: float) -> bool: ...

    def certify(self, gamma: float, accuracy: float | None) -> Certificate:
        """`accuracy` is the relative tolerance, if any: near it, rounding errors deserve a closer look."""

    def solution(self) -> Array:
        """The current point, whole and in the user's units."""
