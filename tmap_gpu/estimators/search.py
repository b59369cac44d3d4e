"""The cross-validated search: fit every fold at every point of a grid, and choose one by its errors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..backend import slices
from ..backend.arrays import Array, Mask
from ..jobs.data import TaskData, for_all_tasks
from ..jobs.job import Job
from ..jobs.refits import Refits, refit
from ..result import Status
from .folds import Fold, Folds

#: Gives gamma + l2 from alpha and the sum of the row weights.
Strength: TypeAlias = Callable[[Array, Array], Array]
#: From some rows, the predictions there of a few of a fold's fits at a time, as (fit, [class,] row).
Predict: TypeAlias = Callable[[Array], Iterator[Array]]
# A path that is kept for plotting has at most this many coefficients.
MOST_DRAWN = 1000


def checked_rule(rule: Any) -> str:
    if not (isinstance(rule, str) and rule in ("best", "1se")):
        raise ValueError(f"rule must be 'best' or '1se', not {rule!r}")
    return rule


def standard_error(errors: Array, weights: Array | None = None) -> Array:
    """Of the weighted mean over the last axis. It takes no squares, which could overflow or vanish."""
    folds = errors.shape[-1]
    shares = np.full(folds, 1 / folds) if weights is None else weights / weights.sum()
    deviations = abs(errors - np.average(errors, -1, weights, keepdims=True)) * shares**0.5
    return np.hypot.reduce(deviations, axis=-1) / max(folds - 1, 1) ** 0.5


class Search:
    """Its grid is laid out as (l1 ratio, alpha), and what it has for each fold as (fold, l1 ratio, alpha)."""

    def __init__(
        self,
        job: Job,
        data: TaskData,
        folds: Folds,
        grid: tuple[Array, Array],
        strength: Strength,
        verbose: int,
    ) -> None:
        """`grid` has the l1 ratios, and a row of alphas for each."""
        self.job, self.data, self.folds, self._strength = job, data, folds, strength
        self._ratios, self.alphas = grid[0][:, None], grid[1]

        def weights(part: slice) -> Array:
            return job.device.put(np.array([folds.training_weights(fold) for fold in folds.usable[part]]))

        totals = np.array([folds.training_weights(fold).sum() for fold in folds.usable])[:, None, None]
        tasks = data._replace(size=len(folds.usable), weights=weights, reweighted=True)
        self.answers = job.solve(tasks, *self._penalties(totals), progress=bool(verbose))
        self.answers.warn("fits on the folds")
        # A fold that has no minimum anywhere bars nothing, and nor do folds that together bar every point.
        lacking = (self.answers.status == Status.NO_MINIMUM).reshape(len(folds.usable), -1)
        lacking &= ~lacking.all(axis=1, keepdims=True)
        lacking &= ~lacking.any(axis=0).all()
        #: Whether a fit is no candidate, because it has no minimum.
        self.barred = self.over_folds(lambda _, numbers: lacking.flat[numbers], False)

    def over_folds(self, measure: Callable[[Fold, Array], Array], missing: Any = np.nan) -> Array:
        """`measure` gets each usable fold and the numbers of its answers, and gives a row for each answer."""
        numbers = np.arange(len(self.answers.gammas)).reshape(len(self.folds.usable), -1)
        for fold, own in zip(self.folds.usable, numbers, strict=True):
            rows = measure(fold, own)
            if fold is self.folds.usable[0]:
                found = np.full((self.folds.count, *rows.shape), missing)
            found[fold.number] = rows
        return found.reshape(len(found), *self.alphas.shape, *rows.shape[1:])

    def errors(self, measure: Callable[[Fold, Predict], Array], relaxes: list[float]) -> Array:
        """As (fold, relax and l1 ratio, alpha). A relaxed fit whose refit does not exist has NaN."""

        def of_fold(fold: Fold, numbers: Array) -> Array:
            refits, found = None, []
            if any(relaxes):
                weights = for_all_tasks(self.job.device.put(self.folds.training_weights(fold)[None]))
                refits = refit(self.job, self.data._replace(weights=weights), self.answers, numbers)
            for relax in relaxes:
                errors = measure(fold, partial(self.predictions, numbers, refits=refits, relax=relax))
                found.append(np.where(refits.exists, errors, np.nan) if refits and relax else errors)
            return np.transpose(found)

        return np.moveaxis(self.over_folds(of_fold), 3, 1).reshape(self.folds.count, -1, self.alphas.shape[1])

    def fold_path(self, ratio: int) -> dict[str, Array]:
        """For the plots: the mean of the folds' paths at the l1 ratio with this number, in plain arrays."""
        numbers = np.arange(len(self.answers.gammas)).reshape(-1, *self.alphas.shape)[:, ratio]
        coordinates, values = self.answers.mean(numbers)
        columns, places = np.unique(coordinates % self.job.layout.shape[-1], return_inverse=True)
        stds = self.job.stds_of(columns)[places]
        kept = np.argsort(-abs(values).max(axis=0) * stds, kind="stable")[:MOST_DRAWN]
        found = {"coordinates": coordinates[kept], "values": values[:, kept], "stds": stds[kept]}
        return found | {"alphas": self.alphas[ratio], "nonzeros": self.answers.nonzeros[numbers].mean(axis=0)}

    def predictions(
        self, numbers: Array, rows: Array, *, refits: Refits | None = None, relax: float = 0.0
    ) -> Iterator[Array]:
        """See `Predict`. Each of these answers is moved a share `relax` of the way to its refit."""
        job, data, answers, device = self.job, self.data, self.answers, self.job.device
        rows = device.put(rows)
        offset = device.xp.zeros(len(rows))
        if data.offsets is not None:
            offset = data.offsets(slice(0, 1)).reshape(job.matrix.outputs, -1)[:, rows]
        length = max(job.matrix.outputs * len(rows), job.matrix.shape[1])
        for part in slices(len(numbers), device.batch_entries // length):
            columns, values = answers.dense(numbers[part])
            intercepts = answers.intercept[numbers[part]]
            if refits and relax:
                others = refits.points.values[part][:, refits.points.columns.searchsorted(columns)]
                values = values + relax * (others - values)
                intercepts = intercepts + relax * (refits.intercept[part] - intercepts)
            intercepts = device.put(intercepts[..., None])
            if not len(columns):
                yield intercepts + offset
                continue
            z = job.matrix.predict(device.put(columns), device.put(values), rows)
            z = z.reshape(*intercepts.shape[:-1], -1)
            z += intercepts if data.offsets is None else intercepts + offset
            yield z

    def best(
        self, errors: Array, weights: Array, rule: str, *, refit: bool = True, order: Any = "C"
    ) -> Array:
        """Its place in `errors`. Folds with no weight are left out, and a tie goes to the first in `order`.

        Under a capped penalty the fit to all rows may have no minimum, though the folds' fits have.
        """
        counted, job = weights > 0, self.job
        errors, weights = np.where(np.isnan(errors), np.inf, errors)[counted], weights[counted]
        # The grid stands once for each value of `relax`.
        repeats = errors.shape[1] // len(self.alphas), 1
        least = partial(_least, errors, np.tile(self.alphas, repeats), weights, rule, order)
        first = chosen = least(barred := np.tile(self.barred[counted], repeats))
        if not (refit and job.settings.penalty.capped and job.loss.self_concordant):
            return first
        gammas, l2s = (np.tile(each, repeats) for each in self._penalties(job.total_weight))
        passed_over = np.zeros(gammas.shape, dtype=bool)
        while not passed_over[chosen]:
            gamma, l2 = gammas[chosen], l2s[chosen]
            if l2 or job.solve_one(self.data, gamma, l2, None, None).status is not Status.NO_MINIMUM:
                return chosen
            # What is flat here is flat under a weaker penalty too.
            passed_over |= (gammas <= gamma) & (l2s == 0)
            chosen = least(barred | passed_over)
        return first

    def _penalties(self, total_weight: Array) -> tuple[Array, Array]:
        strengths = self._strength(self.alphas, total_weight)
        return strengths * self._ratios, strengths * (1 - self._ratios)


def _least(errors: Array, alphas: Array, weights: Array, rule: str, order: Any, barred: Mask) -> Array:
    left = np.where(barred, np.inf, errors)
    unbarred, totals = ((each * weights[:, None, None]).sum(axis=0) for each in (errors, left))
    # If a fit with no minimum did better, the best lies towards it, and so a tie goes that way.
    ranks = np.where(totals == totals.min(), alphas * (unbarred.min() < totals.min()), np.inf)
    i, j = np.unravel_index(ranks.ravel(order).argmin(), ranks.shape, order)
    if rule == "best":
        return i, j
    mean = totals[i] / weights.sum()
    with np.errstate(invalid="ignore"):
        close = mean <= mean[j] + standard_error(left[:, i, j], weights)
    return i, np.where(close, alphas[i], -1.0).argmax() if close.any() else j
