"""Solves the paths of the current tasks, wave by wave and batch by batch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algorithm.driver import Solver, Start
from ..algorithm.proposals import largest_system
from ..backend.arrays import Array, Coefficients, Indices
from ..backend.batch import as_per_problem
from ..models.hessians import WIDE
from ..problems.kinds import new_regression
from ..problems.regression import SparsePoints
from ..problems.shared import SharedState
from ..problems.start import worthwhile_start
from ..problems.stepwise import stepwise_starts
from . import schedule, sizing
from .answers import Answers


class _Problems(NamedTuple):
    """They are numbered as in `Answers`."""

    numbers: Indices
    task: Indices
    #: Their solved neighbours on a path, as in `schedule.Wave`; and the user's starts.
    left: Indices | None
    right: Indices | None
    x0: Coefficients | None
    #: Consecutive problems with the same number here are a stretch of one path.
    run: Indices


@dataclass
class Waves:
    shared: SharedState
    new_solver: Callable[..., Solver]
    answers: Answers
    l2s: Array
    #: Is told how many more problems have ended.
    advance: Callable[[int], object]
    #: Starts from stepwise selection, by the numbers of problems that have yet to be solved.
    _selected: dict[int, SparsePoints | None] = field(default_factory=dict)

    def solve(self, numbers: Indices, x0: Coefficients | None) -> None:
        """`numbers` is laid out as (task, path, point), with each path's penalties falling."""
        shared, matrix, gammas, l2s = self.shared, self.shared.matrix, self.answers.gammas, self.l2s
        most = sizing.most_problems(matrix, with_rows=shared.tasks.at_zero is None)
        if shared.settings.concave_least_squares and x0 is None:
            self._select(numbers)
        for wave in self._schedule(numbers, most):
            own, left, right = (None if at is None else numbers[:, :, at].ravel() for at in wave[:3])
            task = np.arange(len(numbers)).repeat(numbers.shape[1] * len(wave.places))
            origins = own // numbers.shape[2] if left is None else left
            run = origins if wave.is_stretch else own
            problems = _Problems(own, task, left, right, x0, run)
            # Problems with no penalty have no duality gap, and are judged in another way.
            unpenalised = ((gammas[own] == 0) | (not shared.tasks.penalised)) & (l2s[own] == 0)
            # On a wide matrix, only those with a ridge can use Woodbury's identity.
            kinds = unpenalised + 2 * ((l2s[own] > 0) & (matrix.shape[1] >= WIDE * matrix.shape[0]))
            for (waiting,) in ((kinds == kind).nonzero() for kind in range(3)):
                while len(waiting):
                    size = sizing.even_share(len(waiting), most)
                    chosen, waiting = np.split(waiting, [size])
                    batch = _Problems(*(None if each is None else each[chosen] for each in problems))
                    self._batch(batch, is_stretch=wave.is_stretch)

    def _schedule(self, numbers: Indices, most: int) -> Iterator[schedule.Wave]:
        shared, matrix, points = self.shared, self.shared.matrix, numbers.shape[2]
        if self._selected:
            return schedule.in_turn(points)
        fits = partial(self._suits_kernels, ridge=bool(self.l2s[numbers].any()))
        if points > 1 and shared.whole and fits(matrix.unrepeated.shape[1]):
            length = max(1, most // numbers[..., 0].size)
            return schedule.in_turn(points, sizing.even_share(points, length), stretches=True)

        def suits_kernels(place: int) -> bool:
            return fits(self.answers.nonzeros[numbers[..., place]].max() // matrix.outputs)

        local = not shared.whole and sizing.fills_locally(matrix)
        tiny = shared.whole and sizing.is_tiny(matrix)
        strengths = self.answers.gammas[numbers[0, 0]] + self.l2s[numbers[0, 0]]
        return schedule.waves(strengths, suits_kernels, local=local, tiny=tiny)

    def _suits_kernels(self, columns: int, *, ridge: bool) -> bool:
        """Whether they can go through a stretch whose solutions use up to this many columns."""
        shared, grouped = self.shared, self.shared.settings.penalty.grouped
        if not shared.takes_proposals or shared.grams is None:
            return False
        by_columns = not (grouped or shared.grams.ready) and shared.working_set.cached_columns is not None
        # Without a ridge no face is much larger than the number of rows. With one it may be solved by rows.
        size = columns if grouped or (ridge and not by_columns) else min(columns, shared.matrix.shape[0])
        most = largest_system(shared.settings.options, shared_factor=not (ridge or grouped))
        return size <= most and (by_columns or shared.grams.ready)

    def _select(self, numbers: Indices) -> None:
        for task, path in np.ndindex(numbers.shape[:2]):
            own = numbers[task, path]
            starts = stepwise_starts(self.shared, task, self.answers.gammas[own], self.l2s[own])
            self._selected.update(zip(own.tolist(), starts, strict=True))

    def _selected_starts(self, own: Indices, left: Indices | None) -> SparsePoints | None:
        """A problem that the search offers nothing starts from its neighbour, or from zero."""
        starts = [self._selected.pop(number) for number in own.tolist()]
        if left is not None:
            starts = [start or self.answers.dense(left[k : k + 1]) for k, start in enumerate(starts)]
        if not any(starts):
            return None
        columns = np.unique(np.concatenate([start.columns for start in starts if start]))
        values = np.zeros((len(own), len(columns)))
        for row, start in zip(values, starts, strict=True):
            if start:
                row[columns.searchsorted(start.columns)] = start.values[0]
        return SparsePoints(*map(self.shared.device.put, (columns, values)))

    def _batch(self, batch: _Problems, *, is_stretch: bool) -> None:
        own, task, left, right, x0, run = batch
        shared, answers = self.shared, self.answers
        gamma, l2, c = as_per_problem(answers.gammas[own]), as_per_problem(self.l2s[own]), None
        # Between two local minima lies no good start.
        right = None if shared.settings.penalty.concave else right
        if selected := bool(self._selected):
            start = self._selected_starts(own, left)
        elif left is None:
            start = None if x0 is None else worthwhile_start(shared, x0, gamma, l2)
        else:
            columns, values = answers.dense(left if right is None else np.concatenate([left, right]))
            if right is not None:
                at_left, at_right = np.split(values, 2)
                # A stretch takes only the columns from its far end.
                share = 0.0 if is_stretch else self._share(own, left, right)[:, None]
                values = at_left + share * (at_right - at_left)
            start = SparsePoints(shared.device.put(columns), shared.device.put(values))
            c = as_per_problem(answers.c[left])
        follows = as_per_problem(np.append(False, np.diff(run) == 0))
        problem = new_regression(shared, as_per_problem(task), l2, start)
        solver = self.new_solver(problem, cold=start is None, c=c, follows=follows)
        given = start is not None and (selected or left is None)
        known = Start.NEAR if right is not None else Start.UNKNOWN if given else Start.FAR
        for outcome in solver.run(gamma, Start.STRETCH if is_stretch else known):
            answers.record(own[outcome.places], outcome)
            self.advance(len(outcome.places))
        shared.note_solved(len(own))

    def _share(self, own: Indices, left: Indices, right: Indices) -> Array:
        """How far each problem lies from its left neighbour to its right: by gamma, or failing that by l2."""
        by_gamma, by_l2 = ((s[left] - s[own]) / (s[left] - s[right]) for s in (self.answers.gammas, self.l2s))
        return np.fmax(np.where(np.isfinite(by_gamma), by_gamma, by_l2), 0.0).clip(0, 1)
