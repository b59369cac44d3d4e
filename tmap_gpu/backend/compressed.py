"""Work on CSR and CSC matrices that CuPy's own methods make costly.

They test a matrix's format with one thread for each row or column, wait for the answer, and compile a boolean
reduction to get it. Here a matrix is tested once, and everything that is made from it is marked as canonical.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from .arrays import Array
from .device import device_of, slices
from .per_problem import any_entry

# Sets `line` to the row of a CSR matrix, or the column of a CSC one, that holds entry i.
FIND_LINE = """
long long line = 0;
for (long long after = indptr.size() - 1; after - line > 1;) {
    const long long middle = (line + after) / 2;
    if (indptr[middle] <= i) line = middle; else after = middle;
}
"""


# The inputs, outputs and code of kernels with a thread for each stored entry.
KERNELS = {
    "disorder": (
        "I index, raw I indices, raw J indptr",
        "bool wrong",
        FIND_LINE + "wrong = i > indptr[line] && index <= indices[i - 1];",
    ),
    "lines": ("I index, raw J indptr", "I found", FIND_LINE + "found = line;"),
    "fill_tile": (
        "T value, I row, raw J indptr, int64 first, int64 height",
        "raw float64 tile",
        "if (row >= first && row < first + height) {"
        + FIND_LINE
        + "tile[line * height + row - first] = value; }",
    ),
}


@cache
def _kernel(name: str) -> Any:
    return sys.modules["cupy"].ElementwiseKernel(*KERNELS[name], f"tmap_{name}")


def is_canonical(matrix: Any) -> bool:
    """Whether a matrix on a GPU is CSR or CSC, with sorted indices and no duplicates."""
    if matrix.format not in ("csr", "csc"):
        return False
    return not any_entry(_kernel("disorder")(matrix.indices, matrix.indices, matrix.indptr))


def entry_columns(matrix: Any) -> Array:
    """The column of each stored entry of a CSC matrix."""
    if device_of(matrix).is_gpu:
        return _kernel("lines")(matrix.indices, matrix.indptr)
    return np.arange(matrix.shape[1], dtype=matrix.indptr.dtype).repeat(np.diff(matrix.indptr))


def marked_canonical(matrix: Any) -> Any:
    """A matrix that is known to be canonical, as one on the same buffers that will not be tested."""
    matrix = copy.copy(matrix)
    matrix.has_canonical_format = True
    return matrix


def with_values(matrix: Any, values: Array) -> Any:
    """A matrix with other stored values. A constructor would check the indices again."""
    matrix = copy.copy(matrix)
    matrix.data = values
    return matrix


def dense_rows(matrix: Any, height: int) -> Iterator[tuple[slice, Array]]:
    """Yield `height` rows of a canonical float64 CSC matrix at a time, as dense arrays."""
    xp, (m, n) = device_of(matrix).xp, matrix.shape
    if xp is not np:
        for rows in slices(m, height):
            tile = xp.zeros((n, rows.stop - rows.start))
            _kernel("fill_tile")(matrix.data, matrix.indices, matrix.indptr, rows.start, tile.shape[1], tile)
            yield rows, tile.T
    elif height >= m:
        yield slice(None), matrix.toarray()
    else:
        by_rows = matrix.tocsr()
        yield from ((rows, by_rows[rows].toarray()) for rows in slices(m, height))
