"""Losses of log-odds."""

from __future__ import annotations

import numpy as np

from ..backend import Array, Traceable, namespace, read
from ..caller import caller
from .base import Loss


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


def softplus(t: Array) -> Array:
    xp = namespace(t)
    return xp.maximum(t, 0.0) + xp.log1p(xp.exp(-abs(t)))
