"""AltN, and ASSN (Xiao, Li, Wen and Zhang, 2018)."""

from __future__ import annotations

from typing import Any

from .first_order import proximal_step
from .objective import Objective, Steps, inner, norm


def altn(f: Objective) -> Steps:
    """A proximal gradient step, then a truncated Newton step on the support that it leaves."""
    x, z, alpha = f.zero, f.zero_z, 1.0
    while True:
        gradient = f.gradient(z)
        yield x, gradient
        x, z, _, alpha = proximal_step(f, x, z, gradient, max(alpha, 1e-30), 0.0)
        support, weights = x != 0, f.curvature(z)
        slope = (f.gradient(z) + f.gamma * f.xp.sign(x)) * support
        size = norm(slope)
        p = conjugate_gradients(f, support, weights, 0.0, slope, min(0.1, size**0.5), 50)
        dz = f.A @ p
        for t in (0.5**k for k in range(30)):
            change = f.rise(z, -t * dz) + f.gamma * float((abs(x - t * p) - abs(x)).sum())
            if change <= -1e-4 * t * inner(slope, p):
                x, z = x - t * p, z - t * dz
                break


def assn(f: Objective) -> Steps:
    """Semismooth Newton steps on a fixed-point residual, with continuation. Its constants suit |A| near 1."""
    t, x, gradient = 6.0, f.zero, f.gradient(f.zero_z)
    penalty = max(f.gamma, 0.2 * float(abs(gradient).max()))

    def residual() -> Any:
        return t * gradient + (x - t * gradient).clip(-t * penalty, t * penalty)

    damping, margin, reference, age = 0.1, 1e-4, norm(residual()), 1
    accuracy, most, trigger = 0.1, 5, 1e-3
    while True:
        yield x, gradient
        before, sigma = residual(), damping * reference**0.7
        free, margin = abs(x - t * gradient) > (1 + margin) * t * penalty, margin / 10
        step = -before / (1 + sigma) * ~free
        rhs = (-before / t - f.At @ (f.A @ step)) * free
        step = step + conjugate_gradients(f, free, 1.0, sigma / t, rhs, accuracy, most)
        x = x + step
        gradient = f.gradient(f.A @ x)
        after = residual()
        quality = -inner(after, step) / (inner(step, step) * (norm(after) if norm(before) < 0.01 else 1) or 1)
        if quality < 1e-6:
            damping *= 10
            continue
        damping = max(damping / 2, 1e-16) if quality >= 0.9 else damping
        age += 1
        if norm(after) <= max(reference / 2, 1e-4) or age > 10:
            penalty, age = max(f.gamma, 0.2 * float(abs(gradient).max())), 1
        reference = norm(residual())
        if penalty == f.gamma:
            if reference < trigger:
                accuracy, trigger = max(0.08 * accuracy, 1e-7), trigger / 10
            size = reference / t
            most = min(most + 7, 300) if size < 1e-3 else 10 if size < 1e-2 else 6 if size < 0.1 else 5


def conjugate_gradients(
    f: Objective, mask: Any, weights: Any, shift: float, rhs: Any, accuracy: float, most: int
) -> Any:
    """Solve (A' W A + shift I) p = rhs on the coordinates in `mask`."""
    p, r, d, size = f.zero, rhs, rhs, norm(rhs)
    for _ in range(most):
        if norm(r) <= accuracy * size:
            break
        bent = f.At @ (weights * (f.A @ d)) * mask + shift * d
        squares, curvature = inner(r, r), inner(d, bent)
        if not curvature > 0:
            break
        p, r = p + squares / curvature * d, r - squares / curvature * bent
        d = r + inner(r, r) / squares * d
    return p
