"""ProjectionL1 and PSSgb (Schmidt, 2010), which scale their steps by L-BFGS."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

from .objective import Objective, Steps, inner, norm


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
        cut = [(s * free, y * free) for s, y in pairs]
        usable = [(s, y) for s, y in cut if inner(s, y) > 1e-10 * norm(s) * norm(y)]
        scale = inner(*usable[-1]) / inner(usable[-1][1], usable[-1][1]) if usable else 1.0
        p, last = _two_loop(slope * free, usable, scale), (w, slope)
        for t in (0.5**k for k in range(40)):
            step = xp.maximum(w - t * p, 0) - w
            dz = f.A @ (step[:n] - step[n:])
            if f.rise(z, dz) + f.gamma * float(step.sum()) <= 1e-4 * min(inner(slope, step), 0):
                w, z = w + step, z + dz
                break
        else:
            pairs.clear()


def pssgb(f: Objective) -> Steps:
    """L-BFGS on the nonzeros and a scaled subgradient step on the rest, projected onto the orthant."""
    # The authors' program doubles a LASSO's objective, which matters to its fixed thresholds.
    xp, factor = f.xp, 1.0 if f.logistic else 2.0

    def steepest(x: Any, gradient: Any) -> Any:
        return factor * xp.where(x == 0, f.prox(gradient, 1.0), gradient + f.gamma * xp.sign(x))

    x, z, gradient = f.zero, f.zero_z, f.gradient(f.zero_z)
    v, pairs, scale, gain = steepest(x, gradient), deque(maxlen=100), 1.0, None
    while True:
        yield x, gradient
        support, d = xp.flatnonzero(x), -scale * v
        cut = [(s[support], y[support]) for s, y in pairs]
        d[support] = -_two_loop(v[support], [pair for pair in cut if inner(*pair) > 1e-10], scale)
        descent, orthant = inner(v, d), xp.where(x == 0, -xp.sign(v), xp.sign(x))
        if gain is None:
            t = min(1.0, 1 / float(abs(v).sum()))
        else:
            t = min(1.0, 2 * gain / descent) if gain < -1e-14 * f.gamma * float(abs(x).sum()) else 1.0
        for _ in range(50):
            new = xp.where((x + t * d) * orthant > 0, x + t * d, 0.0)
            change, dz = f.move(x, z, new)
            gain, gradient = factor * change, f.gradient(z + dz)
            following = steepest(new, gradient)
            if gain <= 1e-4 * inner(v, new - x):
                break
            t *= _cubic_share(descent, inner(following, d), gain / t)
        else:
            return
        s, y = new - x, following - v
        pairs.append((s, y))
        scale = inner(s, y) / inner(y, y) if inner(s, y) > 1e-10 else scale
        x, z, v = new, z + dz, following


def _cubic_share(first: float, last: float, mean: float) -> float:
    """Where on a failed step the cubic with these slopes is least."""
    skew = first + last - 3 * mean
    if not 0 <= (square := skew * skew - first * last) < math.inf or not (
        bottom := last - first + 2 * square**0.5
    ):
        return 0.5
    return min(max(1 - (last + square**0.5 - skew) / bottom, 0.001), 0.6)


def _two_loop(q: Any, pairs: list[tuple[Any, Any]], scale: float) -> Any:
    weights = []
    for s, y in reversed(pairs):
        weights.append(inner(s, q) / inner(s, y))
        q = q - weights[-1] * y
    q = scale * q
    for (s, y), weight in zip(pairs, reversed(weights), strict=True):
        q = q + (weight - inner(y, q) / inner(s, y)) * s
    return q
