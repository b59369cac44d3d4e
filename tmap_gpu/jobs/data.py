"""The targets and weights of a job's tasks, handed out a few tasks at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..backend import Array, slices, total

#: Gives a float64 row on the working device for each task of a slice, or one row for them all.
TaskRows: TypeAlias = Callable[[slice], Array]

# Entries of the weights that are averaged at a time.
AVERAGED_ENTRIES = 2**20


def for_all_tasks(row: Array) -> TaskRows:
    return lambda _: row


class TaskData(NamedTuple):
    size: int
    targets: TaskRows
    weights: TaskRows | None
    penalty_weights: TaskRows | None
    offsets: TaskRows | None
    #: Whether the tasks differ in their row weights, and in their targets.
    reweighted: bool = False
    retargeted: bool = False

    def typical_weights(self, m: int) -> Array | None:
        """One row of weights under which to centre and scale the columns for every task."""
        if self.weights is None or not self.reweighted:
            return self.weights and self.weights(slice(0, 1))
        parts = (self.weights(part) for part in slices(self.size, AVERAGED_ENTRIES // m))
        return sum((rows / total(rows)).sum(axis=0, keepdims=True) for rows in parts) * (m / self.size)

    def only(self, task: int) -> TaskData:
        part = slice(task, task + 1)
        weights, penalty_weights, offsets = (
            rows and for_all_tasks(rows(part)) for rows in (self.weights, self.penalty_weights, self.offsets)
        )
        return TaskData(1, for_all_tasks(self.targets(part)), weights, penalty_weights, offsets)
