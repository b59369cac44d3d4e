"""Unpenalised fits on the supports of some answers, for the relaxed LASSO (Meinshausen, 2007)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backend import count, fetch_floats, namespace
from ..backend.arrays import Array, Indices, Mask
from ..matrices.dense import some_columns
from ..penalties.l1 import L1
from ..problems.regression import SparsePoints
from ..result import Status
from ..working_set.grouping import Grouping
from .answers import Answers
from .data import TaskData
from .job import Job
from .layout import UserLayout


class Refits(NamedTuple):
    """On the host, with a row for each answer. Where there is no refit, it has the answer itself."""

    points: SparsePoints
    intercept: Array
    #: Not if the loss falls for ever on the support, or that has more columns than the rows can determine.
    exists: Mask


def refit(job: Job, data: TaskData, answers: Answers, numbers: Indices) -> Refits:
    """The answers are all for the one task of `data`, or one for each of its tasks.

    Their distinct supports are the tasks of one job, on the columns that some of them use.
    """
    (columns, values), intercept, m = answers.dense(numbers), answers.intercept[numbers], job.matrix.shape[0]
    weights, supports = data.typical_weights(m), values != 0
    rows = m if weights is None else fetch_floats(count(weights > 0))[0]
    exists = supports.sum(axis=1) <= rows - (job.settings.fit_intercept or job.loss.ignores_constant)
    if not len(wanted := np.flatnonzero(exists & supports.any(axis=1))):
        return Refits(SparsePoints(columns, values), intercept, exists)
    distinct, copies = wanted, np.arange(len(wanted))
    if data.size == 1:
        _, first, copies = np.unique(np.packbits(supports[wanted], axis=1), True, True, axis=0)
        distinct, copies = wanted[first], copies.ravel()
    put, used = job.device.put, np.flatnonzero(supports[distinct].any(axis=0))
    starts, zeros = values[np.ix_(distinct, used)], np.zeros((len(distinct), 1, 1))
    tasks = data._replace(
        size=len(distinct), penalty_weights=lambda part: put(np.where(starts[part] != 0, 1.0, math.inf))
    )
    if data.size > 1:
        tasks = tasks._replace(targets=lambda part: _targets(data, distinct[part]))
    found = _on_columns(job, put(columns[used]), weights).solve(
        tasks, zeros, zeros, starts=lambda part: put(starts[part])
    )
    found.warn("refits", ignoring=Status.NO_MINIMUM)
    exists[wanted] = has_minimum = (found.status != Status.NO_MINIMUM)[copies]
    if has_minimum.any():
        values[np.ix_(wanted[has_minimum], used)] = found.full(copies[has_minimum])
        intercept[wanted[has_minimum]] = found.intercept[copies[has_minimum]]
    return Refits(SparsePoints(columns, values), intercept, exists)


def _targets(data: TaskData, tasks: Indices) -> Array:
    rows = [data.targets(slice(task, task + 1)) for task in tasks.tolist()]
    return namespace(rows[0]).concatenate(rows)


def _on_columns(job: Job, index: Indices, weights: Array | None) -> Job:
    """With no penalty, neither groups nor standardising change the fit."""
    settings = job.settings._replace(
        penalty=L1(),
        standardize=False,
        bounds=job.settings.bounds and job.settings.bounds.at(index),
        grouping=Grouping(None, job.device),
        l2_weights=None,
        strict=True,
    )
    matrix, layout = some_columns(job.matrix, index), UserLayout((len(index),), settings.fit_intercept)
    return replace(job, matrix=matrix, layout=layout, weights=weights, settings=settings, holds_all=True)
