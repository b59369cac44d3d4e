"""Cross-validation folds. A fold is a set of row weights, so X is never copied for training."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backend import Array, device_of, is_sparse, slices, to_host
from ..caller import warn
from ..jobs.answers import Answers
from ..jobs.data import Data
from ..jobs.job import Job


class Fold(NamedTuple):
    number: int
    #: How often each row is trained on, or its bits if that is at most once.
    packed: Array
    #: The held-out rows, and their weights.
    test: Array
    test_weights: Array

    def predictions(self, job: Job, answers: Answers, numbers: Array) -> Iterator[Array]:
        """The held-out predictions of a few of these problems at a time, as (problem, [class,] row)."""
        device, rows = job.device, job.device.put(self.test)
        for part in slices(len(numbers), device.batch_entries // job.matrix.prediction_length(len(rows))):
            columns, values = answers.dense(numbers[part])
            z = device.put(answers.intercept[numbers[part]][..., None])
            if len(columns):
                product = job.matrix.predict(device.put(columns), device.put(values), rows).reshape(
                    *z.shape[:-1], -1
                )
                product += z
                yield product
            else:
                yield z + device.xp.zeros(len(rows))


class Folds:
    """The folds of a splitter, on the host.

    `reweigh` turns a fold's training weights into those to fit with, and `defect` says what is wrong
    with them, if anything.
    """

    def __init__(
        self,
        splitter: Any,
        X: Any,
        y: Array,
        weights: Array | None,
        metadata: dict[str, Any],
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
        problems, rows = [], np.arange(m)
        for number, (train, test) in enumerate(splitter.split(X, to_host(y), **metadata)):
            counts, test = np.bincount(rows[to_host(train)], minlength=m), rows[to_host(test)]
            trained, tested = counts * self.weights, self.weights[test]
            if not (trained.any() and tested.any()):
                side = "test" if trained.any() else "training"
                problems.append(f"fold {number} has zero weight in all its {side} rows")
            elif problem := defect(trained):
                problems.append(f"fold {number} {problem}")
            else:
                self.usable.append(
                    Fold(number, np.packbits(counts) if counts.max() == 1 else counts, test, tested)
                )
        self.count = len(self.usable) + len(problems)
        if not self.usable:
            raise ValueError(f"cv gives no usable fold: {'; '.join(problems)}")
        if problems:
            warn(f"Left out of cross-validation: {'; '.join(problems)}.")

    def solve(
        self, job: Job, data: Data, alphas: Array, ratios: Array, *, power: int, progress: bool
    ) -> Answers:
        """Fit every usable fold at every alpha, laid out as (ratio, point).

        An alpha is multiplied by this `power` of the fold's total weight.
        """
        totals = np.array([self._training_weights(fold).sum() for fold in self.usable])[:, None, None]
        strengths = alphas / totals if power < 0 else alphas * totals**power

        def weights(part: slice) -> Array:
            return job.device.put(np.array([self._training_weights(fold) for fold in self.usable[part]]))

        data = data._replace(size=len(self.usable), weights=weights, reweighted=True)
        answers = job.solve(
            data, strengths * ratios[:, None], strengths * (1 - ratios[:, None]), progress=progress
        )
        answers.warn("fits on the folds")
        return answers

    def _training_weights(self, fold: Fold) -> Array:
        packed = fold.packed
        counts = np.unpackbits(packed, count=len(self.weights)) if packed.dtype == np.uint8 else packed
        return self.reweigh(counts * self.weights)
