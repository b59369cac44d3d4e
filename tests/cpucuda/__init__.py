"""Run the real CuPy with its CUDA devices emulated on the CPU."""

from __future__ import annotations

import importlib
import os
import sys
from contextlib import suppress
from types import ModuleType

from . import bridge, build, driver, nvrtc, runtime
from .build import BuildError
from .libs import cublas, cusolver, cusparse, generator, thrust
from .machine import Counts, DeviceFault, NotEmulated, machine

__all__ = ["BuildError", "Counts", "DeviceFault", "NotEmulated", "install", "machine"]

_installed = False


def install() -> None:
    """Put the emulator under CuPy. Call this before anything imports CuPy."""
    global _installed
    if _installed:
        return
    if "cupy_backends.cuda.api.runtime" in sys.modules:
        raise RuntimeError("cpucuda.install() must run before CuPy is imported")
    os.environ["CUPY_ACCELERATORS"] = ""  # CUB is precompiled device code.
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"  # Keep our binaries out of CuPy's own cache.
    bridge.replace("cupy_backends.cuda.api.driver", driver)
    bridge.replace("cupy_backends.cuda.api.runtime", runtime)
    bridge.replace("cupy_backends.cuda.libs.nvrtc", nvrtc)
    # CuPy 14 asks this package where the CUDA headers are. Ours stand in for them.
    with suppress(ModuleNotFoundError):
        finder = importlib.import_module("cuda.pathfinder")
        vars(finder)["find_nvidia_header_directory"] = lambda name: str(build.NATIVE)
    bridge.substitute("cupy_backends.cuda.libs.cublas", cublas)
    bridge.substitute("cupy_backends.cuda.libs.cusolver", cusolver)
    bridge.substitute("cupy_backends.cuda.libs.cusparse", cusparse)
    bridge.substitute("cupy_backends.cuda.libs.curand", ModuleType("curand"))
    bridge.substitute("cupy.random._generator_api", generator)
    real_thrust = importlib.import_module("cupy.cuda.thrust")
    vars(real_thrust).update(sort=thrust.sort, argsort=thrust.argsort, lexsort=thrust.lexsort)
    cub = vars(importlib.import_module("cupy.cuda.cub"))
    cub.update({name: bridge.refusal(name) for name in cub if name.startswith(("cub_", "device_"))})
    _installed = True
