"""A thread pool for sparse products, which release the GIL. It obeys the user's limits."""

from __future__ import annotations

import contextvars
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import threadpool_info

T = TypeVar("T")


@cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """One pool per process: a forked child inherits the parent's pool without its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="tmap_gpu")


def thread_limit() -> int:
    """The tightest of the CPU affinity, OMP_NUM_THREADS and the limits that threadpoolctl sets."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    # Libraries load at any time, so they are looked for each time. That takes about 2 ms.
    limits += [library["num_threads"] for library in threadpool_info() if library["num_threads"]]
    requested = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if requested.isdigit():
        limits.append(int(requested))
    return max(1, min(limits))


def run_all(jobs: Sequence[Callable[[], T]], threads: int) -> list[T]:
    """Run the jobs on at most `threads` threads, the caller's included, and return results in order."""
    threads = min(threads, len(jobs))

    def share(first: int) -> list[T]:
        return [job() for job in jobs[first::threads]]

    # The copied context carries NumPy's error state to the pool's threads.
    others = [_pool(os.getpid()).submit(contextvars.copy_context().run, share, i) for i in range(1, threads)]
    shares = [share(0), *(future.result() for future in others)]
    return [shares[i % threads][i // threads] for i in range(len(jobs))]
