"""A start that the user gives."""

from __future__ import annotations

from ..backend import Array, dot, fetch, total
from ..batch import anywhere, peak
from .penalty import FORBIDDEN
from .workspace import Workspace


def worthwhile_start(
    space: Workspace, x0: Array, gamma: Array, l2: Array, *, keep_worse: bool
) -> tuple[Array, Array] | None:
    """The start that x0, a row for each task, gives `Regression`. Rows no better than zero become zero."""
    xp, column, tasks, matrix = space.device.xp, space.device.column, space.tasks, space.matrix
    weights = tasks.penalty_weights
    x0 = x0 if space.bounds is None else space.bounds.clip(x0)
    x0 = x0 if weights is None else xp.where(xp.isfinite(weights), x0, 0.0)
    support = xp.flatnonzero((x0 != 0).any(axis=0))
    values = x0[:, support]
    if keep_worse or not len(support):
        return (support, values) if keep_worse else None
    few = space.selective and len(support) <= matrix.shape[1] // 8
    z = matrix.restrict(support).matvec(values) if few else matrix.matvec(x0)
    sizes = abs(values) if weights is None else abs(values) * xp.minimum(weights[:, support], FORBIDDEN)
    value = tasks.fit.value(tasks.fit.rows_at(z).z) + column(gamma) * total(sizes)
    if peak(l2):
        sizes = values if tasks.spreads is None else values * tasks.spreads[:, support]
        value = value + 0.5 * column(l2) * dot(sizes, sizes)
    (better,) = fetch(value < tasks.fit.value(tasks.fit.rows_at(xp.zeros(z.shape)).z))
    return (support, values * column(better)) if anywhere(better) else None
