"""Where fused kernels leave their scalars, so that one short copy can bring several to the host.

Each kernel's scalars lie together, as (scalar, problem, 1). During a solve those of a single problem are
taken in turn from one *slab*, so the scalars of consecutive kernels lie together too.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .arrays import Array

SLAB_SCALARS = 512
# No copy is longer, unless it is of one kernel's scalars for a batch.
MOST_COPIED = 16


class _Slab:
    def __init__(self, device: int | None) -> None:
        self.device, self.used = device, SLAB_SCALARS
        self.array: Array = None


class _Thread(threading.local):
    slab: _Slab = _Slab(None)


_thread = _Thread()


@contextmanager
def own_slab(device: int | None) -> Iterator[None]:
    """Memory belongs to the stream that it was taken on, so no slab outlives the call that began it."""
    outer, _thread.slab = _thread.slab, _Slab(device)
    try:
        yield
    finally:
        _thread.slab = outer


def new_scalars(count: int, problems: int, beside: Array) -> tuple[Array, int]:
    """An array on the device of another, and where in it this many scalars may go."""
    slab = _thread.slab
    if problems > 1 or count > MOST_COPIED or slab.device != beside.device.id:
        return type(beside)((count, problems, 1)), 0
    if slab.used + count > SLAB_SCALARS:
        slab.array, slab.used = type(beside)((SLAB_SCALARS, 1, 1)), 0
    slab.used += count
    return slab.array, slab.used - count


def copied_together(scalars: list[Array]) -> list[Array] | None:
    """Each scalar's number, or its column of numbers, on the host. None unless they lie together."""
    base = scalars[0].base
    if base is None or base.ndim != 3 or base.dtype.char != "d":
        return None
    (_, problems, width), origin, stride = base.shape, base.data.ptr, base.strides[0]
    if width != 1 or stride != 8 * problems:
        return None
    places = []
    for scalar in scalars:
        if scalar.base is not base or scalar.size != problems or (problems > 1 and scalar.strides[0] != 8):
            return None
        places.append((scalar.data.ptr - origin) // stride)
    first, end = min(places), max(places) + 1
    if end - first > max(MOST_COPIED, len(places)):
        return None
    copy = base[first:end].get()
    copy = copy.ravel() if problems == 1 else copy
    return [copy[place - first] for place in places]
