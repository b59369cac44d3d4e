# From NumPy's arrays to pointers, and from jobs to threads.
#
# The loops check no bounds. So each public function checks its arguments' shapes and indices first, keeps
# the arrays alive in variables, and then releases the GIL.

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport copysign, fabs, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uintptr_t
from libc.string cimport memcpy, memset

import numpy as np

cdef extern from "pool.h" nogil:
    ctypedef void (*Task)(void *job, ptrdiff_t task, int thread) noexcept nogil
    void run_tasks(Task task, void *job, ptrdiff_t tasks, int threads)
    void publish(ptrdiff_t *progress, ptrdiff_t value)
    void wait_for(ptrdiff_t *progress, ptrdiff_t value)
    ptrdiff_t claim(ptrdiff_t *counter)
    double monotonic_seconds()
    void prepare_for_forks()

prepare_for_forks()

cdef enum:
    CACHE_LINE = 64

cdef object FLOAT32 = np.dtype(np.float32), FLOAT64 = np.dtype(np.float64)
cdef object INT32 = np.dtype(np.int32), INT64 = np.dtype(np.int64), BOOL = np.dtype(bool)
cdef object contiguous = np.ascontiguousarray, empty = np.empty, zeros = np.zeros


cdef int require(bint condition, str message) except -1:
    if not condition:
        raise ValueError(message)
    return 0


cdef void *address(array) except? NULL:
    """Of an array's first entry, or NULL for None."""
    cdef Py_buffer view
    cdef void *start
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_STRIDES)
    start = view.buf
    PyBuffer_Release(&view)
    return start


cdef object cleared(tuple shape, dtype):
    """Zeros to add to. A fresh page of `np.zeros` would fault twice: when it is read, and when written."""
    out = empty(shape, dtype)
    out.fill(0)
    return out


cdef object shaped(array, tuple shape, dtype, str name):
    """A contiguous array of this shape, broadcast if need be. None stays None."""
    if array is None:
        return None
    array = contiguous(array, dtype)
    if array.shape == shape:
        return array
    out = empty(shape, dtype)
    try:
        out[...] = array
    except ValueError:
        raise ValueError(f"{name} has shape {array.shape}, but must have {shape}") from None
    return out


cdef object indices_below(array, Py_ssize_t limit, str name):
    """A contiguous int64 array with entries in range(limit). None stays None."""
    cdef const int64_t *entries
    cdef Py_ssize_t i
    if array is None:
        return None
    array = contiguous(array, INT64)
    entries = <const int64_t *>address(array)
    for i in range(<Py_ssize_t>array.size):
        if not 0 <= entries[i] < limit:
            raise IndexError(f"{name} holds {entries[i]}, which is not in range({limit})")
    return array


cdef struct Scratch:
    # Equal pieces of memory, each on cache lines of its own.
    char *start
    Py_ssize_t size


cdef object allocate(Scratch *scratch, Py_ssize_t pieces, Py_ssize_t size):
    """Returns the array that owns the memory. `size` is in bytes."""
    scratch.size = (size // CACHE_LINE + 1) * CACHE_LINE
    owner = empty(pieces * scratch.size + CACHE_LINE, np.uint8)
    scratch.start = <char *>address(owner)
    scratch.start += -<uintptr_t>scratch.start % CACHE_LINE
    return owner


cdef inline void *piece(const Scratch *scratch, Py_ssize_t number) noexcept nogil:
    return scratch.start + number * scratch.size


cdef inline Py_ssize_t share(Py_ssize_t length, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Where a part begins, if range(length) is cut into equal ones."""
    return length * part // parts
