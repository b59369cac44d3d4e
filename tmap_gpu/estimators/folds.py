"""Cross-validation folds. A fold is a set of row weights, so X is never copied for training."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from ..backend import Array, device_of, is_sparse, read, slices, to_host
from ..matrices.base import Matrix
from ..result import PathResult
from .base import on_host

# Entries of the predictions, or of the coefficients, that are held at once.
PREDICTION_ENTRIES = 2**22


class Splitting:
    """Passes metadata on to an estimator's splitter and scorer."""

    cv: Any
    # The splitter asks for groups, so the estimator need not.
    __metadata_request__fit = {"groups": False}  # noqa: RUF012

    def get_metadata_routing(self) -> MetadataRouter:
        """Where scikit-learn's metadata routing sends the arguments of `fit` and `score`."""
        splitting = MethodMapping().add(caller="fit", callee="split")
        # A generator of splits can be read only once, and asks for nothing.
        splitter = self.cv if hasattr(self.cv, "split") else check_cv()
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=splitter, method_mapping=splitting)

    def _route(self, weights: Any, groups: Any, params: dict[str, Any]) -> tuple[dict[str, Any], Any]:
        """The splitter's arguments, and the scorer's: None if they are not decided by routing."""
        direct = {} if groups is None else {"groups": on_host(groups, "groups")}
        if not routing_enabled(params, f"{type(self).__name__}.fit"):
            return direct, None
        offered = direct | ({} if weights is None else {"sample_weight": weights})
        router = self.get_metadata_routing()
        wanted = router.consumes("fit", list(offered))
        routed = process_routing(self, "fit", **params, **{name: offered[name] for name in wanted})
        for_scorer = dict(routed["scorer"]["score"]) if "scorer" in dict(router) else None
        return direct | routed["splitter"]["split"], for_scorer


def routing_enabled(params: dict[str, Any], method: str) -> bool:
    enabled = sklearn.get_config()["enable_metadata_routing"]
    if params and not enabled:
        raise ValueError(
            f"Passing {', '.join(params)} to {method} is only supported if enable_metadata_routing=True: "
            "see sklearn.set_config"
        )
    return enabled


@dataclass(frozen=True)
class Fold:
    #: Training weights for all rows, and the held-out rows with their weights, where X lives.
    weights: Array
    test: Array
    test_weights: Array

    def predictions(self, matrix: Matrix, path: PathResult) -> Array:
        """The held-out rows' predictions, one column per gamma."""
        device = matrix.device
        parts = slices(len(path.gammas), PREDICTION_ENTRIES // max(matrix.shape))
        z = [matrix.matvec(device.put(path.x[part].toarray(), np.float64))[:, self.test] for part in parts]
        return device.xp.concatenate(z).T + device.put(path.intercept)


def make_folds(
    splitter: Any,
    X: Any,
    y: Array,
    weights: Array,
    metadata: dict[str, Any],
    defect: Callable[[Array], str | None] | None = None,
) -> list[Fold | None]:
    """The folds, with None for each that cannot be used.

    `defect` says what is wrong with a fold's training weights, if anything.
    """
    device, m = device_of(X), X.shape[0]
    # Splitters want rows that can be indexed, and convert only SciPy's formats themselves.
    X = X.copy().tocsr() if device.is_gpu and is_sparse(X) and X.format not in ("csr", "csc") else X
    weights = device.xp.ones(m) if weights is None else weights
    folds: list[Fold | None] = []
    problems = []
    for number, (train, test) in enumerate(splitter.split(X, to_host(y), **metadata)):
        rows = np.arange(m)
        train, test = device.put(np.bincount(rows[train], minlength=m).astype(float)), device.put(rows[test])
        fold = Fold(weights * train, test, weights[test])
        trained, tested = read(fold.weights.sum(), fold.test_weights.sum())
        if trained and tested:
            problem = defect(fold.weights) if defect else None
        else:
            problem = f"has zero weight in all its {'test' if trained else 'training'} rows"
        folds.append(None if problem else fold)
        problems += [f"fold {number} {problem}"] if problem else []
    if len(problems) == len(folds):
        raise ValueError(f"cv gives no usable fold: {'; '.join(problems)}")
    if problems:
        warnings.warn(f"Left out of cross-validation: {'; '.join(problems)}.", UserWarning, stacklevel=3)
    return folds
