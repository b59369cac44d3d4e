"""The rules by which cross-validation chooses a penalty from its held-out errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend.arrays import Array, Mask
from ..jobs.answers import Answers
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..result import Status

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


def best_point(alphas: Array, errors: Array, rule: str, weights: Array | None, passed_over: Mask) -> int:
    """Its number in a grid of (l1 ratio, alpha). `errors` has a further axis for the folds."""
    errors = np.where(np.isnan(errors) | passed_over[..., None], np.inf, errors)
    i, j = map(int, np.unravel_index(np.average(errors, 2, weights).argmin(), alphas.shape))
    j = within_one_standard_error(alphas[i], errors[i], j, weights) if rule == "1se" else j
    return i * alphas.shape[1] + j


def barred(answers: Answers, folds: int) -> Mask:
    """For each fold and point of its grid, whether the fit is no candidate because it has no minimum.

    A fold that has no minimum anywhere bars nothing, and nor do folds that together would bar every point.
    """
    lacking = (answers.status == Status.NO_MINIMUM).reshape(folds, -1)
    lacking &= ~lacking.all(axis=1, keepdims=True)
    return lacking & ~lacking.any(axis=0).all()


def with_minimum(job: Job, data: TaskData, choose: Callable[[Mask], int], gammas: Array, l2s: Array) -> int:
    """The number of a point of the grid, from `choose`, which is told those that it must pass over.

    Under a concave penalty the fit to all rows may have no minimum, though the folds' fits have.
    """
    passed_over = np.zeros(gammas.shape, dtype=bool)
    first = chosen = choose(passed_over)
    if not (job.settings.penalty.concave and job.loss.self_concordant):
        return first
    while not passed_over.flat[chosen]:
        gamma, l2 = gammas.flat[chosen], l2s.flat[chosen]
        if l2 or job.solve_one(data, gamma, l2, None, None).status is not Status.NO_MINIMUM:
            return chosen
        # What is flat here is flat under a weaker penalty too.
        passed_over |= (gammas <= gamma) & (l2s == 0)
        chosen = choose(passed_over)
    return first
