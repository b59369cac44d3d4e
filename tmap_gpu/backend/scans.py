"""Running sums and maxima along each vector, in linear time and with no loop over the entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from .arrays import Array, Indices
from .device import Device, namespace
from .floats import HUGE

# `cumsum` is slow on segments this short, such as matched pairs. They are summed a place at a time.
SHORT_SEGMENT = 8


def running_sums(values: Array, decay: Array | None = None, *, backwards: bool = False) -> Array:
    """On the way between entries i and i + 1, in either direction, the sum is multiplied by decay[i]."""
    if backwards:
        return running_sums(values[:, ::-1], None if decay is None else decay[:, ::-1])[:, ::-1]
    if decay is None:
        return values.cumsum(axis=1)
    return _scan(values, decay, lambda earlier, factor, later: earlier * factor + later)


def running(combine: Callable[[Array, Array], Array], values: Array, linked: Array) -> Array:
    """Running maxima, or sums in logarithms. They start anew after each entry i at which linked[i] is 0."""
    where = namespace(values).where
    return _scan(values, linked, lambda earlier, link, later: combine(where(link > 0, earlier, -HUGE), later))


class RunningSumsInSegments:
    """Each segment is summed by itself, so that none takes on another's rounding error.

    Segments whose lengths are within a factor of two are the rows of one padded matrix, or, if they are
    short, its columns.
    """

    def __init__(self, starts: Indices, length: int, device: Device) -> None:
        """`starts` is on the host."""
        sizes = np.diff(starts, append=length)
        kinds, self._shapes = np.frexp(sizes - 1)[1], []
        #: For each direction: the entry at each place of the matrices, and the place of each entry.
        entries: tuple[list[Indices], ...] = ([], [])
        inside = []
        for kind in np.unique(kinds):
            first, size = starts[kinds == kind, None], sizes[kinds == kind, None]
            steps = np.minimum(np.arange(size.max()), size - 1)
            layout: Literal["C", "F"] = "F" if size.max() <= SHORT_SEGMENT else "C"
            entries[0].append((first + steps).ravel(layout))
            entries[1].append((first + size - 1 - steps).ravel(layout))
            inside.append((np.arange(size.max()) < size).ravel(layout))
            self._shapes.append(steps.shape)
        real, self._plans = np.flatnonzero(np.concatenate(inside)), []
        for order in map(np.concatenate, entries):
            places = np.empty(length, np.int64)
            places[order[real]] = real
            self._plans.append((device.put(order), device.put(places)))

    def __call__(self, values: Array, *, backwards: bool = False) -> Array:
        (order, places), stop = self._plans[backwards], 0
        padded = values.take(order, axis=1)
        for count, width in self._shapes:
            start, stop = stop, stop + count * width
            if width <= SHORT_SEGMENT:
                for place in range(start + count, stop, count):
                    padded[:, place : place + count] += padded[:, place - count : place]
            else:
                sums = padded[:, start:stop].reshape(-1, count, width).cumsum(axis=2)
                padded[:, start:stop] = sums.reshape(len(values), -1)
        return padded.take(places, axis=1)


def _scan(values: Array, links: Array, combine: Callable[..., Array]) -> Array:
    """out[i] = combine(out[i - 1], links[i - 1], values[i]), from the same for half as many pairs."""
    if (length := values.shape[1]) == 1:
        return values
    first, second, out = slice(0, length - 1, 2), slice(1, None, 2), values.copy()
    within, between = links[:, 0::2], links[:, 1::2]
    pairs = combine(values[:, first], within, values[:, second])
    out[:, second] = _scan(pairs, between[:, : length // 2 - 1] * within[:, 1:], combine)
    out[:, 2::2] = combine(out[:, 1:-1:2], between, values[:, 2::2])
    return out
