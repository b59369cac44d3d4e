"""All the problems that one call solves on one A, which is converted, measured and uploaded once."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..algorithm.descent import Descent
from ..algorithm.driver import Outcome, Solver, fit_unpenalised
from ..algorithm.monitor import Monitor
from ..algorithm.planner import RegressionPlanner
from ..algorithm.rules import rules_for
from ..algorithm.stopping import Tolerance
from ..backend import Device, fetch_floats, to_host, total
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from ..backend.batch import as_per_problem
from ..linear_solvers.history import CGHistory
from ..losses.base import Observations
from ..matrices.base import Matrix
from ..matrices.dense import some_columns
from ..models.tasks import Tasks
from ..problems import selection
from ..problems.capped import CappedRegression
from ..problems.regression import Regression
from ..problems.settings import Settings
from ..problems.shared import SharedState
from ..result import Status
from ..working_set.norms import standard_deviations, whole_norms
from . import schedule, sizing, waves
from .answers import Answers
from .data import TaskData, TaskVectors, for_all_tasks
from .layout import UserLayout
from .sizing import Holding, Load
from .starts import Batch, Starts

# Under columns that are centred and scaled for other row weights, a problem gets this many iterations.
# If those are not enough, or it stalls, it goes on alone.
SHARED_ITERATIONS = 200


@dataclass(eq=False)
class Job:
    matrix: Matrix
    #: The device that A came from.
    home: Device
    layout: UserLayout
    #: The row weights under which the columns are centred and scaled.
    weights: RowValues | None
    settings: Settings
    tolerance: Tolerance
    max_iter: int
    #: Whether every column is sure to be needed.
    holds_all: bool = False

    def __post_init__(self) -> None:
        self.device, self.loss, settings = self.matrix.device, self.settings.loss, self.settings
        if settings.standardize and settings.penalty.grouped:
            settings = settings._replace(grouping=settings.grouping.standardised(self._stds[0]))
        self.shared, self.history = SharedState(self.matrix, self.weights, settings), CGHistory()
        self._kind = CappedRegression if settings.penalty.capped else Regression

    @cached_property
    def total_weight(self) -> float:
        """The sum of the row weights."""
        with self.device.current():
            m = self.matrix.unrepeated.shape[0]
            return m if self.weights is None else fetch_floats(total(self.weights))[0]

    def stds_of(self, columns: Indices) -> Array:
        """On the host: the standard deviations of some columns. A centred working set has them already."""
        matrix, working_set = self.matrix.unrepeated, self.shared.working_set.columns
        if self.settings.standardize:
            return to_host(self._stds)[0, columns]
        known = np.full(matrix.shape[1], np.nan)
        if working_set.center:
            known[to_host(working_set.index)] = to_host(working_set.norm) / matrix.shape[0] ** 0.5
        if len(missing := columns[np.isnan(known[columns])]):
            found = standard_deviations(some_columns(matrix, self.device.put(missing)), self.weights)
            known[missing] = to_host(found)[0]
        return known[columns]

    def gamma_max(self, data: TaskData, l2: float) -> float:
        """For the one task of `data`."""
        self._begin(data, slice(0, 1))
        problem = self._kind(self.shared, np.int64(0), np.float64(l2))
        self._descent(problem, cold=True)
        return float(selection.gamma_max(problem) ** (1 / problem.gamma_exponent))

    def from_zero(self, data: TaskData, l2: float, monitor: Monitor, solves: int) -> Descent:
        """For the one task of `data`: a descent that is to be run at about this many gammas in turn."""
        self._begin_one(data, l2, solves)
        return self._descent(self._kind(self.shared, np.int64(0), np.float64(l2)), cold=True, monitor=monitor)

    def solve_one(
        self, data: TaskData, gamma: float, l2: float, x0: Coefficients | None, monitor: Monitor | None
    ) -> Outcome:
        self._begin_one(data, l2)
        answers = Answers(np.array([gamma], float), self.matrix, np.float64, self.tolerance)
        first = np.zeros(1, int)
        starts = Starts(self.shared, answers, np.array([l2], float), first[None, None], x0)
        (outcome,) = self._outcomes(starts, Batch(first, first), monitor)
        return outcome

    def solve(
        self,
        data: TaskData,
        gammas: Array,
        l2s: Array,
        *,
        starts: TaskVectors | None = None,
        progress: bool = False,
    ) -> Answers:
        """Solve for penalties laid out as (task, path, point). `starts` are for tasks of one problem each."""
        answers, self.history = Answers(gammas, self.matrix, self.settings.dtype, self.tolerance), CGHistory()
        order = np.lexsort((-l2s, -gammas), axis=-1)
        numbers = order + gammas.shape[2] * np.arange(gammas[..., 0].size).reshape(*gammas.shape[:2], 1)
        # Standardising sets the scales within a group, so there tasks with their own rows share no columns.
        apart = data.reweighted and self.settings.standardize and self.settings.penalty.grouped
        with _bar(gammas.size, progress) as advance:
            if apart:
                for task in range(data.size):
                    own, first = data.only(task), starts and for_all_tasks(starts(slice(task, task + 1)))
                    job = self._alone(own, self.max_iter)
                    job._fill(answers, own, numbers[task : task + 1], l2s, first, advance)
            else:
                self._fill(answers, data, numbers, l2s, starts, advance)
        if data.reweighted and not apart:
            self._retry_alone(data, answers, l2s.ravel())
        return answers

    def _fill(
        self,
        answers: Answers,
        data: TaskData,
        numbers: Indices,
        l2s: Array,
        x0: TaskVectors | None,
        advance: Callable[[int], object],
    ) -> None:
        for part in self._tasks_together(data, numbers.shape, l2s.min()):
            starts = Starts(self.shared, answers, l2s.ravel(), numbers[part], x0 and x0(part))
            for batch in waves.batches(starts):
                for outcome in self._outcomes(starts, batch):
                    answers.record(batch.numbers[outcome.places], outcome)
                    advance(len(outcome.places))
                self.shared.note_solved(len(batch.numbers))

    def _outcomes(self, starts: Starts, batch: Batch, monitor: Monitor | None = None) -> Iterator[Outcome]:
        (gamma, l2), (start, known) = starts.penalties(batch), starts.choose(batch)
        c, follows = None, np.False_
        if batch.left is not None and not self.settings.capped_least_squares:
            c = as_per_problem(starts.answers.c[batch.left])
        if batch.stretch is not None:
            follows = as_per_problem(np.append(False, np.diff(batch.stretch) == 0))
        problem = self._kind(self.shared, as_per_problem(batch.task), l2, start, follows)
        descent = self._descent(problem, cold=start is None, c=c, monitor=monitor, follows=follows)
        return Solver(descent, RegressionPlanner(problem, gamma), self.tolerance, follows).run(known)

    def _alone(self, own: TaskData, max_iter: int) -> Job:
        return replace(self, weights=own.typical_weights(self.matrix.unrepeated.shape[0]), max_iter=max_iter)

    def _tasks_together(self, data: TaskData, shape: tuple[int, ...], l2: float) -> Iterator[slice]:
        """Yield the tasks that go together, with the shared state turned to them."""
        matrix, (n_tasks, paths, points) = self.matrix, shape
        most, first = sizing.most_problems(matrix, with_rows=True), 0
        own_grams = data.reweighted and self.loss.quadratic
        holding = self._holding(Load(math.prod(shape), n_tasks, n_tasks if own_grams else 1, l2 > 0))
        whole, with_grams = holding is not Holding.WORKING_SETS, holding is Holding.GRAMS
        width = min(matrix.shape) / 2 if points > 1 else None
        while first < n_tasks:
            if whole:
                size = min(most, sizing.most_grams(matrix.unrepeated)) if own_grams and with_grams else most
            elif width is None:
                # One task alone shows how many columns the others will need.
                size = 1
            else:
                in_wave = paths * min(points, schedule.REFINEMENT)
                demand = sizing.Demand(in_wave, width, not data.retargeted, own_grams)
                size = sizing.tasks_per_batch(matrix, min(most, n_tasks - first), demand)
            part = slice(first, first + sizing.even_share(n_tasks - first, size))
            self._begin(data, part, paths * points * ((part.stop if data.reweighted else n_tasks) - first))
            if whole:
                self.shared.take_whole(l2, without_rows=with_grams and self.tolerance.residual is None)
            by_kernels = self.shared.takes_proposals and self.loss.quadratic
            if holding is Holding.COLUMNS and points > 1 and by_kernels:
                selection.drop_copies(self._kind(self.shared, np.int64(0), np.float64(l2)))
            yield part
            width, first = width or max(1, len(self.shared.working_set)), part.stop

    def _holding(self, load: Load) -> Holding:
        matrix = self.matrix
        if self.settings.grouping.joint:
            matrix, load = matrix.unrepeated, load._replace(problems=load.problems * matrix.outputs)
        holding = sizing.holding(matrix, load, self.settings, proposals=self.shared.takes_proposals)
        whole = self.shared.whole or self.holds_all
        return Holding.COLUMNS if holding is Holding.WORKING_SETS and whole else holding

    def _begin_one(self, data: TaskData, l2: float, solves: int = 1) -> None:
        self._begin(data, slice(0, 1), solves)
        if self._holding(Load(1, 1, 1, l2 > 0)) is not Holding.WORKING_SETS:
            self.shared.take_whole(l2, without_rows=False)

    def _begin(self, data: TaskData, part: slice, solves: int = 1) -> None:
        b, weights, penalty_weights, offsets = data.of(part)
        fit = self.loss.fit(Observations(b, weights, offsets, self.settings.fit_intercept))
        stds = norms = None
        if self.settings.standardize:
            stds = standard_deviations(self.matrix.unrepeated, weights) if data.reweighted else self._stds
            self.shared.require_finite(stds)
        if self.settings.capped_least_squares:
            norms = self._norms_under(weights, stds) if data.reweighted else self._norms
        # Groups have their standard deviations already.
        given = penalty_weights, None if self.settings.penalty.grouped else stds
        penalty_weights, units = (v if v is None else self.matrix.for_each_output(v) for v in given)
        width, l2_weights = self.matrix.shape[1], self.settings.l2_weights
        tasks = Tasks(fit, width, penalty_weights, units, l2_weights, reweighted=data.reweighted)
        self.shared.begin(tasks, norms, solves)

    def _norms_under(self, weights: RowValues | None, stds: Coefficients | None) -> Coefficients:
        centred = self.settings.fit_intercept
        if centred and stds is None:
            stds = standard_deviations(self.matrix, weights)
        return self.shared.require_finite(whole_norms(self.matrix, weights, stds if centred else None))

    @cached_property
    def _norms(self) -> Coefficients:
        return self._norms_under(self.weights, self._stds if self.settings.standardize else None)

    @cached_property
    def _stds(self) -> Coefficients:
        return standard_deviations(self.matrix.unrepeated, self.weights)

    def _descent(
        self,
        problem: Regression,
        *,
        cold: bool,
        c: PerProblem | None = None,
        monitor: Monitor | None = None,
        follows: PerProblem = np.False_,
    ) -> Descent:
        """If the problems start `cold`, from zero, their unpenalised coordinates are fitted here."""
        max_iter = min(self.max_iter, SHARED_ITERATIONS) if self.shared.tasks.reweighted else self.max_iter
        descent = Descent(problem, rules_for(self.settings.options, c, self.history), max_iter, monitor)
        if cold and self.shared.tasks.unpenalised is not None:
            fit_unpenalised(descent, follows)
        return descent

    def _retry_alone(self, data: TaskData, answers: Answers, l2s: Array) -> None:
        ended = (answers.status == Status.CONVERGED) | (answers.status == Status.NO_MINIMUM)
        unfinished = ~ended & (answers.n_iter < self.max_iter)
        for number in np.flatnonzero(unfinished).tolist():
            own, used = data.only(number // (len(l2s) // data.size)), int(answers.n_iter[number])
            job = self._alone(own, self.max_iter - used)
            outcome = job.solve_one(own, answers.gammas[number], l2s[number], None, None)
            lower = outcome.certificate.verdict.objective < answers.objective[number]
            if outcome.status is Status.CONVERGED or lower:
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
