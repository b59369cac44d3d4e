"""The regressors' search over a grid of penalties, and LassoCV and ElasticNetCV."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..backend import to_host
from ..backend.arrays import Array
from ..checks import limits
from ..jobs.arguments import answer_dtype
from ..jobs.data import TaskData
from ..jobs.job import Job
from .base import checked_l1_ratio, gamma_of_alpha, number_list, parsed
from .folds import Fold, Folds, splitter_for
from .grids import alpha_grids, grid_length, is_listed
from .paths import lasso_path
from .regressor import LeastSquares, OtherLoss, Regressor
from .routing import Splitting
from .search import Search, checked_rule

#: Gives each row's error from the predictions, which it may overwrite, and the targets.
Errors: TypeAlias = Callable[[Array, Array], Array]


class Validation(NamedTuple):
    """How a loss is judged on folds."""

    #: From a fold and the numbers of its answers, their held-out errors.
    errors: Callable[[Search, Fold, Array], Array]
    #: `Folds`' test of a fold's training weights.
    defect: Callable[[Array], str | None] = lambda _: None
    #: What the splitter gets in place of y.
    strata: Array | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class RegressorCV(Splitting, Regressor):
    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    rule: str = "best"
    verbose: int = 0

    def _search(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any], **model: Any
    ) -> Array:
        """Choose the penalty and fit to all rows. Returns the errors, as (ratio, alpha, fold) squeezed."""
        ratios, rule = number_list(self.l1_ratio, "l1_ratio", checked_l1_ratio), checked_rule(self.rule)
        length = grid_length(self.alphas, getattr(self, "n_alphas", None))
        points = limits.check_grid(len(ratios) * length, "l1_ratio times alphas")
        for_splitter, _ = self._route(sample_weight, groups, params)
        with (
            self._fitting(X, y, sample_weight) as (X, y, weights),
            self._job(X, parsed(y), weights, **model) as (job, data),
        ):
            measure, defect, strata = self._validation(job, data)
            seen = y if strata is None else strata
            folds = Folds(splitter_for(self.cv), X, seen, weights, for_splitter, points, defect=defect)
            grids = alpha_grids(job, data, ratios, self.alphas, length, self.eps)
            strength = partial(gamma_of_alpha, job)
            search = Search(job, data, folds, (np.array(ratios), grids), strength, self.verbose)
            errors = search.over_folds(partial(measure, search))
            i, j = search.best(errors, self._weigh_folds(folds), rule)
            self.alpha_ = grids[i, j]
            self.alphas_ = grids[0] if is_listed(self.alphas) or len(ratios) == 1 else grids
            if "l1_ratio" in vars(self):
                self.l1_ratio_ = ratios[i]
            start = search.answers.full(np.array([i * length + j])).reshape(job.layout.shape)
            # Where there are several minima, the refit must find the one that a plain fit would.
            start = start if self.nonconvex is None else None
            self._fit_at(job, data, self.alpha_, ratios[i], start, flat=True, dtype=answer_dtype(X.dtype))
        return np.moveaxis(errors, 0, 2).squeeze()

    def _validation(self, job: Job, data: TaskData) -> Validation:
        return Validation(partial(mean_errors, _squared_errors, data.targets(slice(0, 1))))

    def _weigh_folds(self, folds: Folds) -> Array:
        """Their weights in the mean error."""
        return np.bincount([fold.number for fold in folds.usable], minlength=folds.count)


@dataclass(kw_only=True, repr=False, eq=False)
class CrossValidated(RegressorCV, LeastSquares):
    n_alphas: int | None = None
    # Accepted so that scikit-learn code runs unchanged.
    n_jobs: int | None = None
    precompute: Any = "auto"

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> CrossValidated:
        """Choose the penalty by mean squared error on held-out rows, then fit to all rows."""
        self.mse_path_ = self._search(X, y, sample_weight, groups, params)
        return self


class OtherLossCV(OtherLoss, RegressorCV):
    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> Any:
        """Choose the penalty, then fit to all rows. `offset` is added to each row's linear prediction."""
        self.deviance_path_ = self._search(X, y, sample_weight, groups, params, offset=offset)
        return self


def mean_errors(measure: Errors, targets: Array, search: Search, fold: Fold, numbers: Array) -> Array:
    """The mean held-out errors of some problems, over all their targets."""
    job, counted = search.job, fold.test_weights > 0
    rows = job.device.put(fold.test[counted])
    shares = job.device.put(fold.test_weights[counted] / fold.test_weights.sum())
    y, parts = targets.reshape(job.matrix.outputs, -1)[:, rows], search.predictions(rows, numbers)
    errors = np.concatenate([to_host(measure(z, y).reshape(-1, len(rows)) @ shares) for z in parts])
    return errors.reshape(len(numbers), -1).mean(axis=1)


def _squared_errors(z: Array, y: Array) -> Array:
    z -= y
    z *= z
    return z


class LassoCV(CrossValidated):
    """`Lasso` with `alpha` chosen by cross-validation along a path.

    Parameters and attributes are those of `sklearn.linear_model.LassoCV`, with the differences
    of `Lasso`. ``rule="1se"`` takes the largest alpha whose error is within one standard error of the least.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> LassoCV(alphas=10).fit(X, 2 * X[:, 0]).coef_.round(2)
    array([2., 0., 0.])
    """

    l1_ratio: ClassVar[float] = 1.0
    path = staticmethod(lasso_path)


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
