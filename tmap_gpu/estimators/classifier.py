"""LogisticRegression."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from .. import checks, containers
from ..algorithm.monitor import Monitor
from ..backend import Array, device_of, namespace, read, to_host
from ..jobs.answers import Answers
from ..jobs.data import Data
from ..jobs.job import Job
from ..losses import softplus
from . import penalties
from .base import LinearEstimator, on_host, output_dtype, reported_gap, total_weight


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any = None
    verbose: int = 0
    # Accepted so that scikit-learn code runs unchanged.
    solver: str | None = None
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None
    multi_class: str = "deprecated"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters as they were given, whatever `penalties.InForce` reports of them."""
        found = super().get_params(deep)
        return found | {name: vars(self)[name] for name in ("penalty", "l1_ratio") if name in vars(self)}

    def decision_function(self, X: Any) -> Array:
        """Log-odds of ``classes_[1]``, where X lives."""
        self._require_fitted()
        return self._linear_scores(X, self.coef_[0], self.intercept_[0])

    def predict(self, X: Any) -> Array:
        """Labels: where X lives if they are numbers, and otherwise on the host."""
        z = self._log_odds(X)
        with device_of(z).current():
            chosen = (z > 0).astype(np.int64)
            if self.classes_.dtype.kind in "biuf":
                return device_of(z).put(self.classes_)[chosen]
            return self.classes_[to_host(chosen)]

    def predict_log_proba(self, X: Any) -> Array:
        """Log-probabilities, a column for each of `classes_`."""
        z = self._log_odds(X)
        with device_of(z).current():
            return -namespace(z).stack([softplus(z), softplus(-z)], axis=1)

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, a column for each of `classes_`."""
        logs = self.predict_log_proba(X)
        with device_of(logs).current():
            return namespace(logs).exp(logs)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy of the predictions."""
        y, weights = on_host(y, "y"), on_host(sample_weight, "sample_weight")
        return accuracy_score(y, to_host(self.predict(X)), sample_weight=weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds(self, X: Any) -> Array:
        z = containers.dense(self.decision_function(X), "X")
        return device_of(z).put(z, np.float64)

    def _encode(self, y: Array, X: Any) -> Array:
        """Set `classes_`, and return 1.0 for the second class and 0.0 for the first, where X lives."""
        with device_of(y).current():
            try:
                classes = to_host(namespace(y).unique(y))
            except TypeError as error:
                raise ValueError(f"y has missing labels, or labels of mixed types: {error}") from error
            if classes.dtype.kind == "f" and not np.isfinite(classes).all():
                raise ValueError("Input y contains NaN or infinity")
            check_classification_targets(classes)
            if len(classes) > 2:
                raise ValueError(
                    f"Only binary classification is supported, but y has {len(classes)} classes. "
                    "Wrap this estimator in sklearn.multiclass.OneVsRestClassifier."
                )
            if len(classes) < 2:
                raise ValueError(f"y holds one class ({classes[0]}); logistic regression needs two classes")
            self.classes_ = classes
            return device_of(X).put(y == classes[1], np.float64)

    def _class_weighted(self, b: Array, weights: Array) -> Array:
        if self.class_weight is None:
            return weights
        weights = namespace(b).ones(len(b)) if weights is None else weights
        if self.class_weight == "balanced":
            totals = read((weights * (1 - b)).sum(), (weights * b).sum())
            factors = [sum(totals) / (2 * total) if total else 0.0 for total in totals]
        elif isinstance(self.class_weight, dict):
            labels = self.classes_.tolist()
            if set(self.class_weight) - set(labels) and set(labels) - set(self.class_weight):
                raise ValueError(
                    f"class_weight has the keys {list(self.class_weight)}, but the classes are {labels}"
                )
            factors = [checks.number(self.class_weight.get(label, 1.0), "class_weight") for label in labels]
        else:
            raise ValueError(f"class_weight must be None, 'balanced' or a dict, not {self.class_weight!r}")
        return weights * namespace(b).where(b > 0, factors[1], factors[0])

    def _fit_at(
        self,
        job: Job,
        data: Data,
        alpha: float,
        l1_ratio: float,
        start: Array | None,
        dtype: Any,
        *,
        verbose: bool = False,
    ) -> int:
        """Fit, and return the number of iterations."""
        m = job.matrix.shape[0]
        strength = alpha / total_weight(job.space.block.weights, m)
        x0 = None if start is None else job.device.put(start[None], np.float64)
        monitor = Monitor(verbose=True) if verbose else None
        answers = Answers(np.array([strength * l1_ratio]), job.matrix, np.float64, job.tolerance)
        answers.record(
            np.array([0]), job.solve_one(data, answers.gammas[0], strength * (1 - l1_ratio), x0, monitor)
        )
        answers.warn("fits", stacklevel=3)
        self._set_solution(answers.full(np.array([0]))[0], answers.intercept[0], dtype)
        self.dual_gap_ = float(reported_gap(answers.gap, answers.residual)[0])
        return max(1, int(answers.n_iter[0]))

    def _set_solution(self, coef: Array, intercept: float, dtype: Any) -> None:
        self.coef_: Array = np.array([coef], dtype=dtype)
        self.intercept_: Array = np.array([intercept], dtype=dtype)


@dataclass(repr=False, eq=False)
class LogisticRegression(Classifier):
    """Minimise ``C * sum(log_loss) + l1_ratio * sum(abs(w)) + (1 - l1_ratio) / 2 * sum(w**2)``.

    Parameters and attributes are those of `sklearn.linear_model.LogisticRegression`, except that
    there must be two classes, the penalty is l1 unless `penalty` or `l1_ratio` says otherwise, `tol` is
    the relative duality gap (1e-8 if None), and `device` is as in `tmap_gpu.solve`. The strength may
    be given as `C` or as ``alpha = 1 / C``.

    Examples
    --------
    >>> LogisticRegression(C=10).fit([[0.0], [1.0]], ["no", "yes"]).predict([[2.0]]).tolist()
    ['yes']
    """

    penalty: str | None = "elasticnet"
    _: KW_ONLY
    C: float = 1.0
    alpha: float | None = None
    l1_ratio: float | None = None
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Fit to X and labels y, which may be any two values."""
        given = self.get_params(deep=False)
        (alpha,), (l1_ratio,) = penalties.resolve(given, "C", "alpha", "l1_ratio")
        start = self.coef_[0] if self.warm_start and hasattr(self, "coef_") else None
        with self._fitting(X, y, sample_weight) as (X, y, weights):
            if start is not None and len(start) != X.shape[1]:
                raise ValueError(f"warm_start needs the {len(start)} columns of X that the last fit had")
            b = self._encode(y, X)
            with self._job(X, b, self._class_weighted(b, weights), loss="logistic") as (job, data):
                settings = alpha, l1_ratio, start, output_dtype(X)
                self.n_iter_ = np.array([self._fit_at(job, data, *settings, verbose=bool(self.verbose))])
        return self


penalties.report_in_force(LogisticRegression)
