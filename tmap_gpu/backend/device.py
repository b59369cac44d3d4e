"""Devices, which one an array is on, and moving data between them."""

from __future__ import annotations

import importlib
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..kernels.threads import fixed_limit
from .tracing import Node, Symbols

Array: TypeAlias = Any

# CuPy stages each upload through a pinned buffer of the same size, so uploads go in pieces.
UPLOAD_BYTES = 2**26
# cuBLAS's interface and CuPy's sparse indices have 32 bits.
MOST_ENTRIES = 2**31 - 1
# How CuPy, CUDA's libraries and RMM, the allocator that cuML installs, say that a device is full.
OUT_OF_MEMORY = re.compile(
    r"out.?of.?memory|MemoryAllocation|ALLOC(ATION)?_FAILED|bad_alloc.*(CUDA|RMM)", re.IGNORECASE
)
# How those libraries fail if they cannot allocate a handle, which they do outside CuPy's pool. A broken
# installation fails alike, so memory is blamed only if the driver has fewer bytes free than this.
NO_HANDLE = re.compile(
    r"_STATUS_(NOT_INITIALIZED|INITIALIZATION_FAILED|INTERNAL_ERROR|INSUFFICIENT_RESOURCES)"
)
HANDLE_BYTES = 2**29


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
        """Fixed cost of one CG step, in matrix entries that its two products could read in that time.

        For a GPU that is about 160 microseconds of the host's time, at 1 TB/s.
        """
        return 1e7 if self.is_gpu else 1e5

    @property
    def steps_per_wait(self) -> int:
        """CG steps between stopping tests, each of which drains a GPU's queue."""
        return 4 if self.is_gpu else 1

    @property
    def batch_entries(self) -> int:
        """The most entries in one array of a batch: its problems times the rows, or times the columns."""
        return 2**22 if self.is_gpu else 2**20

    @property
    def largest_stacked(self) -> int:
        """The order up to which a batch's systems are solved in one call, not factored one by one."""
        return 256 if self.is_gpu else 40

    @property
    def worth_packing(self) -> float:
        """The size of a batch's x from which it pays to set aside the coordinates that cannot move."""
        return math.inf if self.is_gpu else 2**13

    @property
    def worth_listing(self) -> bool:
        """Whether finding a few entries of a long row saves more than it costs. A GPU is waited for."""
        return not self.is_gpu

    @property
    def worth_dropping(self) -> float:
        """The share of the working set that must be needed for the rest to be left where it is."""
        return 0.4 if self.is_gpu else 0.9

    def send(self, values: Any) -> Any:
        """A host column in a form that computes with this device's arrays."""
        if self.index is None:
            return values
        return np.asarray(values).item() if np.size(values) == 1 else self.xp.asarray(values)

    @property
    def most_entries(self) -> int:
        """The largest matrix that one library call may be given."""
        return MOST_ENTRIES if self.is_gpu else sys.maxsize

    def memory(self) -> int:
        """Bytes that a solve could allocate here."""
        if self.is_gpu:
            with self.current():
                free, _ = self.xp.cuda.runtime.memGetInfo()
                pool = getattr(self.xp.cuda.get_allocator(), "__self__", None)
                if not isinstance(pool, self.xp.cuda.MemoryPool):
                    # Whatever another allocator holds in reserve cannot be seen, so this errs low.
                    return int(free)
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
    if type(array) is np.ndarray:
        return np
    return Symbols if type(array) is Node else sys.modules["cupy"] if is_device_array(array) else np


def device_of(value: Any) -> Device:
    """Where a dense or sparse array lives. Anything else counts as being on the host."""
    if type(value) is np.ndarray or type(value) is np.float64:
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


@contextmanager
def working_on(device: Device, subject: object) -> Iterator[None]:
    """Compute on `device`, explaining exhausted GPU memory. Overflow is tested for, not warned of."""
    try:
        with device.current(), np.errstate(all="ignore"), fixed_limit():
            yield
    except (MemoryError, RuntimeError) as error:
        if advice := device.is_gpu and memory_advice(device, subject, error):
            raise MemoryError(advice) from error
        raise


def memory_advice(device: Device, subject: object, error: Exception) -> str | None:
    """What to tell the user, if this error means that a GPU is full."""
    text = f"{type(error).__name__} {error}"
    if not (OUT_OF_MEMORY.search(text) or NO_HANDLE.search(text)):
        return None
    try:
        with device.current():
            unreserved, usable = device.xp.cuda.runtime.memGetInfo()[0], device.memory()
    except RuntimeError:
        # There is no room even for a context.
        unreserved = usable = 0
    if not OUT_OF_MEMORY.search(text):
        if unreserved >= HANDLE_BYTES:
            return None
        usable = unreserved
    return (
        f"{device} ran out of memory on {subject}, with {usable / 1e6:,.1f} MB free ({error}). "
        "Keep the matrix on the host and pass device='cuda', so that only the working set is uploaded; or "
        "store it as float32, strengthen the penalty, free other arrays and the blocks of CuPy's memory "
        "pool, or pass device='cpu'."
    )
