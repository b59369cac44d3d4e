"""IRPN (Yue, Zhou and So, 2019) and FAST-2CDA-E (De Santis, Lucidi and Rinaldi, 2016), on the CPU.

Numba compiles their coordinate loops. Without it they are right, but too slow to time.
"""

from __future__ import annotations

import importlib
import importlib.util
from typing import Any

import numpy as np

from .objective import Objective, Steps, inner

HAS_NUMBA = importlib.util.find_spec("numba") is not None
compiled = importlib.import_module("numba").njit(fastmath=True) if HAS_NUMBA else lambda function: function


def irpn(f: Objective) -> Steps:
    """Proximal Newton steps on a damped model, which coordinate descent solves inexactly. For a sparse A."""
    A, x, z, mu = f.columns, f.zero, f.zero_z, 1e-6
    squares = A.power(2).T
    while True:
        gradient = f.gradient(z)
        yield x, gradient
        weights, r = f.curvature(z), f.residual(x, gradient)
        mu *= max(r, r**0.5)
        y, dz, diagonal = x.copy(), np.zeros(len(z)), squares @ weights
        for _ in range(100):
            _sweep(A.indptr, A.indices, A.data, weights, diagonal, gradient, x, y, dz, mu, f.gamma)
            if f.residual(y, gradient + f.At @ (weights * dz) + mu * (y - x)) < 0.5 * min(r, r**1.5):
                break
        for t in (0.25**k for k in range(30)):
            new = x + t * (y - x)
            penalty = f.gamma * (abs(new) - abs(x)).sum()
            if f.rise(z, t * dz) + penalty <= 0.25 * (t * inner(gradient, y - x) + penalty):
                break
        x, z = new, z + t * dz


def fast_2cda(f: Objective) -> Steps:
    """Exact steps on pairs of the worst coordinates of an estimated support, and a few solves on it."""
    A, x, error, gamma = f.columns, f.zero.copy(), -f.b, f.gamma
    (m, n), sizes, solves = A.shape, [0, 0], 0
    while True:
        gradient = f.At @ error
        yield x.copy(), gradient
        free = (x.clip(0) > 1e-4 * (gamma + gradient)) | ((-x).clip(0) > 1e-4 * (gamma - gradient))
        scores = np.where(x == 0, abs(gradient) - gamma, abs(gradient + gamma * np.sign(x)))
        (dropped,), (chosen,) = (~free & (x != 0)).nonzero(), free.nonzero()
        error = error - A[:, dropped] @ x[dropped]
        x[dropped] = 0
        sizes.append(len(chosen))
        if sizes[-1] == sizes[-3] < 0.05 * n and solves < 5:
            part, solves = A[:, chosen], solves + 1
            x[chosen] = np.linalg.solve(part.T @ part, f.b @ part - gamma * np.sign(x[chosen]))
            error = part @ x[chosen] - f.b
        else:
            _pairs(A.T, chosen[np.argsort(-scores[chosen])[: max(2, m // 20)]], x, error, gamma)


@compiled
def _shrunk(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)


@compiled
def _sweep(
    starts: Any, rows: Any, entries: Any, weights: Any, diagonal: Any, gradient: Any,
    x: Any, y: Any, dz: Any, mu: float, gamma: float,
) -> None:  # fmt: skip
    for j in range(len(x)):
        if diagonal[j] == 0:
            continue
        slope = gradient[j] + mu * (y[j] - x[j])
        for k in range(starts[j], starts[j + 1]):
            slope += entries[k] * weights[rows[k]] * dz[rows[k]]
        curvature = diagonal[j] + mu
        step = _shrunk(y[j] - slope / curvature, gamma / curvature) - y[j]
        if step != 0:
            y[j] += step
            for k in range(starts[j], starts[j + 1]):
                dz[rows[k]] += step * entries[k]


@compiled
def _pairs(columns: Any, order: Any, x: Any, error: Any, gamma: float) -> None:
    if len(order) == 1:
        a, old = columns[order[0]], x[order[0]]
        x[order[0]] = _shrunk(old * (a @ a) - a @ error, gamma) / (a @ a)
        error += (x[order[0]] - old) * a
    for k in range(0, len(order) - 1, 2):
        i, j = order[k], order[k + 1]
        a, b = columns[i], columns[j]
        aa = ab = bb = p = q = 0.0
        for r in range(len(error)):
            aa, ab, bb = aa + a[r] * a[r], ab + a[r] * b[r], bb + b[r] * b[r]
            p, q = p + a[r] * error[r], q + b[r] * error[r]
        u, v = _best_pair(aa, ab, bb, p - aa * x[i] - ab * x[j], q - ab * x[i] - bb * x[j], gamma, x[i], x[j])
        du, dv, x[i], x[j] = u - x[i], v - x[j], u, v
        for r in range(len(error)):
            error[r] += du * a[r] + dv * b[r]


@compiled
def _best_pair(aa: float, ab: float, bb: float, p: float, q: float, gamma: float, *old: float) -> Any:
    """The minimiser of a quadratic in two variables plus their penalty, or `old` if rounding hides it."""
    u, v = _shrunk(-p, gamma) / aa, _shrunk(-q, gamma) / bb
    if abs(q + ab * u) <= gamma:
        return u, 0.0
    if abs(p + ab * v) <= gamma:
        return 0.0, v
    for s, t in ((1.0, 1.0), (1.0, -1.0), (-1.0, 1.0), (-1.0, -1.0)):
        left, right, determinant = p + gamma * s, q + gamma * t, aa * bb - ab * ab
        u, v = (ab * right - bb * left) / determinant, (ab * left - aa * right) / determinant
        if u * s > 0 and v * t > 0:
            return u, v
    return old[0], old[1]
