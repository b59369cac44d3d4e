"""The rules by which cross-validation chooses a penalty from its held-out errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend import Array

RULES = ("best", "1se")


def checked_rule(rule: Any) -> str:
    if not (isinstance(rule, str) and rule in RULES):
        raise ValueError(f"rule must be 'best' or '1se', not {rule!r}")
    return rule


def within_one_standard_error(alphas: Array, errors: Array, best: int) -> int:
    """The largest alpha whose mean error is within one standard error of the best one's.

    `errors` is laid out as (alpha, fold).
    """
    mean = errors.mean(axis=1)
    with np.errstate(invalid="ignore"):
        close = mean <= mean[best] + errors[best].std() / max(errors.shape[1] - 1, 1) ** 0.5
    return int(np.where(close, alphas, -1.0).argmax()) if close.any() else best
