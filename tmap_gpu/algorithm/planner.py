"""Which columns to iterate on next, and at which gammas (section 5.2's adaptive continuation)."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import (
    Array,
    choose,
    count,
    dot,
    fetch,
    fill_holes,
    fused,
    larger,
    largest,
    namespace,
    read,
    smaller,
    top,
)
from ..backend.batch import Batched, anywhere
from ..problems.base import ColumnChoice, Model, Problem
from ..working_set.parallel import MOST_COMPARED, count_earlier_parallels
from .rules import Rules

# A stage is skipped if the one after it would fall below this share of the target.
SKIP_STAGE = 0.5
# Below this share of the first stage, a further one would be lost in rounding.
DEEPEST_STAGE = 1e-14
# Columns join, and stay, if their pull is short of gamma by less than a share in this range. Within
# it, the share is SIGMAS times the expected movement of a pull.
REACH = (0.04, 0.2)
SIGMAS = 3
# A round may always add as many columns as are in use. It may add all those whose pull is this share
# of the strongest, up to this share of the rows for each problem.
STRONG, ROW_SHARE = 1 / 3, 1 / 10
FEWEST_COLUMNS = 32
# The relative violation that ends a stage of continuation, and a round that is unlikely to be the last.
LOOSE, ROUGH = 0.1, 0.05
# About the products with the block that full accuracy takes, and the fixed cost of a round in CG steps.
FINISHING_PRODUCTS = ROUND_STEPS = 30
# With this many rows per column, and this few columns for each class, no Newton system is underdetermined
# or large. Continuation and gradual growth would only add rounds.
TALL, NARROW = 10, 500
# A block that costs this much of a CG overhead is trimmed if at most this share of it is within this reach.
TRIM_STEPS, TRIM_SHARE, TRIM_REACH = 1, 0.7, 0.1
# A certificate and a plan cost about this many products with the working set, beside the pass.
REFRESH_PRODUCTS = 4
# A round looks outside the working set again after this many times what that costs. Among parallel columns
# it nearly always finds some missing, so it looks sooner.
BUDGET, PARALLEL_BUDGET = 8, 1.5
# Among parallel columns: the reach, as a share of the greatest violation; and how many join for each in use.
PARALLEL_REACH, PARALLEL_GROWTH = 0.3, 2


class Plan(NamedTuple):
    gamma: Array
    #: Whether new columns joined.
    grown: bool = False
    #: The relative violation at which the round ends; 0 if it may be the last and goes for the tolerance.
    accuracy: Array = np.float64(0.0)
    #: The work after which to look outside the working set again, in the unit of `matrices.base`.
    budget: float = math.inf
    #: Whether to iterate even if the accuracy is met already.
    must_move: bool = False


class Planner(Batched):
    """Plans the rounds of one batch. Its numbers are host columns."""

    def __init__(self, target: Array) -> None:
        self.target = target
        self.stage: Array = np.float64(math.inf)
        self.first_stage: Array | None = None

    def next(self, problem: Problem, rules: Rules, *, may_drop: bool) -> Plan:
        columns = problem.column_choice
        if columns is None:
            return Plan(self.target)
        (m, n), (inside, outside, strongest_inside, strongest) = columns.shape, columns.scores()
        tall = rules.skips_stages and n <= min(m / TALL, NARROW * columns.classes)
        factor = rules.options.continuation ** (1.0 if columns.selective else rules.gentleness)
        if anywhere(self.stage > self.target):
            level = larger(strongest, *fetch(strongest_inside))
            self._descend(level, strongest > self.stage, 0.0 if tall else factor, rules.skips_stages)
        accuracy = choose(self.stage > self.target, LOOSE, 0.0)
        if columns.complete:
            return Plan(self.stage, False, accuracy)
        if not columns.selective or anywhere(self.stage == 0):
            columns.admit_all()
            return Plan(self.stage, True, accuracy)
        budget = round_budget(problem)
        if not anywhere(strongest > self.stage):
            return Plan(self.stage, False, accuracy, budget)
        stage = problem.model.device.send(self.stage)
        if columns.has_parallels and not tall:
            _grow_apart(columns, problem.model, inside, outside, stage, may_drop=may_drop)
            # Among parallel columns a small violation can be far from the solution.
            return Plan(self.stage, True, accuracy, budget, must_move=True)
        promising = _grow(columns, problem.model, inside, outside, stage, tall=tall, may_drop=may_drop)
        return Plan(self.stage, True, accuracy if promising else larger(accuracy, ROUGH), budget)

    def _descend(self, level: Array, held_back: Array, factor: float, skips: bool) -> None:
        """Move to the next stage. `level` is the gamma at which the current point looks optimal."""
        stage = smaller(self.stage, factor * choose(held_back, level, smaller(level, self.stage)))
        if self.first_stage is None:
            self.first_stage = stage
        above = (stage > self.target) & (stage > DEEPEST_STAGE * self.first_stage) & (self.target > 0)
        if skips:
            above = above & (stage * factor >= SKIP_STAGE * self.target)
        self.stage = choose(above, stage, self.target)


def round_budget(problem: Problem) -> float:
    """The work after which to look outside the working set again, in the unit of `matrices.base`."""
    columns = problem.column_choice
    if columns is None or columns.complete:
        return math.inf
    looking = _round_cost(columns, problem.model) + REFRESH_PRODUCTS * columns.costs()[0]
    return looking * (PARALLEL_BUDGET if columns.has_parallels else BUDGET)


def trim(problem: Problem, gamma: Array) -> None:
    """Drop what a far start has left behind: a round that finds no column missing drops none either."""
    columns, model = problem.column_choice, problem.model
    if columns is None or columns.complete or columns.costs()[0] < TRIM_STEPS * model.device.overhead:
        return
    inside = columns.scores().inside
    needed = _most(_needs(model.x, inside, model.device.send(gamma), 1 - TRIM_REACH)[1])
    kept = int(read(count(needed))[0])
    if 0 < kept <= TRIM_SHARE * len(needed):
        columns.resize(fill_holes(needed, kept), namespace(inside).zeros(0, dtype="int64"))


def _grow(
    columns: ColumnChoice,
    model: Model,
    inside: Array,
    outside: Array,
    stage: Array,
    *,
    tall: bool,
    may_drop: bool,
) -> bool:
    """Add and drop columns. Returns whether full accuracy on the new working set is worth its cost.

    A column is judged by the problem that wants it most.
    """
    xp, (m, n), (problems, width) = namespace(inside), columns.shape, inside.shape
    wanted, candidates = _most(outside / stage), None
    if not model.device.is_gpu:
        # Most columns are out of reach.
        candidates = xp.flatnonzero(wanted > 1 - REACH[1])
        wanted = wanted[candidates]
    least, *demand = _demand(wanted, float(m))
    used, needed = map(_most, _needs(model.x, inside, stage, least))
    nonzeros, kept, strong, near, violators = map(int, read(*_counts(used, needed), *demand))
    room = int(max(FEWEST_COLUMNS, nonzeros, min(strong, problems * ROW_SHARE * m)))
    if tall:
        room = n
        if width + near > n / 2:
            columns.admit_all()
            return True
    joining = top(wanted, min(near, room))
    drop = may_drop and kept < model.device.dropping_share * width
    columns.resize(
        fill_holes(needed, kept) if drop else None, joining if candidates is None else candidates[joining]
    )
    # Accuracy is wasted if columns are still missing, and saves one more round if none are.
    odds_of_complete = 2.5 if violators <= room / 4 else 0.5 if violators <= room else 0.2
    return FINISHING_PRODUCTS * columns.costs()[0] <= odds_of_complete * _round_cost(columns, model)


def _grow_apart(
    columns: ColumnChoice, model: Model, inside: Array, outside: Array, stage: Array, *, may_drop: bool
) -> None:
    """`_grow` among nearly parallel columns, where one that a stronger one is parallel to can wait.

    Whole stretches of such columns come close to their threshold, so the reach is short.
    """
    xp, (m, _), width = namespace(inside), columns.shape, inside.shape[1]
    wanted = _most(outside / stage)
    violators = xp.flatnonzero(_most(outside > stage))
    least = 1 - min(PARALLEL_REACH * (read(largest(wanted))[0] - 1), REACH[0])
    used, needed = map(_most, _needs(model.x, inside, stage, least))
    ranked = violators[xp.argsort(-wanted[violators])[:MOST_COMPARED]]
    ahead = count_earlier_parallels(columns.directions(ranked)[None])[0]
    nonzeros, kept, apart = map(int, read(*_counts(used, needed), count(ahead == 0)))
    room = max(FEWEST_COLUMNS, PARALLEL_GROWTH * nonzeros, min(apart, int(len(inside) * ROW_SHARE * m)))
    drop = may_drop and kept < model.device.dropping_share * width
    joining = ranked[xp.argsort(ahead, kind="stable")[:room]]
    columns.resize(fill_holes(needed, kept) if drop else None, xp.sort(joining))


def _round_cost(columns: ColumnChoice, model: Model) -> float:
    """Of a pass over A, with the certificate and the plan that follow it."""
    return columns.costs()[1] / 2 + ROUND_STEPS * model.device.overhead


@fused
def _demand(wanted: Array, m: float) -> tuple[Array, ...]:
    """The least pull within reach, and how many pulls are strong, within reach, and beyond the stage."""
    excess = namespace(wanted).maximum(wanted - 1, 0.0)
    # Were the columns random, removing this excess would move every other pull by about excess / sqrt(m).
    least = 1 - smaller(REACH[0] + SIGMAS * (dot(excess, excess) / m) ** 0.5, REACH[1])
    strong = count(wanted > larger(STRONG * largest(wanted), least))
    return least, strong, count(wanted > least), count(wanted > 1)


@fused
def _needs(x: Array, inside: Array, stage: Array, least: Array) -> tuple[Array, Array]:
    used = x != 0
    return used, used | (inside < 0) | (inside >= least * stage)


@fused
def _counts(used: Array, needed: Array) -> tuple[Array, Array]:
    return count(used), count(needed)


def _most(rows: Array) -> Array:
    return rows[0] if len(rows) == 1 else rows.max(axis=0)
