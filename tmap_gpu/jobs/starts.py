"""Where a batch starts: at the user's points, from a stepwise search, by solved neighbours, or at zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algorithm.driver import Start
from ..backend.arrays import Array, Coefficients, Indices, PerProblem
from ..backend.batch import as_per_problem
from ..problems.regression import SparsePoints
from ..problems.shared import SharedState
from ..problems.start import worthwhile_start
from ..problems.stepwise import stepwise_starts
from .answers import Answers


class Batch(NamedTuple):
    """Problems by their numbers in `Answers`."""

    numbers: Indices
    task: Indices
    #: Their solved neighbours on a path, as in `schedule.Wave`.
    left: Indices | None = None
    right: Indices | None = None
    #: If they are stretches of paths, a label for each stretch.
    stretch: Indices | None = None


@dataclass
class Starts:
    shared: SharedState
    answers: Answers
    l2s: Array
    #: The current tasks' problems as (task, path, point), with each path's penalties falling.
    numbers: Indices
    #: The user's starts, for tasks of one problem each.
    x0: Coefficients | None

    def penalties(self, batch: Batch) -> tuple[PerProblem, PerProblem]:
        return as_per_problem(self.answers.gammas[batch.numbers]), as_per_problem(self.l2s[batch.numbers])

    def choose(self, batch: Batch) -> tuple[SparsePoints | None, Start]:
        """The points, or None for zero, and what is known of them."""
        shared, far = self.shared, Start.FAR if batch.stretch is None else Start.STRETCH
        if self.x0 is not None:
            x0 = self.x0 if len(self.x0) == len(batch.task) else self.x0[shared.device.put(batch.task)]
            if given := worthwhile_start(shared, x0, as_per_problem(batch.task), *self.penalties(batch)):
                return given, Start.UNKNOWN
        if shared.settings.capped_least_squares:
            found, known = self._from_search(batch), Start.UNKNOWN
        elif batch.left is None:
            found = None
        elif batch.right is None or shared.settings.penalty.has_smooth_part:
            # Between two local minima lies no good start.
            found, known = self.answers.dense(batch.left), far
        else:
            found, known = self._between_neighbours(batch), Start.NEAR if batch.stretch is None else far
        return (None, far) if found is None else (SparsePoints(*map(shared.device.put, found)), known)

    @cached_property
    def _searched(self) -> dict[int, SparsePoints | None]:
        found = stepwise_starts(self.shared, self.answers.gammas[self.numbers], self.l2s[self.numbers])
        return dict(zip(self.numbers.ravel().tolist(), found, strict=True))

    def _from_search(self, batch: Batch) -> SparsePoints | None:
        """A problem that the search offers nothing starts from its neighbour, or from zero."""
        starts = [self._searched.pop(number) for number in batch.numbers.tolist()]
        if batch.left is not None:
            starts = [start or self.answers.dense(batch.left[k : k + 1]) for k, start in enumerate(starts)]
        if not any(starts):
            return None
        columns = np.unique(np.concatenate([start.columns for start in starts if start]))
        values = np.zeros((len(starts), len(columns)))
        for row, start in zip(values, starts, strict=True):
            if start:
                row[columns.searchsorted(start.columns)] = start.values[0]
        return SparsePoints(columns, values)

    def _between_neighbours(self, batch: Batch) -> SparsePoints:
        """By gamma, or failing that by l2. A stretch takes only the columns from its far end."""
        own, left, right = batch.numbers, batch.left, batch.right
        assert left is not None and right is not None
        columns, values = self.answers.dense(np.append(left, right))
        at_left, at_right = np.split(values, 2)
        if batch.stretch is not None:
            return SparsePoints(columns, at_left)
        by_gamma, by_l2 = ((s[left] - s[own]) / (s[left] - s[right]) for s in (self.answers.gammas, self.l2s))
        share = np.fmax(np.where(np.isfinite(by_gamma), by_gamma, by_l2), 0.0).clip(0, 1)
        return SparsePoints(columns, at_left + share[:, None] * (at_right - at_left))
