"""The grids of alpha for the regressors' paths."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from .. import checks
from ..backend import Array
from ..jobs.data import Data
from ..jobs.job import Job
from .base import gamma_per_alpha, is_unset, number_list

# scikit-learn's grid when no feature is correlated with y.
FLAT_ALPHA = float(np.finfo(np.float64).resolution)


def is_listed(alphas: Any) -> bool:
    return not (is_unset(alphas) or isinstance(alphas, numbers.Integral))


def alpha_grids(job: Job, data: Data, ratios: list[float], alphas: Any, n_alphas: Any, eps: Any) -> Array:
    """A falling grid for each l1 ratio. `alphas` lists its values, or else it or `n_alphas` counts them."""
    if is_listed(alphas):
        return np.tile(sorted(number_list(alphas, "alphas"), reverse=True), (len(ratios), 1))
    if 0 in ratios:
        raise ValueError("l1_ratio=0 has no largest useful alpha to start a grid from: pass alphas")
    length = next(given for given in (n_alphas, alphas, 100) if not is_unset(given))
    steps = np.geomspace(1, checks.number(eps, "eps", positive=True), checks.count(length, "alphas", least=1))
    top = job.gamma_max(data, 0.0) / gamma_per_alpha(job)
    return np.array([top / ratio * steps if top else np.full(len(steps), FLAT_ALPHA) for ratio in ratios])
