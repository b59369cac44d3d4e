"""Which of the coordinates that want to leave zero, or a bound, do so in this iteration. The others wait."""

from __future__ import annotations

import numpy as np

from ..backend import count, device_of, fetch, fused, larger, namespace, smaller
from ..backend.arrays import Array, Coefficients, DevicePerProblem, PerProblem
from ..backend.batch import any_problem, batch_max, batch_min
from ..penalties.term import PenaltyTerm
from ..working_set.collinear import count_earlier_parallels, parallel_share
from .iterate import Iterate
from .partition import Partition
from .rules import Rules

# Even among parallel columns this many may enter at once, or this share of those in use.
FEWEST_APART, APART_SHARE = 8, 0.25
# Comparing columns takes quadratic time. Each problem compares at least this many of its steepest, and the
# whole batch about this many pairs.
FEWEST_COMPARED, COMPARED_PAIRS = 32, 2**18


def admit(
    here: Iterate, rank: PerProblem, rules: Rules, sketches: Array | None
) -> tuple[Partition, PerProblem]:
    """The partition with only as many entering as the rules allow, and how many groups are then free."""
    n_free, n_interior = here.progress.n_free, here.progress.n_interior
    limit = rules.entry_limit(here.progress, rank)
    if sketches is not None and any_problem(n_free > n_interior + FEWEST_APART):
        split = _apart(here, sketches, smaller(larger(APART_SHARE * n_interior, FEWEST_APART), limit), limit)
        fullest, positions = int(np.argmax(n_free)), here.point.subset.positions
        free = namespace(sketches).flatnonzero(here.split.free[fullest])
        share = parallel_share(sketches[free if positions is None else positions[fullest][free]])
        sizes, share = fetch(count(here.point.term.penalty.once(split.free)), share)
        rules.history.note_parallels(share)
        return split, sizes
    if not any_problem(n_free > n_interior + limit):
        return here.split, n_free
    return limit_entry(here, limit), smaller(n_free, n_interior + limit)


def limit_entry(here: Iterate, limit: PerProblem) -> Partition:
    """Let only the `limit` steepest enter."""
    xp, (problems, width) = namespace(here.point.x), here.point.x.shape
    # Equal columns are equally steep, so the position breaks ties.
    penalty, factor = here.point.term.penalty, xp.arange(2.0**40, 2.0**40 + width)[None]
    if penalty.grouped:
        factor = penalty.inner(penalty.once(factor + 0.0 * here.point.x), 1.0)
    steepness = _steepness(here, factor)
    ranked, place = xp.sort(penalty.once(steepness), axis=1), larger(width - limit, 0.0)
    if np.size(place) == 1:
        return _steepest(here.split, steepness, ranked[:, int(batch_min(place)), None])
    cuts = xp.asarray(place.astype(int) + width * np.arange(problems)[:, None])
    return _steepest(here.split, steepness, ranked.take(cuts))


def _apart(here: Iterate, sketches: Array, fewest: PerProblem, most: PerProblem) -> Partition:
    """Let those enter that no steeper one is parallel to, and then those with the fewest such rivals."""
    penalty, positions, device = here.point.term.penalty, here.point.subset.positions, device_of(sketches)
    steepness = penalty.once(_steepness(here, 1.0))
    xp, problems = device.xp, device.xp.arange(len(steepness))[:, None]
    wanting = batch_max(here.progress.n_free - here.progress.n_interior)
    size = int(min(wanting, max(FEWEST_COMPARED, (COMPARED_PAIRS / len(steepness)) ** 0.5)))
    ranked = xp.argsort(-steepness, axis=1)[:, :size]
    rivals = count_earlier_parallels(sketches[ranked if positions is None else positions[problems, ranked]])
    # Coordinates that do not want to enter are only padding.
    rivals = xp.where(steepness[problems, ranked] > 0, rivals, size)
    order = xp.argsort(rivals, axis=1, kind="stable")
    limit = xp.where(rivals[problems, order] == 0, device.send(most), device.send(fewest))
    entering = xp.zeros(steepness.shape, dtype=bool)
    entering[problems, ranked[problems, order]] = xp.arange(size) < limit
    waiting = (steepness > 0) & ~entering
    return here.split.without(penalty.inner(waiting, 1.0) > 0 if penalty.grouped else waiting)


def _steepness(here: Iterate, factor: Coefficients) -> Coefficients:
    """How fast the objective falls along each coordinate that wants to enter, times a factor; else zero."""
    return _steepness_at_rest(here.point.x, here.orthant_gradient, here.split.sign, here.point.term, factor)


@fused
def _steepness_at_rest(
    x: Coefficients, gradient: Coefficients, sign: Coefficients, term: PenaltyTerm, factor: Coefficients
) -> Coefficients:
    return namespace(x).where(term.at_rest(x), abs(term.penalty.inner(sign, gradient)) * factor, 0.0)


@fused
def _steepest(split: Partition, steepness: Coefficients, cut: DevicePerProblem) -> Partition:
    return split.without((steepness < cut) & (steepness > 0))
