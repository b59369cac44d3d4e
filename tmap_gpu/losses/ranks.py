"""Survival data as one number for each row, which says in which risk sets the row is.

The distinct event times are numbered from 1, one stratum after another. A row is at risk at consecutive
ones. Its *rank* is 2k - 1 for an event at the k-th, and 2k if it is censored then or before the next. Its
*entry* is the number of event times that pass before it is first at risk. So a row is in the k-th risk set if
its entry is below k and its rank is at least 2k - 1. A row that is in none has zero for both.
"""

from __future__ import annotations

from ..backend import namespace
from ..backend.arrays import Array, Indices
from ..checks.caller import caller

#: A row's number is its rank plus this times its entry, which float64 holds exactly.
ENTRY_UNIT = 2**27
#: In a vector over the ranks: the events at each event time, and the rows that are censored after it.
EVENTS, CENSORED = (slice(None), slice(1, None, 2)), (slice(None), slice(2, None, 2))


def encode(start: Array | None, stop: Array, event: Array, strata: Indices | None) -> Array:
    """For one vector of each. Strata are numbered from zero."""
    xp, order = namespace(stop), stop.argsort()
    stop, event, numbers = stop[order], event[order], xp.zeros(len(stop))
    if not len(times := _distinct(stop[event == 1])):
        return numbers
    last = xp.searchsorted(times, stop, side="right")
    entry = 0 if start is None else xp.searchsorted(times, start[order], side="right")
    if strata is not None:
        # Each stratum's times come after all those of the one before.
        later = strata[order] * (len(times) + 1)
        times = _distinct(xp.sort((later + last)[event == 1]))
        last, entry = (xp.searchsorted(times, later + each, side="right") for each in (last, entry))
    if 2 * len(times) >= ENTRY_UNIT:
        raise ValueError(
            f"{caller().targets} has {len(times):,} event times, and the limit is {ENTRY_UNIT // 2 - 1:,}: "
            "round them"
        )
    numbers[order] = (2.0 * last - event + float(ENTRY_UNIT) * entry) * (last > entry)
    return numbers


def decode(numbers: Array) -> tuple[Indices, Indices]:
    """The ranks and the entries."""
    whole = numbers.astype("int64")
    return whole % ENTRY_UNIT, whole // ENTRY_UNIT


def _distinct(rising: Array) -> Array:
    return namespace(rising).concatenate([rising[:1], rising[1:][rising[1:] > rising[:-1]]])
