"""Harrell's concordance index, in O(m log m)."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from ..backend.arrays import Array
from ..checks.caller import warn
from ..losses.ranks import decode

# Scores this many units of rounding apart are tied: equal rows of X need not give equal bits.
TIED = 8


def concordance(numbers: Array, scores: Array, weights: Array) -> float:
    """The share of comparable pairs in which the earlier event has the higher score. A tie counts half.

    `numbers` are those of `losses.ranks`: an event is comparable with the survivors of its risk set. A pair
    weighs the product of its rows' weights.
    """
    (ranks, entries), levels, weights = decode(numbers), _levels(scores), weights / weights.max()
    events = np.flatnonzero((ranks % 2) * weights)
    # The rows of a higher rank, less those that have yet to enter.
    counts = _above(ranks, ranks[events], levels[events], levels, weights)
    if entries.any():
        counts -= _above(2 * entries, ranks[events], levels[events], levels, weights)
    if not counts[0].any():
        warn(
            "y has no event that another row outlives, so the concordance is set to 0.5.",
            UndefinedMetricWarning,
        )
        return 0.5
    return float(np.clip(weights[events] @ counts[2] / (weights[events] @ counts[1]), 0, 1))


def _above(keys: Array, limits: Array, queries: Array, levels: Array, weights: Array) -> Array:
    """Of the rows with keys above each limit: how many have weight, their weight, and `_weight_below`."""
    order = np.argsort(-keys)
    stops, weights = np.searchsorted(-keys[order], -limits), weights[order]
    totals = (np.append(0, each.cumsum())[stops] for each in (weights > 0, weights))
    return np.array([*totals, _weight_below(levels[order], weights, queries, stops)])


def _levels(scores: Array) -> Array:
    """Number the distinct scores from zero, rising."""
    order, levels = np.argsort(scores), np.zeros(len(scores), dtype=int)
    rising = scores[order]
    gaps, rounding = np.diff(rising), TIED * np.finfo(scores.dtype).eps * abs(rising[1:])
    runs = np.append(0, (gaps > rounding).cumsum())
    # A run of near ties that is wider than rounding could make it is no tie.
    widths = rising[runs.searchsorted(runs, side="right") - 1] - rising[runs.searchsorted(runs)]
    levels[order[1:]] = (gaps > rounding * (widths[1:] <= rounding)).cumsum()
    return levels


def _weight_below(levels: Array, weights: Array, queries: Array, stops: Array) -> Array:
    """For each query, the weight in levels[:stop] that is below it, plus half of that which is equal.

    This is a wavelet matrix. From the highest bit down, the levels without the bit move to the front, and
    each query keeps the range of those that have agreed with it so far.
    """
    below, ends = np.zeros(len(queries)), np.array([0 * stops, stops])
    for bit in (1 << power for power in reversed(range(int(levels.max()).bit_length()))):
        clear, is_set = levels & bit == 0, queries & bit > 0
        counts, totals = np.append(0, clear.cumsum())[ends], np.append(0, (weights * clear).cumsum())[ends]
        below += is_set * (totals[1] - totals[0])
        ends = np.where(is_set, np.count_nonzero(clear) + ends - counts, counts)
        order = np.append(np.flatnonzero(clear), np.flatnonzero(~clear))
        levels, weights = levels[order], weights[order]
    totals = np.append(0, weights.cumsum())[ends]
    return below + (totals[1] - totals[0]) / 2
