"""The kernels that a first call on a GPU compiles, and the CPU time that NVIDIA's NVRTC takes over them.

    PYTHONPATH=tests python -m cpucuda -m benchmarks.first_call gaussian|text|LassoCV

The emulator collects the sources. It turns CUB off, so CuPy's reductions are counted apart: with CUB on, as
users have it, each that runs along contiguous memory can take seconds.
"""

from __future__ import annotations

import argparse
import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import tmap_gpu
from tmap_gpu.backend import cuda_device

from . import problems


def first_call(name: str) -> Callable[[], Any]:
    """The call, with its data on the device."""
    device = cuda_device()
    if name == "text":
        case = problems.synthetic_text(15_000, 600_000, 80)
        A, b = device.sparse.csr_matrix(case.A), device.xp.asarray(case.b)
        return partial(tmap_gpu.solve, A, b, case.gamma, loss="logistic", fit_intercept=True)
    case = problems.gaussian(13, 0.1) if name == "gaussian" else problems.regression(400, 60, 0.0, 1.0)
    A, b = device.xp.asarray(case.A), device.xp.asarray(case.b)
    if name == "gaussian":
        return partial(tmap_gpu.solve, A, b, case.gamma)
    return partial(importlib.import_module("tmap_gpu.estimators").LassoCV().fit, A, b)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("call", choices=["gaussian", "text", "LassoCV"])
    call, machine = first_call(parser.parse_args().call), importlib.import_module("cpucuda").machine
    counts = machine.restart_counts()
    call()
    nvrtc, start = importlib.import_module("cpucuda.real_nvrtc"), time.process_time()
    for source, options in counts.compiled:
        if log := nvrtc.complaints(source, options):
            raise SystemExit(log)
    seconds, reductions = (
        time.process_time() - start,
        sum("REDUCE(" in source for source, _ in counts.compiled),
    )
    print(f"{len(counts.compiled)} kernels, {reductions} of them CuPy's reductions, in {seconds:.1f} s")


if __name__ == "__main__":
    main()
