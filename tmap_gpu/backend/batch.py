"""Some problems of a batch, and some coordinates of each problem.

An array with two or more dimensions and more than one row has a row for each problem. Anything else
is shared by the batch. See `backend.rowwise` for columns.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import repeat
from typing import Any, NamedTuple, TypeVar

import numpy as np

from . import NUMBERS, Array, device_of, namespace

T = TypeVar("T")


class Batched:
    """An object that `ProblemSubset.of` cuts down attribute by attribute."""


class ProblemSubset:
    """The problems at `index`, out of `size`. With no index it is all of them, at no cost."""

    def __init__(self, index: Array | None = None, size: int = 0) -> None:
        self.index, self.size = index, size
        self._on_device: Array | None = None

    def of(self, value: T) -> T:
        """These problems' share of an array, a tuple or a `Batched`."""
        return value if self.index is None else self._cut(value, {})

    def put(self, whole: Any, part: Any) -> Any:
        """`whole` with these problems' share replaced by `part`. Neither is changed."""
        if self.index is None or part is None:
            return part
        if isinstance(whole, tuple):
            return tuple.__new__(type(whole), map(self.put, whole, part))
        xp = namespace(whole if np.ndim(whole) else part)
        out = xp.empty((self.size, np.shape(whole)[1] if np.ndim(whole) else 1), np.result_type(whole, part))
        out[...] = whole
        out[self._index_for(out)] = part
        return out

    def within(self, outer: ProblemSubset) -> ProblemSubset:
        """The same problems, counted in the batch that `outer` was taken from."""
        if self.index is None or outer.index is None:
            return outer if self.index is None else self
        return ProblemSubset(outer.index[self.index], outer.size)

    def _cut(self, value: Any, done: dict[int, Any]) -> Any:
        """`done` has what has been cut already, by identity, since many objects hold the same arrays."""
        if value is None or type(value) in NUMBERS:
            return value
        if (part := done.get(id(value))) is not None:
            return part
        if isinstance(value, tuple):
            part = tuple.__new__(type(value), [self._cut(entry, done) for entry in value])
        elif isinstance(value, Batched):
            part = object.__new__(type(value))
            vars(part).update({name: self._cut(entry, done) for name, entry in vars(value).items()})
        elif getattr(value, "ndim", 0) > 1 and len(value) > 1:
            index = self._index_for(value)
            part = value.take(index, axis=0) if type(value) is np.ndarray else value[index]
        else:
            return value
        done[id(value)] = part
        return part

    def _index_for(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.index
        if self._on_device is None:
            self._on_device = device_of(array).put(self.index)
        return self._on_device


ALL = ProblemSubset()


def problems_where(chosen: Array) -> ProblemSubset | None:
    """The problems at which a host column is true, or None if there are none."""
    if type(chosen) is not np.ndarray:
        return ALL if chosen else None
    index = chosen.ravel().nonzero()[0]
    return None if not len(index) else ALL if len(index) == chosen.size else ProblemSubset(index, chosen.size)


def anywhere(chosen: Array) -> bool:
    """Whether a host column is true for any problem."""
    return bool(np.count_nonzero(chosen) if type(chosen) is np.ndarray else chosen)


def as_per_problem(values: Array) -> Array:
    """A host vector with an entry for each problem, as a column."""
    return values[0] if len(values) == 1 else values[:, None]


def as_vector(column: Array, size: int) -> Array:
    return (
        column.ravel()
        if type(column) is np.ndarray and column.size == size
        else np.full(size, batch_min(column))
    )


def each(column: Array) -> Iterable[Any]:
    """Each problem's entry of a host column, without end if they share one."""
    return (
        column.ravel().tolist()
        if type(column) is np.ndarray and column.size > 1
        else repeat(batch_min(column))
    )


def batch_max(column: Array) -> Any:
    """The greatest entry of a host column."""
    return column.max() if type(column) is np.ndarray else column


def batch_min(column: Array) -> Any:
    return column.min() if type(column) is np.ndarray else column


class CoordinateSubset(NamedTuple):
    """Equally many coordinates of each problem, out of `width`. With no index it is all of them."""

    positions: Array | None
    width: int

    @property
    def size(self) -> int:
        return self.width if self.positions is None else self.positions.shape[1]

    @classmethod
    def covering(cls, mask: Array, size: int) -> CoordinateSubset:
        """`size` coordinates for each row of the mask: those that it marks, and after them any others."""
        xp = namespace(mask)
        if len(mask) == 1:
            return cls(mask[0].nonzero()[0][None], mask.shape[1])
        order = xp.argsort(~mask, axis=1, kind="stable")
        return cls(xp.ascontiguousarray(order[:, :size]), mask.shape[1])

    def pick(self, *arrays: Any) -> Any:
        """The chosen entries of each array. None and numbers pass through."""
        if self.positions is None:
            return arrays
        flat = self._flat()
        return [
            array.take(self.positions if array.size == self.width else flat)
            if getattr(array, "ndim", 0)
            else array
            for array in arrays
        ]

    def spread(self, values: Array) -> Array:
        """Whole rows with `values` at the chosen coordinates, and zeros elsewhere."""
        if self.positions is None:
            return values
        rows = len(self.positions)
        out = namespace(values).zeros(rows * self.width, values.dtype)
        out[self._flat()] = values
        return out.reshape(rows, self.width)

    def within(self, outer: CoordinateSubset) -> CoordinateSubset:
        """The same coordinates, counted in the rows that `outer` was taken from."""
        if self.positions is None or outer.positions is None:
            return outer if self.positions is None else self
        return CoordinateSubset(self.pick(outer.positions)[0], outer.width)

    def _flat(self) -> Array:
        rows = len(self.positions)  # type: ignore[arg-type]
        if rows == 1:
            return self.positions
        return self.positions + namespace(self.positions).arange(0, rows * self.width, self.width)[:, None]
