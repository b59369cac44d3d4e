"""How many threads the compiled kernels may use."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

# Each thread must get this much work, in the unit of `backend.costs`: about 30 microseconds.
LEAST_SHARE = 1e5

#: During a solve, a list that gets the limit when that is first needed.
_limit: ContextVar[list[int] | None] = ContextVar("limit", default=None)


def thread_limit() -> int:
    """The tightest of the CPU affinity, OMP_NUM_THREADS and the limits that threadpoolctl sets."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += filter(None, (library.num_threads for library in _libraries.current()))
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit():
        limits.append(int(requested))
    return max(1, min(limits))


def threads_for(cost: float) -> int:
    """The threads that a job of this cost should use."""
    if cost < 2 * LEAST_SHARE:
        return 1
    if (known := _limit.get()) is None:
        known = []
    if not known:
        known.append(thread_limit())
    return int(min(known[0], cost / LEAST_SHARE))


@contextmanager
def fixed_limit() -> Iterator[None]:
    """Look the limit up once at most within this block."""
    token = _limit.set([])
    try:
        yield
    finally:
        _limit.reset(token)


class _Libraries:
    """The thread pools that threadpoolctl controls.

    In its version 3.6, a search for them can deadlock with a thread that is loading a library. So they are
    sought on import, which finds NumPy's BLAS, and later only while there is no other thread.
    """

    def __init__(self) -> None:
        self._search()

    def current(self) -> list[Any]:
        """A search takes about 2 ms, so it is repeated only when the number of modules has changed."""
        if len(sys.modules) != self._modules and len(sys._current_frames()) == 1:
            self._search()
        return self._found

    def _search(self) -> None:
        self._found, self._modules = ThreadpoolController().lib_controllers, len(sys.modules)


_libraries = _Libraries()
