"""The data of a batch. A *task* is targets, offsets and weights; the points of a path share one."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..backend import count, device_of, fetch, fetch_floats, largest, marked_columns, namespace
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem
from ..backend.batch import ProblemSubset
from ..losses.base import DataFit
from ..working_set.base import WorkingSet

T = TypeVar("T")


def least_positive(weights: Array) -> float:
    """Infinity if there is none."""
    return -fetch_floats(largest(namespace(weights).where(weights > 0, -weights, -math.inf).reshape(-1)))[0]


class AtZero(NamedTuple):
    """Each task at x = 0, from which the Gram matrix gives any other point."""

    gradient: Coefficients
    value: DevicePerProblem
    intercept: DevicePerProblem
    mean_weight: DevicePerProblem


class Tasks:
    """Its arrays have a vector for each task, or one for all."""

    def __init__(
        self,
        fit: DataFit,
        width: int,
        penalty_weights: Array | None,
        stds: Array | None,
        l2_weights: Array | None = None,
        *,
        reweighted: bool,
    ) -> None:
        """Both penalties act on x times the standard deviations `stds`, and a column with none is left out.

        `reweighted` says that the columns are centred and scaled under other row weights than these.
        """
        self.stds, self.l2_weights = None, l2_weights
        if stds is not None:
            where = namespace(stds).where
            self.stds = where(stds > 0, stds, 1.0)
            scaled = stds if penalty_weights is None else stds * penalty_weights
            penalty_weights = where(stds > 0, scaled, math.inf)
        self.fit, self.penalty_weights, self.reweighted = fit, penalty_weights, reweighted
        self.device, self.width = device_of(fit.b), width
        given = fit.b, fit.weights, fit.offset, penalty_weights
        self.size = max(len(each) for each in given if each is not None)
        #: Whether a step moves the best intercept, although the columns are centred.
        self.recenter = fit.has_intercept and (reweighted or not fit.loss.quadratic)
        #: Set if Gram matrices of all the columns can replace the rows.
        self.at_zero: AtZero | None = None
        #: The columns that some task may use (None for all), and that some task leaves unpenalised.
        self.eligible: Indices | None = None
        self.unpenalised: Indices | None = None
        #: Whether each task has a penalised column, or no column at all; and the least weight above zero.
        self.penalised, self.least_weight = True, 1.0
        if penalty_weights is not None:
            finite, zero = penalty_weights < math.inf, penalty_weights == 0
            self.eligible, unpenalised = marked_columns(finite), marked_columns(zero)
            self.unpenalised = unpenalised if len(unpenalised) else None
            n_finite, n_zero = fetch(count(finite), count(zero))
            self.penalised = bool(np.all((n_finite > n_zero) | (n_zero == 0)))
            self.least_weight = least_positive(penalty_weights)

    def each(self, value: T, task: PerProblem) -> T:
        """Something that is given for each task, for each problem of a batch instead."""
        return value if self.size == 1 else ProblemSubset(np.ravel(task), self.size).take(value)

    def do_without_rows(self, working_set: WorkingSet) -> None:
        """For a working set that has Gram matrices, and that will not change."""
        here = self.fit.predict(self.device.xp.zeros((self.size, working_set.matrix.shape[0])))
        gradient, mean_weight = working_set.rmatvec(here.dloss), self.device.send(self.fit.mean_weight)
        self.at_zero = AtZero(gradient, self.fit.value(here.z), here.intercept, mean_weight)

    @cached_property
    def capped_terms(self) -> tuple[Coefficients, Coefficients, DevicePerProblem]:
        """For a `Capped` penalty: its weights, its units of x, and its total."""
        ones, fit = self.device.xp.ones((1, self.width)), self.fit
        stds = ones if self.stds is None else self.stds
        weights = ones if self.penalty_weights is None else self.penalty_weights / stds
        return weights, stds, 1.0 if fit.loss.mean else self.device.send(fit.m * fit.mean_weight)

    @cached_property
    def least_value(self) -> PerProblem:
        """Of each task's data term, for losses that know it."""
        if self.fit.loss.least_is_zero or not self.fit.loss.has_dual:
            return 0.0
        z = self.device.xp.zeros((self.size, self.fit.m))
        z = self.fit.predict(z).z if self.fit.has_intercept else z
        value, excess = fetch(self.fit.value(z), self.fit.fenchel_gap(z, 0.0))
        return (value - excess) * (abs(value - excess) > 1e-13 * abs(value))
