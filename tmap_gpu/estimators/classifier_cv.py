"""LogisticRegressionCV."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from .. import checks
from ..backend import Array, read, to_host
from ..path import solve_path
from .base import as_estimator, total_weight
from .classifier import Classifier, checked_C, ratio_for
from .folds import Fold, make_folds


class HeldOut(Classifier):
    """One point of a path, as a scorer sees it. Its X is the log-odds, computed once for the whole path."""

    def decision_function(self, X: Any) -> Array:
        return X[:, 0]


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegressionCV(Classifier):
    """`LogisticRegression` with `C`, and `l1_ratio` if there are several, chosen by cross-validation.

    Parameters and attributes are those of `sklearn.linear_model.LogisticRegressionCV`, with the
    differences of `LogisticRegression`. The default `scoring` is accuracy.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((60, 3))
    >>> LogisticRegressionCV(Cs=[1e-3, 1.0]).fit(X, X[:, 0] > 0).C_
    array([1.])
    """

    Cs: Any = 10
    l1_ratios: Any = None
    penalty: str = "elasticnet"
    cv: Any = None
    scoring: Any = None
    refit: bool = True
    use_legacy_attributes: bool = True

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> LogisticRegressionCV:
        """Choose the penalty by `scoring` on held-out rows, then fit to all rows."""
        if isinstance(self.Cs, numbers.Integral):
            self.Cs_: Array = np.logspace(-4, 4, checks.count(self.Cs, "Cs", least=1))
        else:
            self.Cs_ = np.array([checked_C(C, "Cs") for C in self.Cs])
        self.l1_ratios_: Array = np.array(
            [ratio_for(self.penalty, ratio) for ratio in np.atleast_1d(self.l1_ratios)]
        )
        X, y, sample_weight = self._training_data(X, y, sample_weight)
        with as_estimator(X):
            b = self._encode(y, X)
            labels = self.classes_[to_host(b).astype(int)]
            folds = make_folds(self.cv, X, labels, sample_weight, groups, partial(_one_class, b))
            class_weights = self._class_weighted(b, sample_weight)
            shape = (len(folds), len(self.Cs_), len(self.l1_ratios_))
            scores, n_iter = np.full(shape, np.nan), np.zeros(shape, dtype=int)
            points = np.full((*shape, X.shape[1] + 1), np.nan)
            for k, fold in enumerate(folds):
                if fold is None:
                    continue
                for i, ratio in enumerate(self.l1_ratios_):
                    found = self._score_path(X, b, labels, fold, ratio, weighted=sample_weight is not None)
                    scores[k, :, i], points[k, :, i], n_iter[k, :, i] = found
            usable = [fold is not None for fold in folds]
            C, ratio = self._choose(X, b, class_weights, scores[usable], points[usable])
        self._publish(C, ratio, scores, points if self.fit_intercept else points[..., :-1], n_iter)
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The predictions' score under `scoring`."""
        log_odds = to_host(self._log_odds(X))
        return self._score(log_odds, self.coef_[0], self.intercept_[0], to_host(y), to_host(sample_weight))

    def _score(self, log_odds: Array, coef: Array, intercept: float, labels: Array, weights: Array) -> float:
        model = HeldOut()
        model.classes_, model.coef_, model.intercept_ = self.classes_, coef[None], np.array([intercept])
        weighing = {} if weights is None else {"sample_weight": weights}
        return get_scorer(self.scoring or "accuracy")(model, log_odds[:, None], labels, **weighing)

    def _score_path(
        self, X: Any, b: Array, labels: Array, fold: Fold, ratio: float, *, weighted: bool
    ) -> tuple[Array, Array, Array]:
        """For each C: the held-out score, the coefficients followed by the intercept, and the iterations."""
        weights = self._class_weighted(b, fold.weights)
        strengths = 1 / (self.Cs_ * total_weight(weights, X))
        path = solve_path(
            X,
            b,
            strengths * ratio,
            loss="logistic",
            l2=strengths * (1 - ratio),
            sample_weight=weights,
            progress=bool(self.verbose),
            **self._solver_settings(),
        )
        log_odds, coefs = to_host(fold.predictions(X, path)), path.x.toarray()
        held_out = labels[to_host(fold.test)], to_host(fold.test_weights) if weighted else None
        scores = [
            self._score(z, x, c, *held_out) for z, x, c in zip(log_odds.T, coefs, path.intercept, strict=True)
        ]
        return np.array(scores), np.column_stack([coefs, path.intercept]), np.maximum(path.n_iter, 1)

    def _choose(self, X: Any, b: Array, weights: Array, scores: Array, points: Array) -> tuple[float, float]:
        """Set the final coefficients, and return their C and l1 ratio."""
        if self.refit:
            i, j = np.unravel_index(scores.sum(axis=0).argmax(), scores.shape[1:])
            self._fit_at(X, b, weights, self.Cs_[i], self.l1_ratios_[j], points[:, i, j, :-1].mean(axis=0))
            return self.Cs_[i], self.l1_ratios_[j]
        i, j = np.unravel_index(scores.reshape(len(scores), -1).argmax(axis=1), scores.shape[1:])
        average = points[np.arange(len(scores)), i, j].mean(axis=0)
        self._set_solution(average[:-1], average[-1], X)
        return self.Cs_[i].mean(), self.l1_ratios_[j].mean()

    def _publish(self, C: float, ratio: float, scores: Array, points: Array, n_iter: Array) -> None:
        """Lay the attributes out as scikit-learn does. The arrays come in as (fold, C, l1 ratio, ...)."""
        if self.use_legacy_attributes:
            if self.l1_ratios is None:
                scores, points, n_iter = scores[:, :, 0], points[:, :, 0], n_iter[:, :, 0]
            label = self.classes_[1]
            attributes: Any = np.array([C]), np.array([ratio]), {label: scores}, {label: points}, n_iter[None]
        else:
            scores, points, n_iter = (
                array.swapaxes(1, 2) for array in (scores, points[..., None, :], n_iter)
            )
            attributes = float(C), float(ratio), scores, points, n_iter
        self.C_, self.l1_ratio_, self.scores_, self.coefs_paths_, self.n_iter_ = attributes


def _one_class(b: Array, weights: Array) -> str | None:
    return None if all(read((weights * b).sum(), (weights * (1 - b)).sum())) else "trains on one class"
