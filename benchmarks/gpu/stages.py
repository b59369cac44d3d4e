"""The stages, and the command that runs each."""

from __future__ import annotations

import importlib.util
import os
import shutil
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

# Each of pytest's workers has its own CUDA context, of about half a gigabyte.
MOST_WORKERS = 8


class Settings(NamedTuple):
    folder: Path
    rehearsal: bool


class UnavailableError(Exception):
    """A stage needs something that is not installed."""


class Stage(NamedTuple):
    name: str
    #: From its name, the settings and its time limit.
    command: Callable[[str, Settings, float], list[str]]
    #: The most that it may take of the whole time, or None if it takes no times and can run beside others.
    share: float | None = None
    #: Whether running out of time is no fault of the package's.
    open_ended: bool = False


def rows_file(name: str, settings: Settings) -> Path:
    return settings.folder / f"{name}.jsonl"


def _worker(function: str, name: str, settings: Settings, seconds: float) -> list[str]:
    arguments = function, str(rows_file(name, settings)), str(seconds), str(int(settings.rehearsal))
    return [sys.executable, "-m", "benchmarks.gpu.worker", *arguments]


def _cuml(name: str, settings: Settings, seconds: float) -> list[str]:
    if importlib.util.find_spec("cuml") is None:
        raise UnavailableError("cuML is not installed")
    return _worker("gaussian.with_cuml", name, settings, seconds)


def _tests(name: str, settings: Settings, _: float) -> list[str]:
    if importlib.util.find_spec("xdist") is None:
        raise UnavailableError("pytest-xdist is not installed")
    chosen = ["-m", "gpu and not slow", "--emulate"] if settings.rehearsal else ["-m", "gpu"]
    options = ["--require-gpu", "-n", str(min(MOST_WORKERS, os.cpu_count() or 1)), "-p", "no:cacheprovider"]
    printing = ["-v", "-ra", "--tb=short", "--durations=15", "--color=no"]
    return [sys.executable, "-m", "pytest", *chosen, *options, *printing]


def _sanitizer(name: str, settings: Settings, seconds: float) -> list[str]:
    """The stage's name is the tool's. It cannot watch the emulator, so a rehearsal does the work alone."""
    work = _worker("jobs.without_pool", name, settings, seconds)
    if settings.rehearsal:
        return work
    folders = os.environ.get("PATH", ""), os.path.join(os.environ.get("CUDA_PATH", "/usr/local/cuda"), "bin")
    if (sanitizer := shutil.which("compute-sanitizer", path=os.pathsep.join(folders))) is None:
        raise UnavailableError("compute-sanitizer is not installed")
    # CuPy asks the driver about pointers and settings, and expects some of those calls to fail.
    return [sanitizer, "--tool", name, "--error-exitcode", "1", "--report-api-errors", "no", *work]


STAGES = {
    stage.name: stage
    for stage in (
        Stage("device", partial(_worker, "jobs.describe"), 0.06),
        Stage("float64", partial(_worker, "gaussian.in_float64"), 0.2),
        Stage("float32", partial(_worker, "gaussian.in_float32"), 0.14),
        Stage("products", partial(_worker, "products.beside_cublas"), 0.08),
        Stage("jobs", partial(_worker, "jobs.beside_the_cpu"), 0.18),
        Stage("prices", partial(_worker, "prices.measure"), 0.07),
        Stage("cuml", _cuml, 0.07, open_ended=True),
        Stage("tests", _tests, open_ended=True),
        Stage("memcheck", _sanitizer, open_ended=True),
        Stage("racecheck", _sanitizer, open_ended=True),
    )
}
