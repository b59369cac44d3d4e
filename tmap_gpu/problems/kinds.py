"""The kind of problem that each penalty needs."""

from __future__ import annotations

from ..backend.arrays import PerProblem
from .capped import CappedRegression
from .regression import Regression, SparsePoints
from .shared import SharedState


def new_regression(
    shared: SharedState, task: PerProblem, l2: PerProblem, start: SparsePoints | None = None
) -> Regression:
    return (CappedRegression if shared.settings.penalty.capped else Regression)(shared, task, l2, start)
