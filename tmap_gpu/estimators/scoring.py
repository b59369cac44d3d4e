"""Scoring a classifier from its log-odds, for any two labels and on rows that hold one class only."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from sklearn.metrics import get_scorer

from ..backend import EPS, Array
from ..losses import softplus
from .base import is_unset
from .classifier import Classifier

CODES = np.array([0, 1])


class HeldOut(Classifier):
    """One point of a path, as a scorer sees it. Its X is the log-odds, computed once for the whole path."""

    def decision_function(self, X: Any) -> Array:
        return X[:, 0]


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
        self, classes: Array, points: Array, log_odds: Array, labels: Array, metadata: dict[str, Any]
    ) -> Array:
        """A score for each row of `points`, which ends in its intercept, and of `log_odds`."""
        second, weights = labels == classes[1], metadata.get("sample_weight")
        # The two usual scores are taken for a whole path at once: a scorer takes longer than a fit.
        if self.name == "accuracy":
            return np.average((log_odds > 0) == second, axis=1, weights=weights)
        if self.name == "neg_log_loss":
            losses = softplus(np.where(second, -log_odds, log_odds)).clip(EPS, -np.log(EPS))
            return -np.average(losses, axis=1, weights=weights)
        if self.name:
            # As in scikit-learn, the second class is the positive one whatever its label.
            classes, labels = CODES, second.astype(int)
        pairs = zip(points, log_odds, strict=True)
        return np.array([self.one(classes, point, z, labels, metadata) for point, z in pairs])

    def one(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        """The score of one model. A scorer that refuses the rows as they are gets them in a form it knows."""
        try:
            return self._call(classes, point, z, labels, metadata)
        except ValueError as refusal:
            if not np.isin(labels, classes).all():
                raise
            codes = (labels.reshape(-1) == classes[1]).astype(int)
            for form in (classes, CODES):
                try:
                    if codes.min() < codes.max():
                        return self._call(form, point, z, form[codes], metadata)
                    return self._with_both_classes(form, point, z, codes, metadata)
                except (ValueError, TypeError):
                    continue
            raise refusal

    def _with_both_classes(
        self, classes: Array, point: Array, z: Array, codes: Array, metadata: dict[str, Any]
    ) -> float:
        """Add a row of the missing class, with no weight."""
        rows = np.append(np.arange(len(z)), 0)
        padded = {name: v[rows] if np.shape(v)[:1] == z.shape else v for name, v in metadata.items()}
        padded["sample_weight"] = np.append(metadata.get("sample_weight", np.ones(len(z))), 0.0)
        return self._call(classes, point, z[rows], classes[np.append(codes, 1 - codes[0])], padded)

    def _call(self, classes: Array, point: Array, z: Array, labels: Array, metadata: dict[str, Any]) -> float:
        model = HeldOut()
        model.classes_, model.coef_, model.intercept_ = classes, point[None, :-1], point[-1:]
        return self.scorer(model, z[:, None], labels, **metadata)
