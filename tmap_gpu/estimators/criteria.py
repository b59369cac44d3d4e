"""Information criteria, which choose a penalty with no folds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..backend import TINY
from ..backend.arrays import Array

NAMES = ("aic", "bic", "ebic")


def criterion_of(cv: Any, rule: str) -> str | None:
    """None if `cv` stands for folds."""
    if not isinstance(cv, str):
        return None
    if cv not in NAMES:
        raise ValueError(f"cv must be a number of folds, a splitter, or 'aic', 'bic' or 'ebic', not {cv!r}")
    if rule != "best":
        raise ValueError(f"cv={cv!r} cannot be combined with rule={rule!r}, whose standard error needs folds")
    return cv


def criterion(name: str, errors: Array, nonzeros: Array, weights: Array, n: int, *, quadratic: bool) -> Array:
    """From each fit's mean deviance, or mean squared error. NaN where the support is too large to compete.

    The weights count as copies of their rows, unless they add up to less than their number.
    """
    rows = np.count_nonzero(weights)
    m = max(weights.sum(), rows)
    price = {"aic": 2.0, "bic": math.log(m), "ebic": math.log(m) + 2 * math.log(n)}[name]
    if not (competes := nonzeros < rows / 2).any():
        raise ValueError(
            f"cv={name!r} compares only fits with fewer than {rows / 2:g} nonzeros, half of the rows, and "
            f"the sparsest has {nonzeros.min()}: raise alphas or l1_ratio, or cross-validate"
        )
    return np.where(competes, m * (np.log(errors + TINY) if quadratic else errors) + price * nonzeros, np.nan)
