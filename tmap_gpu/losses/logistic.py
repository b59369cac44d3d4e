"""Losses of log-odds."""

from __future__ import annotations

import numpy as np

from ..backend import TINY, Traceable, count, fetch, fused, namespace
from ..backend.arrays import Array, DevicePerProblem, Mask, RowValues
from ..checks.caller import caller
from .base import Loss
from .rates import Poisson
from .separable import SeparableLoss


class Logistic(SeparableLoss, Traceable):
    mean = self_concordant = least_is_zero = True

    def prepared(self, b: RowValues, active: Mask | None, *, intercept: bool) -> tuple[Loss, RowValues]:
        kinds = _count_labels(b, None if active is True else active)
        not_signs, not_bits, not_shares, positives, negatives = fetch(*kinds)
        xp, name, labelled = namespace(b), caller().targets, np.all((not_signs == 0) | (not_bits == 0))
        if not np.all((not_signs == 0) | (not_shares == 0)):
            raise ValueError(
                f"{name} must hold two classes, labelled -1 and 1 or 0 and 1, or proportions from 0 to "
                f"1, for the logistic loss. Pass {name} == label to choose the positive class, or for "
                f"more classes use {caller().for_many_classes}"
            )
        if active is not None and not np.all((positives > 0) & (negatives > 0)):
            raise ValueError(
                f"{name} holds one class among the rows with weight; the logistic loss needs two classes"
            )
        return (self, _signs(b)) if labelled else (Proportions(), xp.maximum(b, 0.0))

    def expected(self, z: RowValues) -> RowValues:
        return namespace(z).exp(-softplus(-z))

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return softplus(-b * z)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        xp = namespace(z)
        # Capping the odds keeps their product with the probability finite, and changes nothing above 1e-304.
        odds = xp.exp(xp.minimum(b * z, 700.0))
        probability = 1 / (1 + odds)
        return -b * probability, odds * probability * probability

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        xp = namespace(z)
        margin, step = b * z, b * dz
        near = xp.log1p(xp.expm1(-step) / (1 + xp.exp(margin)))
        if xp is np and abs(dz).max() <= 10:
            return near
        # A long step would overflow or cancel above, and is safe to subtract.
        return xp.where(abs(dz) <= 10, near, softplus(-margin - step) - softplus(-margin))

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        # The Kullback-Leibler divergence of Bernoulli(shrink * p) from Bernoulli(p).
        xp = namespace(z)
        margin = b * z
        q = shrink / (1 + xp.exp(margin))
        return q * xp.log(xp.maximum(shrink, TINY)) + (1 - q) * softplus(xp.log1p(-shrink) - margin)


class Proportions(Logistic):
    """For b in [0, 1]: that share of a row is of the positive class, and the rest of the negative one."""

    least_is_zero = False

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return b * softplus(-z) + (1 - b) * softplus(z)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        odds = namespace(z).exp(z.clip(-700.0, 700.0))
        probability = 1 / (1 + odds)
        return ((1 - b) * odds - b) * probability, odds * probability * probability

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        return b * super().change(z, dz, 1.0) + (1 - b) * super().change(z, dz, -1.0)

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        # The divergence of two probabilities is the sum of those of each outcome's rate.
        divergence = Poisson().fenchel_gap
        return divergence(-softplus(-z), shrink, b) + divergence(-softplus(z), shrink, 1 - b)


@fused
def _count_labels(b: RowValues, active: Mask | None) -> tuple[RowValues, ...]:
    """Labels that are not -1 or 1, not 0 or 1, and not in [0, 1]; active labels above 0, and below 1."""
    positive, negative = (b > 0, b < 1) if active is None else ((b > 0) & active, (b < 1) & active)
    wrong = count(abs(b) != 1), count((b != 0) & (b != 1)), count(~((b >= 0) & (b <= 1)))
    return *wrong, count(positive), count(negative)


@fused
def _signs(b: RowValues) -> RowValues:
    return namespace(b).where(b == 1, 1.0, -1.0)


def softplus(t: Array) -> Array:
    xp = namespace(t)
    return xp.maximum(t, 0.0) + xp.log1p(xp.exp(-abs(t)))
