"""The user's tolerances, and the goals that aim the iteration at them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import choose, larger
from ..backend.arrays import PerProblem
from ..problems.base import COORDINATE_SLACK, Verdict

# From this gap on, the iterations that a cautious goal would add are a large share of them all.
LOOSE_GAP = 1e-4


class Tolerance(NamedTuple):
    """What a certificate must show. None leaves a test out."""

    residual: float | None
    gap: float | None
    #: The relative accuracy to iterate for. Below `gap` when that only allows for a float32 answer.
    aim: float | None

    @property
    def is_loose(self) -> bool:
        return self.residual is None and (self.aim or 0.0) >= LOOSE_GAP

    def shortfall(self, verdict: Verdict) -> PerProblem:
        """The factor by which each problem's certificate misses; at most 1 if it passes."""
        relative = larger(verdict.error, verdict.violation / COORDINATE_SLACK)
        return larger(shortfall(verdict.residual, self.residual), shortfall(relative, self.gap))


class Goal(NamedTuple):
    """Where to pause on the working set. Its tests are cheap, and only predict a certificate's verdict."""

    residual: float | None
    #: Violations of optimality over their thresholds, which bound the relative gap to a factor of 2.
    violation: float | None
    #: The share of those two, and of the gradient's rounding error, to aim for.
    margin: PerProblem
    has_dual: bool = True
    #: Where this is not zero it replaces the rest: the norm of the violations over that of the thresholds.
    #: That is enough before the last round.
    loose: PerProblem = np.float64(0.0)
    #: Whether it is enough that the duality gap on the working set is within `violation`.
    by_gap: bool = False
    #: See `Problem`.
    even_ridge: bool = True


def shortfall(found: PerProblem, wanted: float | None) -> PerProblem:
    """found / wanted. NaN counts as infinitely far, and only zero meets a tolerance of zero."""
    if wanted is None:
        return 0.0
    ratio = found / wanted if wanted else choose(found <= 0, 0.0, math.inf)
    return choose(ratio < math.inf, ratio, math.inf)
