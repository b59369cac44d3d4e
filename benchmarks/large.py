"""Matrices that the process does not hold: a memory-mapped file, and a Dask cluster."""

from __future__ import annotations

import importlib.util
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import tmap_gpu

from . import problems
from .problems import Case
from .runner import OURS, Row, Runner, peak_bytes

TOLERANCE = 1e-10


def _row(suite: str, case: Case, method: str, runner: Runner, A: Any) -> Row:
    def solve() -> tmap_gpu.Result:
        return tmap_gpu.solve(A, case.b, case.gamma, tol=TOLERANCE, device=str(runner.device))

    first, result = runner.timed(solve)
    row = {"suite": suite, "case": case.name, "seed": 0, "method": method, "tolerance": TOLERANCE}
    error = case.error(result.x)
    if not error <= TOLERANCE:
        return row | {"note": f"reached {error:.0e}"}
    seconds = min(first, *(runner.timed(solve)[0] for _ in range(3)))
    memory = {"peak_bytes": peak_bytes(solve), "matrix_bytes": case.A.nbytes}
    return row | memory | {"seconds": seconds, "error": error, "passes": result.n_passes}


def memory_mapped(runner: Runner, power: int) -> Iterator[Row]:
    for rho in (0.01, 0.1):
        case = problems.gaussian(power, rho)
        yield _row("memmap", case, OURS, runner, case.A)
        for order in "FC":
            with tempfile.TemporaryDirectory() as folder:
                file = Path(folder) / "A.npy"
                np.save(file, np.asarray(case.A, order=order))
                yield _row("memmap", case, f"{OURS} {order}-order file", runner, np.load(file, mmap_mode="r"))


def _chunk(file: str, block_info: Any = None) -> Any:
    rows, columns = (slice(*ends) for ends in block_info[None]["array-location"])
    return np.array(np.load(file, mmap_mode="r")[rows, columns], order="F")


def on_dask(runner: Runner, power: int) -> Iterator[Row]:
    if not importlib.util.find_spec("distributed"):
        return
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster), tempfile.TemporaryDirectory() as folder:
        for rho in (0.01, 0.05, 0.1):
            case = problems.gaussian(power, rho)
            (m, n), file = case.A.shape, str(Path(folder) / f"{rho}.npy")
            np.save(file, case.A)
            yield _row("dask", case, OURS, runner, case.A)
            for name, chunks in (("column", ((m,), (n // 4,) * 4)), ("row", ((m // 4,) * 4, (n,)))):
                A = da.map_blocks(_chunk, file, chunks=chunks, meta=np.empty((0, 0))).persist()
                wait(A)
                yield _row("dask", case, f"{OURS} {name} chunks", runner, A)
            if importlib.util.find_spec("dask_glm") and rho == 0.05:
                for solver in ("admm", "proximal_grad"):
                    yield _dask_glm(case, solver, A, da.from_array(case.b, chunks=m // 4), runner.limit)
            del A
            Path(file).unlink()


def _dask_glm(case: Case, solver: str, A: Any, b: Any, limit: float) -> Row:
    """Run ever more iterations, until it reaches the tolerance, stops improving or runs out of time."""
    from dask_glm import algorithms, families

    row = {
        "suite": "dask",
        "case": case.name,
        "seed": 0,
        "method": f"dask-glm {solver}",
        "tolerance": TOLERANCE,
    }
    never = {"abstol": 0, "reltol": 0} if solver == "admm" else {"tol": 1e-300}
    # Its loss is the sum of squares without the half.
    settings = {"regularizer": "l1", "lamduh": 2 * case.gamma, "family": families.Normal, "normalize": False}
    iterations, best = 4, np.inf
    while True:
        start = time.perf_counter()
        x = getattr(algorithms, solver)(A, b, max_iter=iterations, **settings, **never)
        seconds, error = time.perf_counter() - start, case.error(np.asarray(x))
        if error <= TOLERANCE:
            return row | {"seconds": seconds, "error": error}
        if 2 * seconds > limit or error >= best:
            return row | {"note": f"reached {min(error, best):.0e} in {seconds:.0f} s"}
        iterations, best = 3 * iterations, error
