"""Solves the paths of the workspace's tasks, wave by wave and batch by batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..algorithm.driver import Start
from ..algorithm.planner import trim
from ..backend import Array
from ..backend.batch import as_per_problem
from ..linear_solvers.direct import KEPT_ENTRIES
from ..models.hessians import WIDE
from ..problems.regression import Regression
from . import schedule, sizing
from .answers import Answers

if TYPE_CHECKING:
    from .job import Job


class Waves:
    def __init__(
        self, job: Job, answers: Answers, l2s: Array, advance: Callable[[int], object], *, small: bool
    ) -> None:
        """`advance` is told how many more problems have ended. For `small`, see `sizing.small_batch`."""
        self.job, self.answers, self.advance = job, answers, advance
        self.gammas, self.l2s = answers.gammas, l2s
        self.small = small
        #: Whether the last batch started from afar.
        self._jumped = False

    def solve(self, numbers: Array, x0: Array | None) -> None:
        """`numbers` are the problems', as (task, path, point) with each path's penalties falling."""
        shared, tasks = self.job.shared, np.arange(len(numbers))[:, None, None]
        strengths = (self.gammas + self.l2s)[numbers[0, 0]]
        m, n = shared.matrix.shape
        tiny = shared.whole and sizing.is_tiny(shared.matrix)
        local = not shared.whole and sizing.fills_locally(shared.matrix)
        # Small batches gain little from long waves, and short ones give nearer starts.
        refinement = min(shared.matrix.vectors_per_product + 1, 3) if self.small else schedule.REFINEMENT
        for wave in schedule.waves(strengths, refinement, local=local, tiny=tiny):
            own, left, right = (None if places is None else numbers[:, :, places].ravel() for places in wave)
            task = np.broadcast_to(tasks, (*numbers.shape[:2], len(wave.places))).ravel()
            # Problems with no penalty have no duality gap, and are judged in another way.
            plain = ((self.gammas[own] == 0) | (not shared.tasks.penalised)) & (self.l2s[own] == 0)
            # On a wide matrix, only those with a ridge can be solved by the rows.
            kinds = plain + 2 * ((self.l2s[own] > 0) & (n >= WIDE * m))
            for (sort,) in ((kinds == kind).nonzero() for kind in range(3)):
                while len(sort):
                    chosen, sort = np.split(sort, [sizing.even_share(len(sort), self._most(left, right))])
                    self._batch(
                        *(None if each is None else each[chosen] for each in (own, task, left, right, x0))
                    )

    def _most(self, left: Array | None, right: Array | None) -> int:
        shared, nonzeros = self.job.shared, self.answers.nonzeros
        most = sizing.most_problems(shared.matrix, with_rows=shared.origin is None)
        if self.small:
            grown = 0 if left is None else schedule.COARSE_FACTOR * nonzeros[left].max()
            expected = grown if right is None else nonzeros[right].max()
            most = min(most, sizing.small_batch(shared.matrix, expected))
        if right is None or not self.job.history.ill_conditioned:
            return most
        # These will be factored, and should all keep their matrices and factors.
        support = max(1, min(int(nonzeros[right].max()), shared.matrix.shape[0]))
        return min(most, max(2, KEPT_ENTRIES // (2 * support**2)))

    def _batch(
        self, own: Array, task: Array, left: Array | None, right: Array | None, x0: Array | None
    ) -> None:
        job, answers = self.job, self.answers
        gamma, l2, c = as_per_problem(self.gammas[own]), as_per_problem(self.l2s[own]), None
        if left is None:
            start = job.given_start(x0, gamma, l2)
        else:
            columns, values = answers.dense(left if right is None else np.concatenate([left, right]))
            c = as_per_problem(answers.c[left])
            if right is not None:
                ends, share = np.split(values, 2), self._share(own, left, right)
                # Other losses gain nothing by thinning, and some could overflow at such a start.
                values = between(ends[0], ends[1], share, thin=job.loss.quadratic)
            start = job.device.put(columns), job.device.put(values)
        problem = Regression(job.shared, as_per_problem(task), l2, start)
        if self._jumped and right is not None:
            # This start spans the whole stretch, so it has the columns that later batches will need.
            trim(problem, gamma)
        solver, self._jumped = job.solver(problem, cold=start is None, c=c), right is None
        if left is not None and right is None and not job.loss.quadratic:
            solver.rules.prepare_for_jump()
        known = Start.NEAR if right is not None else Start.UNKNOWN if left is None and start else Start.FAR
        for outcome in solver.run(gamma, known):
            answers.record(own[outcome.places], outcome)
            self.advance(len(outcome.places))
        job.shared.solves -= len(own)

    def _share(self, own: Array, left: Array, right: Array) -> Array:
        """How far each problem lies from its left neighbour to its right: by gamma, or failing that by l2."""
        by_gamma, by_l2 = ((s[left] - s[own]) / (s[left] - s[right]) for s in (self.gammas, self.l2s))
        return np.fmax(np.where(np.isfinite(by_gamma), by_gamma, by_l2), 0.0).clip(0, 1)


def between(left: Array, right: Array, share: Array, *, thin: bool) -> Array:
    """The interpolation of two solutions in each row; if `thin`, with no more nonzeros than the fuller has.

    The union of their supports can exceed the rank, where Newton steps are poor. So the smallest of the
    entries that only one of them has are dropped.
    """
    values = left + share[:, None] * (right - left)
    if not thin:
        return values
    leaving, entering = (left != 0) & (right == 0), (left == 0) & (right != 0)
    excess = np.minimum(leaving.sum(axis=1), entering.sum(axis=1))
    for row in excess.nonzero()[0]:
        (changing,) = (leaving[row] | entering[row]).nonzero()
        values[row, changing[abs(values[row, changing]).argsort()[: excess[row]]]] = 0
    return values
