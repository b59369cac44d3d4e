"""The data of a batch. A task is targets, row weights and penalty weights; many problems may share one."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..backend import Array, count, device_of, fetch, largest, marked_columns, namespace, read
from ..backend.batch import ProblemSubset
from ..losses.separable import DataFit

T = TypeVar("T")


class Tasks:
    def __init__(
        self, fit: DataFit, penalty_weights: Array | None, stds: Array | None, *, reweighted: bool
    ) -> None:
        """Both penalties act on x times the `stds`, and a column that has none is left out.

        `reweighted` says that the columns are centred and scaled under other row weights than these.
        """
        self.stds = None
        if stds is not None:
            where = namespace(stds).where
            self.stds = where(stds > 0, stds, 1.0)
            scaled = stds if penalty_weights is None else stds * penalty_weights
            penalty_weights = where(stds > 0, scaled, math.inf)
        self.fit, self.penalty_weights, self.reweighted = fit, penalty_weights, reweighted
        self.device = device_of(fit.b)
        self.size = max(
            len(rows) for rows in (fit.b, fit.weights, fit.offset, penalty_weights) if rows is not None
        )
        #: Whether a step moves the best intercept, although the columns are centred.
        self.recenter = fit.has_intercept and (reweighted or not fit.quadratic)
        #: The columns that some task may use (None for all), and that some task leaves unpenalised (None
        #: for none); whether each task has a penalised column or none at all; the least weight above zero.
        self.eligible = self.unpenalised = None
        self.penalised, self.least_weight = True, 1.0
        if penalty_weights is not None:
            xp, finite, free = self.device.xp, penalty_weights < math.inf, penalty_weights == 0
            self.eligible, unpenalised = marked_columns(finite), marked_columns(free)
            self.unpenalised = unpenalised if len(unpenalised) else None
            usable, unweighted = fetch(count(finite), count(free))
            self.penalised = bool(np.all((usable > unweighted) | (unweighted == 0)))
            self.least_weight = -read(largest(xp.where(free, -math.inf, -penalty_weights).reshape(-1)))[0]

    def each(self, value: T, task: Array) -> T:
        """Something that has a row for each task, with a row for each problem of a batch instead."""
        return value if self.size == 1 else ProblemSubset(np.ravel(task), self.size).take(value)

    @cached_property
    def floor(self) -> Array:
        """The least value of each task's data term, for losses that know it."""
        if self.fit.loss.least_is_zero or not self.fit.loss.has_dual:
            return 0.0
        z = self.device.xp.zeros((self.size, self.fit.m))
        z = self.fit.rows_at(z).z if self.fit.has_intercept else z
        value, height = fetch(self.fit.value(z), self.fit.fenchel_gap(z, 0.0))
        return (value - height) * (abs(value - height) > 1e-13 * abs(value))
