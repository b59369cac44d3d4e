"""Devices, and the few operations that differ between NumPy and CuPy.

This is the only module that imports CuPy, and it does so only when a GPU is asked for. An array
can be a CuPy array only if the caller has imported CuPy, so recognising one needs no import.
"""

from __future__ import annotations

import importlib
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.linalg import blas, lapack

Array: TypeAlias = Any

EPS = float(np.finfo(np.float64).eps)
# CuPy stages each upload through a pinned buffer of the same size, so uploads go in pieces.
UPLOAD_BYTES = 2**26
# OpenBLAS stays on one thread below these sizes. Above them, its spinning threads would compete
# with our own pool (dot products) or with NumPy's separate copy of OpenBLAS (SciPy's LAPACK).
SERIAL_DOT = 10_000
SERIAL_CHOLESKY = 96
DLPACK_CUDA = (2, 13)  # kDLCUDA and kDLCUDAManaged


class DeviceError(RuntimeError):
    """A CUDA device was asked for and cannot be used. The message gives the cause and the remedy."""

    __module__ = "tmap_gpu"


@dataclass(frozen=True)
class Device:
    """The CPU (``index`` is None) or one CUDA device."""

    index: int | None = None

    def __str__(self) -> str:
        return f"cuda:{self.index}" if self.is_gpu else "cpu"

    @property
    def is_gpu(self) -> bool:
        return self.index is not None

    @property
    def xp(self) -> Any:
        return sys.modules["cupy"] if self.is_gpu else np

    @property
    def sparse(self) -> Any:
        return importlib.import_module("cupyx.scipy.sparse") if self.is_gpu else scipy.sparse

    @property
    def tile_entries(self) -> int:
        """Size of a temporary piece of a matrix: cache-sized on a CPU, worth a launch on a GPU."""
        return 2**22 if self.is_gpu else 2**16

    @property
    def step_overhead(self) -> float:
        """Fixed cost of one CG step, in matrix entries that could be read in that time."""
        return 3e7 if self.is_gpu else 1e5

    @property
    def steps_per_wait(self) -> int:
        """CG steps between stopping tests, each of which drains a GPU's queue."""
        return 4 if self.is_gpu else 1

    def memory(self) -> int:
        """Bytes that a solve could allocate here."""
        if self.is_gpu:
            with self.current():
                free, _ = self.xp.cuda.runtime.memGetInfo()
                pool = self.xp.get_default_memory_pool()
                free += pool.free_bytes()
                return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, ValueError):  # Windows has no sysconf
            return 2**33

    @contextmanager
    def current(self) -> Iterator[None]:
        """Make this the current device. Its current stream stays the caller's."""
        if self.is_gpu:
            with self.xp.cuda.Device(self.index):
                yield
        else:
            yield

    def put(self, array: Array, dtype: Any = None) -> Array:
        """Return the array on this device, copying only if it is elsewhere or of another dtype."""
        if device_of(array) != self:
            array = to_host(array)
            if self.is_gpu:
                with self.current():
                    return self._upload(array, np.dtype(dtype or array.dtype).newbyteorder("="))
        if dtype is None or array.dtype == dtype:
            return array
        with self.current():
            return array.astype(dtype)

    def _upload(self, array: Array, dtype: Any) -> Array:
        if array.size * dtype.itemsize <= UPLOAD_BYTES and array.ndim < 2:
            return self.xp.asarray(np.asarray(array, dtype=dtype))
        if array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1]):
            return self._upload(array.T, dtype).T
        out = self.xp.empty(array.shape, dtype=dtype)
        for piece in slices(len(array), UPLOAD_BYTES // max(1, array[:1].size * dtype.itemsize)):
            out[piece].set(np.ascontiguousarray(array[piece], dtype=dtype))
        return out


CPU = Device()


def slices(length: int, step: int) -> Iterator[slice]:
    """Cut range(length) into consecutive slices of `step` items, or of one if `step` is zero."""
    step = max(1, step)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def is_device_array(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("cupy"), "ndarray", ()))


def is_sparse(value: object) -> bool:
    on_device = sys.modules.get("cupyx.scipy.sparse")
    return bool(scipy.sparse.issparse(value) or (on_device and on_device.issparse(value)))


def namespace(array: Array) -> Any:
    """The module, NumPy or CuPy, that computes on this array."""
    return np if type(array) is np.ndarray or not is_device_array(array) else sys.modules["cupy"]


def device_of(value: Any) -> Device:
    """Where a dense or sparse array lives. Anything else counts as being on the host."""
    if type(value) is np.ndarray:
        return CPU
    if is_sparse(value) and not scipy.sparse.issparse(value):
        value = value.data
    return Device(value.device.id) if is_device_array(value) else CPU


def to_host(value: Any) -> Any:
    device = device_of(value)
    if not device.is_gpu:
        return value
    with device.current():
        return value.get() if is_sparse(value) else value.get(order="A")


