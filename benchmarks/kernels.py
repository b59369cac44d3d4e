"""Each compiled kernel beside SciPy or NumPy, and whole jobs on each of the CPU's paths."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

import tmap_gpu
from tmap_gpu import kernels
from tmap_gpu.kernels.threads import thread_limit

from . import problems
from .runner import OURS, Row, Runner


class Kernel(NamedTuple):
    name: str
    ours: Callable[[], Any]
    library: Callable[[], Any]
    #: The bytes that it must read and write.
    traffic: int


def _bytes(matrix: Any) -> int:
    return matrix.data.nbytes + matrix.indices.nbytes


def sparse(compiled: Any, A: Any, threads: int) -> Iterator[Kernel]:
    """On a CSR matrix, and on a working set of its fullest columns."""
    rng, (m, n) = np.random.default_rng(0), A.shape
    index = np.argsort(-A.getnnz(axis=0))[: min(1000, n)]
    B, weights, v = A.tocsc()[:, index], rng.random((8, m)), rng.random((8, len(index)))
    rows, columns = (compiled.Compressed(M.indptr, M.indices, M.data, size) for M, size in ((A, n), (B, m)))
    columns.cut_into_strips(threads)
    crosswise, half, tile = compiled.Crosswise(rows, threads), np.arange(0, m, 2), np.empty((50, m))
    for k in (1, 8):
        w, x, some = weights[:k], v[:k], f"{k} vector{'s' * (k > 1)}"
        yield Kernel(
            f"sparse pass, {some}",
            partial(compiled.combine_lines, rows, None, w, threads),
            lambda w=w: w @ A,
            _bytes(A),
        )
        yield Kernel(
            f"sparse gradient, {some}",
            partial(compiled.dot_lines, columns, None, w, threads),
            lambda w=w: w @ B,
            _bytes(B),
        )
        yield Kernel(
            f"sparse Hessian product, {some}",
            partial(compiled.normal_product, columns, None, x, w, None, threads),
            lambda w=w, x=x: B.T @ (w.T * (B @ x.T)),
            2 * _bytes(B),
        )
    yield Kernel(
        "sparse Gram matrix",
        partial(compiled.gram_of_lines, columns, None, weights[0], 0, threads),
        lambda: (B.T.multiply(weights[0]).tocsr() @ B).toarray(),
        _bytes(B) + 8 * len(index) ** 2,
    )
    yield Kernel(
        "columns out of CSR",
        partial(crosswise.take, index, threads),
        lambda: A[:, index].tocsc(),
        A.indices.nbytes + 2 * _bytes(B),
    )
    every = np.arange(len(index))
    yield Kernel(
        "columns out of CSC",
        partial(compiled.take_lines, columns, every, threads),
        lambda: B[:, every],
        2 * _bytes(B),
    )
    yield Kernel(
        "rows out of CSC",
        partial(compiled.take_indices, columns, None, half, threads),
        lambda: B[half],
        _bytes(B),
    )
    yield Kernel(
        "dense copy of sparse columns",
        partial(compiled.fill_dense, columns, every[:50], 0, tile, threads),
        lambda: B[:, :50].toarray(),
        tile.nbytes,
    )


def dense(compiled: Any, order: int, threads: int) -> Iterator[Kernel]:
    rng = np.random.default_rng(0)
    B, weights = rng.standard_normal((2 * order, order)), rng.random(2 * order)
    left, right, gram = rng.random((32, 2 * order)), rng.random((4, order)), B.T @ B
    for name, ours, library in (
        ("x @ B, 4 vectors", partial(compiled.combine_rows, left[:4], B, None), lambda: left[:4] @ B),
        ("x @ B.T, 4 vectors", partial(compiled.dot_rows, right, B), lambda: right @ B.T),
        ("x @ B, 32 vectors", partial(compiled.matrix_product, left, B), lambda: left @ B),
        ("Gram matrix", partial(compiled.gram_of_columns, B, weights, 0), partial(_gram, B, weights)),
    ):
        yield Kernel(f"dense {name}", partial(ours, threads), library, B.nbytes)

    def solve(factors: Any, mask: Any = None) -> Any:
        return factors.solve(0, 0, None, None, right[:1], mask, None, threads)

    def by_lapack() -> Any:
        return scipy.linalg.cho_solve((np.linalg.cholesky(gram), True), right[0], check_finite=False)

    new = partial(compiled.Factors, gram[None], 1, 2 * order)
    yield Kernel("Cholesky solve", lambda: solve(new()), by_lapack, gram.nbytes)
    kept = new()
    masks = (np.bincount(rng.integers(order, size=2), minlength=order) == 0 for _ in count())
    yield Kernel(
        "the same, with 4 coordinates changed", lambda: solve(kept, next(masks)), by_lapack, gram.nbytes
    )


def quadratics(compiled: Any, count: int, threads: int) -> Kernel:
    """Non-negative least squares, with many targets."""
    rng = np.random.default_rng(0)
    B, targets, n = rng.random((100, 60)), rng.random((count, 100)), 60
    ours = partial(
        compiled.minimise_quadratics, (B.T @ B)[None], 0, False, np.zeros((count, n)), -targets @ B, 0.0,
        ridge=None, bounds=(0.0, 1e300), starts=None, rank=n, tolerance=0.0, residual_size=10.0,
        earlier=0, most_iterations=50, capacity=n, budget=1e9, trail=False, threads=threads,
    )  # fmt: skip
    name = f"{count} non-negative fits, 100 x 60"
    return Kernel(name, ours, lambda: [scipy.optimize.nnls(B, b) for b in targets], 16 * count * n)


def _gram(B: Any, weights: Any) -> Any:
    weighted = B * weights[:, None] ** 0.5
    return weighted.T @ weighted


def _stream(traffic: int) -> Callable[[], Any]:
    """A BLAS product that reads this many bytes, from whichever level of memory holds them."""
    return partial(np.matmul, np.ones((traffic // 8192 + 1, 1024)), np.ones(1024))


def _row(runner: Runner, suite: str, case: str, method: str, function: Callable[[], Any]) -> Row:
    label = {"suite": suite, "case": case, "seed": 0, "method": method, "tolerance": 0.0}
    return label | {"seconds": runner.best(function, runner.timed(function)[0])}


def each_kernel(runner: Runner, text: problems.Case, order: int) -> Iterator[Row]:
    if kernels.compiled is None or runner.device.is_gpu:
        return
    threads = thread_limit()
    chosen = [*sparse(kernels.compiled, text.A, threads), *dense(kernels.compiled, order, threads)]
    chosen.append(quadratics(kernels.compiled, order, threads))
    # All of ours go first, once BLAS's threads have stopped spinning.
    time.sleep(0.3)
    yield from [_row(runner, "kernels", kernel.name, OURS, kernel.ours) for kernel in chosen]
    for kernel in chosen:
        yield _row(runner, "kernels", kernel.name, "SciPy", kernel.library)
        yield _row(runner, "kernels", kernel.name, "memory bandwidth", _stream(kernel.traffic))


def each_path(runner: Runner, text: problems.Case, power: int) -> Iterator[Row]:
    """What an install without the best kernels costs."""
    gaussian, wide = problems.gaussian(power, 0.05), problems.regression(200, 2000, 0.9, 1.0)
    logistic = {"A": text.A, "b": text.b, "loss": "logistic"}
    jobs = {
        f"Gaussian {gaussian.name}": partial(tmap_gpu.solve, gaussian.A, gaussian.b, gaussian.gamma),
        "path 200x2000 corr=0.9": partial(tmap_gpu.solve_path, wide.A, wide.b),
        text.name: partial(tmap_gpu.solve, gamma=text.gamma, **logistic),
        f"{text.name}, gamma / 10": partial(tmap_gpu.solve, gamma=text.gamma / 10, **logistic),
        f"{text.name}, path": partial(tmap_gpu.solve_path, min_ratio=0.01, **logistic),
    }
    chosen = kernels.compiled
    try:
        for case, job in jobs.items() if not runner.device.is_gpu else ():
            for name, module in reversed(kernels.available().items()):
                kernels.compiled = module
                yield _row(runner, "fallback", case, OURS if module is chosen else name, job)
    finally:
        kernels.compiled = chosen
