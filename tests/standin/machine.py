"""The pretend machine: two devices, their streams and memory, and counters."""

import weakref
from dataclasses import dataclass, field

import numpy as np

DEVICE_BYTES = 16 * 2**30


class OutOfMemoryError(MemoryError):
    pass


class CUDARuntimeError(RuntimeError):
    pass


@dataclass
class Counts:
    #: Calls that launch work. Views launch none.
    operations: int = 0
    waits: int = 0
    bytes_to_host: int = 0
    bytes_to_device: int = 0
    largest_download: int = 0
    largest_upload: int = 0
    largest_allocation: int = 0
    #: The size in bytes of each matrix that a product would have copied.
    hidden_copies: list = field(default_factory=list)
    streams: set = field(default_factory=set)


class Machine:
    def reset(self):
        self.current, self.device_count, self.driver_error = 0, 2, None
        self.limit, self.allocations = DEVICE_BYTES, {}
        self.stream, self.linalg_raises = None, False
        self.counts = Counts()

    def restart_counts(self):
        self.counts = Counts()
        return self.counts

    def used(self):
        return sum(size for device, size in list(self.allocations.values()) if device == self.current)

    def launch(self):
        self.counts.operations += 1
        self.counts.streams.add(self.stream)

    def download(self, nbytes):
        self.counts.waits += 1
        self.counts.bytes_to_host += nbytes
        self.counts.largest_download = max(self.counts.largest_download, nbytes)

    def upload(self, nbytes):
        self.counts.bytes_to_device += nbytes
        self.counts.largest_upload = max(self.counts.largest_upload, nbytes)

    def reserve(self, nbytes):
        if self.limit < DEVICE_BYTES and self.used() + nbytes > self.limit:
            raise OutOfMemoryError(f"Out of memory allocating {nbytes:,} bytes")

    def own(self, array):
        """Account for the memory behind a host array. Returns whether it is new."""
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) in self.allocations:
            return False
        self.reserve(array.nbytes)
        self.allocations[id(array)] = (self.current, array.nbytes)
        self.counts.largest_allocation = max(self.counts.largest_allocation, array.nbytes)
        weakref.finalize(array, self.allocations.pop, id(array), None)
        return True

    def hidden_copy(self, nbytes):
        self.reserve(nbytes)
        self.counts.hidden_copies.append(nbytes)


STATE = Machine()
STATE.reset()


class Device:
    def __init__(self, device=None):
        self.id, self._previous = STATE.current if device is None else device, []

    def __enter__(self):
        if self.id >= get_device_count():
            raise CUDARuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        self._previous.append(STATE.current)
        STATE.current = self.id
        return self

    def __exit__(self, *exception):
        STATE.current = self._previous.pop()


class Stream:
    def __enter__(self):
        self._previous, STATE.stream = STATE.stream, self
        return self

    def __exit__(self, *exception):
        STATE.stream = self._previous

    def synchronize(self):
        STATE.counts.waits += 1


class MemoryPool:
    def free_bytes(self):
        return 0

    def used_bytes(self):
        return STATE.used()

    def get_limit(self):
        return 0


def get_device_count():
    if STATE.driver_error:
        raise CUDARuntimeError(STATE.driver_error)
    return STATE.device_count