def from_dlpack(value: Any) -> Array:
    """View a PyTorch, JAX or other DLPack array as a NumPy or CuPy one."""
    if getattr(value, "requires_grad", False):
        value = value.detach()
    kind, index = value.__dlpack_device__()
    if kind not in DLPACK_CUDA:
        return np.from_dlpack(value)
    device = cuda_device(index)
    with device.current():
        return device.xp.from_dlpack(value)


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
    device = Device(cupy.cuda.runtime.getDevice() if index is None else index)
    try:
        with device.current():
            # A wheel without the CUDA libraries fails only at its first kernel or cuBLAS call.
            probe = cupy.ones((2, 2))
            probe @ (probe + probe)
    except Exception as error:
        raise DeviceError(
            f"CuPy cannot compute on {device} ({error}). Check that the device has free memory and that "
            "the CUDA Toolkit matching the CuPy wheel is installed."
        ) from error
    return device


def describe_gpus() -> tuple[str, list[str]]:
    """The versions of CuPy and CUDA, and the name and memory of each device."""
    cupy, count = load_cupy()
    runtime = cupy.cuda.runtime
    versions = f"CUDA runtime {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    names = [runtime.getDeviceProperties(index)["name"].decode() for index in range(count)]
    names = [f"{name}, {Device(index).memory() / 1e9:.1f} GB free" for index, name in enumerate(names)]
    return f"CuPy {cupy.__version__}, {versions}", names


def choose_device(request: str | None, home: Device) -> Device:
    """Resolve the `device` argument for data that lives on `home`."""
    if request is None:
        return home
    match = re.fullmatch(r"cpu|auto|cuda(?::(\d+))?", request) if isinstance(request, str) else None
    if match is None:
        raise ValueError(f"device must be None, 'cpu', 'auto', 'cuda' or 'cuda:N', not {request!r}")
    if request == "cpu":
        return CPU
    index = None if match[1] is None else int(match[1])
    if home.is_gpu and index in (None, home.index):
        return home
    try:
        return cuda_device(index)
    except DeviceError:
        if request == "auto":
            return CPU
        raise


@contextmanager
def working_on(device: Device, subject: object) -> Iterator[None]:
    """Compute on `device`, explaining exhausted GPU memory. Overflow is tested for, not warned of."""
    try:
        with device.current(), np.errstate(all="ignore"):
            yield
    except MemoryError as error:
        if not (device.is_gpu and isinstance(error, device.xp.cuda.memory.OutOfMemoryError)):
            raise
        raise MemoryError(
            f"{device} ran out of memory on {subject}, with {device.memory() / 1e6:,.1f} MB free ({error}). "
            "Keep the matrix on the host and pass device='cuda', so that only the working set is uploaded; "
            "or store it as float32, raise gamma, free other arrays, or pass device='cpu'."
        ) from error


def read(*scalars: Any) -> list[float]:
    """Bring scalars to the host, waiting for the device once for all of them."""
    cupy = sys.modules.get("cupy")
    pending = [s for s in scalars if isinstance(s, getattr(cupy, "ndarray", ()))] if cupy else []
    if cupy is None or not pending:
        return [float(s) for s in scalars]
    values = iter(cupy.stack(pending).get())
    return [float(next(values) if isinstance(s, cupy.ndarray) else s) for s in scalars]


def dot(left: Array, right: Array) -> Array:
    """Inner product of two vectors, left on their device."""
    if type(left) is np.ndarray and left.size > SERIAL_DOT:
        return np.einsum("i,i->", left, right)
    return left.dot(right)


def largest(values: Array) -> Array:
    """The maximum of non-negative values, or zero if there are none."""
    return values.max() if values.size else 0.0


def safe_norm(vector: Array) -> Array:
    """Euclidean norm of a vector whose squares may overflow or vanish."""
    peak = largest(abs(vector)) + 1e-300
    unit = vector / peak
    return peak * dot(unit, unit) ** 0.5


def scatter(values: Array, index: Array, length: int) -> Array:
    """A vector of zeros with `values` at `index`."""
    out = namespace(values).zeros(length, dtype=values.dtype)
    out[index] = values
    return out


def cholesky(matrix: Array) -> Callable[[Array], Array] | None:
    """Factor a symmetric matrix and return its solver, or None if it is not positive definite."""
    xp = namespace(matrix)
    if xp is np and len(matrix) <= SERIAL_CHOLESKY:
        upper, failed = lapack.dpotrf(matrix.T, clean=False)
        return None if failed else lambda rhs: lapack.dpotrs(upper, rhs)[0]
    try:
        if xp is np:
            upper = np.linalg.cholesky(matrix.T).T
            return lambda rhs: (
                blas.dtrsv(upper, blas.dtrsv(upper, rhs, trans=1))
                if rhs.ndim == 1
                else lapack.dpotrs(upper, rhs)[0]
            )
        with importlib.import_module("cupyx").errstate(linalg="raise"):
            lower = xp.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return None
    triangular = importlib.import_module("cupyx.scipy.linalg").solve_triangular
    return lambda rhs: triangular(lower, triangular(lower, rhs, lower=True), lower=True, trans="T")


def power_of_two(value: float) -> float:
    """A power of two near a positive value: dividing by it rounds nothing."""
    return math.ldexp(0.5, math.frexp(value)[1])


def add_to_diagonal(matrix: Array, values: Array) -> Array:
    """Add to the diagonal of a contiguous square matrix in place, and return the matrix."""
    flat = (matrix if matrix.flags.c_contiguous else matrix.T).reshape(-1)
    flat[:: len(matrix) + 1] += values
    return matrix
