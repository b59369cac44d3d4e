"""LassoCV and ElasticNetCV."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .. import checks
from ..api import gamma_max
from ..backend import Array, to_host
from ..path import solve_path
from .base import as_estimator, checked_l1_ratio, total_weight
from .folds import Fold, make_folds
from .regressor import Regressor, float64_targets

# scikit-learn's grid when no feature is correlated with y.
FLAT_ALPHA = float(np.finfo(np.float64).resolution)


@dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(Regressor):
    eps: float = 1e-3
    alphas: Any = 100
    n_alphas: int | None = None
    cv: Any = None
    verbose: int = 0
    # Accepted so that scikit-learn code runs unchanged.
    n_jobs: int | None = None
    precompute: Any = "auto"

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> CrossValidated:
        """Choose the penalty by mean squared error on held-out rows, then fit to all rows."""
        ratios = [checked_l1_ratio(ratio) for ratio in np.atleast_1d(self.l1_ratio)]
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        with as_estimator(X):
            y = float64_targets(y, X)
            y = y.reshape(-1) if y.shape[1:] == (1,) else y
            given = not (self.alphas is None or isinstance(self.alphas, numbers.Integral))
            grids = self._given_grids(ratios) if given else self._default_grids(X, y, weights, ratios)
            folds = make_folds(self.cv, X, None, weights, groups)
            errors = np.full((*grids.shape, len(folds)), np.nan)
            for i, ratio in enumerate(ratios):
                for k, fold in enumerate(folds):
                    if fold is not None:
                        errors[i, :, k] = self._errors(X, y, fold, grids[i], ratio)
            best = np.unravel_index(np.nanmean(errors, axis=2).argmin(), grids.shape)
            self.alpha_ = grids[best]
            self.alphas_ = grids[0] if given or len(ratios) == 1 else grids
            self.mse_path_ = errors.squeeze()
            if "l1_ratio" in self.get_params(deep=False):
                self.l1_ratio_ = ratios[best[0]]
            self._fit_at(X, y, weights, self.alpha_, ratios[best[0]], None)
        return self

    def _given_grids(self, ratios: list[float]) -> Array:
        alphas = [checks.number(alpha, "alphas") for alpha in np.ravel(self.alphas)]
        if not alphas:
            raise ValueError("alphas is empty")
        return np.tile(sorted(alphas, reverse=True), (len(ratios), 1))

    def _default_grids(self, X: Any, y: Array, weights: Array, ratios: list[float]) -> Array:
        if 0 in ratios:
            raise ValueError("l1_ratio=0 has no largest useful alpha to start a grid from: pass alphas")
        length = self.n_alphas if self.n_alphas is not None else 100 if self.alphas is None else self.alphas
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

    def _errors(self, X: Any, y: Array, fold: Fold, alphas: Array, ratio: float) -> Array:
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
        misses = fold.predictions(X, path) - y[fold.test][:, None]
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
