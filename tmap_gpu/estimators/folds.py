"""Cross-validation folds. A fold is a set of row weights, so X is never copied for training."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv

from ..backend import Array, device_of, is_sparse, read
from ..checks import is_dask
from ..result import PathResult
from .base import output_dtype


@dataclass(frozen=True)
class Fold:
    #: Training weights for all rows, and the held-out rows with their weights, where X lives.
    weights: Array
    test: Array
    test_weights: Array

    def predictions(self, X: Any, path: PathResult) -> Array:
        """The held-out rows' predictions, one column per gamma."""
        device = device_of(X)
        support = np.union1d(path.x.indices, [0]).astype(np.int64)
        columns = X.tocsr() if is_sparse(X) and X.format not in ("csr", "csc") else X
        columns = columns[:, device.put(support)][self.test]
        dtype = output_dtype(X) if device.is_gpu else np.float64
        z = columns @ device.put(path.x[:, support].toarray().T, dtype)
        return (z.compute() if is_dask(z) else z) + device.put(path.intercept)


def make_folds(
    cv: Any,
    X: Any,
    labels: Array,
    weights: Array,
    groups: Any,
    defect: Callable[[Array], str | None] | None = None,
) -> list[Fold | None]:
    """The folds, with None for each that cannot be used. `labels` is on the host, and None for regression.

    `defect` says what is wrong with a fold's training weights, if anything.
    """
    device, m = device_of(X), X.shape[0]
    splitter = check_cv(cv, labels, classifier=labels is not None)
    weights = device.xp.ones(m) if weights is None else weights
    folds: list[Fold | None] = []
    problems = []
    for number, (train, test) in enumerate(splitter.split(np.empty((m, 0)), labels, groups)):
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
