"""The paper's baselines, written against `xp`. Each yields its point and gradient after every iteration."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from typing import Any

Steps = Iterator[tuple[Any, Any]]


class Objective:
    def __init__(self, A: Any, b: Any, gamma: float, loss: str, xp: Any) -> None:
        self.A, self.At, self.b, self.gamma, self.logistic, self.xp = A, A.T, b, gamma, loss == "logistic", xp
        self.zero, self.zero_z = xp.zeros(A.shape[1]), xp.zeros(len(b))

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


def fista(f: Objective) -> Steps:
    """Constant step 1 / L, with the momentum restarted whenever it points uphill."""
    step, x, y, t = 1 / f.lipschitz(), f.zero, f.zero, 1.0
    while True:
        gradient = f.gradient(f.A @ y)
        yield y, gradient
        new = f.prox(y - step * gradient, step)
        t = 1.0 if inner(y - new, new - x) > 0 else t
        t, previous = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        x, y = new, new + (previous - 1) / t * (new - x)


def proximal_step(f: Objective, x: Any, z: Any, gradient: Any, alpha: float, slack: float) -> tuple[Any, ...]:
    """Backtrack from 1 / alpha. Returns x, z, the objective's change, and the Barzilai-Borwein alpha."""
    for _ in range(100):
        new = f.prox(x - gradient / alpha, 1 / alpha)
        change, dz = f.move(x, z, new)
        squares = inner(new - x, new - x)
        if change <= slack - 0.005 * alpha * squares:
            break
        alpha *= 2
    return new, z + dz, change, inner(dz, f.curvature(z) * dz) / squares if squares else alpha


def sparsa(f: Objective) -> Steps:
    """Barzilai-Borwein steps, accepted against the worst of the last five objectives."""
    x, z, alpha, above = f.zero, f.zero_z, 1.0, deque([0.0], maxlen=5)
    while True:
        gradient = f.gradient(z)
        yield x, gradient
        x, z, change, alpha = proximal_step(f, x, z, gradient, max(alpha, 1e-30), max(above))
        above = deque([*(level - change for level in above), 0.0], maxlen=5)


def altn(f: Objective) -> Steps:
    """A proximal gradient step, then a truncated Newton step on the support that it leaves."""
    x, z, alpha = f.zero, f.zero_z, 1.0
    while True:
        gradient = f.gradient(z)
        yield x, gradient
        x, z, _, alpha = proximal_step(f, x, z, gradient, max(alpha, 1e-30), 0.0)
        support, weights = x != 0, f.curvature(z)
        slope = (f.gradient(z) + f.gamma * f.xp.sign(x)) * support
        p, r, d, size = f.zero, slope, slope, norm(slope)
        for _ in range(50):
            if norm(r) <= min(0.1, size**0.5) * size:
                break
            bent = f.At @ (weights * (f.A @ d)) * support
            squares, curvature = inner(r, r), inner(d, bent)
            if not curvature > 0:
                break
            p, r = p + squares / curvature * d, r - squares / curvature * bent
            d = r + inner(r, r) / squares * d
        dz = f.A @ p
        for t in (0.5**k for k in range(30)):
            change = f.rise(z, -t * dz) + f.gamma * float((abs(x - t * p) - abs(x)).sum())
            if change <= -1e-4 * t * inner(slope, p):
                x, z = x - t * p, z - t * dz
                break


def projection_l1(f: Objective) -> Steps:
    """Bertsekas's two-metric projection on x = y - z with y, z >= 0 (eq. 9), scaled by L-BFGS."""
    xp, n = f.xp, len(f.zero)
    w, z, pairs, last = xp.zeros(2 * n), f.zero_z, deque(maxlen=10), None
    while True:
        gradient = f.gradient(z)
        yield w[:n] - w[n:], gradient
        slope = xp.concatenate([f.gamma + gradient, f.gamma - gradient])
        if last is not None:
            pairs.append((w - last[0], slope - last[1]))
        free = (w > 0) | (slope < 0)
        p, last = _two_loop(slope * free, [(s * free, y * free) for s, y in pairs]), (w, slope)
        for t in (0.5**k for k in range(40)):
            step = xp.maximum(w - t * p, 0) - w
            dz = f.A @ (step[:n] - step[n:])
            if f.rise(z, dz) + f.gamma * float(step.sum()) <= 1e-4 * min(inner(slope, step), 0):
                w, z = w + step, z + dz
                break
        else:
            pairs.clear()


def _two_loop(q: Any, pairs: list[tuple[Any, Any]]) -> Any:
    usable = [(s, y, inner(s, y)) for s, y in pairs if inner(s, y) > 1e-10 * norm(s) * norm(y)]
    weights = []
    for s, y, sy in reversed(usable):
        weights.append(inner(s, q) / sy)
        q = q - weights[-1] * y
    if usable:
        q = q * (usable[-1][2] / inner(usable[-1][1], usable[-1][1]))
    for (s, y, sy), weight in zip(usable, reversed(weights), strict=True):
        q = q + (weight - inner(y, q) / sy) * s
    return q


BASELINES = {"FISTA": fista, "SpaRSA": sparsa, "AltN": altn, "ProjectionL1": projection_l1}
