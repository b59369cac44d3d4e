"""Which columns to iterate on next, and at which gamma (section 5.2's adaptive continuation)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import Array, largest, read
from ..options import Options
from ..problem.regression import Regression

# A stage this close to the target is skipped, as a share of the usual distance between stages.
SKIP_STAGE = 0.5
# Below this share of the first stage, a further one would be lost in rounding.
DEEPEST_STAGE = 1e-14
# Columns whose pull is this share of gamma join as well: they are the likeliest to be missed.
NEAR = 0.8
# Zero coordinates whose pull is below this share of gamma leave.
FAR = 0.6
# The first working set takes the columns whose pull is this share of the strongest.
STRONG = 0.4
FEWEST_COLUMNS = 32
# A matrix with no more entries than this is iterated on whole: choosing columns would cost more.
SMALL_MATRIX = 2**13


@dataclass(frozen=True)
class Plan:
    gamma: float
    #: Whether new columns joined.
    grown: bool = False
    #: Whether the working set may well hold the support, so that full accuracy on it is worth its cost.
    promising: bool = True


class Planner:
    """Plans the rounds of one solve."""

    def __init__(self, problem: Regression, gamma: float, options: Options) -> None:
        self.problem, self.target, self.options = problem, gamma, options
        self.stage = self.first_stage = math.inf

    def next(self, *, may_drop: bool) -> Plan:
        problem = self.problem
        inside = problem.pulls()
        outside = problem.xp.zeros(0) if problem.complete else problem.outside
        strongest_inside, strongest = read(largest(inside), largest(outside))
        self._descend(max(strongest, strongest_inside), held_back=strongest > self.stage)
        if problem.complete:
            return Plan(self.stage)
        if not problem.selective or self.stage == 0 or problem.size * problem.model.rank <= SMALL_MATRIX:
            problem.admit_all()
            return Plan(self.stage, grown=True)
        if strongest <= self.stage:
            return Plan(self.stage)
        return self._grow(inside, outside, strongest, may_drop)

    def _descend(self, level: float, *, held_back: bool) -> None:
        """Move to the next stage. `level` is the gamma at which the current point looks optimal."""
        factor = self.options.continuation
        if self.options.adaptive and not self.problem.selective:
            # Every product is with all of A, and easy systems save more than extra stages cost.
            factor = factor ** (3 / 7)
        stage = min(self.stage, factor * (level if held_back else min(level, self.stage)))
        if self.first_stage == math.inf:
            self.first_stage = stage
        near = self.options.adaptive and stage * factor < SKIP_STAGE * self.target
        done = near or not self.target or not stage > max(self.target, DEEPEST_STAGE * self.first_stage)
        self.stage = self.target if done else stage

    def _grow(self, inside: Array, outside: Array, strongest: float, may_drop: bool) -> Plan:
        problem, xp, stage = self.problem, self.problem.xp, self.stage
        x, rank = problem.model.x, problem.model.rank
        candidates = xp.flatnonzero(outside > NEAR * stage)
        pulls = outside[candidates]
        staying = (x != 0) | (inside < 0) | (inside >= FAR * stage)
        nonzeros, violators, strong, kept = read(
            xp.count_nonzero(x), (pulls > stage).sum(), (pulls > STRONG * strongest).sum(), staying.sum()
        )
        room = int(max(FEWEST_COLUMNS, nonzeros, min(strong, rank / 4, problem.size / 16)))
        if len(candidates) > room:
            candidates = xp.sort(candidates[xp.argpartition(pulls, len(pulls) - room)[-room:]])
        keep = _fill_holes(staying, int(kept), xp) if may_drop and kept < 0.9 * len(x) else None
        problem.resize(keep, candidates)
        # Where the block is a sliver of A, accuracy on it costs less than the pass it might save.
        cheap = 64 * len(problem.model.x) <= problem.size
        return Plan(stage, grown=True, promising=cheap or violators <= max(room / 4, 1))


def _fill_holes(staying: Array, count: int, xp: Array) -> Array:
    """Positions to keep, ordered so that the fewest columns move: the last ones fill the gaps."""
    keep = xp.arange(count)
    keep[xp.flatnonzero(~staying[:count])] = count + xp.flatnonzero(staying[count:])
    return keep
