"""Lasso and ElasticNet."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .. import checks
from ..backend.arrays import Array
from ..checks.caller import caller, warn
from ..jobs.arguments import answer_dtype
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..jobs.refits import refit
from .base import (
    LinearEstimator,
    check_switches,
    checked_share,
    gamma_of_alpha,
    on_host,
    parsed,
    reported_gap,
    within_bounds,
)
from .paths import enet_path


class PenaltyChoice(NamedTuple):
    alpha: float
    l1_ratio: float
    relax: float


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(RegressorMixin, LinearEstimator):
    positive: bool = False
    relax: Any = 0.0

    def predict(self, X: Any) -> Array:
        """Predictions, where X lives."""
        self._require_fitted()
        return self._linear_scores(X, self._dense_coef(), self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination of the predictions."""
        y, weights = on_host(y, "y"), on_host(sample_weight, "sample_weight")
        return r2_score(y, on_host(self.predict(X), "X"), sample_weight=weights)

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)

    def _dense_coef(self) -> Array:
        coef = super()._dense_coef()
        return coef[0] if coef.ndim == 2 and len(coef) == 1 else coef

    def _job(self, X: Any, y: Array, weights: Array | None, **model: Any) -> Any:
        return super()._job(X, y, weights, positive=self.positive, **model)

    def _fit_at(
        self,
        job: Job,
        data: TaskData,
        penalty: PenaltyChoice,
        start: Array | None,
        *,
        flat: bool,
        dtype: Any,
    ) -> bool:
        """Fit each task, from the rows of `start` if it is given. `flat` says that y was a vector.

        Returns whether every refit that `relax` needs exists. A fit whose refit does not is left unrelaxed.
        """
        alpha, l1_ratio, relax = penalty
        shape, starts = job.layout.shape, None
        if start is not None:
            if np.atleast_2d(start).shape != (data.size * job.matrix.outputs, shape[-1]):
                raise ValueError(
                    f"warm_start needs the shapes of the last fit, which gave coef_ of {start.shape}"
                )

            def starts(part: slice) -> Array:
                return job.device.put(start.reshape(data.size, -1)[part], np.float64)

        total = gamma_of_alpha(job)
        strength = np.full((data.size, 1, 1), total * alpha)
        answers = job.solve(data, strength * l1_ratio, strength * (1 - l1_ratio), starts=starts)
        answers.warn("targets")
        numbers, pick = np.arange(data.size), 0 if data.size == 1 else slice(None)
        coef = answers.full(numbers, np.float64 if relax else dtype)
        intercepts, exists = answers.intercept, True
        if relax:
            (columns, values), others, found = refit(job, data, answers, numbers)
            coef[:, columns] += relax * (values - coef[:, columns])
            intercepts, exists = intercepts + relax * (others - intercepts), bool(found.all())
        self.coef_ = within_bounds(coef.reshape(data.size, *shape), self.bounds, dtype)[pick]
        self._measure_columns(job)
        intercepts = intercepts.astype(dtype)
        intercepts = intercepts[0] if flat or len(shape) > 1 else intercepts
        self.intercept_: Array = intercepts if self.fit_intercept else 0.0
        self.dual_gap_ = reported_gap(job, answers)[pick] / total
        self.n_iter_ = np.maximum(answers.n_iter, 1).tolist()[pick]
        return exists

    def _fit_once(self, X: Any, y: Any, sample_weight: Any, **model: Any) -> Any:
        """The whole of `fit`, for an estimator with one alpha."""
        penalty = PenaltyChoice(
            checks.number(self.alpha, "alpha"),
            checked_share(self.l1_ratio, "l1_ratio"),
            checked_share(self.relax, "relax"),
        )
        with (
            self._fitting(X, y, sample_weight, many_targets=model.get("many", False)) as (X, y, weights),
            self._job(X, parsed(y), weights, **model) as (job, data),
        ):
            flat = y.ndim == 1 or "many" not in model
            if not self._fit_at(job, data, penalty, self._start(), flat=flat, dtype=answer_dtype(X.dtype)):
                warn_of_no_refit()
        return self


def warn_of_no_refit() -> None:
    warn(
        "relax is ignored, because the unpenalised fit on the support has no minimum, or no single one: its "
        "features separate the classes, order the events, or outnumber the rows. Raise alpha or l1_ratio.",
        caller().warning,
    )


class OtherLoss(Regressor):
    """For losses other than the squared one, whose estimators have no "Lasso" in their names."""

    @property
    def penalty(self) -> str:
        """Without that name, `SelectFromModel` reads this to decide that every nonzero counts."""
        ratio = vars(self).get("l1_ratio_", vars(self)["l1_ratio"])
        return "l1" if np.all(np.ravel(ratio) == 1) else "elasticnet"


@dataclass(kw_only=True, repr=False, eq=False)
class LeastSquares(Regressor):
    path = staticmethod(enet_path)
    # Accepted so that scikit-learn code runs unchanged.
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"


@dataclass(repr=False, eq=False)
class SingleAlpha(LeastSquares):
    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> SingleAlpha:
        """Fit to X and y, which may have several columns. Input is always checked."""
        check_switches(check_input=check_input)
        return self._fit_once(X, y, sample_weight, many=True)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Lasso(SingleAlpha):
    """Minimise ``sum((y - X @ w - c)**2) / (2 * n_samples) + alpha * sum(abs(w))``.

    Parameters and attributes are those of `sklearn.linear_model.Lasso`, except that `tol` is the
    relative duality gap (1e-8 if None) and that `device`, `penalty_weights`, `l2_weights`, `bounds` and
    `standardize` are as in `tmap_gpu.solve`. `feature_groups` is its `groups`, and `nonconvex` its `penalty`.
    `relax`, from 0 to 1, moves the fit that share of the way to the unpenalised fit on its support.

    Examples
    --------
    >>> Lasso(alpha=0.5).fit([[0.0], [2.0]], [0.0, 4.0]).coef_.round(6)
    array([1.5])
    """

    l1_ratio: ClassVar[float] = 1.0


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNet(SingleAlpha):
    """`Lasso` with the penalty ``alpha * (l1_ratio * sum(abs(w)) + (1 - l1_ratio) / 2 * sum(w**2))``.

    Examples
    --------
    >>> ElasticNet(alpha=1.0, l1_ratio=0.5).fit([[0.0], [2.0]], [0.0, 4.0]).coef_.round(6)
    array([1.])
    """

    l1_ratio: float = 0.5
