"""Cross-validation folds. A fold is a set of row weights, so X is never copied for training."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv

from ..backend import device_of, is_sparse, to_host
from ..backend.arrays import Array
from ..checks import limits
from ..checks.caller import warn


class Fold(NamedTuple):
    number: int
    #: How often each row is trained on, or its bits if that is at most once.
    packed: Array
    #: The held-out rows, and their weights.
    test: Array
    test_weights: Array


def splitter_for(cv: Any, labels: Array | None = None) -> Any:
    """scikit-learn's reading of `cv`. With class labels, a number of folds means stratified ones."""
    if isinstance(cv, Iterable) and not hasattr(cv, "split") and not isinstance(cv, str):
        cv = list(islice(cv, limits.MOST_FOLDS + 1))
    return check_cv(cv, labels, classifier=labels is not None)


class Folds:
    """The folds of a splitter, on the host, each of which is to be fitted at this many `points` of a grid.

    `reweigh` turns a fold's training weights into those to fit with, and `defect` says what is wrong
    with those, if anything.
    """

    def __init__(
        self,
        splitter: Any,
        X: Any,
        y: Array,
        weights: Array | None,
        metadata: dict[str, Any],
        points: int,
        reweigh: Callable[[Array], Array] = lambda weights: weights,
        defect: Callable[[Array], str | None] = lambda _: None,
    ) -> None:
        m, self.reweigh = X.shape[0], reweigh
        self.weights = np.ones(m) if weights is None else to_host(weights)
        if device_of(X).is_gpu and is_sparse(X) and X.format not in ("csr", "csc"):
            # Splitters want rows that can be indexed, and convert only SciPy's formats themselves.
            with device_of(X).current():
                X = X.copy().tocsr()
        self.usable: list[Fold] = []
        problems, rows, y = [], np.arange(m), to_host(y)
        # Not every splitter can count its folds, or takes the same arguments for that.
        announced = 0
        with suppress(AttributeError, TypeError, NotImplementedError):
            announced = int(splitter.get_n_splits(X, y, **metadata))
        _check_count(announced, points)
        for number, (train, test) in enumerate(splitter.split(X, y, **metadata)):
            _check_count(number + 1, points)
            counts, test = np.bincount(rows[to_host(train)], minlength=m), rows[to_host(test)]
            trained, tested = reweigh(counts * self.weights), self.weights[test]
            if not (trained.any() and tested.any()):
                side = "test" if trained.any() else "training"
                problems.append(f"fold {number} has zero weight in all its {side} rows")
            elif problem := defect(trained):
                problems.append(f"fold {number} {problem}")
            else:
                packed = np.packbits(counts) if counts.max() == 1 else counts
                self.usable.append(Fold(number, packed, test, tested))
        self.count = len(self.usable) + len(problems)
        if not self.usable:
            raise ValueError(f"cv gives no usable fold: {'; '.join(problems)}")
        if problems:
            warn(f"Left out of cross-validation: {'; '.join(problems)}.")

    def training_weights(self, fold: Fold) -> Array:
        packed = fold.packed
        counts = np.unpackbits(packed, count=len(self.weights)) if packed.dtype == np.uint8 else packed
        return self.reweigh(counts * self.weights)


def _check_count(folds: int, points: int) -> None:
    limits.check_folds(folds)
    limits.check_problems(folds * points, "The folds of cv times the grid's points", "Use fewer of either")
