"""SparseGLM and SparseGLMCV: any loss with one prediction for each row."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils.metaestimators import available_if

from .. import checks
from ..backend import CPU, device_of, fetch_floats, namespace, to_host
from ..backend.arrays import Array
from ..checks import containers
from ..jobs.arguments import checked_sample_weight
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..losses import Logistic, LogLinked, SeparableLoss, as_loss
from ..losses.base import Observations
from ..losses.cox import Cox
from .base import as_estimator, offset_like, on_host, parsed
from .regressor import OtherLoss
from .regressor_cv import OtherLossCV, Validation, mean_errors


class Generalised(OtherLoss):
    loss: Any

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """The mean of y, where X lives."""
        self._require_fitted()
        return self._linear_scores(X, self._dense_coef(), self.intercept_, offset, self._mean)

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any, *, offset: Any = None) -> Array:
        """Under the logistic loss: a column for the negative class's chance, and one for the positive's."""
        self._require_fitted()
        z = containers.dense(self._linear_scores(X, self._dense_coef(), self.intercept_, offset), "X")
        with device_of(z).current():
            return Logistic().expected(namespace(z).stack([-z, z], axis=1))

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The share of the null model's deviance that is explained. For least squares it is R squared.

        The null model is the offset plus the best constant.
        """
        self._require_fitted()
        z = on_host(self._linear_scores(X, self._dense_coef(), self.intercept_, offset), "X")[None]
        with as_estimator(), np.errstate(all="ignore"):
            y = checks.vector(parsed(on_host(y, "y")), "y", z.size, f"X has {z.size} rows", CPU)
            weights = checked_sample_weight(sample_weight, len(y), CPU)
            weights = np.ones(len(y)) if weights is None else weights
            shifts = offset_like(y, 0.0 if offset is None else offset)
            rows = checks.require_finite(y, "y"), z[0], shifts, weights
            y, z, shifts, weights = (values[None, weights > 0] for values in rows)
            loss, b = self._loss().prepared(y, None, intercept=False)
            deviance = (loss.deviance(z.astype(np.float64), b) * weights).sum()
            null = _null_deviance(self._loss(), y, weights, shifts)
            return float(1 - deviance / null if null else deviance == 0)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma") or isinstance(self.loss, LogLinked)
        return tags

    def _loss(self) -> SeparableLoss:
        loss = as_loss(self.loss)
        if isinstance(loss, Cox):
            raise ValueError(f"loss={self.loss!r} has no mean to predict: use CoxRegression")
        if not isinstance(loss, SeparableLoss):
            raise ValueError(f"loss={self.loss!r} has a prediction for each class: use LogisticRegression")
        if not loss.of_residuals:
            checks.require_methods(loss, SeparableLoss, "for an estimator to predict with", "expected")
        return loss

    @contextmanager
    def _job(self, X: Any, y: Array, weights: Array | None, **model: Any) -> Iterator[tuple[Job, TaskData]]:
        with super()._job(X, y, weights, loss=self._loss(), **model) as (job, data):
            labels = data.targets(slice(0, 1))
            self._signed = isinstance(job.loss, Logistic) and fetch_floats(labels.min())[0] < 0
            yield job, data

    def _mean(self, z: Array) -> Array:
        mean = self._loss().expected(z)
        return 2 * mean - 1 if self._signed else mean


@dataclass(repr=False, eq=False)
class SparseGLM(Generalised):
    """Minimise ``mean(loss(X @ w + c + offset, y))`` plus the penalty of `ElasticNet`.

    `loss` is any that `tmap_gpu.solve` takes but "multinomial" and "cox". The other parameters and the
    attributes are those of `ElasticNet`.

    Examples
    --------
    >>> SparseGLM("poisson", alpha=0.25).fit([[0.0], [1.0]], [1, 5]).predict([[0.0], [1.0]]).round(6)
    array([1.5, 4.5])
    """

    loss: Any = "squared"
    alpha: float = 1.0
    l1_ratio: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> SparseGLM:
        """Fit to X and y. `offset` is added to each row's linear prediction."""
        return self._fit_once(X, y, sample_weight, offset=offset)


@dataclass(repr=False, eq=False)
class SparseGLMCV(Generalised, OtherLossCV):
    """`SparseGLM` with `alpha`, and `l1_ratio` if it is a list, chosen by the held-out mean deviance.

    The other parameters and the attributes are those of `ElasticNetCV`, with `deviance_path_` in place
    of `mse_path_`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((500, 3))
    >>> SparseGLMCV("poisson", rule="1se").fit(X, rng.poisson(np.exp(X[:, 0]))).coef_ != 0
    array([ True, False, False])
    """

    loss: Any = "squared"
    _: KW_ONLY
    l1_ratio: Any = 1.0

    def _validation(self, job: Job, data: TaskData) -> Validation:
        loss, b = job.loss.prepared(y := data.targets(slice(0, 1)), None, intercept=False)
        return Validation(partial(mean_errors, job, loss.deviance, b), partial(_defect, job, to_host(y)))


def _null_deviance(loss: SeparableLoss, y: Array, weights: Array, offset: Array) -> float:
    """Of the offset plus the best constant."""
    if loss.quadratic:
        y, offset = y - offset, 0 * offset
    if np.ptp(y) == 0 and np.ptp(offset) == 0:
        return 0.0
    try:
        fit = loss.fit(Observations(y, weights, offset, intercept=True))
    except ValueError:
        # One class, or no count at all: an infinite constant fits exactly.
        return 0.0
    return float((fit.loss.deviance(fit.predict(0 * y).z, fit.b) * weights).sum())


def _defect(job: Job, y: Array, weights: Array) -> str | None:
    try:
        job.loss.prepared(y, weights[None] > 0, intercept=job.settings.fit_intercept)
    except ValueError as error:
        return f"cannot be fitted ({error})"
    return None
