"""A model of the main job's time on an H100, beside both peers'. No GPU runs.

    PYTHONPATH=tests python -m cpucuda -m benchmarks.gpu_model    (6 GB, and about five minutes)

The emulator gives each method's calls and waits in order, and a replay gives the host's time. The device's
time for each call comes from the card's published rates. The host runs ahead of the device until it waits.
"""

from __future__ import annotations

import argparse
import importlib
import math
import time
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import tmap_gpu
from tmap_gpu.backend import lines
from tmap_gpu.matrices import dense

BYTES_PER_SECOND, FLOPS = 3e12, 56e12
# Assumed, in seconds: the driver's share of a call, a wait beyond the work, a short kernel, and a sort.
DRIVER, WAIT, SHORT_KERNEL, SORT = 4e-6, 10e-6, 8e-6, 60e-6
# Memory is read in sectors of this many bytes, however few of them are wanted.
SECTOR = 32
REPLAYS = 15


class Trace(NamedTuple):
    #: The device's seconds for each call or copy, with None where the host waits.
    work: list[float | None]
    host_seconds: float

    def whole_seconds(self) -> float:
        """With the host's time spread evenly over the calls."""
        host = device = 0.0
        each = DRIVER + self.host_seconds / sum(seconds is not None for seconds in self.work)
        for seconds in self.work:
            if seconds is None:
                host = max(host, device) + WAIT
            else:
                host += each
                device = max(host, device) + seconds
        return max(host, device)


def device_seconds(name: str, sizes: list[int]) -> float:
    """From the bytes of a call's arrays. A matrix product is taken to be in float64."""
    flops = 2 * math.sqrt(math.prod(size / 8 for size in sizes)) if "gemm" in name and len(sizes) == 3 else 0
    return max(SORT if "sort" in name else SHORT_KERNEL, sum(sizes) / BYTES_PER_SECOND, flops / FLOPS)


def trace(machine: Any, method: Callable[[], Any]) -> Trace:
    work: list[float | None] = []
    # The emulator cannot see how much lies behind the pointers of our own kernels.
    hidden: list[int] = []
    multiply = lines.LineProduct.__call__

    def observe(name: str, arrays: list[tuple[int, int]]) -> None:
        work.append(None if name == "wait" else device_seconds(name, hidden or [size for _, size in arrays]))
        hidden.clear()

    def product(self: Any, vectors: Any) -> Any:
        hidden.append(self._lines[0].nbytes)
        return multiply(self, vectors)

    def gather(matrix: Any, index: Any, out: Any, entry: Any) -> None:
        per_entry = matrix.itemsize if matrix.strides[0] == matrix.itemsize else SECTOR
        hidden.extend((min(out.size * per_entry, matrix.nbytes), out.nbytes))
        lines.gather_columns(matrix, index, out, entry)

    method()
    with (
        patch.object(machine, "observer", observe),
        patch.object(lines.LineProduct, "__call__", product),
        patch.object(dense, "gather_columns", gather),
    ):
        again = machine.replay(method)

    def host_seconds() -> float:
        counts, start = machine.restart_counts(), time.perf_counter()
        again()
        return time.perf_counter() - start - counts.emulation_time

    return Trace(work, median(host_seconds() for _ in range(REPLAYS)))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--power", type=int, default=14, help="of the first n (default: %(default)s)")
    first, machine = parser.parse_args().power, importlib.import_module("cpucuda").machine
    gaussian = importlib.import_module("benchmarks.gpu.gaussian")
    print("Modelled ms: for each method the whole, and in brackets the host's and the device's work.")
    for power, dtype in ((first, "float64"), (first + 1, "float64"), (first + 2, "float32")):
        for rho in gaussian.RHOS:
            instance = tmap_gpu.datasets.gaussian_lasso(2**power, rho, dtype=dtype, order="C", device="cuda")
            cells = [f"two passes {2e3 * instance[0].nbytes / BYTES_PER_SECOND:.2g}"]
            for name, method in ({"tmap-gpu": tmap_gpu.solve} | gaussian.PEERS).items():
                found = trace(machine, partial(method, *instance, tol=gaussian.RESIDUALS[dtype]))
                shares = f"{1e3 * found.host_seconds:.1f}, {1e3 * sum(filter(None, found.work)):.1f}"
                cells.append(f"{name} {1e3 * found.whole_seconds():.1f} ({shares})")
            print(f"n = 2^{power}, {dtype}, rho = {rho}:", "; ".join(cells), flush=True)
            del instance
            importlib.import_module("cupy").get_default_memory_pool().free_all_blocks()


if __name__ == "__main__":
    main()
