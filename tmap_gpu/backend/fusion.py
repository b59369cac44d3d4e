"""`fused`: vector work that is written once, and runs as it is on NumPy and as one kernel on CuPy.

A fused function takes vectors of one length, scalars (one number for each problem), flags, None, and tuples
or `Traceable` objects of those. It may branch on the flags and on None, and each such case gets a kernel.
Arguments of any other sort make it run as it is, one operation at a time.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from . import tracing

F = TypeVar("F", bound=Callable[..., Any])

# One block takes a vector up to this long, in one launch. Longer ones get a block per share of this size.
LONG_VECTOR, BLOCK_SHARE = 2**15, 2**12
MOST_BLOCKS = 1024
# Multiplications are not merged with additions, so that entries round as they do in NumPy.
OPTIONS = ("--fmad=false",)
# The C types of a vector's entries, by NumPy's code. All arithmetic is in float64.
ENTRY_TYPES = {"d": "double", "f": "float", "?": "bool"}
# The null pointer. Before 14.0, CuPy would pass None as a wild address.
NULL = 0

#: For each fused function, its kernels by the form of their arguments.
KERNELS: dict[Callable[..., Any], dict[Any, _Kernel]] = {}


class Traceable:
    """An object whose attributes a fused function may use. They decide which kernel runs, as arguments do."""


class _Unfusable(Exception):
    pass


def fused(function: F) -> F:
    kernels, modules = KERNELS.setdefault(function, {}), sys.modules

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if "cupy" not in modules:
            return function(*arguments)
        cupy = modules["cupy"]
        if cupy is None or type(_first_array(arguments, cupy.ndarray)) is not cupy.ndarray:
            return function(*arguments)
        leaves: list[Any] = []
        try:
            form = _flatten(arguments, leaves, cupy.ndarray)
            shape = _common_shape(leaves)
        except _Unfusable:
            return function(*arguments)
        if form not in kernels:
            kernels[form] = _Kernel(function, form, cupy)
        return kernels[form](leaves, shape, cupy)

    return cast(F, run)


def together(scalars: list[Any]) -> Any:
    """A device's float64 scalars in one buffer, as (scalar, problem, 1), so that one copy can read them."""
    cupy, form = sys.modules["cupy"], (tuple, None, *["scalar"] * len(scalars))
    kernels = KERNELS.setdefault(_gather, {})
    if form not in kernels:
        kernels[form] = _Kernel(_gather, form, cupy)
    return kernels[form](scalars, (max(scalar.size for scalar in scalars), 1), cupy)[0].base


def _gather(*scalars: Any) -> tuple[Any, ...]:
    return tuple(scalar + 0.0 for scalar in scalars)


def _first_array(values: Any, device_array: type) -> Any:
    """The first array or symbol among some arguments, which tells where they all are."""
    for value in values:
        if type(value) in (np.ndarray, device_array, tracing.Node):
            return value
        if isinstance(value, tuple | Traceable):
            found = _first_array(value if isinstance(value, tuple) else vars(value).values(), device_array)
            if found is not None:
                return found
    return None


def _flatten(value: Any, leaves: list[Any], device_array: type) -> Any:
    """Collect the arrays and numbers in `value`, and return all else about it in a form that can be a key."""
    kind = type(value)
    if kind is device_array:
        if value.dtype.kind == "i":
            # Positions, which travel with the values that they picked. No kernel could use them.
            return None
        if not 0 < value.ndim < 3 or value.dtype.char not in ("d" if value.shape[-1] == 1 else ENTRY_TYPES):
            raise _Unfusable
        leaves.append(value)
        return "scalar" if value.shape[-1] == 1 else ENTRY_TYPES[value.dtype.char]
    if value is None or kind is bool:
        return value
    if kind in (float, np.float64, int):
        leaves.append(float(value))
        return "scalar"
    if isinstance(value, tuple):
        return kind, None, *[_flatten(entry, leaves, device_array) for entry in value]
    if isinstance(value, Traceable):
        state = vars(value)
        return kind, tuple(state), *[_flatten(entry, leaves, device_array) for entry in state.values()]
    if kind is np.ndarray:
        # A host array beside the device's arrays. No kernel could use it.
        return None
    raise _Unfusable


