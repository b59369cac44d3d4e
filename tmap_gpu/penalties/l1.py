"""The l1 norm, sum(w_j |x_j|)."""

from __future__ import annotations

from ..backend import dot, namespace
from ..backend.arrays import Coefficients, DevicePerProblem
from .base import Penalty


class L1(Penalty):
    def norm(self, x: Coefficients, weights: Coefficients) -> DevicePerProblem:
        return dot(weights, abs(x))

    def norm_change(self, x: Coefficients, new: Coefficients, weights: Coefficients) -> DevicePerProblem:
        return dot(weights, abs(new) - abs(x))

    def magnitude(self, v: Coefficients) -> Coefficients:
        return abs(v)

    def sign(self, v: Coefficients) -> Coefficients:
        return namespace(v).sign(v)

    def inner(self, u: Coefficients, v: Coefficients) -> Coefficients:
        return u * v

    def clip(self, v: Coefficients, radius: Coefficients) -> Coefficients:
        xp = namespace(v)
        return xp.minimum(xp.maximum(v, -radius), radius)
