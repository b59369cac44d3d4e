"""A Cox model's baseline hazard in each stratum, and the curves that follow from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..backend import running
from ..backend.arrays import Array, Indices
from ..losses import Cox
from ..losses.base import Observations
from ..losses.ranks import decode


class Baseline(NamedTuple):
    """Its steps, stratum by stratum, on the host."""

    strata: Indices
    times: Array
    #: The log of the cumulative hazard, since columns with large means put that beyond float64.
    logs: Array

    @classmethod
    def fitted(cls, numbers: Array, stop: Array, strata: Indices, z: Array, weights: Array) -> Baseline:
        """Breslow's estimate, from each row's number in `losses.ranks`, and its prediction."""
        with np.errstate(all="ignore"):
            fit = Cox("breslow").fit(Observations(numbers[None], weights[None]))
            steps, ranks = fit.log_hazards(z[None])[0], decode(numbers)[0]
        events = np.flatnonzero((ranks % 2) * weights)
        places, first = np.unique(ranks[events] // 2, return_index=True)
        strata, times = strata[events[first]], stop[events[first]].astype(np.float64)
        return cls(
            strata, times, running(np.logaddexp, steps[None, places], 1.0 * (np.diff(strata) == 0)[None])[0]
        )

    def at(self, strata: Indices, times: Array) -> Array:
        """`logs` as (stratum, time), with minus infinity before a stratum's first step."""
        distinct = np.unique(self.times)
        keys = self.strata * (len(distinct) + 1) + distinct.searchsorted(self.times, side="right")
        wanted = strata[:, None] * (len(distinct) + 1) + distinct.searchsorted(times, side="right")
        last = keys.searchsorted(wanted, side="right")
        own = np.append(-1, self.strata)[last] == strata[:, None]
        return np.where(own, np.append(-np.inf, self.logs)[last], -np.inf)


class Curves(np.ndarray):
    """An array whose rows, when they are taken one by one, can also be called as step functions of time.

    scikit-survival's scorers need that. Whatever is computed from it, or stored, is a plain array.
    """

    #: The times of its columns, and the value before the first.
    _steps: tuple[Array, float] | None = None

    @classmethod
    def of(cls, values: Array, times: Array, before: float) -> Curves:
        curves = values.view(cls)
        curves._steps = times, before
        return curves

    def __call__(self, times: Any) -> Array:
        if self._steps is None:
            raise TypeError("Only a whole curve can be called: pass times to the prediction instead")
        places = self._steps[0].searchsorted(times, side="right")
        return np.where(places > 0, np.asarray(self)[..., places - 1], self._steps[1])[()]

    def __getitem__(self, key: Any) -> Any:
        found, is_row = np.asarray(self)[key], self.ndim == 2 and isinstance(key, int | np.integer)
        return self.of(found, *self._steps) if is_row and self._steps is not None else found

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()
