"""What the partial likelihood needs of survival data and row weights, whatever the predictions are."""

from __future__ import annotations

import numpy as np

from ..backend import Labels, RunningSumsInSegments, device_of, dot, fetch_floats, largest, namespace, to_host
from ..backend.arrays import Array, Indices, RowValues
from ..backend.batch import Batched, PerBatch
from .ranks import ENTRY_UNIT, EVENTS, decode


class Timeline(Batched):
    """The rows' places among the event times. See `ranks`.

    The times fall into *segments* that no row spans two of, such as strata. A row that enters after its
    segment has begun is *late*.
    """

    ranks: Labels
    #: Twice each row's entry, which is the last rank before it; and the same for late rows alone, if any.
    entries: Indices | None
    late: Labels | None
    #: On the host, the event times, counted from zero, at which segments begin.
    starts: PerBatch[Indices]
    #: None if there is one segment.
    in_segments: PerBatch[RunningSumsInSegments | None]

    def __init__(self, numbers: RowValues) -> None:
        greatest, device = int(fetch_floats(largest(numbers.reshape(-1)))[0]), device_of(numbers)
        self.entries = self.late = self.in_segments = None
        self.starts, ranks = np.zeros(1, int), numbers.astype("int64")
        if greatest >= ENTRY_UNIT:
            ranks, entries = decode(to_host(numbers))
            last, greatest = (ranks + 1) // 2, int(ranks.max())
            # For each event time, the rows that are at risk both then and at the one before.
            ends = (np.bincount(each[ranks > 0], minlength=last.max() + 1) for each in (entries + 1, last))
            spanning = np.subtract(*ends).cumsum()
            self.starts, late = np.flatnonzero(spanning[:-1] == 0), spanning[entries] > 0
            ranks, self.entries = device.put(ranks), device.put(2 * entries)
        self.ranks = Labels(ranks, greatest + 1 + greatest % 2)
        if self.entries is not None and late.any():
            self.late = Labels(device.put(2 * entries * late), self.ranks.count)
        if len(self.starts) > 1:
            self.in_segments = RunningSumsInSegments(
                np.append(0, 2 * self.starts[1:] + 1), self.ranks.count, device
            )

    @property
    def n_times(self) -> int:
        return self.ranks.count // 2


class RiskSets(Batched):
    """The partial likelihood has a *term* log(survivors' risk + share * events' risk), times a mass.

    A risk set's *survivors* are those of its rows that have no event at its time. Breslow's likelihood has
    one term for each event time, with a share of 1. Efron's has d for d tied events, with the shares
    1, 1 - 1/d, ..., 1/d. Rows without weight are absent, and terms that they leave over have no mass.
    """

    timeline: Timeline
    #: The weights of the rows that are in some risk set, and of the events. Both are zero elsewhere.
    weights: RowValues
    event_weights: RowValues
    #: For each event time: whether it has just one event.
    untied: Array
    #: Each term's event time, or None if each time has one term; and its share and mass.
    times: Labels | None
    share: Array
    mass: Array
    #: The sum of mass * log(share * the events' weight), which the loss nears if events are certain.
    saturated: Array

    def __init__(self, numbers: RowValues, weights: RowValues, *, efron: bool) -> None:
        xp, is_event, self.timeline = namespace(numbers), numbers % 2 == 1, Timeline(numbers)
        ranks, entries = self.timeline.ranks, self.timeline.entries
        self.event_weights = weights * is_event
        counts = ranks.sums(1.0 * (self.event_weights > 0))
        so_far = counts.cumsum(axis=1)
        before = 0.0 if entries is None else Labels(entries, ranks.count).spread(so_far)
        self.weights = weights * (ranks.spread(so_far) > before)
        counts, totals = counts[EVENTS], ranks.sums(self.event_weights)[EVENTS]
        self.untied, self.times, self.share, self.mass = counts == 1, None, 1.0, totals
        if efron and fetch_floats(largest(counts.reshape(-1)))[0] > 1:
            self.times, place = _terms(ranks.sums(1.0 * is_event)[EVENTS])
            counts, totals = self.times.spread(counts), self.times.spread(totals)
            self.share = xp.where(place < counts, 1 - place / counts, 1.0)
            self.mass = xp.where(place < counts, totals / counts, 0.0)
        self.saturated = dot(self.mass, xp.log(self.share * totals + (totals == 0)))

    def for_each_term(self, values: Array) -> Array:
        return values if self.times is None else self.times.spread(values)

    def over_terms(self, values: Array) -> Array:
        """For each event time."""
        return values if self.times is None else self.times.sums(values)


def _terms(events: Array) -> tuple[Labels, Array]:
    """From the number of events at each time: the time of each of Efron's terms, and its place there."""
    xp, ends = namespace(events), events.cumsum(axis=1)
    numbers = xp.arange(fetch_floats(largest(ends.reshape(-1)))[0])
    index = xp.stack([xp.searchsorted(row, numbers, side="right") for row in ends])
    # A problem with fewer events than another has its spare terms at the last time.
    index = xp.minimum(index, events.shape[1] - 1)
    times = Labels(index, events.shape[1])
    return times, numbers - times.spread(ends - events)
