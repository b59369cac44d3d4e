"""The kind of problem that each penalty needs."""

from __future__ import annotations

from ..backend.arrays import PerProblem
from .concave import ConcaveRegression
from .grouped import GroupedRegression
from .regression import Regression, SparsePoints
from .shared import SharedState


def new_regression(
    shared: SharedState, task: PerProblem, l2: PerProblem, start: SparsePoints | None = None
) -> Regression:
    if shared.grouping is None and shared.settings.penalty.concave:
        return ConcaveRegression(shared, task, l2, start)
    return (Regression if shared.grouping is None else GroupedRegression)(shared, task, l2, start)
