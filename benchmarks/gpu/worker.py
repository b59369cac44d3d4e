"""One stage's process. Its function yields rows, and each is written out at once."""

from __future__ import annotations

import importlib
import json
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

Row = dict[str, Any]

# A call is timed this often, or until it has taken this many seconds in all.
REPEATS, ENOUGH_SECONDS = 7, 0.5


class Bench:
    """CuPy on the current device, and a clock that waits for it."""

    def __init__(self, seconds: float, *, rehearsal: bool) -> None:
        self.rehearsal, self._deadline = rehearsal, time.monotonic() + seconds
        if rehearsal:
            importlib.import_module("cpucuda").install()
        self.cupy = importlib.import_module("cupy")

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def once(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """Its seconds and its result."""
        self.cupy.cuda.runtime.deviceSynchronize()
        start = time.perf_counter()
        result = call()
        self.cupy.cuda.runtime.deviceSynchronize()
        return time.perf_counter() - start, result

    def time(self, call: Callable[[], Any]) -> tuple[float, Any]:
        """The median seconds, after a first call that compiles its kernels; and its result."""
        first, result = self.once(call)
        times: list[float] = []
        while not self.rehearsal and len(times) < REPEATS and sum(times) < ENOUGH_SECONDS:
            times.append(self.once(call)[0])
        return median(times or [first]), result

    def free_bytes(self) -> int:
        self.cupy.get_default_memory_pool().free_all_blocks()
        return self.cupy.cuda.runtime.memGetInfo()[0]


def main(function: str, file: str, seconds: str, rehearsal: str) -> None:
    bench = Bench(float(seconds), rehearsal=rehearsal == "1")
    module, name = function.split(".")
    with open(file, "w") as rows:
        for row in getattr(importlib.import_module(f"benchmarks.gpu.{module}"), name)(bench):
            # Whatever comes from a clock is under this key. The emulator's times are no GPU's.
            if bench.rehearsal:
                row.pop("timed", None)
            print(json.dumps(row), file=rows, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
