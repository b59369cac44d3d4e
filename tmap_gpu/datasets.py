"""Synthetic problems."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import checks
from .backend import CPU, choose_device, fetch_floats, largest, slices, times, working_on
from .backend.arrays import Array

__all__ = ["gaussian_lasso"]

PIECE_ENTRIES = 2**18


def gaussian_lasso(
    n: int,
    rho: float,
    *,
    seed: int | None = 0,
    dtype: Any = np.float64,
    order: str = "F",
    device: Any = None,
) -> tuple[Array, Array, float]:
    """The LASSO instance of arXiv:2504.12260, section 5.2, as ``(A, b, gamma)``.

    A has ``m = n // 4`` rows of independent N(0, 1 / 2n) entries. b is A times a signal with
    ``floor(rho * m)`` entries of +1 or -1, plus noise of standard deviation 0.01.
    ``gamma = 0.1 * max(abs(A.T @ b))``.

    Parameters
    ----------
    n : int
        The number of columns, at least 4.
    rho : float
        Nonzeros of the signal per row of A, from 0 to 1.
    seed : int or None
        A seed gives the same instance in both orders and dtypes, up to rounding. A GPU draws other
        numbers than the CPU does.
    dtype : {float64, float32}
    order : {"F", "C"}
        The layout of A. Columns are quicker to pick from "F".
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where A and b are made. A is filled in place, with no second copy.

    Examples
    --------
    >>> A, b, gamma = gaussian_lasso(256, 0.1)
    >>> A.shape
    (64, 256)
    """
    m = checks.integer(n, "n", least=4) // 4
    if checks.number(rho, "rho") > 1:
        raise ValueError(f"rho must be at most 1, not {rho}")
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    if order not in ("C", "F"):
        raise ValueError(f"order must be 'C' or 'F', not {order!r}")
    target = choose_device(device, CPU)
    host = np.random.default_rng(seed)
    k = int(rho * m)
    signal = np.zeros(n)
    signal[host.choice(n, k, replace=False)] = host.choice([-1.0, 1.0], k)
    noise = 0.01 * host.standard_normal(m)
    with working_on(target, f"A ({m} x {n}, {m * n * np.dtype(dtype).itemsize / 1e6:,.1f} MB)"):
        generator = target.xp.random.default_rng(int(host.integers(2**63)))
        A = target.xp.empty((m, n), dtype=dtype, order=order)
        for part in slices(n, min(n // 16, max(16, PIECE_ENTRIES // m))):
            piece = generator.standard_normal((part.stop - part.start, m))
            piece *= (2 * n) ** -0.5
            A[:, part] = piece.T
        b = times(target.put(signal, dtype), A.T) + target.put(noise, dtype)
        return A, b, 0.1 * fetch_floats(largest(abs(times(b, A))))[0]