def _common_shape(leaves: list[Any]) -> tuple[int, ...]:
    shapes = {leaf.shape for leaf in leaves if type(leaf) is not float}
    widths, heights = {shape[-1] for shape in shapes} - {1}, {shape[0] for shape in shapes if len(shape) == 2}
    if len(widths) != 1 or 0 in widths or len(heights - {1}) > 1:
        raise _Unfusable
    return (max(heights), *widths) if heights else (*widths,)


def _rebuild(form: Any, leaf: Callable[[Any], Any]) -> Any:
    if type(form) is not tuple:
        return form if form is None or type(form) is bool else leaf(form)
    kind, names, *entries = form
    values = [_rebuild(entry, leaf) for entry in entries]
    if names is None:
        return tuple.__new__(kind, values)
    rebuilt = object.__new__(kind)
    vars(rebuilt).update(zip(names, values, strict=True))
    return rebuilt


class _Kernel:
    def __init__(self, function: Callable[..., Any], form: Any, cupy: Any) -> None:
        self._kinds: list[str] = []
        parameters: list[str] = []
        #: For each symbol that is returned: whether it is an argument, a new vector or a scalar, and which.
        places: dict[int, tuple[int, int]] = {}
        groups: tuple[list[tracing.Node], ...] = [], [], []

        def declare(kind: str) -> tracing.Node:
            node, declaration = tracing.argument(len(parameters), kind)
            parameters.append(declaration)
            self._kinds.append(kind)
            places[id(node)] = 0, len(groups[0])
            groups[0].append(node)
            return node

        def describe(value: Any) -> Any:
            if isinstance(value, tuple):
                return type(value), None, *map(describe, value)
            if not isinstance(value, tracing.Node):
                return value if value is None or type(value) is bool else [None, value]
            if id(value) not in places:
                group = 1 if value.vector else 2
                places[id(value)] = group, len(groups[group])
                groups[group].append(value)
            return list(places[id(value)])

        self._result = describe(function(*_rebuild(form, declare)))
        self._dtypes = [bool if node.logical else np.float64 for node in groups[1]]
        self._scalars = len(groups[2])
        name = f"tmap_{function.__name__.strip('_<>')}"
        self.program = tracing.write_kernel(name, parameters, *groups[1:])
        self._kernel = cupy.RawKernel(self.program.source, name, options=OPTIONS)

    def __call__(self, leaves: list[Any], shape: tuple[int, ...], cupy: Any) -> Any:
        problems, width = (1, *shape)[-2:]
        vectors = [cupy.ndarray(shape, dtype) for dtype in self._dtypes]
        scalars = cupy.ndarray((self._scalars, problems, 1)) if self._scalars else NULL
        phases = self.program.phases
        blocks = 1 if width <= LONG_VECTOR and phases else min(-(-width // BLOCK_SHARE), MOST_BLOCKS)
        split = blocks > 1 and phases
        partials = cupy.ndarray(self.program.reductions * problems * blocks) if split else NULL
        threads = min(tracing.MOST_THREADS, max(32, 1 << (width // 8).bit_length()))
        arguments = (*self._arguments(leaves), *vectors, scalars, partials, width)
        segments = [cupy.ndarray(room * problems * width)] if (room := self.program.segment_sums) else []
        for done in range(phases + 1 if blocks > 1 else 1):
            self._kernel((problems, blocks), (threads,), (*arguments, done, *segments))
        sources: Any = leaves, vectors, scalars
        return _rebuild(
            self._result, lambda place: place[1] if place[0] is None else sources[place[0]][place[1]]
        )

    def _arguments(self, leaves: list[Any]) -> Iterator[Any]:
        for leaf, kind in zip(leaves, self._kinds, strict=True):
            if type(leaf) is float:
                yield from (NULL, 0, leaf)
                continue
            strides, item = leaf.strides, leaf.itemsize
            row = strides[0] // item if len(strides) == 2 and len(leaf) > 1 else 0
            yield from (leaf, row, 0.0 if kind == "scalar" else strides[-1] // item)
