"""Time this checkout and an export of an earlier commit in turn, in one process.

    git archive COMMIT | tar -x -C FOLDER
    python -m benchmarks.against FOLDER [two-class LIBSVM files]
    PYTHONPATH=tests python -m cpucuda -m benchmarks.against FOLDER --emulated

On the emulator it gives counts, and the host's time: that of a replay in which device work is skipped.
"""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import tmap_gpu
from tmap_gpu.backend import CPU, Device, cuda_device

from . import problems
from .runner import Runner

Work = Callable[[Any], Any]


def load(folder: Path) -> Any:
    spec = importlib.util.spec_from_file_location("earlier", folder / "tmap_gpu" / "__init__.py")
    module = sys.modules["earlier"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def work(files: list[Path], device: Device) -> Iterator[tuple[str, Work]]:
    def solving(case: problems.Case) -> tuple[str, Work]:
        _, moved = Runner(device, 0).upload(case)
        return case.name, lambda package: package.solve(
            moved.A, moved.b, case.gamma, loss=case.loss, tol=1e-10
        )

    if device.is_gpu:
        yield from (solving(problems.gaussian(power, 0.1)) for power in (12, 14, 15))
        _, small = Runner(device, 0).upload(problems.regression(400, 60, 0.0, 1.0))
        yield (
            "LassoCV 400x60",
            lambda package: (
                importlib.import_module(f"{package.__name__}.estimators").LassoCV().fit(small.A, small.b)
            ),
        )
    else:
        yield from (
            solving(problems.regression(100, 500, 0.0, fraction)) for fraction in (0.3, 0.1, 0.03, 0.01)
        )
        yield from (solving(problems.gaussian(14, rho)) for rho in (0.01, 0.05, 0.1))
        large = problems.as_path(problems.gaussian(14, 0.05), "path n=2^14 rho=0.05", 0.01)
        yield large.name, lambda package: package.solve_path(large.A, large.b, large.gamma)
    for case in map(problems.libsvm_file, files):
        yield solving(case)
        if not device.is_gpu:
            yield solving(replace(case, name=f"{case.name} gamma=0.01/m", gamma=0.01 * case.gamma))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--emulated", action="store_true")
    parser.add_argument(
        "--seconds", type=float, default=8, help="to spend on each case (default: %(default)s)"
    )
    args = parser.parse_args()
    packages = load(args.folder), tmap_gpu
    machine = importlib.import_module("cpucuda").machine if args.emulated else None
    for name, run in work(args.files, cuda_device() if machine else CPU):
        times: tuple[list[float], ...] = [], []
        programs = [partial(run, package) for package in packages]
        for i, program in enumerate(programs):
            # The first run of each fills caches and compiles kernels.
            program()
            programs[i] = machine.replay(program) if machine else program
        counted, deadline = ["", ""], time.perf_counter() + args.seconds
        while not times[0] or time.perf_counter() < deadline:
            for i, program in enumerate(programs):
                counts, start = machine and machine.restart_counts(), time.perf_counter()
                program()
                times[i].append(time.perf_counter() - start - (counts.emulation_time if counts else 0))
                if counts:
                    launches = counts.kernels.total() + counts.library_calls.total()
                    counted[i] = f" ({launches} launches, {counts.waits} waits)"
        before, now = map(median, times)
        sides = f"{1e3 * before:8.1f} ms{counted[0]}, now {1e3 * now:8.1f} ms{counted[1]}"
        print(f"{name:32} {sides}: {now / before:.2f}", flush=True)


if __name__ == "__main__":
    main()
