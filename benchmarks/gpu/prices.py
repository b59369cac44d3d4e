"""Measures the prices that the cost model assumes for a GPU (`tmap_gpu/backend/costs.py`)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from tmap_gpu.algorithm.rules import PaperAccuracy
from tmap_gpu.backend import cholesky, cuda_device, dot, fetch_floats, weighted_gram
from tmap_gpu.linear_solvers.cg import DampedSystem, conjugate_gradients
from tmap_gpu.matrices.compiled import sparse_matrix
from tmap_gpu.matrices.dense import DenseMatrix

from .. import problems
from .worker import Bench, Row

# A short call is timed this many times in a row.
CALLS = 200


def measure(bench: Bench) -> Iterator[Row]:
    """Each price in the model's unit, which is the time that one dense entry adds to a Hessian product."""
    cupy, device, small = bench.cupy, cuda_device(), bench.rehearsal
    generator, m, calls = cupy.random.default_rng(0), 64 if small else 8192, 4 if small else CALLS
    columns = generator.standard_normal((m, m)).T
    matrix, v = DenseMatrix(columns), cupy.ones((1, m))
    unit = bench.time(partial(matrix.normal_product, v, None, None))[0] / m**2

    def price(name: str, assumed: float | None, call: Callable[[], Any], count: int = 1) -> Row:
        seconds = bench.time(call)[0] / count
        timed = {"seconds": seconds, "measured": seconds / unit}
        return {"table": "prices", "operation": name, "assumed": assumed, "timed": timed}

    yield price(
        f"Hessian product, {m} columns", matrix.product_cost(), partial(matrix.normal_product, v, None, None)
    )
    short = v[:, :64]
    yield price("CuPy's x + y", None, lambda: [short + short for _ in range(calls)], calls)
    yield price(
        "fused kernel", device.prices.launch, lambda: [dot(short, short) for _ in range(calls)], calls
    )
    yield price(
        "fused kernel and a wait",
        None,
        lambda: [fetch_floats(dot(short, short)) for _ in range(calls)],
        calls,
    )
    # Too ill-conditioned for CG to end before its limit.
    tiny = DenseMatrix(columns[:64, :64] * 0.7 ** cupy.arange(64.0))
    steps = partial(
        conjugate_gradients,
        lambda p: tiny.normal_product(p, None, None)[0],
        *(DampedSystem(0.0, None, None), short, None, PaperAccuracy(0.0, 0.0, 0.0), calls),
    )
    yield price("overhead of a CG step", device.overhead, steps, steps().steps)
    for size in (m // 16, m // 4, m // 2):
        gram = partial(weighted_gram, columns[:, :size], None, 0)
        yield price(f"Gram matrix, {m} x {size}", device.prices.dense_gram(m, size, 0), gram)
        factor = partial(cholesky, gram())
        yield price(f"Cholesky, order {size}", device.prices.library_cholesky(size), factor)
        yield price(f"solve with that factor, order {size}", None, partial(factor(), v[0, :size]))
    text = problems.synthetic_text(*((300, 1000, 20) if small else (100_000, 30_000, 60))).A
    sparse, x = sparse_matrix(device.sparse.csr_matrix(text)), cupy.ones((1, text.shape[1]))
    name = f"sparse Hessian product, {text.nnz} entries"
    yield price(name, sparse.product_cost(), partial(sparse.normal_product, x, None, None))
