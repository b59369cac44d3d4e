"""The targets and weights of a job's tasks, handed out a few tasks at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..backend import CPU, slices, total
from ..backend.arrays import Array, RowValues

#: Gives a float64 vector on the working device for each task of a slice, or one for them all.
TaskVectors: TypeAlias = Callable[[slice], Array]


def for_all_tasks(vector: Array) -> TaskVectors:
    return lambda _: vector


class TaskData(NamedTuple):
    size: int
    targets: TaskVectors
    weights: TaskVectors | None
    penalty_weights: TaskVectors | None
    offsets: TaskVectors | None
    #: Whether the tasks differ in their row weights, and in their targets.
    reweighted: bool = False
    retargeted: bool = False

    def typical_weights(self, m: int) -> RowValues | None:
        """The row weights under which to centre and scale the columns for every task."""
        if self.weights is None or not self.reweighted:
            return self.weights and self.weights(slice(0, 1))
        parts = (self.weights(part) for part in slices(self.size, CPU.batch_entries // m))
        return sum((each / total(each)).sum(axis=0, keepdims=True) for each in parts) * (m / self.size)

    def only(self, task: int) -> TaskData:
        b, *rest = self.of(slice(task, task + 1))
        weights, penalty_weights, offsets = (None if each is None else for_all_tasks(each) for each in rest)
        return TaskData(1, for_all_tasks(b), weights, penalty_weights, offsets)

    def of(self, part: slice) -> tuple[Array | None, ...]:
        """The targets, row weights, penalty weights and offsets of some tasks."""
        return tuple(f and f(part) for f in (self.targets, self.weights, self.penalty_weights, self.offsets))
