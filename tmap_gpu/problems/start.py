"""A start that the user gives."""

from __future__ import annotations

from ..backend import count, dot, fetch, marked_columns, namespace, top
from ..backend.arrays import Coefficients, DevicePerProblem, Indices, PerProblem
from ..backend.batch import any_problem, as_flat, as_per_problem, batch_max
from ..penalties.bounds import Bounds
from ..penalties.l1 import L1
from ..penalties.term import PenaltyTerm, thresholds
from ..working_set.collinear import MOST_COMPARED, is_swollen
from .capped import capped_value
from .redundancy import FEW_COLUMNS, STRONGEST
from .regression import SparsePoints
from .shared import SharedState

# A support that is this many times the greatest rank of the Hessian has swollen.
BEYOND_RANK = 1.5


def feasible(x: Coefficients, weights: Coefficients | None, bounds: Bounds | None) -> Coefficients:
    """Within the bounds, and zero where the penalty's weight is infinite."""
    xp, x = namespace(x), x if bounds is None else bounds.clip(x)
    return x if weights is None else xp.where(xp.isfinite(weights), x, 0.0)


def worthwhile_start(
    shared: SharedState, x0: Coefficients, task: PerProblem, gamma: PerProblem, l2: PerProblem
) -> SparsePoints | None:
    """From each problem's point. Under adaptive options, zero replaces one that is worse or has swollen."""
    xp, send, tasks, matrix = shared.device.xp, shared.device.send, shared.tasks, shared.matrix
    fit, weights = tasks.each((tasks.fit, tasks.penalty_weights), task)
    x0 = feasible(x0, weights, shared.settings.bounds)
    support = marked_columns(x0 != 0)
    values = x0[:, support]
    if not shared.settings.options.adaptive:
        return SparsePoints(support, values)
    if not len(support):
        return None
    few = shared.selects_columns and len(support) <= matrix.shape[1] // 8
    z = matrix.restrict(support).matvec(values) if few else matrix.matvec(x0)
    value = fit.value(fit.predict(z).z) + _penalties(shared, x0, support, task, gamma, l2)
    (better,) = fetch(value < fit.value(fit.predict(xp.zeros(z.shape)).z))
    if any_problem(lasso := better & (l2 == 0) & (gamma > 0)):
        better = better & ~_swollen(shared, x0, fit.rank, lasso)
    if not any_problem(better):
        return None
    support = marked_columns((x0 != 0) & send(better))
    return SparsePoints(support, x0[:, support] * send(better))


def _penalties(
    shared: SharedState,
    x0: Coefficients,
    support: Indices,
    task: PerProblem,
    gamma: PerProblem,
    l2: PerProblem,
) -> DevicePerProblem:
    xp, send, tasks, grouping = shared.device.xp, shared.device.send, shared.tasks, shared.settings.grouping
    weights, stds = tasks.each((tasks.penalty_weights, tasks.stds), task)
    if not (penalty := shared.settings.penalty).grouped:
        values = x0[:, support]
        weights, stds = (None if a is None else a[:, support] for a in (weights, stds))
    else:
        # A group norm is the l1 norm of the groups' norms.
        penalty, values, stds = L1(), grouping.norms(x0, 1), None
        weights = None if weights is None else grouping.per_group(weights)
    if penalty.capped:
        value = capped_value(shared, task, gamma, SparsePoints(support, values))
    else:
        threshold = thresholds(xp.ones((1, values.shape[1])), send(gamma), weights)
        value = PenaltyTerm(penalty, threshold, scale=stds).value(values)
    if not batch_max(l2):
        return value
    if tasks.l2_weights is not None:
        weighted = x0 * tasks.l2_weights**0.5
        values = grouping.norms(weighted, 1) if grouping.grouped else weighted[:, support]
    sizes = values if stds is None else values * stds
    return value + 0.5 * send(l2) * dot(sizes, sizes)


def _swollen(shared: SharedState, x0: Coefficients, rank: PerProblem, tested: PerProblem) -> PerProblem:
    """Of the `tested` points, those with far more nonzeros than a solution can have.

    Their Newton systems are singular, and shed a few nonzeros at a time. Starting from zero is faster.
    """
    sizes, redundancy, bounds = abs(x0), shared.redundancy, shared.settings.bounds
    if shared.settings.penalty.grouped:
        (nonzeros,) = fetch(count(shared.settings.grouping.norms(x0) > 0))
        return tested & (nonzeros > BEYOND_RANK * rank)
    if bounds is not None:
        sizes = sizes * ((x0 > bounds.lower) & (x0 < bounds.upper))
    (nonzeros,) = fetch(count(sizes > 0))
    tested = tested & (nonzeros > FEW_COLUMNS)
    swollen = as_flat(tested & (nonzeros > BEYOND_RANK * rank), len(x0)).copy()
    counts = as_flat(nonzeros, len(x0)).astype(int)
    (undecided,) = (as_flat(tested, len(x0)) & ~swollen).nonzero()
    if len(undecided):
        fullest = int(undecided[counts[undecided].argmax()])
        shared.admit(top(sizes[fullest], STRONGEST if shared.selects_columns else counts[fullest]), 0.0)
        redundancy.look_for_parallels(sizes[fullest][shared.working_set.index])
    for k in undecided.tolist() if redundancy.has_parallels else ():
        swollen[k] = is_swollen(redundancy.sketches(top(sizes[k], min(counts[k], MOST_COMPARED))))
    return as_per_problem(swollen)
