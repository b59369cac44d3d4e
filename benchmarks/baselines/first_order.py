"""FISTA and SpaRSA."""

from __future__ import annotations

from collections import deque
from typing import Any

from .objective import Objective, Steps, inner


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
