"""The regressors' search over a grid of penalties, and LassoCV and ElasticNetCV."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..backend import to_host
from ..backend.arrays import Array
from ..checks import limits
from ..jobs.arguments import answer_dtype
from ..jobs.data import TaskData
from ..jobs.job import Job
from .base import checked_share, gamma_of_alpha, number_list, parsed
from .criteria import criterion, criterion_of
from .folds import Fold, Folds, splitter_for
from .grids import alpha_grids, grid_length, is_listed
from .paths import lasso_path
from .regressor import LeastSquares, OtherLoss, PenaltyChoice, Regressor, warn_of_no_refit
from .routing import Splitting
from .search import Predict, Search, checked_rule

#: Gives each row's error from the predictions, which it may overwrite, and the targets.
Errors: TypeAlias = Callable[[Array, Array], Array]


class Validation(NamedTuple):
    """How a loss is judged on folds."""

    #: The mean errors of a fold's fits on its held-out rows.
    errors: Callable[[Folds, Fold, Predict], Array]
    #: `Folds`' test of a fold's training weights.
    defect: Callable[[Array], str | None] = lambda _: None
    #: What the splitter gets in place of y.
    labels: Array | None = None
    #: In place of `errors`, for a fold that trains and tests on all the rows.
    training_errors: Callable[[Folds, Fold, Predict], Array] | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class RegressorCV(Splitting, Regressor):
    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    rule: str = "best"
    verbose: int = 0

    #: The attribute that gets the held-out errors, as (l1 ratio, alpha, fold) squeezed.
    _errors_name: ClassVar[str] = "mse_path_"

    # `fit` sets this. A model stored before there was `relax` works it out.
    @cached_property
    def relax_(self) -> float:
        self._require_fitted()
        return 0.0

    def _search(
        self, X: Any, y: Any, sample_weight: Any, groups: Any, params: dict[str, Any], **model: Any
    ) -> Any:
        """The whole of `fit`: choose the penalty, and fit to all rows."""
        ratios, relaxes = (number_list(getattr(self, n), n, checked_share) for n in ("l1_ratio", "relax"))
        length, rule = grid_length(self.alphas, getattr(self, "n_alphas", None)), checked_rule(self.rule)
        points = limits.check_grid(len(ratios) * length, "l1_ratio times alphas")
        limits.check_grid(points * len(relaxes), "relax times l1_ratio times alphas")
        name, (for_splitter, _) = criterion_of(self.cv, rule), self._route(sample_weight, groups, params)
        with (
            self._fitting(X, y, sample_weight) as (X, y, weights),
            self._job(X, parsed(y), weights, **model) as (job, data),
        ):
            measure, defect, labels, on_training_rows = self._validation(job, data)
            splitter = splitter_for([(np.arange(len(y)),) * 2] if name else self.cv)
            folds = Folds(
                splitter, X, y if labels is None else labels, weights, for_splitter, points, defect=defect
            )
            grids = alpha_grids(job, data, ratios, self.alphas, length, self.eps)
            search = Search(
                job, data, folds, (np.array(ratios), grids), partial(gamma_of_alpha, job), self.verbose
            )
            errors = search.errors(partial((name and on_training_rows) or measure, folds), relaxes)
            if name:
                nonzeros = np.tile(search.answers.nonzeros.reshape(grids.shape), (len(relaxes), 1))
                errors = criterion(
                    name, errors, nonzeros, folds.weights, X.shape[1], quadratic=job.loss.quadratic
                )
            first = self._choose(search, errors, ratios, relaxes, answer_dtype(X.dtype))
        self.alphas_ = grids[0] if is_listed(self.alphas) or len(ratios) == 1 else grids
        self.__dict__.pop(self._errors_name if name else "criterion_", None)
        errors = np.moveaxis(errors[:, first : first + len(ratios)], 0, 2).squeeze()
        setattr(self, "criterion_" if name else self._errors_name, errors)
        return self

    def _choose(
        self, search: Search, errors: Array, ratios: list[float], relaxes: list[float], dtype: Any
    ) -> int:
        """Fit all rows at the best point whose refit exists. Returns where its `relax` begins in `errors`."""
        job, weights, errors = search.job, self._weigh_folds(search.folds), errors.copy()
        while True:
            row, j = search.best(errors, weights, self.rule)
            k, i = divmod(row, len(ratios))
            start = search.answers.full(np.array([i * errors.shape[2] + j])).reshape(job.layout.shape)
            # Where there are several minima, the last fit must find the one that a plain fit would.
            start = start if self.nonconvex is None else None
            choice = PenaltyChoice(search.alphas[i, j], ratios[i], relaxes[k])
            if self._fit_at(job, search.data, choice, start, flat=True, dtype=dtype):
                break
            if np.isnan(errors[weights > 0, row, j]).any():
                warn_of_no_refit()
                choice = choice._replace(relax=0.0)
                break
            errors[:, np.flatnonzero(relaxes) * len(ratios) + i, j] = np.nan
        self.alpha_, self._fold_path = choice.alpha, search.fold_path(i)
        if "l1_ratio" in vars(self):
            self.l1_ratio_ = choice.l1_ratio
        if "relax" in vars(self):
            self.relax_ = choice.relax
        return k * len(ratios)

    def _validation(self, job: Job, data: TaskData) -> Validation:
        return Validation(partial(mean_errors, job, _squared_errors, data.targets(slice(0, 1))))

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
        return self._search(X, y, sample_weight, groups, params)


class OtherLossCV(OtherLoss, RegressorCV):
    _errors_name = "deviance_path_"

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
        return self._search(X, y, sample_weight, groups, params, offset=offset)


def mean_errors(job: Job, measure: Errors, targets: Array, _: Folds, fold: Fold, predict: Predict) -> Array:
    """Over all the targets too."""
    counted = fold.test_weights > 0
    rows = job.device.put(fold.test[counted])
    shares = job.device.put(fold.test_weights[counted] / fold.test_weights.sum())
    y, parts = targets.reshape(job.matrix.outputs, -1)[:, rows], predict(rows)
    errors = np.concatenate([to_host(measure(z, y).reshape(-1, len(rows)) @ shares) for z in parts])
    return errors.reshape(-1, job.matrix.outputs).mean(axis=1)


def _squared_errors(z: Array, y: Array) -> Array:
    z -= y
    z *= z
    return z


class LassoCV(CrossValidated):
    """`Lasso` with `alpha` chosen by cross-validation along a path.

    Parameters and attributes are those of `sklearn.linear_model.LassoCV`, with the differences
    of `Lasso`. ``rule="1se"`` takes the largest alpha whose error is within one standard error of the least.
    `relax` may be a list, and `relax_` is then the one chosen. ``cv="aic"``, ``"bic"`` or ``"ebic"`` chooses
    by that criterion, with no folds, and keeps it in `criterion_` in place of `mse_path_`.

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
