"""Sums over the risk sets, at some predictions z. A row's *risk* is its weight times exp(z - shift).

One shift usually serves all the sets, and a sum is then a running sum over the ranks, less one over the late
entries. That fails if a set's risk underflows, or is small beside that of the rows that have yet to enter.
Then each set gets its own shift, and is summed from positive parts alone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import reduce

import numpy as np

from ..backend import HUGE, Labels, device_of, dot, fused, largest, namespace, running, running_sums, to_host
from ..backend.arrays import Array, DevicePerProblem, Indices, Mask, RowValues
from ..backend.batch import Batched, PerBatch
from .ranks import CENSORED, EVENTS
from .risk_sets import RiskSets, Timeline


class Risks(Batched, ABC):
    #: For all the event times, or for each.
    shift: Array
    #: The events' weights times their shifted predictions.
    linear: DevicePerProblem
    #: The length of the vectors that `store` fills. It is at least the number of event times.
    width: PerBatch[int]

    @abstractmethod
    def sums(self, values: RowValues | None = None) -> tuple[Array, Array]:
        """For each event time, those of risk * values over its survivors, and over its events."""

    @abstractmethod
    def spread(self, for_survivors: Array, *for_events: Array) -> list[RowValues]:
        """The transpose of `sums`, once for each of `for_events`."""

    @abstractmethod
    def store(self, out: Array, tile: Array, rows: slice) -> None:
        """For one problem: keep what `stored_sums` needs of some rows of many vectors. It spoils the tile."""

    @abstractmethod
    def stored_sums(self, stored: Array) -> tuple[Array, Array]:
        """`sums`, once all the rows have been stored."""


class SharedShift(Risks):
    _timeline: Timeline
    _risks: RowValues

    def __init__(self, sets: RiskSets, z: RowValues) -> None:
        """z is -HUGE where there is no weight."""
        self._timeline, self.width, self.shift = sets.timeline, sets.timeline.ranks.count, largest(z)
        self._risks, self.linear = _row_risks(z - self.shift, sets.weights, sets.event_weights)

    def sums(self, values: RowValues | None = None) -> tuple[Array, Array]:
        risks, late = self._risks if values is None else self._risks * values, self._timeline.late
        by_rank = self._timeline.ranks.sums(risks)
        return self.stored_sums(by_rank if late is None else by_rank - late.sums(risks))

    def with_late_rows(self) -> Array:
        """The survivors' sums before the rows that have yet to enter are taken off."""
        return self.stored_sums(self._timeline.ranks.sums(self._risks))[0]

    def spread(self, for_survivors: Array, *for_events: Array) -> list[RowValues]:
        timeline, found = self._timeline, []
        survived = namespace(for_survivors).zeros((len(for_survivors), self.width))
        survived[CENSORED] = for_survivors
        survived = (timeline.in_segments or running_sums)(survived)
        missed = None if timeline.late is None else timeline.late.spread(survived)
        for k, own in enumerate(for_events, 1):
            by_rank = survived.copy() if k < len(for_events) else survived
            by_rank[EVENTS] += own
            by_row = timeline.ranks.spread(by_rank)
            found.append(self._risks * (by_row if missed is None else by_row - missed))
        return found

    def store(self, out: Array, tile: Array, rows: slice) -> None:
        tile *= self._risks[:, rows]
        self._timeline.ranks.add_to(out, tile, rows)
        if self._timeline.late is not None:
            self._timeline.late.add_to(out, -tile, rows)

    def stored_sums(self, stored: Array) -> tuple[Array, Array]:
        return (self._timeline.in_segments or running_sums)(stored, backwards=True)[CENSORED], stored[EVENTS]


