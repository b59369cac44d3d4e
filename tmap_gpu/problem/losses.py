"""Losses, as elementwise functions of the prediction z = Ax + c and the target b."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backend import EPS, Array, Traceable, device_of, fetch, largest, namespace, read
from ..caller import caller
from ..checks import number, returned_vector

# Outside this range the squares of the targets overflow or vanish.
TARGET_RANGE = (1e-140, 1e140)


class Loss(ABC):
    #: Whether rows are averaged, not summed.
    mean = False
    #: Whether `fenchel_gap` exists, and with it a duality gap.
    has_dual = True
    #: Whether `secant` exists.
    has_straight_parts = False
    #: Whether this is least squares, whose Hessian is constant.
    quadratic = False
    #: Whether the least value in every row is zero.
    least_is_zero = True

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        """Check b, and return it as the other methods expect it. `active` marks rows with weight."""
        for peak in np.ravel(*fetch(largest(abs(b)))):
            if not peak or TARGET_RANGE[0] < peak < TARGET_RANGE[1]:
                continue
            name = caller().targets
            raise ValueError(
                f"{name} has entries of size {peak:.0e}, whose squares float64 cannot hold: rescale {name}"
            )
        return b

    @abstractmethod
    def value(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def curvature(self, z: Array, b: Array) -> Array: ...

    def derivatives(self, z: Array, b: Array) -> tuple[Array, Array]:
        """Both, for losses that can share the work."""
        return self.derivative(z, b), self.curvature(z, b)

    def secant(self, z: Array, b: Array) -> Array:
        """For a loss with straight parts, a curvature to damp with there."""
        raise NotImplementedError

    @abstractmethod
    def change(self, z: Array, dz: Array, b: Array) -> Array:
        """value(z + dz) - value(z), accurate even when far smaller than either."""

    @abstractmethod
    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        """value(z) + conjugate(theta) - theta z, for theta = shrink * derivative(z) and shrink in [0, 1]."""


class Squared(Loss, Traceable):
    quadratic = True

    def value(self, z: Array, b: Array) -> Array:
        return 0.5 * (z - b) ** 2

    def derivative(self, z: Array, b: Array) -> Array:
        return z - b

    def curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).ones(z.shape)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        return dz * (z - b + 0.5 * dz)

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        return (1 - shrink) ** 2 * self.value(z, b)


@dataclass(frozen=True, kw_only=True)
class Huber(Loss, Traceable):
    """The Huber loss, summed over rows.

    With r = z - b it is ``r**2 / 2`` where ``|r| <= threshold``, and
    ``threshold * (|r| - threshold / 2)`` elsewhere. ``loss="huber"`` means ``Huber()``.

    Examples
    --------
    >>> import tmap_gpu
    >>> tmap_gpu.solve([[1.0]] * 3, [1, 1, 100], 0.1, loss=tmap_gpu.Huber(threshold=0.5)).x.round(6)
    array([1.2])
    """

    threshold: float = 1.0
    has_straight_parts = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", number(self.threshold, "threshold", positive=True))

    def value(self, z: Array, b: Array) -> Array:
        slope = self.derivative(z, b)
        return slope * (z - b - 0.5 * slope)

    def derivative(self, z: Array, b: Array) -> Array:
        return (z - b).clip(-self.threshold, self.threshold)

    def curvature(self, z: Array, b: Array) -> Array:
        return (abs(z - b) <= self.threshold).astype("float64")

    def secant(self, z: Array, b: Array) -> Array:
        distance = abs(z - b)
        return namespace(z).where(distance > self.threshold, self.threshold / distance, 0.0)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        r = z - b
        before = self.derivative(z, b)
        after = (r + dz).clip(-self.threshold, self.threshold)
        return after * dz + (after - before) * (r - 0.5 * (after + before))

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        slope = self.derivative(z, b)
        return (1 - shrink) * slope * (z - b - slope + 0.5 * (1 - shrink) * slope)


Huber.__module__ = "tmap_gpu"


class Logistic(Loss, Traceable):
    mean = True

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        positive = b == 1
        labelled, mixed = read(
            ((positive | (b == -1)).all(axis=1) | (positive | (b == 0)).all(axis=1)).all(),
            ((positive & active).any(axis=1) & (~positive & active).any(axis=1)).all(),
        )
        if not labelled:
            raise ValueError(
                "b must hold two classes, labelled -1 and 1 or 0 and 1, for the logistic loss; "
                "found other labels (pass b == label to choose the positive class)"
            )
        if not mixed:
            raise ValueError(
                f"{caller().targets} holds one class among the rows with weight; "
                "the logistic loss needs two classes"
            )
        return namespace(b).where(positive, 1.0, -1.0)

    def value(self, z: Array, b: Array) -> Array:
        return softplus(-b * z)

    def derivative(self, z: Array, b: Array) -> Array:
        return -b / (1 + namespace(z).exp(b * z))

    def curvature(self, z: Array, b: Array) -> Array:
        return self.derivatives(z, b)[1]

    def derivatives(self, z: Array, b: Array) -> tuple[Array, Array]:
        xp = namespace(z)
        # Capping the odds keeps their product with the chance finite, and changes nothing above 1e-304.
        odds = xp.exp(xp.minimum(b * z, 700.0))
        chance = 1 / (1 + odds)
        return -b * chance, odds * chance * chance

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        xp = namespace(z)
        margin, step = b * z, b * dz
        near = xp.log1p(xp.expm1(-step) / (1 + xp.exp(margin)))
        if xp is np and abs(dz).max() <= 10:
            return near
        # A long step would overflow or cancel above, and is safe to subtract.
        return xp.where(abs(dz) <= 10, near, softplus(-margin - step) - softplus(-margin))

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        # The Kullback-Leibler divergence of Bernoulli(shrink * p) from Bernoulli(p).
        xp = namespace(z)
        margin = b * z
        q = shrink / (1 + xp.exp(margin))
        return q * xp.log(xp.maximum(shrink, 1e-300)) + (1 - q) * softplus(xp.log1p(-shrink) - margin)


class Poisson(Loss, Traceable):
    mean, least_is_zero = True, False

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        negative, some = read((b < 0).any(), ((b > 0) & active).any(axis=1).all())
        if negative:
            raise ValueError("b has negative entries, but the Poisson loss needs counts or rates")
        if intercept and not some:
            raise ValueError("b is zero in every row with weight, so the Poisson intercept is minus infinity")
        return super().targets(b, active, intercept=intercept)

    def value(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b * z

    def derivative(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z) - b

    def curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).exp(z)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        xp = namespace(z)
        return xp.where(dz < 1, xp.exp(z) * xp.expm1(dz), xp.exp(z + dz) - xp.exp(z)) - b * dz

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        xp = namespace(z)
        rate = xp.exp(z)
        dual = shrink * rate + (1 - shrink) * b
        shift = (1 - shrink) * (b - rate)
        log_ratio = xp.where(abs(shift) < 0.5 * rate, xp.log1p(shift / rate), xp.log(dual) - z)
        return xp.where(dual > 0, dual * log_ratio, 0.0) - shift


class UserLoss(Loss):
    """Completes and checks an object that follows the protocol in docs/models.md."""

    least_is_zero = False

    def __init__(self, loss: Any) -> None:
        for method in ("value", "derivative", "curvature"):
            if not callable(getattr(loss, method, None)):
                raise TypeError(
                    f"loss must be one of {', '.join(map(repr, NAMED))}, or an object with methods value, "
                    f"derivative and curvature; {loss!r} has no {method}"
                )
        self.loss = loss
        self.mean = bool(getattr(loss, "mean", False))
        self.has_dual = hasattr(loss, "conjugate")

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        return b

    def value(self, z: Array, b: Array) -> Array:
        return self._call("value", z, b)

    def derivative(self, z: Array, b: Array) -> Array:
        return self._call("derivative", z, b)

    def curvature(self, z: Array, b: Array) -> Array:
        return namespace(z).maximum(self._call("curvature", z, b), 0.0)

    def change(self, z: Array, dz: Array, b: Array) -> Array:
        before, slope = self.value(z, b), self.derivative(z, b)
        difference = self._call("value", z + dz, b, trial=True) - before
        trapezoid = 0.5 * dz * (slope + self._call("derivative", z + dz, b, trial=True))
        # Where the two agree to within the rounding of the values, the slopes are the more accurate.
        rounding = 64 * EPS * (abs(before) + abs(z) * (abs(slope) + abs(z) * self.curvature(z, b)))
        rounding = rounding + 64 * EPS * largest(abs(before))
        return namespace(z).where(abs(difference - trapezoid) <= rounding, trapezoid, difference)

    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        theta = shrink * self.derivative(z, b)
        return self.value(z, b) + self._call("conjugate", theta, b) - theta * z

    def _call(self, method: str, z: Array, b: Array, *, trial: bool = False) -> Array:
        # The user's methods take one vector at a time.
        function, device = getattr(self.loss, method), device_of(z)
        pairs = zip(*device.xp.broadcast_arrays(z, b), strict=True)
        rows = [returned_vector(function(*pair), f"loss.{method}", z.shape[1], device) for pair in pairs]
        result = device.xp.stack(rows)
        if not trial and read(namespace(z).isnan(result).any())[0]:
            raise ValueError(f"loss.{method} returned NaN")
        return result


NAMED: dict[str, type[Loss]] = {"squared": Squared, "logistic": Logistic, "poisson": Poisson, "huber": Huber}


def as_loss(loss: Any) -> Loss:
    if isinstance(loss, str):
        if loss not in NAMED:
            raise ValueError(
                f"loss must be one of {', '.join(map(repr, NAMED))} or a loss object, not {loss!r}"
            )
        return NAMED[loss]()
    return loss if isinstance(loss, Loss) else UserLoss(loss)


def softplus(t: Array) -> Array:
    xp = namespace(t)
    return xp.maximum(t, 0.0) + xp.log1p(xp.exp(-abs(t)))
