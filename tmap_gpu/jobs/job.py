"""All the problems that one call solves on one A, which is converted, measured and uploaded once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..algorithm.driver import Outcome, Solver, Start
from ..algorithm.monitor import Monitor
from ..algorithm.rules import CGHistory, rules_for
from ..algorithm.stopping import Tolerance
from ..backend import Array, Device, all_true, read, total
from ..losses import Loss
from ..losses.multinomial_fit import ClassFit
from ..losses.separable import DataFit
from ..matrices.base import Matrix
from ..models.tasks import Tasks
from ..problems.regression import Regression
from ..problems.shared import SharedState
from ..problems.start import worthwhile_start
from ..result import Status
from ..working_set.norms import standard_deviations
from . import schedule, sizing
from .answers import Answers
from .data import TaskData, TaskRows
from .waves import Waves

# Under columns that are centred and scaled for other row weights, a problem gets this many iterations.
# If those are not enough, or it stalls, it goes on alone.
SHARED_ITERATIONS = 200


class Job:
    def __init__(
        self,
        matrix: Matrix,
        home: Device,
        weights: Array | None,
        loss: Loss,
        tolerance: Tolerance,
        max_iter: int,
        *,
        standardize: bool,
        **settings: Any,
    ) -> None:
        """A came from `home`. `weights` and `settings` are those of `SharedState`."""
        self.matrix, self.home, self.device, self.loss = matrix, home, matrix.device, loss
        self.tolerance, self.max_iter, self._settings = tolerance, max_iter, settings
        self._standardize, self._weights = standardize, weights
        self.shared = SharedState(matrix, weights, **settings)
        self.history = CGHistory()

    @cached_property
    def total_weight(self) -> float:
        """The sum of the row weights."""
        with self.device.current():
            return self.matrix.unrepeated.shape[0] if self._weights is None else read(total(self._weights))[0]

    def gamma_max(self, data: TaskData, l2: float) -> float:
        """For the one task of `data`."""
        self._begin(data, slice(0, 1))
        problem = Regression(self.shared, np.int64(0), np.float64(l2))
        self.solver(problem, cold=True)
        return float(problem.gamma_max())

    def solve_one(
        self, data: TaskData, gamma: float, l2: float, x0: Array | None, monitor: Monitor | None
    ) -> Outcome:
        self._begin(data, slice(0, 1))
        if self._whole(1):
            self.shared.take_whole(l2, without_rows=False)
        penalties = np.float64(gamma), np.float64(l2)
        start = self.given_start(x0, *penalties)
        problem = Regression(self.shared, np.int64(0), penalties[1], start)
        (outcome,) = self.solver(problem, cold=start is None, monitor=monitor).run(
            penalties[0], Start.FAR if start is None else Start.UNKNOWN
        )
        return outcome

    def solve(
        self,
        data: TaskData,
        gammas: Array,
        l2s: Array,
        *,
        starts: TaskRows | None = None,
        progress: bool = False,
    ) -> Answers:
        """Solve for penalties laid out as (task, path, point). `starts` are for tasks of one problem each."""
        answers = Answers(gammas, self.matrix, self.shared.dtype, self.tolerance)
        order = np.lexsort((-l2s, -gammas), axis=-1)
        numbers = order + gammas.shape[2] * np.arange(gammas[..., 0].size).reshape(*gammas.shape[:2], 1)
        self.history = CGHistory()
        with _bar(gammas.size, progress) as advance:
            small = gammas.shape[2] > 1 and sizing.in_small_batches(
                self.matrix, quadratic=self.loss.quadratic
            )
            waves = Waves(self, answers, l2s.ravel(), advance, small=small)
            for part in self._chunks(data, gammas.shape, l2s.min()):
                waves.solve(numbers[part], starts and starts(part))
        if data.reweighted:
            self._retry_alone(data, answers, l2s.ravel())
        return answers

    def _chunks(self, data: TaskData, shape: tuple[int, ...], l2: float) -> Iterator[slice]:
        """Yield the tasks that go together, with the workspace turned to them."""
        matrix, shared, (count, paths, points) = self.matrix, self.shared, shape
        most, first, width = sizing.most_problems(matrix, with_rows=True), 0, None
        whole = self._whole(count * paths * points)
        several = count * paths * points >= sizing.WHOLE_PROBLEMS
        own_grams = data.reweighted and self.loss.quadratic
        if points > 1:
            width = min(matrix.shape) / 2
        while first < count:
            if whole:
                size = min(most, sizing.most_grams(matrix)) if own_grams else most
            elif width is None:
                # One task alone shows how many columns the others will need.
                size = 1
            else:
                each = paths * min(points, schedule.REFINEMENT)
                size = sizing.tasks_per_batch(
                    matrix,
                    min(most, count - first),
                    width,
                    each,
                    same_targets=not data.retargeted,
                    own_grams=own_grams,
                )
            part = slice(first, first + sizing.even_share(count - first, size))
            self._begin(
                data, part, paths * points * (part.stop - first if data.reweighted else count - first)
            )
            if whole:
                shared.take_whole(l2, without_rows=several and self.tolerance.residual is None)
            yield part
            width, first = width or max(1, len(shared.working_set)), part.stop

    def _whole(self, problems: int) -> bool:
        worth = sizing.worth_taking_whole(self.matrix, problems, quadratic=self.loss.quadratic)
        return self.shared.whole or (self.shared.options.working_set and worth)

    def _begin(self, data: TaskData, part: slice, solves: int = 1) -> None:
        weights, penalty_weights, offsets = (
            rows and rows(part) for rows in (data.weights, data.penalty_weights, data.offsets)
        )
        matrix, stds = self.matrix, None
        kind: Any = ClassFit if matrix.outputs > 1 else DataFit
        fit = kind(self.loss, data.targets(part), weights, offsets, intercept=self.shared.working_set.center)
        if self._standardize:
            stds = standard_deviations(matrix.unrepeated, weights) if data.reweighted else self._stds
        per_column = (v if v is None else matrix.for_each_output(v) for v in (penalty_weights, stds))
        self.shared.begin(Tasks(fit, *per_column, reweighted=data.reweighted), solves)
        if stds is not None and not all_true(self.device.xp.isfinite(stds)):
            self.shared.refuse(stds)

    @cached_property
    def _stds(self) -> Array:
        return standard_deviations(self.matrix.unrepeated, self._weights)

    def given_start(self, x0: Array | None, gamma: Array, l2: Array) -> tuple[Array, Array] | None:
        keep_worse = rules_for(self.shared.options).keeps_any_start
        return None if x0 is None else worthwhile_start(self.shared, x0, gamma, l2, keep_worse=keep_worse)

    def solver(
        self, problem: Regression, *, cold: bool, c: Array | None = None, monitor: Monitor | None = None
    ) -> Solver:
        most = min(self.max_iter, SHARED_ITERATIONS) if self.shared.tasks.reweighted else self.max_iter
        solver = Solver(
            problem, self.tolerance, rules_for(self.shared.options, c, self.history), most, monitor
        )
        if cold and self.shared.tasks.unpenalised is not None:
            solver.fit_unpenalised()
        return solver

    def _retry_alone(self, data: TaskData, answers: Answers, l2s: Array) -> None:
        unfinished = (answers.status != Status.CONVERGED) & (answers.n_iter < self.max_iter)
        for number in np.flatnonzero(unfinished).tolist():
            own, used = data.only(number // (len(l2s) // data.size)), int(answers.n_iter[number])
            weights = own.typical_weights(self.matrix.unrepeated.shape[0])
            stopping = self.tolerance, self.max_iter - used
            job = Job(
                self.matrix,
                self.home,
                weights,
                self.loss,
                *stopping,
                standardize=self._standardize,
                **self._settings,
            )
            outcome = job.solve_one(own, answers.gammas[number], l2s[number], None, None)
            if (
                outcome.status is Status.CONVERGED
                or outcome.certificate.objective < answers.objective[number]
            ):
                answers.record(np.array([number]), outcome)
            answers.status[number], answers.n_iter[number] = outcome.status, used + outcome.n_iter


@contextmanager
def _bar(problems: int, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # slow to import, and seldom wanted

    with tqdm(total=problems, unit="problem") as bar:
        yield bar.update
