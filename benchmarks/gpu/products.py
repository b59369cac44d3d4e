"""Times our dense products beside cuBLAS's, from every stored type, and checks them against float64's."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

from tmap_gpu.backend.lines import CombineLines, DotLines

from .worker import Bench, Row

DTYPES = "float64", "float32", "float16", "int8"
# A at n = 2^16, and a working set's columns there.
SHAPES, REHEARSED_SHAPES = [(2**14, 2**16), (2**12, 2**14)], [(65, 250)]
# A product that is right differs from cuBLAS's in float64 by less than this share of its largest entry.
ROUNDING = 1e-12


def beside_cublas(bench: Bench) -> Iterator[Row]:
    cupy = bench.cupy
    generator = cupy.random.default_rng(0)
    for shape in REHEARSED_SHAPES if bench.rehearsal else SHAPES:
        # Room for the float64 matrix and a copy of it, and as much again to spare.
        while 32 * shape[0] * shape[1] > bench.free_bytes():
            shape = shape[0] // 2, shape[1] // 2
        # Small whole numbers, which every type holds exactly.
        exact = generator.random(shape)
        cupy.floor(cupy.multiply(exact, 100, out=exact), out=exact)
        for dtype in DTYPES[1:2] if bench.rehearsal else DTYPES:
            stored = exact.astype(dtype, copy=False)
            for transposed, count in itertools.product((False, True), (1, 4)):
                vectors = generator.standard_normal((count, shape[transposed]))
                yield _compare(bench, exact, stored, vectors, transposed=transposed)


def _compare(bench: Bench, exact: Any, stored: Any, vectors: Any, *, transposed: bool) -> Row:
    product = (DotLines if transposed else CombineLines)(stored, len(vectors))
    (seconds, found), gigabytes = bench.time(partial(product, vectors)), stored.nbytes / 1e9
    expected, speeds = (vectors @ (exact.T if transposed else exact)).get(), {"our_GB/s": gigabytes / seconds}
    # cuBLAS has no product of integers with floats. It takes the vectors in the matrix's type.
    if stored.dtype.kind == "f":
        library = partial(bench.cupy.matmul, vectors.astype(stored.dtype), stored.T if transposed else stored)
        speeds["cuBLAS_GB/s"] = gigabytes / bench.time(library)[0]
    return {
        "table": "products",
        "A": f"{len(stored)} x {stored.shape[1]}, {stored.dtype}",
        "product": "A x" if transposed else "A' r",
        "vectors": len(vectors),
        "right": bool(abs(found.get() - expected).max() <= ROUNDING * abs(expected).max()),
        "timed": speeds,
    }
