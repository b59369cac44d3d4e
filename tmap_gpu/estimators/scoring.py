"""Scoring a classifier from its logits, for any labels and on rows that lack a class."""

from __future__ import annotations

import copy
import math
import warnings
from contextlib import suppress
from itertools import permutations, product
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer, roc_auc_score

from ..backend import EPS
from ..backend.arrays import Array
from ..losses import softplus
from .base import is_unset
from .classifier import Classifier

# How scikit-learn's warnings begin if they are about the classes in a set of rows.
FOLD_WARNINGS = (
    "The number of unique classes|y_pred contains classes|No positive class found|A single label was found"
    "|Only one class is present"
)


class HeldOut(Classifier):
    """One point of a path, as a scorer sees it. Its X is the logits, computed once, with any offset."""

    def decision_function(self, X: Any, *, offset: Any = None) -> Array:
        return X[:, 0] if X.shape[1] == 1 else X


class Scoring:
    def __init__(self, scoring: Any) -> None:
        scoring = "accuracy" if is_unset(scoring) else scoring
        self.name = scoring if isinstance(scoring, str) else None
        if not (self.name or callable(scoring)):
            raise TypeError(f"scoring must be the name of a scorer, or a callable, not {scoring!r}")
        self.scorer = get_scorer(scoring)

    @property
    def routed(self) -> Any:
        """The scorer if it can ask for metadata. Unless it declines the weights, it gets them."""
        if self.name or not hasattr(self.scorer, "set_score_request"):
            return None
        if self.scorer.get_metadata_routing().score.requests.get("sample_weight", False) is not None:
            return self.scorer
        requests = self.scorer.get_metadata_routing().score.requests | {"sample_weight": True}
        return copy.deepcopy(self.scorer).set_score_request(**requests)

    def held_out(
        self, classes: Array, points: Array, logits: Array, labels: Array, metadata: dict[str, Any]
    ) -> Array:
        """A score for each of `points`, whose rows end in their intercepts, and of `logits`."""
        codes, weights = np.searchsorted(classes, labels), metadata.get("sample_weight")
        binary = len(classes) == 2
        # The two usual scores are taken for a whole path at once: a scorer takes longer than a fit.
        if self.name == "accuracy":
            predicted = logits > 0 if binary else logits.argmax(axis=1)
            return np.average(predicted == codes, axis=1, weights=weights)
        if self.name == "neg_log_loss":
            if binary:
                losses = softplus(np.where(codes, -logits, logits))
            else:
                losses = logsumexp(logits, axis=1) - logits[:, codes, np.arange(len(labels))]
            return -np.average(losses.clip(EPS, -np.log(EPS)), axis=1, weights=weights)
        if self.name:
            # As in scikit-learn, the second of two classes is the positive one whatever its label.
            classes, labels = np.arange(len(classes)), codes
        pairs = zip(points, logits, strict=True)
        with warnings.catch_warnings():
            # A path's first models predict one class, and a fold may hold few rows of a class, or none.
            warnings.simplefilter("ignore", UndefinedMetricWarning)
            warnings.filterwarnings("ignore", FOLD_WARNINGS)
            return np.array([self.one(classes, point, z, labels, metadata) for point, z in pairs])

    def one(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        """The score of one model. A scorer that refuses the rows as they are gets them in a form it knows."""
        z, known = np.atleast_2d(z).T, np.isin(labels, classes).all()
        if not known:
            return self._call(classes, point, z, labels, metadata)
        codes = np.searchsorted(classes, labels.reshape(-1))
        if len(classes) > 2 and self.name and self.name.startswith("roc_auc_ov"):
            return _area_under_curve(self.name, z, codes, metadata.get("sample_weight"))
        refusal = None
        try:
            if not np.isnan(score := self._call(classes, point, z, labels, metadata)):
                return score
        except ValueError as error:
            refusal = error
        attempts = self._with_every_class, self._on_present_classes
        for attempt, form in product(attempts, (classes, np.arange(len(classes)))):
            with suppress(ValueError, TypeError):
                score, refusal = attempt(form, point, z, codes, metadata), None
                if not np.isnan(score):
                    return score
        if refusal is not None:
            raise refusal
        return math.nan

    def _on_present_classes(
        self, classes: Array, point: Array, z: Array, codes: Array, metadata: dict[str, Any]
    ) -> float:
        """Score the model that chooses among the classes of these rows only."""
        present = np.unique(codes)
        if not 2 <= len(present) < len(classes):
            raise ValueError("no class can be left out")
        point, z = point[present], z[:, present]
        if len(present) == 2:
            point, z = np.diff(point, axis=0), np.diff(z, axis=1)
        return self._call(classes[present], point, z, classes[codes], metadata)

    def _with_every_class(
        self, classes: Array, point: Array, z: Array, codes: Array, metadata: dict[str, Any]
    ) -> float:
        """Add a row of each missing class, with no weight."""
        missing = np.flatnonzero(np.bincount(codes, minlength=len(classes)) == 0)
        if len(missing):
            rows = np.append(np.arange(len(z)), 0 * missing)
            weights = metadata.get("sample_weight", np.ones(len(z)))
            metadata = {name: v[rows] if np.shape(v)[:1] == (len(z),) else v for name, v in metadata.items()}
            metadata["sample_weight"] = np.append(weights, 0.0 * missing)
            z, codes = z[rows], np.append(codes, missing)
        return self._call(classes, point, z, classes[codes], metadata)

    def _call(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        model = HeldOut()
        model.classes_, model.coef_, model.intercept_ = classes, point[:, :-1], point[:, -1]
        return self.scorer(model, z, labels, **metadata)


def _area_under_curve(name: str, z: Array, codes: Array, weights: Array | None) -> float:
    """scikit-learn's scores for several classes, over those that have weight. Its own need every class."""
    probabilities, weights = softmax(z, axis=1), np.ones(len(z)) if weights is None else weights
    totals = np.bincount(codes, weights)
    (present,) = totals.nonzero()
    if len(present) < 2:
        return math.nan
    if "ovo" in name:
        pairs = permutations(present, 2)
        contests = [(k, (codes == k) | (codes == j), totals[k] + totals[j]) for k, j in pairs]
    else:
        contests = [(k, weights > 0, totals[k]) for k in present]
    areas = [
        roc_auc_score(codes[rows] == k, probabilities[rows, k], sample_weight=weights[rows])
        for k, rows, _ in contests
    ]
    return float(np.average(areas, weights=[size for *_, size in contests] if "weighted" in name else None))
