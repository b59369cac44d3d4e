"""Finding a GPU that works, or saying why there is none."""

from __future__ import annotations

import importlib
import math
import re
from typing import Any

from .device import CPU, GPU, Device, memory_advice

# With fewer entries, a CPU solves a problem in the time that the launches and the upload would take.
AUTO_ENTRIES = 2**23


class DeviceError(RuntimeError):
    """A CUDA device was asked for and cannot be used. The message gives the cause and the remedy."""

    __module__ = "tmap_gpu"


class DeviceFullError(MemoryError, DeviceError):
    """A device has no room for any work at all."""


def load_cupy() -> tuple[Any, int]:
    """Return CuPy and its number of devices, or raise DeviceError saying why there is none."""
    install = 'from the tmap-gpu checkout run pip install ".[cuda12]" or ".[cuda13]", to match your CUDA'
    try:
        cupy = importlib.import_module("cupy")
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise DeviceError(f"CuPy is not installed: {install}.") from error
        raise DeviceError(
            f"CuPy is installed but fails to import ({error}). Uninstall every CuPy wheel, then {install}."
        ) from error
    no_device = "CuPy finds no CUDA device: check nvidia-smi and CUDA_VISIBLE_DEVICES."
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except Exception as error:
        if "NoDevice" in str(error):
            raise DeviceError(no_device) from error
        raise DeviceError(
            f"CuPy finds no usable NVIDIA driver ({error}). Install or update the driver."
        ) from error
    if count == 0:
        raise DeviceError(no_device)
    return cupy, count


def cuda_device(index: int | None = None) -> Device:
    """The given CUDA device, or the current one, once it has shown that it can compute."""
    cupy, count = load_cupy()
    if index is not None and index >= count:
        raise DeviceError(f"There is no cuda:{index}: CuPy finds {count} device(s), numbered from 0.")
    device = GPU(cupy.cuda.runtime.getDevice() if index is None else index)
    try:
        with device.current():
            # A wheel without the CUDA libraries fails only at its first kernel or cuBLAS call.
            probe = cupy.ones((2, 2))
            probe @ (probe + probe)
    except Exception as error:
        if advice := memory_advice(device, "a first small product", error):
            raise DeviceFullError(advice) from error
        raise DeviceError(
            f"CuPy cannot compute on {device} ({error}). Check that the CUDA Toolkit matching the CuPy wheel "
            "is installed."
        ) from error
    return device


def describe_gpus() -> tuple[str, list[str]]:
    """The versions of CuPy and CUDA, and the name and memory of each device."""
    cupy, count = load_cupy()
    runtime = cupy.cuda.runtime
    versions = f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    names = [runtime.getDeviceProperties(index)["name"].decode() for index in range(count)]
    names = [f"{name}, {GPU(index).memory() / 1e9:.1f} GB free" for index, name in enumerate(names)]
    return f"CuPy {cupy.__version__}, {versions}", names


def choose_device(request: Any, home: Device, entries: float = math.inf) -> Device:
    """Resolve the `device` argument for this many entries of data that live on `home`."""
    if request is None:
        return home
    if type(request).__module__ == "torch":
        request = str(request).replace("cpu:0", "cpu")
    match = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", request) if isinstance(request, str) else None
    if match is None:
        raise ValueError(f"device must be None, 'cpu', 'auto', 'cuda' or 'cuda:N', not {request!r}")
    if request == "cpu":
        return CPU
    if request == "auto" and entries < AUTO_ENTRIES:
        return home
    index = None if match[1] is None else int(match[1])
    if home.is_gpu and index in (None, home.index):
        return home
    try:
        return cuda_device(index)
    except DeviceError:
        if request == "auto":
            return CPU
        raise
