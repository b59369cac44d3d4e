"""`python -m tmap_gpu`: versions, devices, and a check that every usable backend gives the same answers."""

from __future__ import annotations

import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from typing import Any

import numpy as np
import scipy.sparse

from . import DeviceError, __version__, cpu_kernels, datasets, solve
from .backend import cuda_device, describe_gpus
from .kernels.threads import thread_limit

# The relative difference between backends' solutions that still counts as agreement.
AGREEMENT = {"float64": 1e-6, "float32": 1e-4}


def problems() -> Iterator[tuple[str, tuple[Any, Any, float], dict[str, Any]]]:
    A, b, gamma = datasets.gaussian_lasso(1024, 0.1)
    sparse = scipy.sparse.csr_matrix(A * (abs(A) > 0.03))
    yield "dense LASSO", (A, b, gamma), {}
    yield "dense LASSO, float32", (A.astype(np.float32), b.astype(np.float32), gamma), {}
    yield "sparse LASSO", (sparse, b, gamma), {}
    yield "dense logistic, intercept", (A, b > 0, 5e-4), {"loss": "logistic", "fit_intercept": True}
    yield "sparse logistic", (sparse, b > 0, 5e-4), {"loss": "logistic"}


def usable_gpus() -> list[str]:
    """Print what CUDA offers, and return the devices that work."""
    usable = []
    try:
        summary, names = describe_gpus()
        print(summary)
        for index, name in enumerate(names):
            print(f"cuda:{index}: {name}")
            usable.append(str(cuda_device(index)))
    except DeviceError as error:
        print(f"GPU not usable: {error}")
    return usable


def main() -> int:
    print(f"tmap-gpu {__version__}, Python {platform.python_version()}, {platform.platform()}")
    for package in ("numpy", "scipy", "scikit-learn", "dask", "matplotlib"):
        try:
            print(package, metadata.version(package))
        except metadata.PackageNotFoundError:
            print(package, "not installed")
    print(f"cpu: {thread_limit()} thread(s), {cpu_kernels()} kernels")
    devices, healthy = ["cpu", *usable_gpus()], True
    print()
    for name, arguments, settings in problems():
        expected = None
        for device in devices:
            try:
                result = solve(*arguments, device=device, **settings)
            except Exception as error:  # A bug report needs the other rows too.
                print(f"{name:27} {device:7} FAILED: {error!r}")
                healthy = False
                continue
            expected = result.x if expected is None else expected
            difference = np.abs(result.x - expected).max() / np.abs(expected).max()
            healthy &= result.converged and bool(difference <= AGREEMENT[result.x.dtype.name])
            versus = "" if device == "cpu" else f", differs from cpu by {difference:.0e}"
            print(f"{name:27} {device:7} {result.status.value} in {result.n_iter} iterations{versus}")
    if not healthy:
        print("\nThe backends DO NOT agree, or a solve failed.")
    else:
        print("\nAll backends agree." if len(devices) > 1 else "\nAll solved. Only the CPU is usable here.")
    return 0 if healthy else 1


if __name__ == "__main__":
    sys.exit(main())
