"""Writes the Python function that launches a fused kernel for one form of arguments.

Walking the arguments in general takes the host several times as long as the launch, and a GPU waits for it.
So that is done once for each form, and written down as code with no loop and no recursion. For `dot(x, y)`:

    def launcher(a0):
        if type(a0) is not c0 or len(a0) != 2: return MISS
        a1, a2, = a0
        if type(a1) is not ndarray or a1.dtype != c1: return MISS
        ...
        if a1.shape != (1, width,): return MISS
        if (a1.strides[-1] != 8): return MISS
        ...
        scalars, start = new_scalars(1, problems, a1)
        s0 = scalars[start + 0]
        launch(problems, width, a1, a2, 0, s0)
        return s0

A launcher checks all that it relies on, and returns `MISS` for arguments of another form.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .forms import NUMBER, NUMBER_TYPES, ON_HOST, POSITIONS, ArrayForm
from .scalars import new_scalars
from .tracing import IS_NUMBER, PER_PROBLEM, flag

MISS = object()
# The null pointer. Before 14.0, CuPy would pass None as a wild address.
NULL = 0

Launcher = Callable[[tuple[Any, ...]], Any]


class Output(NamedTuple):
    """Something that a kernel's function returns: which of its arguments' leaves, or of its new values."""

    kind: str
    number: int


class Outputs(NamedTuple):
    #: What the function returns, with an `Output` for each symbol.
    result: Any
    #: Of the new vectors.
    dtypes: list[Any]
    #: The last `n_numbers` of the scalars are its `Numbers`.
    n_scalars: int
    n_numbers: int


def write_launcher(form: Any, outputs: Outputs, launch: Callable[..., None], device_array: type) -> Launcher:
    """`launch` takes the number of problems, the vectors' length, and the kernel's first arguments."""
    code = _Code()
    code.check(form, "a0")
    code.check_sizes()
    code.allocate(outputs)
    made = [*(f"v{i}" for i in range(len(outputs.dtypes))), "s0" if outputs.n_scalars else str(NULL)]
    given = [*map(_arguments, code.leaves), *map(str, _flags(code.leaves))]
    code.lines.append(f"launch(problems, width, {', '.join(given + made)})")
    code.lines.append(f"return {code.returned(outputs.result)}")
    scope: dict[str, Any] = {"MISS": MISS, "ndarray": device_array, "launch": launch, **code.constants}
    scope |= {"new_scalars": new_scalars, "new_tuple": tuple.__new__, "__name__": __name__}
    exec(compile("\n    ".join(["def launcher(a0):", *code.lines]), "<launcher>", "exec"), scope)
    return scope["launcher"]


class _Code:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self.constants: dict[str, Any] = {}
        #: The variable and the form of each array and number, in the kernel's order.
        self.leaves: list[tuple[str, Any]] = []
        self._numbers = itertools.count(1)

    @property
    def arrays(self) -> list[tuple[str, ArrayForm]]:
        return [(name, form) for name, form in self.leaves if form != NUMBER]

    def constant(self, value: Any) -> str:
        name = f"c{len(self.constants)}"
        self.constants[name] = value
        return name

    def miss_if(self, condition: str) -> None:
        self.lines.append(f"if {condition}: return MISS")

    def check(self, form: Any, name: str) -> None:
        """That the variable has this form, but for the shapes of its arrays."""
        if type(form) is tuple:
            self._unpack(form, name)
        elif type(form) is ArrayForm:
            self.miss_if(
                f"type({name}) is not ndarray or {name}.dtype != {self.constant(np.dtype(form.dtype))}"
            )
            self.leaves.append((name, form))
        elif form == NUMBER:
            self.miss_if(f"type({name}) not in {self.constant(NUMBER_TYPES)}")
            self.lines.append(f"{name} = float({name})")
            self.leaves.append((name, form))
        elif form == POSITIONS:
            self.miss_if(f"type({name}) is not ndarray or {name}.dtype.kind != 'i'")
        elif form == ON_HOST:
            self.miss_if(f"type({name}) is not {self.constant(np.ndarray)}")
        else:
            self.miss_if(f"{name} is not {form}")

    def _unpack(self, form: tuple[Any, ...], name: str) -> None:
        kind, attributes, *entries = form
        if attributes is None:
            other, values = f"len({name}) != {len(entries)}", name
        else:
            other, values = f"tuple({name}.__dict__) != {attributes!r}", f"{name}.__dict__.values()"
        self.miss_if(f"type({name}) is not {self.constant(kind)} or {other}")
        names = [f"a{next(self._numbers)}" for _ in entries]
        if names:
            self.lines.append(f"{', '.join(names)}, = {values}")
        for entry, own in zip(entries, names, strict=True):
            self.check(entry, own)

    def check_sizes(self) -> None:
        """The first arrays that have the sizes set them, and all must agree."""
        for size, having, axis in (("width", "is_vector", -1), ("problems", "per_problem", 0)):
            first = next((name for name, form in self.arrays if getattr(form, having)), None)
            self.lines.append(f"{size} = 1" if first is None else f"{size} = ({first}.shape or (0,))[{axis}]")
            if first is not None:
                self.miss_if(f"{size} < 2")
        for name, form in self.arrays:
            rows = ("problems, " if form.per_problem else "1, ") * form.has_rows
            length = "width" if form.is_vector else "1"
            self.miss_if(f"{name}.shape != ({rows}{length},)")
            item = np.dtype(form.dtype).itemsize
            gaps = [f"{name}.strides[-1] != {item}"] * form.is_vector
            gaps += [f"{name}.strides[0] != {length} * {item}"] * form.per_problem
            if gaps:
                self.miss_if(f"{'not ' * form.strided}({' or '.join(gaps)})")

    def allocate(self, outputs: Outputs) -> None:
        shape = "(problems, width)" if any(form.has_rows for _, form in self.arrays) else "(width,)"
        for i, dtype in enumerate(outputs.dtypes):
            self.lines.append(f"v{i} = ndarray({shape}, {self.constant(np.dtype(dtype))})")
        if outputs.n_scalars:
            self.lines.append(
                f"scalars, start = new_scalars({outputs.n_scalars}, problems, {self.arrays[0][0]})"
            )
            self.lines += [
                f"s{i} = scalars[start + {i}]" for i in range(outputs.n_scalars - outputs.n_numbers)
            ]
        if outputs.n_numbers:
            first = outputs.n_scalars - outputs.n_numbers
            self.lines.append(f"s{first} = scalars[start + {first} : start + {outputs.n_scalars}]")

    def returned(self, value: Any) -> str:
        if type(value) is Output:
            return self.leaves[value.number][0] if value.kind == "leaf" else f"{value.kind[0]}{value.number}"
        if not isinstance(value, tuple):
            return self.constant(value)
        entries = "".join(f"{self.returned(entry)}, " for entry in value)
        return f"new_tuple({self.constant(type(value))}, ({entries}))"


def _arguments(leaf: tuple[str, Any]) -> str:
    """For the parameters that `tracing.argument` declares."""
    name, form = leaf
    if form == NUMBER or not form.strided:
        return name
    item = np.dtype(form.dtype).itemsize
    return (
        f"{name}, {f'{name}.strides[0] // {item}' if form.per_problem else 0}, {name}.strides[-1] // {item}"
    )


def _flags(leaves: list[tuple[str, Any]]) -> list[int]:
    words = [0] * (flag(len(leaves) - 1, 0)[0] + 1)
    for number, (_, form) in enumerate(leaves):
        if form == NUMBER or form.per_problem:
            word, bit = flag(number, IS_NUMBER if form == NUMBER else PER_PROBLEM)
            words[word] |= 1 << bit
    return words
