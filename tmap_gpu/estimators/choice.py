"""The rules by which cross-validation chooses a penalty from its held-out errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend.arrays import Array

RULES = ("best", "1se")


def checked_rule(rule: Any) -> str:
    if not (isinstance(rule, str) and rule in RULES):
        raise ValueError(f"rule must be 'best' or '1se', not {rule!r}")
    return rule


def standard_error(errors: Array) -> Array:
    """Of the mean over the last axis. It takes no squares, which could overflow or vanish."""
    folds = errors.shape[-1]
    deviations = abs(errors - errors.mean(axis=-1, keepdims=True))
    return np.hypot.reduce(deviations, axis=-1) / (folds * max(folds - 1, 1)) ** 0.5


def within_one_standard_error(alphas: Array, errors: Array, best: int) -> int:
    """The largest alpha whose mean error is within one standard error of the best one's.

    `errors` is laid out as (alpha, fold).
    """
    mean = errors.mean(axis=1)
    with np.errstate(invalid="ignore"):
        close = mean <= mean[best] + standard_error(errors[best])
    return int(np.where(close, alphas, -1.0).argmax()) if close.any() else best
