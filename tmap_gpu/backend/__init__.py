"""Devices, and the few operations that differ between NumPy and CuPy.

Only this package imports CuPy, and it does so only when a GPU is asked for. An array can be a CuPy
array only if the caller has imported CuPy, so recognising one needs no import.
"""

from .cholesky import cholesky
from .device import (
    CPU,
    UPLOAD_BYTES,
    Array,
    Device,
    device_of,
    is_device_array,
    is_sparse,
    namespace,
    slices,
    to_host,
    working_on,
)
from .discovery import DeviceError, choose_device, cuda_device, describe_gpus, from_dlpack
from .fusion import Traceable, fused
from .linalg import (
    EPS,
    add_to_diagonal,
    column_squares,
    fill_holes,
    scatter,
    solve_stack,
    take_rows,
    top,
    true_float32,
)
from .products import SERIAL_PRODUCT, times, times_rows
from .rowwise import choose, count, dot, fetch, larger, largest, read, safe_norm, smaller, total
