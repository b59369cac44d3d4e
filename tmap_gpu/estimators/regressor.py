"""Lasso and ElasticNet."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from .. import checks
from ..api import solve
from ..backend import Array, device_of, to_host
from .base import LinearEstimator, checked_l1_ratio, on_host, output_dtype, parsed, reported_gap, total_weight


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(RegressorMixin, LinearEstimator):
    positive: bool = False
    # Accepted so that scikit-learn code runs unchanged.
    precompute: Any = False
    copy_X: bool = True
    selection: str = "cyclic"

    def predict(self, X: Any) -> Array:
        """Predictions, where X lives."""
        self._require_fitted()
        return self._linear_scores(X, self.coef_, self.intercept_)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The coefficient of determination of the predictions."""
        y, weights = on_host(y, "y"), on_host(sample_weight, "sample_weight")
        return r2_score(y, on_host(self.predict(X), "X"), sample_weight=weights)

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_matrix(self.coef_)

    def _solver_settings(self) -> dict[str, Any]:
        return super()._solver_settings() | {"positive": self.positive}

    def _fit_at(self, X: Any, y: Array, weights: Array, alpha: float, l1_ratio: float, start: Array) -> None:
        """Fit each column of the float64 `y`, from the rows of `start` if it is given."""
        total = total_weight(weights, X)
        columns = [y] if y.ndim == 1 else [y[:, k] for k in range(y.shape[1])]
        starts: Any = [None] * len(columns) if start is None else np.atleast_2d(start)
        if start is not None and np.shape(starts) != (len(columns), X.shape[1]):
            raise ValueError(
                f"warm_start needs the shapes of the last fit, which gave coef_ of {start.shape}"
            )
        results = [
            solve(
                X,
                column,
                total * alpha * l1_ratio,
                l2=total * alpha * (1 - l1_ratio),
                sample_weight=weights,
                x0=x0,
                **self._solver_settings(),
            )
            for column, x0 in zip(columns, starts, strict=True)
        ]
        pick = 0 if len(results) == 1 else slice(None)
        dtype = output_dtype(X)
        self.coef_: Array = np.array([to_host(result.x) for result in results], dtype=dtype)[pick]
        intercepts = np.array([result.intercept for result in results], dtype=dtype)
        self.intercept_: Array = (intercepts[0] if y.ndim == 1 else intercepts) if self.fit_intercept else 0.0
        self.dual_gap_ = np.array([reported_gap(result) for result in results])[pick] / total
        self.n_iter_ = [max(1, result.n_iter) for result in results][pick]


def float64_targets(y: Array, X: Any) -> Array:
    """float64 targets make the solver work at full accuracy, also for float32 X."""
    return device_of(X).put(checks.real_array(parsed(y), "y"), np.float64)


@dataclass(repr=False, eq=False)
class SingleAlpha(Regressor):
    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> SingleAlpha:
        """Fit to X and y, which may have several columns. Input is always checked."""
        alpha, l1_ratio = checks.number(self.alpha, "alpha"), checked_l1_ratio(self.l1_ratio)
        start = getattr(self, "coef_", None) if self.warm_start else None
        with self._fitting(X, y, sample_weight, many_targets=True) as (X, y, weights):
            self._fit_at(X, float64_targets(y, X), weights, alpha, l1_ratio, start)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class Lasso(SingleAlpha):
    """Minimise ``sum((y - X @ w - c)**2) / (2 * n_samples) + alpha * sum(abs(w))``.

    Parameters and attributes are those of `sklearn.linear_model.Lasso`, except that `tol` is the
    relative duality gap (1e-8 if None) and that `device` is as in `tmap_gpu.solve`.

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
