"""What the planner sees of a batch's columns, and how it changes them. Groups count as one column each."""

from __future__ import annotations

import numpy as np

from ..backend import count, fetch, fetch_floats, fill_holes, larger, scatter
from ..backend.arrays import Array, DevicePerProblem, Indices, PerProblem
from ..penalties.term import PenaltyTerm
from .regression import Regression
from .scores import Scores, scores_inside, scores_without


def scores(problem: Regression) -> Scores:
    inside, strongest_inside = _scores_inside(problem)
    outside, strongest = (None, np.float64(0.0)) if problem.complete else (problem.outside, problem.strongest)
    if outside is not None and (redundant := problem.redundant_copies()) is not None:
        # Joint outputs have one score for each column, and the same copies in every output.
        outside, strongest = scores_without(outside, redundant[:, : outside.shape[1]])
    return Scores(inside, outside, strongest_inside, *fetch(strongest))


def gamma_max(problem: Regression) -> PerProblem:
    """The least gamma at which each point, with only unpenalised coordinates fitted, is optimal."""
    problem.full_pass(np.float64(0.0))
    found = scores(problem)
    return larger(larger(fetch(found.strongest_inside)[0], found.strongest_outside), 0.0)


def sizes(problem: Regression) -> Array:
    """For each of `Scores.inside`, a number that is zero if that part of x is."""
    x = problem.model.x
    return problem.working_set.segments.totals(abs(x)) if problem.settings.penalty.grouped else x


def resize(problem: Regression, keep: Indices | None, new: Indices) -> None:
    """Keep these of `Scores.inside` (None for all), and append these of `Scores.outside`."""
    xp, working_set = problem.device.xp, problem.working_set
    if problem.settings.penalty.grouped:
        new = working_set.grouping.members(new)
        if keep is not None:
            staying = scatter(xp.ones(len(keep), dtype=bool), keep, len(working_set))
            keep = xp.flatnonzero(staying[working_set.segments.labels()])
    elif keep is not None and problem.shared.grams is not None:
        keep = problem.shared.grams.ordered(keep)
    problem.resize(keep, new)


def admit_all(problem: Regression) -> None:
    eligible = problem.shared.tasks.eligible
    columns = problem.device.xp.arange(problem.matrix.shape[1]) if eligible is None else eligible
    problem.resize(None, problem.working_set.missing(columns))


def drop_copies(problem: Regression) -> None:
    """At zero: take the first problem's redundant copies out of the working set."""
    if not problem.settings.penalty.grouped and (redundant := problem.redundant_copies()) is not None:
        needed = ~redundant[0, problem.working_set.index]
        keep = fill_holes(needed, int(fetch_floats(count(needed))[0]))
        resize(problem, keep, problem.working_set.index[:0])


def look_for_parallels(problem: Regression) -> None:
    """Called once in each round, when its columns have joined."""
    if problem.redundancy.count_round():
        problem.redundancy.look_for_parallels(_scores_inside(problem)[0][0])


def _scores_inside(problem: Regression) -> tuple[Array, DevicePerProblem]:
    model, working_set, weights = problem.model, problem.working_set, problem.own_weights()
    model.update()
    # Scores do not depend on the thresholds.
    term = PenaltyTerm(problem.settings.penalty.on(working_set), 0.0, problem.scaled_bounds())
    found, strongest = scores_inside(term, model.x, model.gradient, working_set.inverse_group_scale, weights)
    if (redundant := problem.redundant_copies()) is not None:
        found, strongest = scores_without(found, redundant[:, working_set.index])
    return found[:, working_set.segments.starts()] if term.penalty.grouped else found, strongest
