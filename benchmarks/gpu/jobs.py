"""The stages other than the main job's: the machine, further jobs, and the work for compute-sanitizer."""

from __future__ import annotations

import subprocess
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import tmap_gpu
from tmap_gpu.backend import CPU, cuda_device, describe_gpus, to_host

from .. import problems
from ..report import environment
from .worker import Bench, Row

# Of the paper's residual for one solve, and of the relative duality gap for several.
RESIDUAL, GAP = 1e-10, 1e-8


def describe(bench: Bench) -> Iterator[Row]:
    device, (versions, names) = cuda_device(), describe_gpus()
    found = {"GPU": "emulated" if bench.rehearsal else names[device.index], "CUDA": versions}
    found |= {name: value for name, value in environment(CPU).items() if name != "device"}
    found["tmap-gpu"] = tmap_gpu.__version__
    with suppress(OSError, subprocess.CalledProcessError):
        command = "git", "describe", "--always", "--dirty"
        found["tmap-gpu"] += f" at {subprocess.check_output(command, text=True).strip()}"
    yield {"table": "machine", **found}


def beside_the_cpu(bench: Bench) -> Iterator[Row]:
    """Both answers are judged on the host, by NumPy."""
    small = bench.rehearsal
    text = problems.synthetic_text(*((300, 1000, 20) if small else (100_000, 50_000, 80)))
    gaussian, count = problems.gaussian(8 if small else 14, 0.05), 4 if small else 32
    path = problems.as_path(gaussian, f"path of 100 points, {gaussian.name}", 0.5 if small else 0.05)
    targets = gaussian.b + 0.01 * np.random.default_rng(0).standard_normal((count, len(gaussian.b)))
    batch = problems.Case(
        f"{count} targets, {gaussian.name}", gaussian.A, targets, np.full(count, gaussian.gamma)
    )
    for case, solve, most in (
        (
            replace(text, name=f"logistic, {text.name}"),
            partial(tmap_gpu.solve, loss="logistic", tol=RESIDUAL),
            RESIDUAL,
        ),
        (path, tmap_gpu.solve_path, GAP),
        (batch, tmap_gpu.solve_many, GAP),
    ):
        data = case.A, case.b.T
        gpu_seconds, on_gpu = bench.time(partial(solve, *map(_uploaded, data), case.gamma))
        cpu_seconds, on_cpu = bench.once(partial(solve, *data, case.gamma))
        errors = {"gpu_error": case.error(to_host(on_gpu.x)), "cpu_error": case.error(on_cpu.x)}
        yield {
            "table": "jobs",
            "job": case.name,
            **errors,
            "right": bool(on_gpu.converged and on_cpu.converged and max(errors.values()) <= most),
            "timed": {"gpu_seconds": gpu_seconds, "cpu_seconds": cpu_seconds},
        }


def without_pool(bench: Bench) -> Iterator[Row]:
    """Small solves in which each array has an allocation of its own, so that a stray access is seen."""
    bench.cupy.cuda.set_allocator(None)
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(260, 0.1)
    tall = np.tile(A.T, (160, 1))
    jobs = {
        "LASSO": (A, b, gamma, {}),
        "float32": (A.astype(np.float32, order="C"), b, gamma, {}),
        "int8": ((50 * A).astype(np.int8, order="C"), b, 50 * gamma, {"fit_intercept": True}),
        "groups": (A, b, gamma / 2, {"groups": 4}),
        "long vectors": (tall, np.sin(np.arange(len(tall))), 1e-3, {"loss": "huber", "fit_intercept": True}),
    }
    for name, (A, b, gamma, settings) in jobs.items():
        x = tmap_gpu.solve(_uploaded(A), _uploaded(b), gamma, **settings).x.get()
        expected = tmap_gpu.solve(A, b, gamma, **settings).x
        right = bool(abs(x - expected).max() <= 1e-5 * abs(expected).max())
        yield {"table": "sanitized", "job": name, "right": right}


def _uploaded(array: Any) -> Any:
    device = cuda_device()
    return device.sparse.csr_matrix(array) if scipy.sparse.issparse(array) else device.put(array)
