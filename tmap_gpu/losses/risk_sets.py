"""Sums over the risk sets of survival data, each in time linear in the rows, which stay in their order.

One sort gives each row a *rank*. It is 2k - 1 for an event at the k-th distinct event time, and 2k for a row
that is censored then or before the next. So the k-th risk set is the rows of rank 2k - 1 or more, and its sum
is a running sum over the ranks. Its *survivors* are those of its rows that have no event at that time.
"""

from __future__ import annotations

from ..backend import HUGE, Labels, dot, fetch_floats, largest, namespace, running_maxima, running_sums
from ..backend.arrays import Array, RowValues
from ..backend.batch import Batched

#: In a vector over the ranks: the events at each event time, and the rows that are censored after it.
EVENTS, CENSORED = (slice(None), slice(1, None, 2)), (slice(None), slice(2, None, 2))


def time_ranks(time: Array, event: Array) -> Array:
    """For one vector of each."""
    xp, order = namespace(time), time.argsort()
    time, event, ranks = time[order], event[order], xp.zeros(len(time))
    if len(times := time[event == 1]):
        distinct = xp.concatenate([times[:1], times[1:][times[1:] > times[:-1]]])
        ranks[order] = 2.0 * xp.searchsorted(distinct, time, side="right") - event
    return ranks


class RiskSets(Batched):
    """The partial likelihood has a *term* log(survivors' risk + share * events' risk), times a mass.

    Breslow's has one for each event time, with a share of 1. Efron's has d for d tied events, with the shares
    1, 1 - 1/d, ..., 1/d. Rows without weight are absent, and terms that they leave over have no mass.
    """

    ranks: Labels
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

    def __init__(self, ranks: RowValues, weights: RowValues, *, efron: bool) -> None:
        xp, is_event = namespace(ranks), ranks % 2 == 1
        last = int(fetch_floats(largest(ranks.reshape(-1)))[0])
        self.ranks = Labels(ranks.astype("int64"), last + 1 + last % 2)
        self.event_weights = weights * is_event
        first = -largest(xp.where(self.event_weights > 0, -ranks, -last))
        self.weights = weights * (ranks >= first)
        counts = self.ranks.sums(1.0 * (self.event_weights > 0))[EVENTS]
        totals = self.ranks.sums(self.event_weights)[EVENTS]
        self.untied, self.times, self.share, self.mass = counts == 1, None, 1.0, totals
        if efron and fetch_floats(largest(counts.reshape(-1)))[0] > 1:
            self.times, place = _terms(self.ranks.sums(1.0 * is_event)[EVENTS])
            counts, totals = self.times.spread(counts), self.times.spread(totals)
            self.share = xp.where(place < counts, 1 - place / counts, 1.0)
            self.mass = xp.where(place < counts, totals / counts, 0.0)
        self.saturated = dot(self.mass, xp.log(self.share * totals + (totals == 0)))

    def sums(self, by_rank: Array, decay: Array | None) -> tuple[Array, Array]:
        """From sums for each rank, those over each event time's survivors and over its events."""
        return running_sums(by_rank, decay, backwards=True)[CENSORED], by_rank[EVENTS]

    def over_survived(self, values: Array, decay: Array | None) -> Array:
        """For each rank, the sum of the values of the event times that it has survived."""
        by_rank = namespace(values).zeros((len(values), self.ranks.count))
        by_rank[CENSORED] = values
        return running_sums(by_rank, decay)

    def for_each_term(self, values: Array) -> Array:
        return values if self.times is None else self.times.spread(values)

    def over_terms(self, values: Array) -> Array:
        """For each event time."""
        return values if self.times is None else self.times.sums(values)

    def shifts(self, z: RowValues) -> Array:
        """For each rank, the greatest z in the last risk set that holds it."""
        shifts = running_maxima(self.ranks.maxima(z, -HUGE)[:, ::-1])[:, ::-1].copy()
        shifts[CENSORED] = shifts[EVENTS]
        return shifts


def _terms(events: Array) -> tuple[Labels, Array]:
    """From the number of events at each time: the time of each of Efron's terms, and its place there."""
    xp, ends = namespace(events), events.cumsum(axis=1)
    numbers = xp.arange(fetch_floats(largest(ends.reshape(-1)))[0])
    index = xp.stack([xp.searchsorted(row, numbers, side="right") for row in ends])
    # A problem with fewer events than another has its spare terms at the last time.
    index = xp.minimum(index, events.shape[1] - 1)
    times = Labels(index, events.shape[1])
    return times, numbers - times.spread(ends - events)
