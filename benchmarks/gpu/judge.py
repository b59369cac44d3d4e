"""Judges a LASSO answer on the device, in float64, with none of the package's code."""

from __future__ import annotations

from typing import Any

import cupy

# A block's float64 copy takes 256 MB.
BLOCK_ENTRIES = 2**25


def times(A: Any, x: Any) -> Any:
    if not A.flags.c_contiguous:
        return sum(x[rows] @ block for rows, block in _blocks(A.T))
    return cupy.concatenate([block @ x for _, block in _blocks(A)])


def _blocks(A: Any) -> Any:
    height = max(1, BLOCK_ENTRIES // A.shape[1])
    for start in range(0, len(A), height):
        rows = slice(start, start + height)
        yield rows, A[rows].astype(cupy.float64, copy=False)


def errors(A: Any, b: Any, gamma: float, x: Any) -> dict[str, float]:
    """The paper's residual, and the textbook's duality gap over the objective."""
    x, b = x.astype(cupy.float64).ravel(), b.astype(cupy.float64)
    r = times(A, x) - b
    x, b, r, gradient = (vector.get() for vector in (x, b, r, times(A.T, r)))
    step = gradient + (x - gradient).clip(-gamma, gamma)
    primal, theta = r @ r / 2 + gamma * abs(x).sum(), r / max(1.0, abs(gradient).max() / gamma)
    return {"residual": float((step @ step) ** 0.5), "gap": float(1 + theta @ (b + theta / 2) / primal)}
