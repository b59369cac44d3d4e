"""`fused`: vector work that is written once, and runs as it is on NumPy and as one kernel on CuPy.

A fused function takes vectors of one length, scalars (one number for each problem), flags, None, and tuples
or `Traceable` objects of those. It may branch on the flags and on None, and each such case gets a kernel.
With other arguments, or if it does what `tracing` cannot follow, it runs as it is, one operation at a time.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from . import forms, tracing
from .forms import Numbers, Traceable
from .launchers import MISS, NULL, Launcher, Output, Outputs, write_launcher

F = TypeVar("F", bound=Callable[..., Any])

# One block takes a vector up to this long, in one launch. Longer ones get a block per share of this size.
LONG_VECTOR, BLOCK_SHARE = 2**15, 2**12
MOST_BLOCKS = 1024
# By the bits in a vector's length: a block with a thread for every four to eight entries.
BLOCKS = tuple((min(max(32, 2**bits // 8), tracing.THREADS),) for bits in range(64))
# Multiplications are not merged with additions, so that entries round as they do in NumPy.
OPTIONS = ("--fmad=false",)
# A call tries this many of its function's latest launchers, before it works out its arguments' form.
RECENT_LAUNCHERS = 3

#: For each fused function, its kernels by the form of their arguments; None where it cannot be traced.
KERNELS: dict[Callable[..., Any], dict[Any, _Kernel | None]] = {}


def fused(function: F) -> F:
    on_device, modules = _OnDevice(function), sys.modules

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        if "cupy" not in modules:
            return function(*arguments)
        for launcher in on_device.recent:
            if (result := launcher(arguments)) is not MISS:
                return result
        cupy = modules["cupy"]
        if cupy is None or type(_first_array(arguments, cupy.ndarray)) is not cupy.ndarray:
            # Further calls on the host should not try them either.
            on_device.recent = ()
            return function(*arguments)
        shapes: set[tuple[int, ...]] = set()
        try:
            form = forms.form_of(arguments, shapes, cupy.ndarray)
            forms.require_one_size(shapes)
        except forms.UnfusableError:
            return function(*arguments)
        return on_device.launcher(form, cupy)(arguments)

    return cast(F, run)


def together(scalars: list[Any]) -> list[Any]:
    """Copies of a device's scalars that lie together, so that one read can bring them all."""
    cupy = sys.modules["cupy"]
    columns = tuple(scalar.astype(np.float64, copy=False).reshape(-1, 1) for scalar in scalars)
    return list(_GATHER.launcher(forms.form_of(columns, set(), cupy.ndarray), cupy)(columns))


def _gather(*scalars: Any) -> tuple[Any, ...]:
    return tuple(scalar + 0.0 for scalar in scalars)


def _first_array(values: Any, device_array: type) -> Any:
    """The first array or symbol among some arguments, which tells where they all are."""
    for value in values:
        if type(value) in (np.ndarray, device_array, tracing.Node):
            return value
        if isinstance(value, (tuple, Traceable)):
            found = _first_array(value if isinstance(value, tuple) else vars(value).values(), device_array)
            if found is not None:
                return found
    return None


class _OnDevice:
    """One function's kernels, and their launchers."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._kernels = function, KERNELS.setdefault(function, {})
        self._launchers: dict[Any, Launcher] = {}
        self.recent: tuple[Launcher, ...] = ()

    def launcher(self, form: Any, cupy: Any) -> Launcher:
        if form not in self._launchers:
            if (coarse := forms.for_kernel(form)) not in self._kernels:
                try:
                    self._kernels[coarse] = _Kernel(self._function, coarse, cupy)
                except (AttributeError, TypeError):
                    self._kernels[coarse] = None
            if (kernel := self._kernels[coarse]) is None:
                return lambda arguments: self._function(*arguments)
            self._launchers[form] = write_launcher(form, kernel.outputs, kernel.launch, cupy.ndarray)
        launcher = self._launchers[form]
        self.recent = launcher, *self.recent[: RECENT_LAUNCHERS - 1]
        return launcher


_GATHER = _OnDevice(_gather)


class _Kernel:
    def __init__(self, function: Callable[..., Any], form: Any, cupy: Any) -> None:
        parameters: list[str] = []
        numbers: list[Output] = []
        places: dict[int, Output] = {}
        symbols: dict[str, list[tracing.Node]] = {"leaf": [], "vector": [], "scalar": []}

        def place(node: tracing.Node, kind: str) -> Output:
            if id(node) not in places:
                places[id(node)] = Output(kind, len(symbols[kind]))
                symbols[kind].append(node)
            return places[id(node)]

        def declare(parameter: tracing.Parameter) -> tracing.Node:
            node, declaration = tracing.argument(len(parameters), parameter)
            parameters.append(declaration)
            place(node, "leaf")
            return node

        def describe(value: Any) -> Any:
            if type(value) is Numbers:
                # They come last in what is returned, and each gets a new place.
                numbers.extend(place(tracing.Node("(double){}", [number]), "scalar") for number in value)
                return numbers[0]
            if isinstance(value, tuple):
                return tuple.__new__(type(value), map(describe, value))
            if not isinstance(value, tracing.Node):
                return value
            return place(value, "vector" if value.vector else "scalar")

        result = describe(function(*forms.rebuild(form, declare)))
        dtypes = [bool if node.logical else np.float64 for node in symbols["vector"]]
        self.outputs = Outputs(result, dtypes, len(symbols["scalar"]), len(numbers))
        name = f"tmap_{function.__name__.strip('_<>')}"
        self.program = tracing.write_kernel(name, parameters, symbols["vector"], symbols["scalar"])
        self._kernel, self._array = cupy.RawKernel(self.program.source, name, options=OPTIONS), cupy.ndarray
        self._one_block = LONG_VECTOR if self.program.phases else BLOCK_SHARE

    def launch(self, problems: int, width: int, *arguments: Any) -> None:
        """From all the kernel's arguments up to its scalars."""
        if self.program.segment_sums:
            arguments += (self._array(self.program.segment_sums * problems * width),)
        if width <= self._one_block:
            self._kernel((problems,), BLOCKS[width.bit_length()], (*arguments, NULL, width, 0))
            return
        _, reductions, phases, _ = self.program
        blocks = min(-(-width // BLOCK_SHARE), MOST_BLOCKS)
        partials = self._array(reductions * problems * blocks) if phases else NULL
        for done in range(phases + 1):
            self._kernel((problems, blocks), BLOCKS[-1], (*arguments, partials, width, done))
