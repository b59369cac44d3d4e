"""Entrywise work on long host arrays, a piece at a time, so that its temporaries stay in the cache."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from .arrays import Array
from .device import slices

# Arrays with more entries than the first are cut into pieces of at most the second.
LONG, PIECE = 100_000, 15_000


def in_pieces(function: Callable[..., Any], first: Array, *others: Any) -> Any:
    """function(first, *others), which works entry by entry and returns an array or a tuple of them."""
    if type(first) is not np.ndarray or first.size <= LONG:
        return function(first, *others)
    arrays, (height, width) = np.broadcast_arrays(first, *others), first.shape
    outs: list[Array] = []
    for piece in product(slices(height, PIECE // width), slices(width, width // (width // PIECE + 1) + 1)):
        found = function(*(array[piece] for array in arrays))
        parts = found if isinstance(found, tuple) else (found,)
        outs = outs or [np.empty(first.shape) for _ in parts]
        for out, part in zip(outs, parts, strict=True):
            out[piece] = part
    return tuple(outs) if isinstance(found, tuple) else outs[0]
