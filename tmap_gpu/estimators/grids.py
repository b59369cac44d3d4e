"""The grids of alpha for the regressors' paths."""

from __future__ import annotations

import math
import numbers
from functools import cache
from typing import Any

import numpy as np
from scipy.optimize import brentq

from .. import checks
from ..backend.arrays import Array
from ..checks import limits
from ..jobs.arguments import MIN_RATIO, default_min_ratio
from ..jobs.data import TaskData, for_all_tasks
from ..jobs.job import Job
from .base import gamma_of_alpha, is_unset, number_list

# scikit-learn's grid when no feature is correlated with y.
FLAT_ALPHA = float(np.finfo(np.float64).resolution)
# The relative accuracy of a first alpha that has to be searched for, and how often that search may halve it.
TOP_ACCURACY, MOST_HALVINGS = 1e-11, 50


def is_listed(alphas: Any) -> bool:
    return not (is_unset(alphas) or isinstance(alphas, numbers.Integral))


def grid_length(alphas: Any, n_alphas: Any) -> int:
    """`alphas` lists the grid's values, or else it or `n_alphas` counts them."""
    if is_listed(alphas):
        return limits.check_grid(limits.entries(alphas), "alphas")
    name, length = ("alphas", alphas) if is_unset(n_alphas) else ("n_alphas", n_alphas)
    return limits.check_grid(checks.integer(100 if is_unset(length) else length, name, least=1), name)


def alpha_grids(job: Job, data: TaskData, ratios: list[float], alphas: Any, length: int, eps: Any) -> Array:
    """A falling grid for each l1 ratio: `alphas` if it lists values, or else one of this length."""
    if is_listed(alphas):
        return np.tile(sorted(number_list(alphas, "alphas"), reverse=True), (len(ratios), 1))
    if 0 in ratios:
        raise ValueError("l1_ratio=0 has no largest useful alpha to start a grid from: pass alphas")
    eps = checks.number(eps, "eps", positive=True)
    # scikit-learn's default cannot be told from one that was given.
    steps = np.geomspace(1, default_min_ratio(job.settings.penalty) if eps == MIN_RATIO else eps, length)
    tops = _least_empty_strengths(job, data, ratios) / gamma_of_alpha(job)
    return np.array([top * steps if top else np.full(length, FLAT_ALPHA) for top in tops])


def _least_empty_strengths(job: Job, data: TaskData, ratios: list[float]) -> Array:
    """For each l1 ratio, the gamma + l2 from which every penalised coefficient is zero.

    The ridge shrinks unpenalised coefficients too, so with those gamma_max depends on the answer. So it
    does under a capped penalty, where a coordinate's curvature decides whether it pays to leave zero.
    """
    gamma_max = cache(lambda l2: job.gamma_max(data, l2))
    plain, weights = gamma_max(0.0), data.penalty_weights
    free = weights is not None and job.shared.tasks.unpenalised is not None
    if min(ratios) == 1 or not (free or (plain and job.settings.capped_least_squares)):
        return plain / np.array(ratios)
    shrunk = 0.0
    if weights is not None and free:
        row = weights(slice(0, 1))
        penalised_only = for_all_tasks(job.device.xp.where(row > 0, row, math.inf))
        shrunk = job.gamma_max(data._replace(penalty_weights=penalised_only), 0.0)

    def search(ratio: float) -> float:
        def excess(strength: float) -> float:
            return gamma_max(strength * (1 - ratio)) - strength * ratio

        # There may be several roots, so the search for a bracket comes from above.
        high = 2 * max(plain, shrunk) / ratio
        while excess(high) > 0:
            high *= 2
        for _ in range(MOST_HALVINGS):
            if excess(high / 2) > 0:
                return brentq(excess, high / 2, high, xtol=TOP_ACCURACY * high) + 2 * TOP_ACCURACY * high
            high /= 2
        return plain / ratio

    return np.array([plain if ratio == 1 else search(ratio) for ratio in ratios])
