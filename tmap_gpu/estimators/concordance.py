"""Harrell's concordance index, in O(m log m)."""

from __future__ import annotations

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning

from ..backend.arrays import Array
from ..checks.caller import warn

# Scores this many units of rounding apart are tied: equal rows of X need not give equal bits.
TIED = 8


def concordance(ranks: Array, scores: Array, weights: Array) -> float:
    """The share of comparable pairs in which the earlier event has the higher score. A tie counts half.

    `ranks` are those of `losses.risk_sets`: an event is comparable with every row of a higher rank. A pair
    weighs the product of its rows' weights.
    """
    order = np.argsort(-ranks)
    ranks, scores, weights = ranks[order], scores[order], weights[order] / weights.max()
    events = np.flatnonzero(ranks % 2)
    later = np.searchsorted(-ranks, -ranks[events])
    if not (pairs := weights[events] @ np.append(0, weights.cumsum())[later]):
        warn(
            "y has no event that another row outlives, so the concordance is set to 0.5.",
            UndefinedMetricWarning,
        )
        return 0.5
    levels = _levels(scores)
    return float(weights[events] @ _weight_below(levels, weights, levels[events], later) / pairs)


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
