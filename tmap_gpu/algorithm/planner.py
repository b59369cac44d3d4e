"""Which columns to iterate on next, and at which gammas (section 5.2's adaptive continuation).

Under a group norm, whatever is said and counted here of columns is of whole groups.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import costs, device_of, fill_holes, fused, namespace, top
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, PerProblem
from ..backend.batch import Batched, any_problem, batch_max
from ..backend.per_problem import choose, count, dot, fetch, fetch_floats, larger, largest, smaller
from ..problems import selection
from ..problems.regression import Regression
from ..problems.scores import Scores
from ..working_set.collinear import MOST_COMPARED, count_earlier_parallels

# A stage is skipped if the one after it would fall below this share of the target.
SKIP_STAGE = 0.5
# Below this share of the first stage, a further one would be lost in rounding.
DEEPEST_STAGE = 1e-14
# The `Goal.loose` of a stage of continuation or another round that cannot be the last, and of one that is
# unlikely to be.
LOOSE_STAGE, LOOSE_ROUND = 0.1, 0.05
# Columns join, and stay, if their score is short of gamma by less than a share, the *reach*. Within this
# range, that is SIGMAS times the expected movement of a score.
REACH = (0.04, 0.2)
SIGMAS = 3
# A round may always add this many columns, or as many as are in use. It may add all those whose score is this
# share of the strongest, up to this share of the rows for each problem.
FEWEST_COLUMNS, STRONG, ROW_SHARE = 32, 1 / 3, 1 / 10
# With this many rows per column, and this few columns, no Newton system is underdetermined or large.
# Continuation and gradual growth would only add rounds.
TALL, NARROW = 10, 500
# A round looks outside the working set again after this many times what that costs. Among parallel columns
# it nearly always finds some missing, so it looks sooner.
BUDGET, PARALLEL_BUDGET = 8, 1.5
# Among parallel columns: the reach, as a share of the greatest violation; and how many join for each in use.
PARALLEL_REACH, PARALLEL_GROWTH = 0.3, 2


class Plan(NamedTuple):
    gamma: PerProblem
    #: Whether new columns joined.
    grown: bool = False
    #: See `Goal`; 0 if the round may be the last and goes for the tolerance.
    loose: PerProblem = np.float64(0.0)
    #: The cost after which to look outside the working set again.
    budget: float = math.inf


class Planner(Batched):
    """Plans the rounds of one batch. With no columns to choose among, each goes straight for the target."""

    #: The gamma that is asked for.
    target: PerProblem

    def __init__(self, target: PerProblem) -> None:
        self.target = target

    def next(self, *, may_drop: bool) -> Plan:
        """Change the working set to suit the last pass, and say how to iterate on it."""
        return Plan(self.target)

    def budget(self) -> float:
        """The cost after which to look outside the working set again."""
        return math.inf

    def lacks_columns(self, gamma: PerProblem) -> bool:
        """Whether the last pass found a score above this gamma outside the working set."""
        return False

    def admit_all(self) -> None:
        """Put every column into the working set."""


class RegressionPlanner(Planner):
    problem: Regression
    #: The gammas of the present and the first stage of continuation.
    stage: PerProblem
    first_stage: PerProblem | None

    def __init__(self, problem: Regression, gamma: PerProblem) -> None:
        super().__init__(gamma**problem.gamma_exponent)
        self.problem, self.options = problem, problem.settings.options
        self.stage, self.first_stage = np.float64(math.inf), None
        #: Whether the last round was made loose because many strong columns had to wait.
        self._hurried = False

    def next(self, *, may_drop: bool) -> Plan:
        plan = self._next(self.problem, may_drop)
        selection.look_for_parallels(self.problem)
        return plan

    def budget(self) -> float:
        if self.problem.complete:
            return math.inf
        factor = PARALLEL_BUDGET if self.problem.redundancy.has_parallels else BUDGET
        return factor * costs.looking_outside(*_costs(self.problem))

    def lacks_columns(self, gamma: PerProblem) -> bool:
        return any_problem(selection.scores(self.problem).strongest_outside > gamma)

    def admit_all(self) -> None:
        if not self.problem.complete:
            selection.admit_all(self.problem)

    def _next(self, problem: Regression, may_drop: bool) -> Plan:
        (m, n), adaptive = problem.matrix.unrepeated.shape, self.options.adaptive
        scores = selection.scores(problem)
        tall, selects = adaptive and n <= min(m / TALL, NARROW), problem.shared.selects_columns
        hurried, self._hurried = self._hurried, False
        if any_problem(self.stage > self.target):
            self._lower_stage(scores, 0.0 if tall else self.options.continuation)
        loose = choose(self.stage > self.target, LOOSE_STAGE, 0.0)
        if problem.complete:
            return Plan(self.stage, False, loose)
        if not selects or any_problem(self.stage == 0):
            selection.admit_all(problem)
            return Plan(self.stage, True, loose)
        budget = self.budget()
        if not any_problem(scores.strongest_outside > self.stage):
            return Plan(self.stage, False, loose, budget)
        stage = problem.device.send(self.stage)
        if problem.redundancy.has_parallels and not tall:
            _grow_apart(problem, scores, stage, may_drop=may_drop)
            return Plan(self.stage, True, loose, budget)
        worth = _grow(problem, scores, stage, tall=tall, may_drop=may_drop, hurried=hurried)
        self._hurried = worth > batch_max(loose) and worth == LOOSE_STAGE
        return Plan(self.stage, True, larger(loose, worth), budget)

    def _lower_stage(self, scores: Scores, factor: float) -> None:
        """Go down by the factor from the gamma at which the current point looks optimal."""
        start = larger(scores.strongest_outside, *fetch(scores.strongest_inside))
        # While columns are missing, the present stage is not finished.
        start = choose(scores.strongest_outside > self.stage, start, smaller(start, self.stage))
        stage = smaller(self.stage, factor * start)
        if self.first_stage is None:
            self.first_stage = stage
        above = (stage > self.target) & (stage > DEEPEST_STAGE * self.first_stage) & (self.target > 0)
        if self.options.adaptive:
            above = above & (stage * factor >= SKIP_STAGE * self.target)
        self.stage = choose(above, stage, self.target)


def _grow(
    problem: Regression, scores: Scores, stage: DevicePerProblem, *, tall: bool, may_drop: bool, hurried: bool
) -> float:
    """Add and drop columns. Returns the `Goal.loose` that the new working set is worth."""
    outside: Array = scores.outside
    (problems, width), m, n = scores.inside.shape, problem.matrix.shape[0], outside.shape[1]
    # One problem's scores are divided by its gamma inside the kernel.
    strongest, unit = (
        (outside[0], batch_max(stage)) if problems == 1 else (_over_problems(outside / stage), 1.0)
    )
    # A hurried round has left violations inside too, on about half of the working set.
    wanted, least, *demand = _demand(strongest, unit, hurried * LOOSE_STAGE**2 * width / 2, float(m))
    needed, *counts = _needed(selection.sizes(problem), scores.inside, stage, least)
    n_used, n_needed, n_strong, n_near, n_violating = map(int, fetch_floats(*counts, *demand))
    if tall and width + n_near > n / 2:
        selection.admit_all(problem)
        return 0.0
    by_rows = problems * ROW_SHARE * m * n / problem.matrix.shape[1]
    most = n if tall else int(max(FEWEST_COLUMNS, n_used, min(n_strong, by_rows)))
    selection.resize(problem, _kept(needed, n_needed, may_drop), top(wanted, min(n_near, most)))
    # Accuracy is wasted if columns are still missing, and saves one more round if none are.
    if min(n_strong, n_violating) > most:
        return LOOSE_STAGE
    odds_of_complete = 2.5 if n_violating <= most / 4 else 0.5 if n_violating <= most else 0.2
    product, new_round = _costs(problem)
    return 0.0 if costs.FINISHING_PRODUCTS * product <= odds_of_complete * new_round else LOOSE_ROUND


def _grow_apart(problem: Regression, scores: Scores, stage: DevicePerProblem, *, may_drop: bool) -> None:
    """`_grow` among nearly parallel columns, where one that a stronger one is parallel to can wait.

    Whole stretches of such columns come close to their threshold, so the reach is short.
    """
    xp, wanted = problem.device.xp, _over_problems(scores.outside / stage)
    violating = xp.flatnonzero(_over_problems(scores.outside > stage))
    least = 1 - min(PARALLEL_REACH * (fetch_floats(largest(wanted))[0] - 1), REACH[0])
    needed, *counts = _needed(selection.sizes(problem), scores.inside, stage, least)
    ranked = violating[xp.argsort(-wanted[violating])[:MOST_COMPARED]]
    rivals = count_earlier_parallels(problem.redundancy.sketches(ranked)[None])[0]
    n_used, n_needed, n_apart = map(int, fetch_floats(*counts, count(rivals == 0)))
    by_rows = int(len(scores.inside) * ROW_SHARE * problem.matrix.shape[0])
    most = max(FEWEST_COLUMNS, PARALLEL_GROWTH * n_used, min(n_apart, by_rows))
    joining = xp.sort(ranked[xp.argsort(rivals, kind="stable")[:most]])
    selection.resize(problem, _kept(needed, n_needed, may_drop), joining)


def _kept(needed: Mask, n_needed: int, may_drop: bool) -> Indices | None:
    worth_dropping = n_needed < device_of(needed).dropping_share * len(needed)
    return fill_holes(needed, n_needed) if may_drop and worth_dropping else None


def _costs(problem: Regression) -> tuple[float, float]:
    """Of a Hessian product with the working set, and of a new round."""
    problems = len(problem.model.x)
    new_round = problem.device.prices.new_round(problem.matrix.product_cost(problems))
    return problem.working_set.product_cost(problems), new_round


@fused
def _demand(scores: Array, gamma: float, unsolved: float, m: float) -> tuple[Array, ...]:
    """The scores over gamma, the least within reach, and how many are strong, within reach, and above 1.

    `unsolved` is the sum of squares of the working set's own violations, over gamma.
    """
    wanted = scores / gamma
    excess = namespace(wanted).maximum(wanted - 1, 0.0)
    # Were the columns random, removing this excess would move every other score by about excess / sqrt(m).
    least = 1 - smaller(REACH[0] + SIGMAS * ((dot(excess, excess) + unsolved) / m) ** 0.5, REACH[1])
    strong = count(wanted > larger(STRONG * largest(wanted), least))
    return wanted, least, strong, count(wanted > least), count(wanted > 1)


def _needed(
    sizes: Coefficients, scores: Coefficients, stage: DevicePerProblem, least: Array
) -> tuple[Array, ...]:
    """The columns that should stay; how many are in use, and how many should stay."""
    if not sizes.size:
        return namespace(sizes).zeros(0, dtype=bool), 0, 0
    if len(sizes) == 1:
        needed, *counts = _counted_needs(sizes, scores, stage, least)
        return needed[0], *counts
    used, needed = map(_over_problems, _needs(sizes, scores, stage, least))
    return needed, *_counts(used, needed)


@fused
def _needs(
    sizes: Coefficients, scores: Coefficients, stage: DevicePerProblem, least: Array
) -> tuple[Mask, Mask]:
    """The columns that each problem uses, and those that it needs."""
    return sizes != 0, (sizes != 0) | (scores < 0) | (scores >= least * stage)


@fused
def _counts(used: Mask, needed: Mask) -> tuple[Array, Array]:
    return count(used), count(needed)


@fused
def _counted_needs(*arguments: Array) -> tuple[Array, ...]:
    used, needed = _needs(*arguments)
    return needed, *_counts(used, needed)


def _over_problems(vectors: Array) -> Array:
    """A column is judged by the problem that wants it most."""
    return vectors[0] if len(vectors) == 1 else vectors.max(axis=0)
