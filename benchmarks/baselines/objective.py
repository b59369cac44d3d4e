"""What the baselines share. Each is a generator of its point and gradient before every iteration."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from ..peers import by_columns

Steps = Iterator[tuple[Any, Any]]


class Objective:
    def __init__(self, A: Any, b: Any, gamma: float, loss: str, xp: Any) -> None:
        self.A, self.At, self.b, self.gamma, self.logistic, self.xp = A, A.T, b, gamma, loss == "logistic", xp
        self.zero, self.zero_z = xp.zeros(A.shape[1]), xp.zeros(len(b))

    @cached_property
    def columns(self) -> Any:
        return by_columns(self.A)

    def gradient(self, z: Any) -> Any:
        b = self.b
        return self.At @ (-b / (1 + self.xp.exp(b * z)) / len(b) if self.logistic else z - b)

    def curvature(self, z: Any) -> Any:
        return 0.5 / (1 + self.xp.cosh(z)) / len(z) if self.logistic else 1.0

    def rise(self, z: Any, dz: Any) -> float:
        """f(z + dz) - f(z) without cancellation, so that every method can reach 1e-10."""
        xp, b = self.xp, self.b
        if self.logistic:
            return float(xp.log1p(xp.expm1(-b * dz) / (1 + xp.exp(b * z))).mean())
        return float((dz * (z - b + dz / 2)).sum())

    def move(self, x: Any, z: Any, new: Any) -> tuple[float, Any]:
        """The change in the whole objective from x to `new`, and the change in z."""
        dz = self.A @ (new - x)
        return self.rise(z, dz) + self.gamma * float((abs(new) - abs(x)).sum()), dz

    def prox(self, v: Any, step: float) -> Any:
        return v - v.clip(-step * self.gamma, step * self.gamma)

    def residual(self, x: Any, gradient: Any) -> float:
        return norm(x - self.prox(x - gradient, 1.0))

    def lipschitz(self) -> float:
        v, estimate = self.gradient(self.zero_z), 1.0
        for _ in range(15):
            v = self.At @ (self.A @ (v / norm(v)))
            estimate = norm(v)
        return 1.05 * estimate / (4 * len(self.b) if self.logistic else 1)


def inner(u: Any, v: Any) -> float:
    return float((u * v).sum())


def norm(v: Any) -> float:
    return inner(v, v) ** 0.5
