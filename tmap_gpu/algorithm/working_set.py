"""Which columns to iterate on next, and at which gamma (section 5.2's adaptive continuation)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import Array, dot, largest, read
from ..options import Options
from ..problem.regression import Regression

# A stage is skipped if the one after it would fall below this share of the target.
SKIP_STAGE = 0.5
# Without working sets every product is with all of A, and easy systems save more than extra stages
# cost. This power turns the usual factor of 0.2 into 0.5.
GENTLER = 3 / 7
# Below this share of the first stage, a further one would be lost in rounding.
DEEPEST_STAGE = 1e-14
# Columns join, and stay, if their pull is short of gamma by less than a share in this range. Within
# it, the share is SIGMAS times the expected movement of a pull.
REACH = (0.04, 0.2)
SIGMAS = 3
# A round may always add as many columns as there are nonzeros. It may add all those whose pull is
# this share of the strongest, up to these shares of the rows and of the columns.
STRONG, ROW_SHARE, COLUMN_SHARE = 1 / 3, 1 / 10, 1 / 16
FEWEST_COLUMNS = 32
# The relative violation that ends a stage of continuation, and a round that is unlikely to be the last.
LOOSE, ROUGH = 0.1, 0.05
# About the products with the block that full accuracy takes, and the fixed cost of a round in CG steps.
FINISHING_PRODUCTS = ROUND_STEPS = 30
# With this many rows per column, and this few columns, no Newton system is underdetermined or large.
# Continuation and gradual growth would only add rounds.
TALL, NARROW = 10, 500
# A matrix with no more entries than this is iterated on whole: choosing columns would cost more.
SMALL_MATRIX = 2**16


@dataclass(frozen=True)
class Plan:
    gamma: float
    #: Whether new columns joined.
    grown: bool = False
    #: The relative violation at which the round ends; 0 if it may be the last and goes for the tolerance.
    accuracy: float = 0.0


class Planner:
    """Plans the rounds of one solve."""

    def __init__(self, problem: Regression, gamma: float, options: Options) -> None:
        self.problem, self.target, self.options = problem, gamma, options
        self.stage = self.first_stage = math.inf
        self.tall = options.adaptive and problem.size <= min(problem.matrix.shape[0] / TALL, NARROW)

    def next(self, *, may_drop: bool) -> Plan:
        problem = self.problem
        inside = problem.pulls()
        outside = problem.xp.zeros(0) if problem.complete else problem.outside
        strongest_inside, strongest = read(largest(inside), largest(outside))
        self._descend(max(strongest, strongest_inside), held_back=strongest > self.stage)
        accuracy = LOOSE if self.stage > self.target else 0.0
        if problem.complete:
            return Plan(self.stage, accuracy=accuracy)
        if not problem.selective or self.stage == 0 or math.prod(problem.matrix.shape) <= SMALL_MATRIX:
            problem.admit_all()
            return Plan(self.stage, grown=True, accuracy=accuracy)
        if strongest <= self.stage:
            return Plan(self.stage, accuracy=accuracy)
        promising = self._grow(inside, outside, strongest, may_drop)
        return Plan(self.stage, grown=True, accuracy=accuracy or (0.0 if promising else ROUGH))

    def _descend(self, level: float, *, held_back: bool) -> None:
        """Move to the next stage. `level` is the gamma at which the current point looks optimal."""
        factor = self.options.continuation
        if self.options.adaptive and not self.problem.selective:
            factor **= GENTLER
        stage = min(self.stage, factor * (level if held_back else min(level, self.stage)))
        if self.first_stage == math.inf:
            self.first_stage = stage
        near = self.options.adaptive and stage * factor < SKIP_STAGE * self.target
        above = stage > max(self.target, DEEPEST_STAGE * self.first_stage) and self.target > 0
        self.stage = stage if above and not (near or self.tall) else self.target

    def _grow(self, inside: Array, outside: Array, strongest: float, may_drop: bool) -> bool:
        """Add and drop columns. Returns whether full accuracy on the new working set is worth its cost."""
        problem, xp, stage = self.problem, self.problem.xp, self.stage
        x, m = problem.model.x, problem.matrix.shape[0]
        excess = outside[outside > stage] / stage - 1
        violators = len(excess)
        # Were the columns random, removing this excess would move every other pull by about excess / sqrt(m).
        reach = xp.minimum(REACH[0] + SIGMAS * (dot(excess, excess) / m) ** 0.5, REACH[1])
        candidates = xp.flatnonzero(outside > (1 - reach) * stage)
        pulls = outside[candidates]
        staying = (x != 0) | (inside < 0) | (inside >= (1 - reach) * stage)
        nonzeros, strong, kept = read(xp.count_nonzero(x), (pulls > STRONG * strongest).sum(), staying.sum())
        room = int(max(FEWEST_COLUMNS, nonzeros, min(strong, ROW_SHARE * m, COLUMN_SHARE * problem.size)))
        if self.tall:
            room = problem.size
            if len(x) + len(candidates) > problem.size / 2:
                problem.admit_all()
                return True
        if len(candidates) > room:
            candidates = xp.sort(candidates[xp.argpartition(pulls, len(pulls) - room)[-room:]])
        keep = _fill_holes(staying, int(kept), xp) if may_drop and kept < 0.9 * len(x) else None
        problem.resize(keep, candidates)
        # Accuracy is wasted if columns are still missing, and saves one more round if none are.
        waste = FINISHING_PRODUCTS * problem.block.product_cost()
        saving = problem.matrix.product_cost() / 2 + ROUND_STEPS * problem.model.device.step_overhead
        odds_of_complete = 2.5 if violators <= room / 4 else 0.5 if violators <= room else 0.2
        return waste <= odds_of_complete * saving


def _fill_holes(staying: Array, count: int, xp: Array) -> Array:
    """Positions to keep, ordered so that the fewest columns move: the last ones fill the gaps."""
    keep = xp.arange(count)
    keep[xp.flatnonzero(~staying[:count])] = count + xp.flatnonzero(staying[count:])
    return keep
