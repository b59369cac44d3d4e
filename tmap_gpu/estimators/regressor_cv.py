"""LassoCV and ElasticNetCV."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from sklearn.model_selection import check_cv

from .. import checks
from ..api import gamma_max
from ..backend import Array, to_host
from ..matrices.base import Matrix
from ..matrices.placement import as_it_lies, recognise
from ..path import solve_path
from .base import checked_l1_ratio, is_unset, number_list, total_weight
from .folds import Fold, Splitting, make_folds
from .regressor import Regressor, float64_targets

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
        with self._fitting(X, y, sample_weight) as (X, y, weights):
            folds = make_folds(check_cv(self.cv), X, y, weights, for_splitter)
            y = float64_targets(y, X)
            given = not (is_unset(self.alphas) or isinstance(self.alphas, numbers.Integral))
            grids = self._given_grids(ratios) if given else self._default_grids(X, y, weights, ratios)
            errors = np.full((*grids.shape, len(folds)), np.nan)
            matrix = as_it_lies(recognise(X))
            for i, ratio in enumerate(ratios):
                for k, fold in enumerate(folds):
                    if fold is not None:
                        errors[i, :, k] = self._errors(X, matrix, y, fold, grids[i], ratio)
            best = np.unravel_index(np.nanmean(errors, axis=2).argmin(), grids.shape)
            self.alpha_ = grids[best]
            self.alphas_ = grids[0] if given or len(ratios) == 1 else grids
            self.mse_path_ = errors.squeeze()
            if "l1_ratio" in self.get_params(deep=False):
                self.l1_ratio_ = ratios[best[0]]
            self._fit_at(X, y, weights, self.alpha_, ratios[best[0]], None)
        return self

    def _given_grids(self, ratios: list[float]) -> Array:
        alphas = number_list(self.alphas, "alphas")
        return np.tile(sorted(alphas, reverse=True), (len(ratios), 1))

    def _default_grids(self, X: Any, y: Array, weights: Array, ratios: list[float]) -> Array:
        if 0 in ratios:
            raise ValueError("l1_ratio=0 has no largest useful alpha to start a grid from: pass alphas")
        length = next(given for given in (self.n_alphas, self.alphas, 100) if not is_unset(given))
        steps = np.geomspace(
            1, checks.number(self.eps, "eps", positive=True), checks.count(length, "alphas", least=1)
        )
        top = gamma_max(
            X,
            y,
            sample_weight=weights,
            fit_intercept=self.fit_intercept,
            positive=self.positive,
            device=self.device,
        )
        top /= total_weight(weights, X)
        return np.array([top / ratio * steps if top else np.full(len(steps), FLAT_ALPHA) for ratio in ratios])

    def _errors(self, X: Any, matrix: Matrix, y: Array, fold: Fold, alphas: Array, ratio: float) -> Array:
        strengths = alphas * total_weight(fold.weights, X)
        path = solve_path(
            X,
            y,
            strengths * ratio,
            l2=strengths * (1 - ratio),
            sample_weight=fold.weights,
            progress=bool(self.verbose),
            **self._solver_settings(),
        )
        misses = fold.predictions(matrix, path) - y[fold.test][:, None]
        return to_host(fold.test_weights @ (misses * misses) / fold.test_weights.sum())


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
