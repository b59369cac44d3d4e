"""Subsets of a batch: some of its problems, and some coordinates of each problem."""

from __future__ import annotations

import inspect
from typing import Annotated, Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np

from .arrays import Array, Coefficients, Indices, Mask, PerProblem
from .device import device_of, namespace
from .per_problem import NUMBERS

T = TypeVar("T")
#: Marks a field of a `Batched` record that belongs to the batch as a whole.
PerBatch: TypeAlias = Annotated[T, "shared"]


class Batched:
    """A record that `ProblemSubset.take` can cut down to some of its problems.

    The fields that its class declares are per problem, unless they are marked `PerBatch`. Attributes that it
    does not declare are shared too.
    """

    per_problem_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        declared = inspect.get_annotations(cls).items()
        cls.per_problem_fields += tuple(name for name, kind in declared if not kind.startswith("PerBatch["))


class ProblemSubset:
    """The problems at `index`, out of `size`. With no index it is all of them, at no cost."""

    def __init__(self, index: Indices | None = None, size: int = 0) -> None:
        self.index, self.size = index, size
        self._on_device: Indices | None = None

    def take(self, value: T) -> T:
        """These problems' share of an array, a tuple or a `Batched` record."""
        return value if self.index is None else self._take(value, {})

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

    def _take(self, value: Any, done: dict[int, Any]) -> Any:
        """`done` has what has been taken already, by identity, since many records hold the same arrays."""
        if value is None or type(value) in NUMBERS:
            return value
        if (part := done.get(id(value))) is not None:
            return part
        if isinstance(value, tuple):
            part = tuple.__new__(type(value), [self._take(entry, done) for entry in value])
        elif isinstance(value, Batched):
            part, state = object.__new__(type(value)), vars(value)
            fields = (name for name in value.per_problem_fields if name in state)
            taken = {name: self._take(state[name], done) for name in fields}
            vars(part).update(state, **taken)
        elif getattr(value, "ndim", 0) > 1 and len(value) > 1:
            index = self._index_for(value)
            part = value.take(index, axis=0) if type(value) is np.ndarray else value[index]
        else:
            return value
        done[id(value)] = part
        return part

    def _index_for(self, array: Array) -> Indices:
        if self._on_device is None and not isinstance(array, np.ndarray):
            self._on_device = device_of(array).put(self.index)
        return self.index if isinstance(array, np.ndarray) else self._on_device


ALL = ProblemSubset()


def problems_where(condition: PerProblem) -> ProblemSubset | None:
    """None if there are none."""
    if type(condition) is not np.ndarray:
        return ALL if condition else None
    index = condition.ravel().nonzero()[0]
    if len(index) == condition.size:
        return ALL
    return ProblemSubset(index, condition.size) if len(index) else None


def any_problem(condition: PerProblem) -> bool:
    """Whether it holds for any problem."""
    return bool(np.count_nonzero(condition) if type(condition) is np.ndarray else condition)


def as_per_problem(values: Array) -> PerProblem:
    """From a flat host array with an entry for each problem."""
    return values[0] if len(values) == 1 else values[:, None]


def as_flat(values: PerProblem, problems: int) -> Array:
    """The inverse of `as_per_problem`."""
    return values.ravel() if np.size(values) == problems > 1 else np.full(problems, batch_min(values))


def batch_max(values: PerProblem) -> Any:
    return values.max() if type(values) is np.ndarray else values


def batch_min(values: PerProblem) -> Any:
    return values.min() if type(values) is np.ndarray else values


class CoordinateSubset(NamedTuple):
    """Equally many coordinates of each problem, out of `width`. With no positions it is all of them."""

    positions: Indices | None
    width: int

    @property
    def size(self) -> int:
        return self.width if self.positions is None else self.positions.shape[1]

    @classmethod
    def covering(cls, mask: Mask, size: int) -> CoordinateSubset:
        """`size` coordinates for each problem: those that the mask marks, and after them any others."""
        xp = namespace(mask)
        if len(mask) == 1:
            return cls(mask[0].nonzero()[0][None], mask.shape[1])
        order = xp.argsort(~mask, axis=1, kind="stable")
        return cls(xp.ascontiguousarray(order[:, :size]), mask.shape[1])

    def pick(self, *vectors: Any) -> Any:
        """The chosen entries of each vector. None and numbers pass through."""
        if (positions := self.positions) is None:
            return vectors
        flat = _flat(positions, self.width)
        return [
            v.take(positions if v.size == self.width else flat) if getattr(v, "ndim", 0) else v
            for v in vectors
        ]

    def spread(self, values: Coefficients) -> Coefficients:
        """Whole vectors with `values` at the chosen coordinates, and zeros elsewhere."""
        if self.positions is None:
            return values
        out = namespace(values).zeros(len(self.positions) * self.width, values.dtype)
        out[_flat(self.positions, self.width)] = values
        return out.reshape(len(self.positions), self.width)

    def within(self, outer: CoordinateSubset) -> CoordinateSubset:
        """The same coordinates, counted in the vectors that `outer` was taken from."""
        if self.positions is None or outer.positions is None:
            return outer if self.positions is None else self
        return CoordinateSubset(self.pick(outer.positions)[0], outer.width)


def _flat(positions: Indices, width: int) -> Indices:
    if len(positions) == 1:
        return positions
    return positions + namespace(positions).arange(0, len(positions) * width, width)[:, None]
