"""Time one method on one case, to each tolerance, within a time limit."""

from __future__ import annotations

import importlib
import math
import multiprocessing
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, repeat
from typing import Any

import numpy as np

import tmap_gpu
from tmap_gpu.backend import CPU, Device, cuda_device, is_sparse, times, to_host

from .baselines import BASELINES, COMPILED, HAS_NUMBA, Objective
from .peers import PEERS
from .problems import Case

Row = dict[str, Any]
OURS = "tmap-gpu"
# Our other entries, each with what it does to A beforehand.
VARIANTS: dict[str, Callable[[Any], Any]] = {
    OURS: lambda A: A,
    f"{OURS} C order": np.ascontiguousarray,
    f"{OURS} float32 A": lambda A: A.astype(np.float32),
    "Options.paper": lambda A: A,
}
# A run is repeated while the total stays under this many seconds. The best counts.
REPEAT_SECONDS = 1.5
# A new process gets this long to import its library, upload the data and compile its kernels.
START_SECONDS = 120
# Steps of a baseline that are enough to compile its kernels.
WARM_STEPS = 20


def peak_bytes(function: Callable[[], Any]) -> int:
    """The most memory that a call holds at once, as tracemalloc sees it; NumPy's arrays are included."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@dataclass(frozen=True)
class Runner:
    device: Device
    limit: float
    repeats: int = 7

    def timed(self, function: Callable[[], Any]) -> tuple[float, Any]:
        self._synchronise()
        start = time.perf_counter()
        result = function()
        self._synchronise()
        return time.perf_counter() - start, result

    def best(self, function: Callable[[], Any], first: float) -> float:
        """The shortest time, given that of a first run."""
        repeats = min(self.repeats, int(REPEAT_SECONDS / first) or int(first < 2 * REPEAT_SECONDS))
        return min([first, *(self.timed(function)[0] for _ in range(repeats))])

    def judged(self, label: Row, case: Case, solve: Callable[[], Any]) -> Row:
        """Our row for a call that should reach the label's tolerance at its defaults."""
        result = solve()
        if not (error := case.error(to_host(result.x))) <= label["tolerance"]:
            return label | {"note": f"reached {error:.0e}"}
        return label | {
            "seconds": self.best(solve, self.timed(solve)[0]),
            "error": error,
            "passes": result.n_passes,
            "peak_bytes": peak_bytes(solve),
        }

    def rows(self, suite: str, case: Case, method: str, tolerances: list[float]) -> list[Row]:
        """One row for each tolerance, with no `seconds` if the method missed it."""
        found: dict[float, Row] = {}
        note = "over the time limit"
        if method in VARIANTS:
            reports = self._ours(case, method, tolerances)
        elif method in COMPILED and (self.device.is_gpu or not HAS_NUMBA):
            return []
        elif method in BASELINES:
            reports = self._baseline(case, method, tolerances)
        elif not PEERS[method].installed():
            return []
        else:
            reports = self._apart(case, method, tolerances)
        for report in reports:
            note = report.get("note", note)
            if "seconds" in report:
                found[report["tolerance"]] = report
        label = {"suite": suite, "case": case.name, "seed": case.seed, "method": method}
        return [label | found.get(tol, {"tolerance": tol, "note": note}) for tol in tolerances]

    def upload(self, case: Case) -> tuple[float, Case]:
        """The time to move a case to the device, and the moved case."""
        A, device = case.A, self.device
        if not device.is_gpu:
            return 0.0, case

        def move() -> Case:
            moved = device.sparse.csr_matrix(A) if is_sparse(A) else device.put(A)
            return replace(case, A=moved, b=device.put(case.b))

        return self.timed(move)

    def _ours(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        case = replace(case, A=VARIANTS[method](case.A))
        transfer, moved = self.upload(case)
        A, b = moved.A, moved.b
        options = tmap_gpu.Options.paper(case.loss) if method == "Options.paper" else None
        deadline = math.inf

        def solve(tol: float) -> Any:
            if np.ndim(case.gamma):
                return tmap_gpu.solve_path(A, b, case.gamma, gap_tol=tol)
            late = (lambda _: time.perf_counter() > deadline) if options else None
            return tmap_gpu.solve(A, b, case.gamma, loss=case.loss, tol=tol, options=options, callback=late)

        for tol in tolerances:
            if self.device.is_gpu:
                # Kernels compile when first used, and a tighter tolerance may use more of them.
                deadline = time.perf_counter() + START_SECONDS
                solve(tol)
            deadline = time.perf_counter() + self.limit
            first, result = self.timed(lambda tol=tol: solve(tol))
            error = _error(case, to_host(result.x))
            if not error <= tol:
                yield {"note": f"reached {error:.0e}"}
                return
            deadline = math.inf
            report = {
                "tolerance": tol,
                "error": error,
                "passes": result.n_passes,
                "transfer_seconds": transfer,
            }
            report["seconds"] = self.best(lambda tol=tol: solve(tol), first)
            if tol == min(tolerances) and not options and not np.ndim(case.gamma):
                report["nonzeros"] = int(np.count_nonzero(to_host(result.x)))
                if not self.device.is_gpu:
                    report["peak_bytes"] = peak_bytes(lambda tol=tol: solve(tol))
                if getattr(A, "dtype", None) == np.float64 and hasattr(A, "nbytes"):
                    report["pass_seconds"] = self.best(
                        partial(times, b, A), self.timed(partial(times, b, A))[0]
                    )
                stored = (A.data, A.indices, A.indptr) if is_sparse(A) else (A,)
                report["matrix_bytes"] = sum(getattr(array, "nbytes", 0) for array in stored)
            yield report

    def _baseline(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        _, moved = self.upload(case)
        objective = Objective(moved.A, moved.b, case.gamma, case.loss, self.device.xp)
        self.timed(lambda: objective.gradient(objective.A @ objective.zero))
        warm = WARM_STEPS if self.device.is_gpu else 2 * (method in COMPILED)
        for x, gradient in islice(BASELINES[method](objective), warm):
            objective.residual(x, gradient)
        steps, pending, seconds = BASELINES[method](objective), list(tolerances), 0.0
        products = getattr(case.A, "products", 0)

        def advance() -> tuple[Any, float]:
            x, gradient = next(steps)
            return x, objective.residual(x, gradient)

        while pending and seconds < self.limit:
            try:
                elapsed, (x, residual) = self.timed(advance)
            except StopIteration:
                yield {"note": "gave up"}
                return
            seconds += elapsed
            while pending and residual <= pending[0] and (error := _error(case, to_host(x))) <= pending[0]:
                report = {"tolerance": pending.pop(0), "seconds": seconds, "error": error}
                if hasattr(case.A, "products"):
                    report["passes"] = case.A.products + objective.At.products - products
                yield report

    def _peer(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        """Go down the peer's own tolerances, and time the first that reaches each of ours."""
        peer, pending = PEERS[method], list(tolerances)
        solve = peer.prepare(self.upload(case)[1])
        if self.device.is_gpu:
            yield {}
            solve(peer.ladder[0])
        yield {}
        for setting in peer.ladder:
            first, x = self.timed(lambda setting=setting: solve(setting))
            error = _error(case, to_host(x))
            yield {}
            reached = [tol for tol in pending if error <= tol]
            seconds = self.best(lambda setting=setting: solve(setting), first) if reached else None
            yield from (
                {"tolerance": t, "seconds": seconds, "error": error, "setting": setting} for t in reached
            )
            pending = pending[len(reached) :]
            if not pending or first > self.limit:
                return
        yield {"note": f"reached {error:.0e}"}

    def _apart(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        """Run a peer in a child process, which is killed if a run takes longer than the limit.

        A fork cannot use CUDA, so cuML gets a new process. That also keeps its allocator out of ours.
        """
        on_gpu = method == "cuML"
        context = multiprocessing.get_context("spawn" if on_gpu else "fork")
        receiver, sender = context.Pipe(duplex=False)
        runner = self if on_gpu else replace(self, device=CPU)
        child = context.Process(target=runner._serve, args=(case, method, tolerances, sender))
        child.start()
        sender.close()
        # The child reports once it is set up, and on a GPU once more after a run that compiles.
        waits = chain([START_SECONDS], [3 * self.limit] * on_gpu, repeat(self.limit))
        try:
            while receiver.poll(next(waits)):
                yield receiver.recv()
        except EOFError:
            pass
        finally:
            child.kill()
            child.join()

    def _serve(self, case: Case, method: str, tolerances: list[float], sender: Any) -> None:
        warnings.simplefilter("ignore")
        try:
            if self.device.is_gpu:
                importlib.import_module(PEERS[method].module)
                cuda_device(self.device.index)
            with self.device.current():
                for report in self._peer(case, method, tolerances):
                    sender.send(report)
        except Exception as error:
            sender.send({"note": f"failed: {type(error).__name__}"})

    def _synchronise(self) -> None:
        if self.device.is_gpu:
            self.device.xp.cuda.runtime.deviceSynchronize()


def _error(case: Case, x: Any) -> float:
    if getattr(case.A, "dtype", None) == np.float32:
        case = replace(case, A=Upcast(case.A))
    return case.error(x)


@dataclass(frozen=True)
class Upcast:
    """A float32 matrix whose products are exact in float64, with no float64 copy."""

    A: Any

    def __matmul__(self, vector: Any) -> Any:
        return np.einsum("ij,j->i", self.A, vector)

    @property
    def T(self) -> Upcast:
        return Upcast(self.A.T)
