"""A GPU's products with a dense matrix of any real dtype, read as it is stored and summed in float64.

cuBLAS would need a float64 copy, has 32-bit sizes, and cannot pass over part of a matrix. The matrix comes as
`lines`: itself or its transpose, whichever has contiguous rows. `cuda_sources.py` says how the kernels work.
"""

from __future__ import annotations

import math
import sys
from functools import cache, lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from . import cuda_sources
from .arrays import Array, Indices, Mask
from .launchers import NULL
from .tracing import THREADS

# It stands for PyTorch's bfloat16, which NumPy lacks.
BFLOAT16 = np.dtype("V2")
# By NumPy's kind and size. A float16 or a bfloat16 is handled as its bits.
C_TYPES = {
    "f8": "double", "f4": "float", "f2": "unsigned short", "V2": "unsigned short", "b1": "unsigned char",
    "i1": "signed char", "i2": "short", "i4": "int", "i8": "long long",
    "u1": "unsigned char", "u2": "unsigned short", "u4": "unsigned", "u8": "unsigned long long",
}  # fmt: skip
# The widest load has 16 bytes. More than eight entries would need too many registers for their sums.
PACK_BYTES, LONGEST_PACK = 16, 8
# The vectors in a group.
GROUP = 4
# By an entry's bytes, the packs that a thread loads at once: for one vector, and for a group. These are the
# most that leave registers for two blocks on a multiprocessor.
LINES = {1: (8, 2), 2: (4, 2), 4: (8, 4), 8: (8, 4)}
# An H100 has this many multiprocessors. Each needs two blocks to hide the latency of memory.
MULTIPROCESSORS = 132
# A sum is split only into parts that leave a block this many entries, which take about as long as a launch.
LEAST_SHARE = 2**16
# The side of a tile of `gather_columns`.
TILE = 32


def can_read(lines: Array) -> bool:
    """For a GPU's matrix."""
    contiguous = lines.strides[1] == lines.itemsize or lines.shape[1] == 1
    return lines.dtype.kind != "c" and lines.size > 0 and contiguous


class LineProduct:
    """A product with some lines, prepared for any number of calls with this many vectors."""

    name: ClassVar[str]

    def __init__(
        self,
        lines: Array,
        n_vectors: int = 1,
        *,
        scale: Array | None = None,
        mask: Mask | None = None,
        squared: bool = False,
        entry: Any = None,
    ) -> None:
        """Each line is taken times its `scale`. With `squared`, each entry is squared first.

        `entry` is the dtype to read the lines as, if that is not their own.
        """
        (count, length), item = lines.shape, lines.itemsize
        self._grid, self._block, self._share = launch_for(self.name, count, length, item, n_vectors)
        self._kernel = kernel(self.name, lines.dtype if entry is None else entry, n_vectors > 1, squared)
        self._lines = lines, count, length, lines.strides[0] // item
        self._terms = n_vectors, _contiguous(scale, np.float64), _contiguous(mask, np.bool_)
        inputs, outputs = (length, count) if self.name == DotLines.name else (count, length)
        self._given, self._shape, self._array = n_vectors * inputs, (n_vectors, outputs), type(lines)

    def __call__(self, vectors: Array | None) -> Array:
        """None stands for one vector of ones."""
        if vectors is not None and vectors.size != self._given:
            raise ValueError(f"{self.name} was prepared for {self._given} entries, not {vectors.size}")
        shape, parts = self._shape[1:] if vectors is None or vectors.ndim == 1 else self._shape, self._grid[1]
        out = self._array(shape if parts == 1 else (parts, math.prod(shape)))
        given = _contiguous(vectors, np.float64)
        self._kernel(self._grid, self._block, (*self._lines, given, *self._terms, out, self._share))
        return out if parts == 1 else CombineLines(out)(None).reshape(shape)


class DotLines(LineProduct):
    """vectors @ lines.T. Lines outside the `mask` are not read, and give zero."""

    name = "dot_lines"


class CombineLines(LineProduct):
    """vectors @ lines. A line that only zeros multiply is not read, so a NaN in it goes unseen."""

    name = "combine_lines"


def gather_columns(matrix: Array, index: Indices, out: Array, entry: Any = None) -> None:
    """out[:] = matrix[:, index].T, for a float64 `out` in C order. `entry` is as for a `LineProduct`."""
    rows, count, item = len(matrix), len(index), matrix.itemsize
    index, strides = _contiguous(index, np.int64), (stride // item for stride in matrix.strides)
    grid, block = (-(-rows // TILE) * -(-count // TILE),), (TILE, THREADS // TILE)
    gather = kernel("gather_columns", matrix.dtype if entry is None else entry)
    gather(grid, block, (matrix, rows, *strides, index, count, out))


def source(name: str, dtype: Any, grouped: bool = False, squared: bool = False) -> str:
    definitions = {
        "ENTRY": C_TYPES[dtype.str[1:]],
        "SIZE": dtype.itemsize,
        "HALF": int(dtype == np.float16),
        "BFLOAT": int(dtype == BFLOAT16),
        "SQUARED": int(squared),
        "PACK": _pack(dtype.itemsize),
        "VECTORS": GROUP if grouped else 1,
        "LINES": LINES[dtype.itemsize][grouped],
        "THREADS": THREADS,
        "TILE": TILE,
    }
    head = "".join(f"#define {macro} {value}\n" for macro, value in definitions.items())
    return head + cuda_sources.PRELUDE + getattr(cuda_sources, name.upper())


@cache
def kernel(name: str, dtype: Any, grouped: bool = False, squared: bool = False) -> Any:
    return sys.modules["cupy"].RawKernel(source(name, dtype, grouped, squared), f"tmap_{name}")


class Launch(NamedTuple):
    grid: tuple[int, int]
    block: tuple[int, int]
    #: The terms in each part of a sum.
    share: int


@lru_cache(256)
def launch_for(name: str, count: int, length: int, itemsize: int, n_vectors: int) -> Launch:
    """It depends on the shapes alone, so every device adds up in the same order."""
    pack, groups = _pack(itemsize), -(-n_vectors // GROUP)
    packs = -(-length // pack)
    if name == DotLines.name:
        # A thread should have a few packs to load for each sum that it hands in.
        lanes = min(THREADS, _power_of_two(packs / 4))
        tiles, terms = -(-count // (LINES[itemsize][n_vectors > 1] * THREADS // lanes)), length
    else:
        # Narrower tiles give more blocks, down to one line of the cache. Few lines need few rows of threads.
        lanes = min(32, max(8, _power_of_two(packs / (4 * MULTIPROCESSORS))))
        lanes = min(max(lanes, THREADS // _power_of_two(count)), _power_of_two(packs))
        tiles, terms = -(-packs // lanes), count
    blocks, parts = tiles * groups, 1
    if blocks < MULTIPROCESSORS:
        parts = max(1, min(-(-2 * MULTIPROCESSORS // blocks), count * length // (tiles * LEAST_SHARE)))
    share = pack * -(-terms // (parts * pack))
    return Launch((blocks, -(-terms // share)), (lanes, THREADS // lanes), share)


def _contiguous(array: Array | None, dtype: Any) -> Any:
    """As a kernel's argument."""
    if array is None:
        return NULL
    if array.dtype.type is dtype and array.flags.c_contiguous:
        return array
    return sys.modules["cupy"].ascontiguousarray(array, dtype)


def _pack(itemsize: int) -> int:
    return min(LONGEST_PACK, PACK_BYTES // itemsize)


def _power_of_two(least: float) -> int:
    return 1 << max(0, math.ceil(least) - 1).bit_length()
