"""Where the `gpu` tests run: on a real device, else on the emulator, else nowhere."""

import ctypes
import importlib.util
import os
import shutil
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

# The oldest version that the package allows, and the one that the `emulator` extra pins.
EMULATED_WHEEL, EMULATED_VERSIONS = "cupy-cuda13x", ("13.6.0", "14.2.0")


def has_hardware():
    """Asks the driver itself, because the emulator cannot go under a CuPy that has been imported."""
    try:
        driver, count = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1"), ctypes.c_int()
    except OSError:
        return False
    return driver.cuInit(0) == 0 and driver.cuDeviceGetCount(ctypes.byref(count)) == 0 and count.value > 0


def emulator_obstacle():
    """Why the emulator cannot run here, or None."""
    if sys.platform != "linux":
        return "the emulator needs Linux"
    if shutil.which("g++") is None:
        return "the emulator needs g++"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "the emulator needs Python's headers"
    try:
        if metadata.version(EMULATED_WHEEL) in EMULATED_VERSIONS:
            return None
    except metadata.PackageNotFoundError:
        pass
    return f'the emulator needs {EMULATED_WHEEL} {" or ".join(EMULATED_VERSIONS)}: pip install ".[emulator]"'


def prepare(*, emulate):
    """Return whether devices are emulated, and the reason if there are none at all."""
    if not emulate and has_hardware() and importlib.util.find_spec("cupy"):
        return False, None
    if obstacle := emulator_obstacle():
        return False, f"no GPU with CuPy is in use, and {obstacle}"
    import cpucuda

    try:
        cpucuda.install()
    except cpucuda.BuildError as error:
        return False, f"no GPU is in use, and this g++ cannot build the emulator: {str(error)[:200]}"
    return True, None
