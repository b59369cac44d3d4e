"""LogisticRegression."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

from .. import checks
from ..api import solve
from ..backend import Array, device_of, namespace, read, to_host
from ..problem.losses import softplus
from .base import LinearEstimator, as_estimator, checked_l1_ratio, output_dtype, total_weight

# The values of scikit-learn's `penalty` that fix the l1 ratio, and those that leave it to its parameter.
FIXED_RATIOS = {"l1": 1.0, "l2": 0.0, None: 1.0}
FREE_RATIOS = ("elasticnet", "deprecated")


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, LinearEstimator):
    class_weight: Any = None
    verbose: int = 0
    # Accepted so that scikit-learn code runs unchanged.
    solver: str | None = None
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None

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
        return accuracy_score(to_host(y), to_host(self.predict(X)), sample_weight=to_host(sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _log_odds(self, X: Any) -> Array:
        z = checks.unwrap(self.decision_function(X), "X")
        return device_of(z).put(z, np.float64)

    def _encode(self, y: Array, X: Any) -> Array:
        """Set `classes_`, and return 1.0 for the second class and 0.0 for the first, where X lives."""
        if y.shape[1:] not in ((), (1,)):
            raise ValueError(f"y must be a vector of labels, but has shape {y.shape}")
        with device_of(y).current():
            classes = to_host(namespace(y).unique(y))
            check_classification_targets(classes if device_of(y).is_gpu else y)
            if len(classes) > 2:
                raise ValueError(
                    f"Only binary classification is supported, but y has {len(classes)} classes. "
                    "Wrap this estimator in sklearn.multiclass.OneVsRestClassifier."
                )
            if len(classes) < 2:
                raise ValueError(f"y holds one class ({classes[0]}); logistic regression needs two classes")
            self.classes_ = classes
            return device_of(X).put(y.reshape(-1) == classes[1], np.float64)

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

    def _fit_at(self, X: Any, b: Array, weights: Array, C: float, l1_ratio: float, start: Array) -> int:
        """Fit, and return the number of iterations."""
        strength = 1 / (C * total_weight(weights, X))
        result = solve(
            X,
            b,
            strength * l1_ratio,
            loss="logistic",
            l2=strength * (1 - l1_ratio),
            sample_weight=weights,
            x0=start,
            verbose=bool(self.verbose),
            **self._solver_settings(),
        )
        self._set_solution(to_host(result.x), result.intercept, X)
        self.dual_gap_ = math.nan if result.duality_gap is None else result.duality_gap
        return max(1, result.n_iter)

    def _set_solution(self, coef: Array, intercept: float, X: Any) -> None:
        self.coef_: Array = np.array([coef], dtype=output_dtype(X))
        self.intercept_: Array = np.array([intercept], dtype=output_dtype(X))


def checked_C(value: Any, name: str) -> float:
    return math.inf if value == math.inf else checks.number(value, name, positive=True)


def ratio_for(penalty: Any, l1_ratio: Any) -> float:
    if penalty in FREE_RATIOS:
        return 1.0 if l1_ratio is None else checked_l1_ratio(l1_ratio)
    if penalty not in FIXED_RATIOS:
        raise ValueError(f"penalty must be 'l1', 'l2', 'elasticnet' or None, not {penalty!r}")
    return FIXED_RATIOS[penalty]


@dataclass(repr=False, eq=False)
class LogisticRegression(Classifier):
    """Minimise ``C * sum(log_loss) + l1_ratio * sum(abs(w)) + (1 - l1_ratio) / 2 * sum(w**2)``.

    Parameters and attributes are those of `sklearn.linear_model.LogisticRegression`, except that
    there must be two classes, `l1_ratio` is 1 by default, `tol` is the relative duality gap (1e-8 if
    None), and `device` is as in `tmap_gpu.solve`.

    Examples
    --------
    >>> LogisticRegression(C=10).fit([[0.0], [1.0]], ["no", "yes"]).predict([[2.0]]).tolist()
    ['yes']
    """

    penalty: str | None = "elasticnet"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float = 1.0
    warm_start: bool = False

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> LogisticRegression:
        """Fit to X and labels y, which may be any two values."""
        C = math.inf if self.penalty is None else checked_C(self.C, "C")
        l1_ratio = ratio_for(self.penalty, self.l1_ratio)
        X, y, weights = self._training_data(X, y, sample_weight)
        start = self.coef_[0] if self.warm_start and hasattr(self, "coef_") else None
        with as_estimator(X):
            b = self._encode(y, X)
            self.n_iter_ = np.array(
                [self._fit_at(X, b, self._class_weighted(b, weights), C, l1_ratio, start)]
            )
        return self
