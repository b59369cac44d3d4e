"""The *form* of a fused function's arguments: all about them but their numbers and their sizes.

A tuple or a `Traceable` has the form (type, attribute names or None, *entries). None and flags are their own
forms, an array has an `ArrayForm`, and anything else has one of the words below.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .tracing import Parameter

# The C types of a vector's entries, by NumPy's code. All arithmetic is in float64.
ENTRY_TYPES = {"d": "double", "f": "float", "?": "bool"}
NUMBER_TYPES = frozenset({float, np.float64, int})
NUMBER = "number"
# No kernel could use these: a host array beside the device's, and positions, which travel with the values
# that they picked.
ON_HOST, POSITIONS = "on the host", "positions"


class Traceable:
    """An object whose attributes a fused function may use. They decide which kernel runs, as arguments do."""


class Numbers(tuple[Any, ...]):
    """Scalars for the host alone, as the last thing that a fused function returns.

    A kernel gives one array in their place, since a view of each would cost more than the launch.
    `fetch_numbers` takes either.
    """


class UnfusableError(Exception):
    pass


class ArrayForm(NamedTuple):
    dtype: str
    #: Whether it has an entry for each coordinate, or is one number for a problem.
    is_vector: bool
    #: Whether it has an axis for the problems, and whether that is longer than 1.
    has_rows: bool
    per_problem: bool
    #: Whether there are gaps between its entries, or they are in another order than C's.
    strided: bool


def form_of(value: Any, shapes: set[tuple[int, ...]], device_array: type) -> Any:
    """Also collects the shapes of the arrays."""
    kind = type(value)
    if kind is device_array:
        if value.dtype.kind == "i":
            return POSITIONS
        shape = value.shape
        if not 0 < len(shape) < 3 or value.dtype.char not in ("d" if shape[-1] == 1 else ENTRY_TYPES):
            raise UnfusableError
        shapes.add(shape)
        per_problem, strides, item = len(shape) == 2 and shape[0] != 1, value.strides, value.itemsize
        strided = (shape[-1] != 1 and strides[-1] != item) or (per_problem and strides[0] != shape[-1] * item)
        return ArrayForm(value.dtype.char, shape[-1] != 1, len(shape) == 2, per_problem, strided)
    if value is None or kind is bool:
        return value
    if kind in NUMBER_TYPES:
        return NUMBER
    if isinstance(value, tuple):
        return kind, None, *[form_of(entry, shapes, device_array) for entry in value]
    if isinstance(value, Traceable):
        state = vars(value)
        return kind, tuple(state), *[form_of(entry, shapes, device_array) for entry in state.values()]
    if kind is np.ndarray:
        return ON_HOST
    raise UnfusableError


def require_one_size(shapes: set[tuple[int, ...]]) -> None:
    """There must be vectors, of one length, for one number of problems."""
    widths, heights = {shape[-1] for shape in shapes} - {1}, {shape[0] for shape in shapes if len(shape) == 2}
    if len(widths) != 1 or 0 in widths | heights or len(heights - {1}) > 1:
        raise UnfusableError


def for_kernel(form: Any) -> Any:
    """The part of a form that a kernel's source depends on. Its leaves are `Parameter`s."""
    if type(form) is tuple:
        return *form[:2], *map(for_kernel, form[2:])
    if type(form) is ArrayForm:
        return Parameter(ENTRY_TYPES[form.dtype] if form.is_vector else None, form.strided)
    return Parameter(None) if form == NUMBER else form if type(form) is bool else None


def rebuild(form: Any, leaf: Callable[[Parameter], Any]) -> Any:
    """Arguments of a kernel's form, with these leaves."""
    if type(form) is not tuple:
        return form if form is None or type(form) is bool else leaf(form)
    kind, names, *entries = form
    values = [rebuild(entry, leaf) for entry in entries]
    if names is None:
        return tuple.__new__(kind, values)
    rebuilt = object.__new__(kind)
    vars(rebuilt).update(zip(names, values, strict=True))
    return rebuilt
