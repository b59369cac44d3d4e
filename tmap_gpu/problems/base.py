"""What the algorithm sees of a batch of whole problems, of which the model covers the working set."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..backend.arrays import Array, Coefficients, Indices, PerProblem
from ..backend.batch import Batched, PerBatch
from ..models.base import Model
from ..penalties.term import PenaltyTerm

# The gap is compared with the whole objective, and so can hide a coordinate that matters little to it.
# Each coordinate's relative violation of optimality must therefore be within this many tolerances too.
COORDINATE_SLACK = 100.0


class Verdict(NamedTuple):
    """How near points are to optimal, by a newly computed gradient of the whole problem."""

    objective: PerProblem
    residual: PerProblem
    #: NaN where there is no dual point.
    gap: PerProblem
    #: The gap over the objective; with no gap, the largest relative violation of optimality.
    error: PerProblem
    #: The largest violation of optimality beyond rounding, over the coordinate's own threshold.
    violation: PerProblem
    #: Without an l2 term, the dual point is the derivative of the loss times this.
    shrink: PerProblem = 0.0


@dataclass
class Certificate(Batched):
    """Points in the user's units, with their verdict."""

    #: The columns of A that the `values` belong to.
    columns: PerBatch[Indices]
    values: Coefficients
    intercept: PerProblem
    verdict: Verdict


class Problem(Batched, ABC):
    """The defaults are for a model that is all there is, with no columns to choose among."""

    model: Model
    #: The user's gamma is raised to this power, to give the one that thresholds are proportional to.
    gamma_exponent = 1.0
    #: If not, a certificate still ends the iteration, but proves nothing.
    true_gradients = True
    #: Whether any l2 term has no weights, so that the gap can rest on it in every coordinate.
    even_ridge = True
    #: Whether the compiled kernels may propose points. If so, the model is a linear one.
    takes_proposals = False
    #: Whether this is least squares on an operator, which may begin with `algorithm.first_order`.
    takes_first_order_steps = False

    @abstractmethod
    def term(self, gamma: PerProblem) -> PenaltyTerm:
        """The penalty to iterate with."""

    @abstractmethod
    def certify(self, gamma: PerProblem, tolerance: float | None) -> Certificate:
        """Near the relative `tolerance`, if there is one, rounding errors deserve a closer look."""

    @abstractmethod
    def solution(self) -> Array:
        """The first problem's current point, whole and in the user's units."""

    @property
    def complete(self) -> bool:
        """Whether the working set lacks no column."""
        return True

    def has_dual(self, gamma: PerProblem) -> bool:
        """For every problem: a batch never mixes the two sorts."""
        return False

    def straightness(self) -> float:
        """How many times wider the curved part of the loss must be to reach a typical row; 1 if it does."""
        return 1.0

    def smooth(self, width: float) -> None:
        """Make the curved part of the loss this many times its true width."""

    def separation_test(self, gamma: PerProblem) -> Callable[[Any, PenaltyTerm], PerProblem] | None:
        """If the data term could fall to its infimum: a test of that, for the model or a part of it."""
        return None

    def without_minimum(self, gamma: PerProblem, tested: PerProblem) -> PerProblem:
        """Of the `tested` problems, whose iterations have ended, those that are to end as `NO_MINIMUM`."""
        return np.False_

    def full_pass(self, gamma: PerProblem) -> None:
        """Compute the whole gradient, which the planner needs. `certify` does this too."""

    def sketches(self) -> Array | None:
        """The working set's unit sketches, if A has been found to have nearly parallel columns."""
        return None

    def release_copies(self) -> None:
        """From now on, treat copies as any other columns."""
