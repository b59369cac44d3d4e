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


def standard_error(errors: Array, weights: Array | None = None) -> Array:
    """Of the weighted mean over the last axis. It takes no squares, which could overflow or vanish."""
    folds = errors.shape[-1]
    shares = np.full(folds, 1 / folds) if weights is None else weights / weights.sum()
    deviations = abs(errors - np.average(errors, -1, weights, keepdims=True)) * shares**0.5
    return np.hypot.reduce(deviations, axis=-1) / max(folds - 1, 1) ** 0.5


def within_one_standard_error(alphas: Array, errors: Array, best: int, weights: Array | None = None) -> int:
    """The largest alpha whose mean error is within one standard error of the best one's.

    `errors` is laid out as (alpha, fold), and `weights` are the folds'.
    """
    mean = np.average(errors, 1, weights)
    with np.errstate(invalid="ignore"):
        close = mean <= mean[best] + standard_error(errors[best], weights)
    return int(np.where(close, alphas, -1.0).argmax()) if close.any() else best
