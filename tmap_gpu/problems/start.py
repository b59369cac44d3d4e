"""A start that the user gives."""

from __future__ import annotations

from ..backend import Array, count, dot, fetch, marked_columns, top, total
from ..backend.batch import anywhere, as_flat, as_per_problem, batch_max
from ..penalties.term import FORBIDDEN
from ..working_set.parallel import MOST_COMPARED, is_swollen
from .redundancy import FEW_COLUMNS, SAMPLE
from .shared import SharedState

# A support that is this many times the greatest rank of the Hessian has swollen.
BEYOND_RANK = 1.5


def worthwhile_start(
    shared: SharedState, x0: Array, gamma: Array, l2: Array, *, keep_worse: bool
) -> tuple[Array, Array] | None:
    """The start that x0, a row for each task, gives `Regression`.

    Rows become zero if they are no better than zero, or if their support has swollen.
    """
    xp, column, tasks, matrix = shared.device.xp, shared.device.send, shared.tasks, shared.matrix
    weights = tasks.penalty_weights
    x0 = x0 if shared.bounds is None else shared.bounds.clip(x0)
    x0 = x0 if weights is None else xp.where(xp.isfinite(weights), x0, 0.0)
    support = marked_columns(x0 != 0)
    values = x0[:, support]
    if keep_worse or not len(support):
        return (support, values) if keep_worse else None
    few = shared.selective and len(support) <= matrix.shape[1] // 8
    z = matrix.restrict(support).matvec(values) if few else matrix.matvec(x0)
    sizes = abs(values) if weights is None else abs(values) * xp.minimum(weights[:, support], FORBIDDEN)
    value = tasks.fit.value(tasks.fit.rows_at(z).z) + column(gamma) * total(sizes)
    if batch_max(l2):
        sizes = values if tasks.stds is None else values * tasks.stds[:, support]
        value = value + 0.5 * column(l2) * dot(sizes, sizes)
    (better,) = fetch(value < tasks.fit.value(tasks.fit.rows_at(xp.zeros(z.shape)).z))
    if anywhere(lasso := better & (l2 == 0) & (gamma > 0)):
        better = better & ~_swollen(shared, x0, lasso)
    if not anywhere(better):
        return None
    support = marked_columns((x0 != 0) & column(better))
    return support, x0[:, support] * column(better)


def _swollen(shared: SharedState, x0: Array, tested: Array) -> Array:
    """Of the `tested` rows, those with far more nonzeros than a solution can have.

    Their Newton systems are singular, and shed a few nonzeros at a time. Starting from zero is faster.
    """
    sizes = abs(x0)
    if shared.bounds is not None:
        sizes = sizes * ((x0 > shared.bounds.lower) & (x0 < shared.bounds.upper))
    (nonzeros,) = fetch(count(sizes > 0))
    tested = tested & (nonzeros > FEW_COLUMNS)
    swollen = tested & (nonzeros > BEYOND_RANK * shared.tasks.fit.rank)
    counts, swollen = as_flat(nonzeros, len(x0)).astype(int), as_flat(swollen, len(x0)).copy()
    (rows,) = (as_flat(tested, len(x0)) & ~swollen).nonzero()
    if len(rows):
        fullest = int(rows[counts[rows].argmax()])
        shared.admit(top(sizes[fullest], SAMPLE if shared.selective else counts[fullest]), 0.0)
        shared.redundancy.look_for_parallels(sizes[fullest][shared.working_set.index])
    for row in rows.tolist() if shared.redundancy.has_parallels else ():
        swollen[row] = is_swollen(
            shared.redundancy.directions(top(sizes[row], min(counts[row], MOST_COMPARED)))
        )
    return as_per_problem(swollen)
