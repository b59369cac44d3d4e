"""LogisticRegression."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from .. import checks
from ..algorithm.monitor import Monitor
from ..backend import any_entry, device_of, namespace, to_host
from ..backend.arrays import Array
from ..checks import containers, limits
from ..checks.caller import warn
from ..jobs.answers import Answers
from ..jobs.arguments import answer_dtype
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..losses import softplus
from . import logistic_penalty
from .base import LinearEstimator, on_host, reported_gap, within_bounds
from .callbacks import CallbackSupport, monitoring, with_callbacks


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any = None
    joint: bool = False
    verbose: int = 0
    # Accepted so that scikit-learn code runs unchanged.
    solver: str | None = None
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None
    multi_class: str = "deprecated"

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters as they were given, whatever `logistic_penalty.InForce` reports of them."""
        found = super().get_params(deep)
        return found | {name: vars(self)[name] for name in ("penalty", "l1_ratio") if name in vars(self)}

    def decision_function(self, X: Any, *, offset: Any = None) -> Array:
        """Where X lives: the log-odds of ``classes_[1]``, or with more classes a logit for each.

        `offset` is added to them, as in `fit`. The other predictions and `score` take it too.
        """
        self._require_fitted()
        pick = 0 if len(self.classes_) == 2 else slice(None)
        return self._linear_scores(X, self._dense_coef()[pick], self.intercept_[pick], offset)

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """Labels: where X lives if they are numbers, and otherwise on the host."""
        z = self._logits(X, offset)
        with device_of(z).current():
            chosen = (z > 0).astype(np.int64) if z.ndim == 1 else z.argmax(axis=1)
            if self.classes_.dtype.kind in "biuf":
                return device_of(z).put(self.classes_)[chosen]
            return self.classes_[to_host(chosen)]

    def predict_log_proba(self, X: Any, *, offset: Any = None) -> Array:
        """Log-probabilities, a column for each of `classes_`."""
        z = self._logits(X, offset)
        with device_of(z).current():
            xp = namespace(z)
            if z.ndim == 1:
                return -xp.stack([softplus(z), softplus(-z)], axis=1)
            z = z - z.max(axis=1, keepdims=True)
            return z - xp.log(xp.exp(z).sum(axis=1, keepdims=True))

    def predict_proba(self, X: Any, *, offset: Any = None) -> Array:
        """Probabilities, a column for each of `classes_`."""
        logs = self.predict_log_proba(X, offset=offset)
        with device_of(logs).current():
            return namespace(logs).exp(logs)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """The accuracy of the predictions."""
        y, weights = on_host(y, "y"), on_host(sample_weight, "sample_weight")
        return accuracy_score(y, to_host(self.predict(X, offset=offset)), sample_weight=weights)

    def _logits(self, X: Any, offset: Any) -> Array:
        # A subclass's `decision_function` need not know of offsets.
        z = self.decision_function(X) if offset is None else self.decision_function(X, offset=offset)
        z = containers.dense(z, "X")
        return device_of(z).put(z, np.float64)

    def _encode(self, y: Array, X: Any) -> Array:
        """Set `classes_`, and return the number of each row's class, where X lives."""
        with device_of(y).current():
            try:
                classes = to_host(namespace(y).unique(y))
            except TypeError as error:
                raise ValueError(f"y has missing labels, or labels of mixed types: {error}") from error
            if classes.dtype.kind == "f" and not np.isfinite(classes).all():
                raise ValueError("Input y contains NaN or infinity")
            # scikit-learn warns if most rows are the only one of their class, so it must see that few are.
            rows = np.resize(classes, min(len(y), 2 * len(classes)))
            if classes.dtype.kind != "f" or (classes == classes.round()).all():
                limits.check_classes(len(classes), X.shape)
            check_classification_targets(rows)
            if len(classes) < 2:
                raise ValueError(f"y holds one class ({classes[0]}); logistic regression needs two classes")
            self.classes_ = classes
            if classes.dtype.kind == "b":
                return device_of(X).put(y, np.float64)
            return device_of(X).put(namespace(y).searchsorted(device_of(y).put(classes), y), np.float64)

    def _job(self, X: Any, y: Array, weights: Array | None, **model: Any) -> Any:
        """y is what `_encode` gave."""
        many = len(self.classes_) > 2
        if many and self.multi_class == "ovr":
            warn(
                "multi_class='ovr' is ignored, and the model is multinomial. For one class against the rest, "
                "wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        weights = self._class_weighted(y, weights)
        if weights is not None and self.class_weight is not None and not any_entry(weights > 0):
            raise ValueError("class_weight leaves no row with a weight above zero")
        loss, joint = "multinomial" if many else "logistic", checks.flag(self.joint, "joint") and many
        return super()._job(X, y, weights, loss=loss, joint=joint, **model)

    def _class_weighted(self, b: Array, weights: Array | None) -> Array | None:
        if self.class_weight is None:
            return weights
        xp, codes = namespace(b), b.astype(np.int64)
        weights = xp.ones(len(b)) if weights is None else weights
        if self.class_weight == "balanced":
            totals = np.bincount(to_host(codes), to_host(weights), len(self.classes_))
            factors = (totals > 0) * totals.sum() / (np.count_nonzero(totals) * (totals + (totals == 0)))
        elif isinstance(self.class_weight, dict):
            labels = self.classes_.tolist()
            if set(self.class_weight) - set(labels) and set(labels) - set(self.class_weight):
                raise ValueError(
                    f"class_weight has the keys {list(self.class_weight)}, but the classes are {labels}"
                )
            factors = [checks.number(self.class_weight.get(label, 1.0), "class_weight") for label in labels]
        else:
            raise ValueError(f"class_weight must be None, 'balanced' or a dict, not {self.class_weight!r}")
        return weights * xp.asarray(factors)[codes]

    def _fit_at(
        self,
        job: Job,
        data: TaskData,
        alpha: float,
        l1_ratio: float,
        start: Array | None,
        dtype: Any,
        monitor: Monitor | None = None,
    ) -> int:
        """Fit, and return the number of iterations."""
        strength = alpha / job.total_weight
        x0 = None if start is None else job.device.put(start.reshape(1, -1), np.float64)
        answers = Answers(np.array([strength * l1_ratio]), job.matrix, np.float64, job.tolerance)
        outcome = job.solve_one(data, answers.gammas[0], strength * (1 - l1_ratio), x0, monitor)
        answers.record(np.array([0]), outcome)
        answers.warn("fits")
        self._set_solution(job, answers.full(np.array([0]))[0], answers.intercept[0], dtype)
        self.dual_gap_ = float(reported_gap(job, answers)[0])
        return max(1, int(answers.n_iter[0]))

    def _set_solution(self, job: Job, coef: Array, intercept: Array, dtype: Any) -> None:
        self.intercept_: Array = np.array(intercept, dtype=dtype, ndmin=1)
        self.coef_ = within_bounds(coef.reshape(len(self.intercept_), -1), self.bounds, dtype)
        self._measure_columns(job)


@dataclass(repr=False, eq=False)
class LogisticRegression(CallbackSupport, Classifier):
    """Minimise ``C * sum(log_loss) + l1_ratio * sum(abs(w)) + (1 - l1_ratio) / 2 * sum(w**2)``.

    Parameters and attributes are those of `sklearn.linear_model.LogisticRegression`, except that
    the penalty is l1 unless `penalty` or `l1_ratio` says otherwise, and `tol` is the relative duality
    gap (1e-8 if None). `device`, `penalty_weights`, `l2_weights`, `bounds` and `standardize` are as in
    `tmap_gpu.solve`. The strength may be given as `C` or as ``alpha = 1 / C``. More than two classes are
    multinomial, and with `joint` they all use a feature or none does. `feature_groups` is the `groups` of
    `solve`, and `nonconvex` its `penalty`.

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

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> LogisticRegression:
        """Fit to X and labels y, which may be any values.

        `offset` is added to each row's log-odds. With more than two classes it has a column for each.
        """
        given = self.get_params(deep=False)
        (alpha,), (l1_ratio,) = logistic_penalty.resolve(given, "C", "alpha", "l1_ratio")
        with (
            monitoring(self, X, y, sample_weight) as monitor,
            self._fitting(X, y, sample_weight) as (X, y, weights),
        ):
            b, start = self._encode(y, X), self._start()
            outputs = len(self.classes_) if len(self.classes_) > 2 else 1
            if start is not None and start.shape != (outputs, X.shape[1]):
                raise ValueError(
                    f"warm_start needs the classes and the {start.shape[1]} columns that the last fit had"
                )
            with self._job(X, b, weights, offset=offset) as (job, data):
                settings = alpha, l1_ratio, start, answer_dtype(X.dtype)
                self.n_iter_ = np.array([self._fit_at(job, data, *settings, monitor)])
        return self


logistic_penalty.report_in_force(LogisticRegression)
