"""Computing on either device: batches of vectors, the operations that differ, and what they cost.

Only this package imports CuPy, and it does so only when a GPU is asked for. An array can be a CuPy
array only if the caller has imported CuPy, so recognising one needs no import.
"""

from .cholesky import cholesky, inverse_factor
from .device import (
    CPU,
    GPU,
    TRANSFER_BYTES,
    BFloat16,
    Device,
    device_of,
    is_device_array,
    is_sparse,
    namespace,
    slices,
    to_host,
    working_on,
)
from .discovery import DeviceError, choose_device, cuda_device, describe_gpus
from .floats import EPS, HUGE, TINY, accurate_change
from .forms import Numbers, Traceable
from .fusion import fused
from .joining import joined
from .labels import Labels
from .linalg import (
    add_to_diagonal,
    fill_holes,
    identity_outside,
    least_by_label,
    marked_columns,
    scatter,
    solve_stack,
    take_rows,
    top,
)
from .per_problem import (
    all_entries,
    any_entry,
    choose,
    count,
    dot,
    fetch,
    fetch_floats,
    fetch_numbers,
    larger,
    largest,
    peak,
    safe_norm,
    smaller,
    total,
)
from .products import kernels_can_read, times, times_own_matrix, weighted_gram
from .scans import RunningSumsInSegments, running, running_sums
from .segments import Segments
from .tensors import from_dlpack
