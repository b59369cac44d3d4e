"""Losses with a log link: z is the logarithm of the mean of b."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..backend import TINY, Traceable, any_entry, count, fetch, namespace
from ..backend.arrays import Array, DevicePerProblem, Mask, RowValues
from ..checks import number
from ..checks.caller import caller
from ..checks.parameters import Parameters
from .base import Loss
from .separable import SeparableLoss

# Stands in for an exponent of zero: expm1(ZERO_EXPONENT * t) / ZERO_EXPONENT is t.
ZERO_EXPONENT = 1e-100


class LogLinked(SeparableLoss, Traceable):
    mean = self_concordant = True

    def prepared(self, b: RowValues, active: Mask | None, *, intercept: bool) -> tuple[Loss, RowValues]:
        name, kind = caller().targets, type(self).__name__
        if any_entry(b < 0):
            raise ValueError(f"{name} has negative entries, but the {kind} loss needs counts or rates")
        if intercept and not np.all(*fetch(count((b > 0) & (True if active is None else active)))):
            raise ValueError(
                f"{name} is zero in every row with weight, so the {kind} intercept is minus infinity"
            )
        return super().prepared(b, active, intercept=intercept)

    def expected(self, z: RowValues) -> RowValues:
        return namespace(z).exp(z)


class Poisson(LogLinked):
    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return namespace(z).exp(z) - b * z

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        rate = namespace(z).exp(z)
        return rate - b, rate

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        xp = namespace(z)
        return xp.where(dz < 1, xp.exp(z) * xp.expm1(dz), xp.exp(z + dz) - xp.exp(z)) - b * dz

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        xp = namespace(z)
        rate = xp.exp(z)
        dual = shrink * rate + (1 - shrink) * b
        shift = (1 - shrink) * (b - rate)
        log_ratio = xp.where(abs(shift) < 0.5 * rate, xp.log1p(shift / rate), xp.log(dual) - z)
        return xp.where(dual > 0, dual * log_ratio, 0.0) - shift


@dataclass(frozen=True, kw_only=True)
class Tweedie(Parameters, LogLinked):
    """Half the Tweedie deviance of b from ``exp(z)``, averaged over rows.

    A `power` of 1 is Poisson regression, and 2 is Gamma regression, for which b must be positive.
    Between them b is an amount that may be exactly zero, such as the claims on a policy.

    Examples
    --------
    >>> import numpy as np, tmap_gpu
    >>> np.exp(tmap_gpu.solve([[1.0]], [6.0], 1.0, loss=tmap_gpu.Tweedie(power=2)).x).round(6)
    array([3.])
    """

    power: float = 1.5
    least_is_zero = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "power", number(self.power, "power"))
        if not 1 <= self.power <= 2:
            raise ValueError(f"power must be from 1 to 2, not {self.power:g}")

    def prepared(self, b: RowValues, active: Mask | None, *, intercept: bool) -> tuple[Loss, RowValues]:
        if self.power == 2 and any_entry(b <= 0):
            raise ValueError(
                f"{caller().targets} must be positive for the Gamma loss, which is Tweedie with power=2"
            )
        return super().prepared(b, active, intercept=intercept)

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        xp, (up, down) = namespace(z), self._exponents
        log_b = xp.log(b)
        miss = z - log_b
        value = xp.exp(up * log_b) * (xp.expm1(up * miss) / up + xp.expm1(-down * miss) / down)
        return xp.where(b > 0, xp.maximum(value, 0.0), xp.exp(up * z) / up)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        (rising, falling), (up, down) = self._terms(z, b), self._exponents
        return rising - falling, up * rising + down * falling

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        xp, (rising, falling), (up, down) = namespace(z), self._terms(z, b), self._exponents
        risen, fallen = self._terms(z + dz, b)
        gain = xp.where(up * dz < 1, rising * xp.expm1(up * dz), risen - rising)
        return gain / up + xp.where(down * dz > -1, falling * xp.expm1(-down * dz), fallen - falling) / down

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        # The conjugate has no closed form, but each term's has, and any split of theta between the two
        # bounds the gap. A Newton step gives the best split to first order, and for powers 1 and 2 exactly.
        (rising, falling), (up, down) = self._terms(z, b), self._exponents
        step = (1 - shrink) * (falling - rising) / (up * rising + down * falling + TINY)
        return rising * _divergence(up * step) / up + falling * _divergence(-down * step) / down

    @property
    def _exponents(self) -> tuple[float, float]:
        return 2 - self.power + ZERO_EXPONENT, self.power - 1 + ZERO_EXPONENT

    def _terms(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        """The derivative is the first of these less the second."""
        xp, (up, down) = namespace(z), self._exponents
        return xp.exp(up * z), xp.where(b > 0, b * xp.exp(-down * z), 0.0)


Tweedie.__module__ = "tmap_gpu"


def _divergence(t: Array) -> Array:
    """Of the rate 1 + t from the rate 1."""
    xp = namespace(t)
    return xp.where(t > -1, (1 + t) * xp.log1p(t), 0.0) - t
