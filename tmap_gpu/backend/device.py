"""Devices, which one an array is on, and moving data between them."""

from __future__ import annotations

import importlib
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
import scipy.sparse

from .. import kernels
from ..kernels.threads import fixed_limit
from . import costs
from .arrays import Array, DevicePerProblem, PerProblem
from .scalars import own_slab
from .tracing import Node, Symbols

# Data from a file or a cluster, or for a GPU, moves in pieces of this size. Each is one long request, and is
# briefly held twice.
TRANSFER_BYTES = 2**26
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
# Cards for computing take at most this many times as long over float64 as over float32.
FAST_FLOAT64 = 4


@dataclass(frozen=True)
class Host:
    """The CPU, with the sizes that suit it."""

    index = None
    is_gpu = False
    xp: ClassVar[Any] = np
    sparse: ClassVar[Any] = scipy.sparse
    prices = costs.CPU
    #: The fixed cost of a CG step.
    overhead = prices.overhead
    #: The entries in a temporary piece of a matrix, which stays in the cache.
    tile_entries = 2**16
    #: The most entries in one vector of a batch, counting all its problems; and in one call to a library.
    batch_entries, most_entries = 2**20, sys.maxsize
    #: CG steps from one stopping test to the next.
    steps_per_test = 1
    #: The order up to which a batch's systems are solved in one call, not factored one by one.
    largest_stacked = 40
    #: From this size of a batch's x on, an iteration sets aside the coordinates that cannot move.
    screening_size = 2**13
    #: From this cost of a product on, CG gathers the free coordinates, instead of masking the others.
    gathering_cost = 0.0
    #: From this cost of a product on, earlier CG steps repay their use as a preconditioner.
    lbfgs_cost = 3 * overhead
    #: Columns leave the working set only if less than this share of it is needed.
    dropping_share = 0.9
    #: The room in a first buffer of columns, over those that it starts with. A first working set usually
    #: doubles, and room that is never written costs no physical memory.
    first_headroom = 2.2

    def __str__(self) -> str:
        return "cpu"

    @property
    def has_kernels(self) -> bool:
        """Whether the package's compiled linear algebra runs here."""
        return kernels.compiled is not None

    def send(self, values: PerProblem) -> DevicePerProblem:
        return values

    def memory(self) -> int:
        """Bytes that a solve could allocate here."""
        try:
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        except (AttributeError, ValueError):  # Windows has no sysconf
            return 2**33

    def current(self) -> AbstractContextManager[object]:
        """Make this the current device. Its current stream stays the caller's."""
        return nullcontext()

    def put(self, array: Array, dtype: Any = None) -> Array:
        """Return the array on this device, copying only if it is elsewhere or of another dtype."""
        array = to_host(array)
        return array if dtype is None or array.dtype == dtype else array.astype(dtype)


@dataclass(frozen=True)
class GPU:
    """A launch or a wait costs as much as reading millions of entries, so a GPU takes fewer, larger steps."""

    index: int
    is_gpu, has_kernels = True, False
    tile_entries = batch_entries = 2**22
    # cuBLAS's interface and CuPy's sparse indices have 32 bits.
    most_entries = 2**31 - 1
    steps_per_test, largest_stacked, dropping_share = 4, 256, 0.4
    # Gathering takes about as many launches as three CG steps, and may halve the traffic of ten.
    gathering_cost = 2 * costs.GPU.overhead
    screening_size = lbfgs_cost = math.inf
    # Columns seldom leave, so the working set grows further.
    first_headroom = 2.45

    def __str__(self) -> str:
        return f"cuda:{self.index}"

    @cached_property
    def prices(self) -> costs.Prices:
        runtime = self.xp.cuda.runtime
        slowness = runtime.deviceGetAttribute(runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio, self.index)
        return costs.GPU if slowness <= FAST_FLOAT64 else costs.GRAPHICS_GPU

    @cached_property
    def overhead(self) -> float:
        return self.prices.overhead

    @property
    def xp(self) -> Any:
        return sys.modules["cupy"]

    @property
    def sparse(self) -> Any:
        return importlib.import_module("cupyx.scipy.sparse")

    def send(self, values: PerProblem) -> DevicePerProblem:
        if type(values) is float or type(values) is np.float64:
            return float(values)
        return np.asarray(values).item() if np.size(values) == 1 else self.xp.asarray(values)

    def memory(self) -> int:
        with self.current():
            free, _ = self.xp.cuda.runtime.memGetInfo()
            pool = getattr(self.xp.cuda.get_allocator(), "__self__", None)
            if not isinstance(pool, self.xp.cuda.MemoryPool):
                # Whatever another allocator holds in reserve cannot be seen, so this errs low.
                return int(free)
            free += pool.free_bytes()
            return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def current(self) -> AbstractContextManager[object]:
        return self.xp.cuda.Device(self.index)

    def put(self, array: Array, dtype: Any = None) -> Array:
        here = device_of(array) == self
        if here and (dtype is None or array.dtype == dtype):
            return array
        with self.current():
            if here:
                return array.astype(dtype)
            return self._upload(to_host(array), np.dtype(dtype or array.dtype).newbyteorder("="))

    def _upload(self, array: Array, dtype: Any) -> Array:
        if array.size * dtype.itemsize <= TRANSFER_BYTES and array.ndim < 2:
            return self.xp.asarray(np.asarray(array, dtype=dtype))
        if array.ndim == 2 and abs(array.strides[0]) < abs(array.strides[1]):
            return self._upload(array.T, dtype).T
        out = self.xp.empty(array.shape, dtype=dtype)
        for piece in slices(len(array), TRANSFER_BYTES // max(1, array[:1].size * dtype.itemsize)):
            out[piece].set(np.ascontiguousarray(array[piece], dtype=dtype))
        return out


Device: TypeAlias = Host | GPU
CPU = Host()
_gpu = cache(GPU)


class BFloat16:
    """An array of PyTorch's bfloat16, which NumPy lacks, held by its bits: a float32's upper half."""

    #: As under float16, answers are in float64.
    dtype = np.dtype(np.float64)

    def __init__(self, bits: Array) -> None:
        self.bits, self.shape, self.ndim = bits, bits.shape, bits.ndim

    def __len__(self) -> int:
        return len(self.bits)

    def __getitem__(self, index: Any) -> Array:
        """A float32 copy of some entries."""
        with device_of(self).current():
            wide = self.bits[index].astype(np.int32)
            wide <<= 16
            return wide.view(np.float32)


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
    if type(value) is BFloat16:
        value = value.bits
    elif not is_device_array(value) and is_sparse(value) and not scipy.sparse.issparse(value):
        value = value.data
    return _gpu(value.device.id) if is_device_array(value) else CPU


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
        with device.current(), np.errstate(all="ignore"), fixed_limit(), own_slab(device.index):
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
