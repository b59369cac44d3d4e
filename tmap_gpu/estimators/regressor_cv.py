"""LassoCV and ElasticNetCV."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import check_cv

from .. import checks
from ..backend import Array, to_host
from ..jobs.answers import Answers
from ..jobs.data import Data
from ..jobs.job import Job
from .base import checked_l1_ratio, is_unset, number_list, output_dtype, parsed, total_weight
from .folds import Fold, Folds
from .regressor import Regressor
from .routing import Splitting

# scikit-learn's grid when no feature is correlated with y.
FLAT_ALPHA = float(np.finfo(np.float64).resolution)


@dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(Splitting, Regressor):
    eps: float = 1e-3
    alphas: Any = 100
    n_alphas: int | None = None
    cv: Any = None
    verbose: int = 0
    # Accepted so that scikit-learn code runs unchanged.
    n_jobs: int | None = None
    precompute: Any = "auto"

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> CrossValidated:
        """Choose the penalty by mean squared error on held-out rows, then fit to all rows."""
        ratios = number_list(self.l1_ratio, "l1_ratio", checked_l1_ratio)
        for_splitter, _ = self._route(sample_weight, groups, params)
        given = not (is_unset(self.alphas) or isinstance(self.alphas, numbers.Integral))
        with (
            self._fitting(X, y, sample_weight) as (X, y, weights),
            self._job(X, parsed(y), weights, positive=self.positive) as (job, data),
        ):
            folds = Folds(check_cv(self.cv), X, y, weights, for_splitter)
            grids = self._given_grids(ratios) if given else self._default_grids(job, data, ratios)
            answers = folds.solve(job, data, grids, np.array(ratios), mean=False, progress=bool(self.verbose))
            errors = np.full((*grids.shape, folds.count), np.nan)
            for task, fold in enumerate(folds.usable):
                errors[..., fold.number] = _errors(
                    job, data, fold, answers, task * grids.size, grids.size
                ).reshape(grids.shape)
            best = np.unravel_index(np.nanmean(errors, axis=2).argmin(), grids.shape)
            self.alpha_ = grids[best]
            self.alphas_ = grids[0] if given or len(ratios) == 1 else grids
            self.mse_path_ = errors.squeeze()
            if "l1_ratio" in self.get_params(deep=False):
                self.l1_ratio_ = ratios[best[0]]
            start = answers.full(np.array([np.ravel_multi_index(best, grids.shape)]))
            self._fit_at(job, data, self.alpha_, ratios[best[0]], start, flat=True, dtype=output_dtype(X))
        return self

    def _given_grids(self, ratios: list[float]) -> Array:
        alphas = number_list(self.alphas, "alphas")
        return np.tile(sorted(alphas, reverse=True), (len(ratios), 1))

    def _default_grids(self, job: Job, data: Data, ratios: list[float]) -> Array:
        if 0 in ratios:
            raise ValueError("l1_ratio=0 has no largest useful alpha to start a grid from: pass alphas")
        length = next(given for given in (self.n_alphas, self.alphas, 100) if not is_unset(given))
        steps = np.geomspace(
            1, checks.number(self.eps, "eps", positive=True), checks.count(length, "alphas", least=1)
        )
        top = job.gamma_max(data, 0.0) / total_weight(job.space.block.weights, job.matrix.shape[0])
        return np.array([top / ratio * steps if top else np.full(len(steps), FLAT_ALPHA) for ratio in ratios])


def _errors(job: Job, data: Data, fold: Fold, answers: Answers, first: int, count: int) -> Array:
    """The held-out mean squared errors of `count` problems."""
    device, errors = job.device, []
    y = data.targets(slice(0, 1))[0][device.put(fold.test)]
    shares = device.put(fold.test_weights / fold.test_weights.sum())
    for misses in fold.predictions(job, answers, np.arange(first, first + count)):
        misses -= y
        misses *= misses
        errors.append(to_host(misses @ shares))
    return np.concatenate(errors)


class LassoCV(CrossValidated):
    """`Lasso` with `alpha` chosen by cross-validation along a path.

    Parameters and attributes are those of `sklearn.linear_model.LassoCV`, with the differences
    of `Lasso`.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> LassoCV(alphas=10).fit(X, 2 * X[:, 0]).coef_.round(2)
    array([2., 0., 0.])
    """

    l1_ratio: ClassVar[float] = 1.0


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNetCV(CrossValidated):
    """`ElasticNet` with `alpha`, and `l1_ratio` if it is a list, chosen by cross-validation.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> ElasticNetCV(l1_ratio=[0.1, 1.0], alphas=10).fit(X, 2 * X[:, 0]).l1_ratio_
    1.0
    """

    l1_ratio: Any = 0.5
