"""Which of the coordinates that want to leave zero, or a bound, do so in this iteration. The others wait."""

from __future__ import annotations

import numpy as np

from ..backend import Array, count, device_of, fetch, fused, larger, namespace, smaller, times
from ..backend.batch import anywhere, batch_max, batch_min
from ..penalties.term import Penalty
from ..working_set.parallel import PARALLEL, count_earlier_parallels
from .partition import Partition
from .rules import Rules
from .stopping import Survey

# Even among parallel columns this many may enter at once, or this share of those in use.
FEWEST_APART, APART_SHARE = 8, 0.25
# Comparing columns takes quadratic time. Each problem compares at least this many of its steepest, and the
# whole batch about this many pairs.
FEWEST_COMPARED, COMPARED_PAIRS = 32, 2**18
# The Newton systems count as crowded while this share of the free coordinates is parallel to another.
# It is judged on a sample of this size.
CROWDED_SHARE, CROWDED_SAMPLE = 0.3, 64


def admit(here: Survey, rank: Array, rules: Rules, directions: Array | None) -> tuple[Partition, Array]:
    """The partition with only as many entering as the rules allow, and the sizes of its free sets."""
    limit = rules.entry_limit(here, rank)
    if directions is not None and anywhere(here.free > here.interior + FEWEST_APART):
        fewest = smaller(larger(APART_SHARE * here.interior, FEWEST_APART), limit)
        split = _apart(here, directions, fewest, limit)
        sizes, share = fetch(count(split.free), _parallel_share(here, directions))
        rules.history.crowded = bool(share >= CROWDED_SHARE)
        return split, sizes
    if not anywhere(here.free > here.interior + limit):
        return here.split, here.free
    return limit_entry(here.point.x, here.slope, here.split, here.point.penalty, limit), smaller(
        here.free, here.interior + limit
    )


def limit_entry(x: Array, slope: Array, split: Partition, penalty: Penalty, limit: Array) -> Partition:
    """Let only the `limit` steepest enter. `limit` is on the host."""
    xp, width = namespace(x), x.shape[1]
    # Equal columns have equal slopes, so the position breaks ties.
    steepness = _steepness(x, slope, split.sign, penalty, xp.arange(2.0**40, 2.0**40 + width))
    ranked, place = xp.sort(steepness, axis=1), larger(width - limit, 0.0)
    if np.size(place) == 1:
        return _held_back(split, steepness, ranked[:, int(batch_min(place)), None])
    cuts = xp.asarray(place.astype(int) + width * np.arange(len(x))[:, None])
    return _held_back(split, steepness, ranked.take(cuts))


def _apart(here: Survey, directions: Array, fewest: Array, most: Array) -> Partition:
    """Let those enter that no steeper one is parallel to.

    `fewest` and `most` are host columns. To reach the first, those with the fewest such rivals are added.
    """
    (subset, x, _, penalty), split, device = here.point, here.split, device_of(here.slope)
    xp, rows = device.xp, device.xp.arange(len(x))[:, None]
    steepness = _steepness(x, here.slope, split.sign, penalty, 1.0)
    size = int(
        min(batch_max(here.free - here.interior), max(FEWEST_COMPARED, (COMPARED_PAIRS / len(x)) ** 0.5))
    )
    ranked = xp.argsort(-steepness, axis=1)[:, :size]
    positions = ranked if subset.positions is None else subset.positions[rows, ranked]
    # Coordinates that do not want to enter only pad their row.
    rivals = xp.where(steepness[rows, ranked] > 0, count_earlier_parallels(directions[positions]), size)
    order = xp.argsort(rivals, axis=1, kind="stable")
    room = xp.where(rivals[rows, order] == 0, device.send(most), device.send(fewest))
    entering = xp.zeros(x.shape, dtype=bool)
    entering[rows, ranked[rows, order]] = xp.arange(size) < room
    waiting = (steepness > 0) > entering
    free = split.free > waiting
    return Partition(free, split.sign * free, waiting)


def _parallel_share(here: Survey, directions: Array) -> Array:
    """In the problem with the most free coordinates, the share of them that is parallel to another."""
    problem, positions = int(np.argmax(here.free)), here.point.subset.positions
    free = namespace(directions).flatnonzero(here.split.free[problem])
    vectors = directions[free if positions is None else positions[problem][free]]
    cosines = abs(times(vectors[:: len(free) // CROWDED_SAMPLE + 1], vectors.T))
    return count(count(cosines > PARALLEL).reshape(-1) > 1) / len(cosines)


@fused
def _steepness(x: Array, slope: Array, sign: Array, penalty: Penalty, tiebreak: Array) -> Array:
    return namespace(x).where(penalty.resting(x), abs(slope * sign) * tiebreak, 0.0)


@fused
def _held_back(split: Partition, steepness: Array, cut: Array) -> Partition:
    waiting = (steepness < cut) & (steepness > 0)
    free = split.free > waiting
    return Partition(free, split.sign * free, waiting)
