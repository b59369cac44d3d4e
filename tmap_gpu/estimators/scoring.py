"""Scoring a classifier from its logits, for any labels and on rows that lack a class."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy.special import logsumexp
from sklearn.metrics import get_scorer

from ..backend import EPS, Array
from ..losses import softplus
from .base import is_unset
from .classifier import Classifier


class HeldOut(Classifier):
    """One point of a path, as a scorer sees it. Its X is the logits, computed once for the whole path."""

    def decision_function(self, X: Any) -> Array:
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
        codes, weights, binary = (
            np.searchsorted(classes, labels),
            metadata.get("sample_weight"),
            len(classes) == 2,
        )
        # The two usual scores are taken for a whole path at once: a scorer takes longer than a fit.
        if self.name == "accuracy":
            return np.average(
                (logits > 0 if binary else logits.argmax(axis=1)) == codes, axis=1, weights=weights
            )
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
        return np.array([self.one(classes, point, z, labels, metadata) for point, z in pairs])

    def one(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        """The score of one model. A scorer that refuses the rows as they are gets them in a form it knows."""
        z = np.atleast_2d(z).T
        try:
            return self._call(classes, point, z, labels, metadata)
        except ValueError as refusal:
            if not np.isin(labels, classes).all():
                raise
            codes = np.searchsorted(classes, labels.reshape(-1))
            for form in (classes, np.arange(len(classes))):
                try:
                    return self._with_every_class(form, point, z, codes, metadata)
                except (ValueError, TypeError):
                    continue
            raise refusal

    def _with_every_class(
        self, classes: Array, point: Array, z: Array, codes: Array, metadata: dict[str, Any]
    ) -> float:
        """Add a row of each missing class, with no weight."""
        missing = np.flatnonzero(np.bincount(codes, minlength=len(classes)) == 0)
        if len(missing):
            rows, weights = (
                np.append(np.arange(len(z)), 0 * missing),
                metadata.get("sample_weight", np.ones(len(z))),
            )
            metadata = {name: v[rows] if np.shape(v)[:1] == (len(z),) else v for name, v in metadata.items()}
            metadata["sample_weight"] = np.append(weights, 0.0 * missing)
            z, codes = z[rows], np.append(codes, missing)
        return self._call(classes, point, z, classes[codes], metadata)

    def _call(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        model = HeldOut()
        model.classes_, model.coef_, model.intercept_ = classes, point[:, :-1], point[:, -1]
        return self.scorer(model, z, labels, **metadata)