class Chains(Batched):
    """The times that a row survives, as one or two *pieces* that running sums can cover with no subtraction.

    A chain is some consecutive times, in either order, and a piece runs from the start of one. With no late
    rows the chains are the segments. Otherwise they are the halves of blocks of 2, 4, 8 or more times, each
    in the order that leads away from the block's middle, and a row is cut at the middle of the least block
    that holds it. That is a disjoint sparse table. All chains lie end to end, in one vector of *cells*.
    """

    #: For either piece: the cell at which it ends, and whether the row has it.
    pieces: tuple[tuple[Labels, Mask], ...]
    #: The time, counted from zero, of each row's event.
    own: Labels
    #: Whether each cell is in one chain with the next.
    linked: Array
    #: As (size of block, time), each time's cell; and each cell's time, or the last if it is only padding.
    cells: PerBatch[Indices]
    times: PerBatch[Indices]

    def __init__(self, timeline: Timeline) -> None:
        put, n = device_of(timeline.ranks.index).put, timeline.n_times
        last = (ranks := to_host(timeline.ranks.index)) // 2 - 1
        first = 0 if timeline.entries is None else to_host(timeline.entries) // 2
        survives, times = first <= last, np.arange(n)
        if timeline.late is None:
            cells, linked = times[None], ~np.isin(times[1:], timeline.starts)
            ends = [(last, survives)]
        else:
            level = np.maximum(np.frexp((first ^ last) * survives)[1] - 1, 0)
            halves = 1 << np.arange(level.max() + 1)[:, None]
            times = np.arange(n + -n % (2 * halves.max()))
            cells = (
                np.where(times & halves, times, times ^ (halves - 1))
                + len(times) * np.arange(len(halves))[:, None]
            )
            linked = (times % halves > 0).ravel()[1:]
            ends = [(cells[level, last], survives), (cells[level, first], first < last)]
        self.pieces = tuple((Labels(put(end * has), cells.size), put(has)) for end, has in ends)
        self.own, self.linked = Labels(put(np.maximum(ranks - 1, 0) // 2), n), put(1.0 * linked[None])
        # The order within a size of block is its own inverse.
        self.cells, self.times = put(cells[:, :n].copy()), put(np.minimum(cells % len(times), n - 1).ravel())


class OwnShifts(Risks):
    """Each cell has a shift too: the greatest z in the pieces that cover it."""

    _chains: Chains
    #: The rows' risks in each piece's last cell, and at their own events.
    _in_pieces: tuple[RowValues, ...]
    _at_events: RowValues
    #: The factors from each cell's shift to that of the one before it, and to that of its time.
    _decay: Array
    _to_time: Array

    def __init__(self, sets: RiskSets, z: RowValues, chains: Chains) -> None:
        xp, self._chains, self.width = namespace(z), chains, z.shape[1]
        pieces = [(ends, xp.where(has, z, -HUGE), sets.weights * has) for ends, has in chains.pieces]
        greatest = reduce(xp.maximum, (ends.maxima(own, -HUGE) for ends, own, _ in pieces))
        shifts = running(xp.maximum, greatest[:, ::-1], chains.linked[:, ::-1])[:, ::-1].copy()
        self._in_pieces = tuple(weights * xp.exp(own - ends.spread(shifts)) for ends, own, weights in pieces)
        self._decay = chains.linked * xp.exp(xp.minimum(shifts[:, 1:] - shifts[:, :-1], 0.0))
        z, by_time = xp.where(sets.event_weights > 0, z, -HUGE), shifts.take(chains.cells, axis=1)
        self.shift = xp.maximum(by_time.max(axis=1), chains.own.maxima(z, -HUGE))
        self._to_time = xp.exp(xp.minimum(shifts - self.shift.take(chains.times, axis=1), 0.0))
        weights = sets.event_weights
        self._at_events, self.linear = _row_risks(z - chains.own.spread(self.shift), weights, weights)

    def sums(self, values: RowValues | None = None) -> tuple[Array, Array]:
        chains, factor = self._chains, 1.0 if values is None else values
        pieces = zip(chains.pieces, self._in_pieces, strict=True)
        ends = sum(labels.sums(risks * factor) for (labels, _), risks in pieces)
        cells = running_sums(ends, self._decay, backwards=True) * self._to_time
        return cells.take(chains.cells, axis=1).sum(axis=1), chains.own.sums(self._at_events * factor)

    def spread(self, for_survivors: Array, *for_events: Array) -> list[RowValues]:
        chains = self._chains
        cells = running_sums(for_survivors.take(chains.times, axis=1) * self._to_time, self._decay)
        pieces = zip(chains.pieces, self._in_pieces, strict=True)
        survived = sum(risks * labels.spread(cells) for (labels, _), risks in pieces)
        return [survived + self._at_events * chains.own.spread(own) for own in for_events]

    def store(self, out: Array, tile: Array, rows: slice) -> None:
        out[:, rows] = tile

    def stored_sums(self, stored: Array) -> tuple[Array, Array]:
        return self.sums(stored)


@fused
def _row_risks(z: RowValues, weights: RowValues, event_weights: RowValues) -> tuple[Array, Array]:
    return weights * namespace(z).exp(z), dot(event_weights, z)
