"""Time one method on one case, to each tolerance, within a time limit."""

from __future__ import annotations

import math
import multiprocessing
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import tmap_gpu
from tmap_gpu.backend import Device, is_sparse, to_host

from .baselines import BASELINES, Objective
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
# A run is repeated up to this often while the total stays under this many seconds. The best counts.
REPEATS, REPEAT_SECONDS = 7, 1.5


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

    def timed(self, function: Callable[[], Any]) -> tuple[float, Any]:
        self._synchronise()
        start = time.perf_counter()
        result = function()
        self._synchronise()
        return time.perf_counter() - start, result

    def best(self, function: Callable[[], Any], first: float) -> float:
        """The shortest time, given that of a first run."""
        repeats = min(REPEATS, int(REPEAT_SECONDS / first) or int(first < 2 * REPEAT_SECONDS))
        return min([first, *(self.timed(function)[0] for _ in range(repeats))])

    def rows(self, suite: str, case: Case, method: str, tolerances: list[float]) -> list[Row]:
        """One row for each tolerance, with no `seconds` if the method missed it."""
        found: dict[float, Row] = {}
        note = "over the time limit"
        if method in VARIANTS:
            reports = self._ours(case, method, tolerances)
        elif method in BASELINES:
            reports = self._baseline(case, method, tolerances)
        elif not PEERS[method].installed():
            return []
        else:
            reports = self._peer(case, method, tolerances)
            # A fork can be killed at the time limit, but cannot use its parent's CUDA context.
            reports = reports if method == "cuML" else self._forked(reports)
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
                    report["pass_seconds"] = self.best(lambda: b @ A, self.timed(lambda: b @ A)[0])
                report["matrix_bytes"] = getattr(A, "nbytes", None)
            yield report

    def _baseline(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        _, moved = self.upload(case)
        objective = Objective(moved.A, moved.b, case.gamma, case.loss, self.device.xp)
        self.timed(lambda: objective.gradient(objective.A @ objective.zero))
        steps, pending, seconds = BASELINES[method](objective), list(tolerances), 0.0
        products = getattr(case.A, "products", 0)

        def advance() -> tuple[Any, float]:
            x, gradient = next(steps)
            return x, objective.residual(x, gradient)

        while pending and seconds < self.limit:
            elapsed, (x, residual) = self.timed(advance)
            seconds += elapsed
            while pending and residual <= pending[0] and (error := _error(case, to_host(x))) <= pending[0]:
                report = {"tolerance": pending.pop(0), "seconds": seconds, "error": error}
                if hasattr(case.A, "products"):
                    report["passes"] = case.A.products + objective.At.products - products
                yield report

    def _peer(self, case: Case, method: str, tolerances: list[float]) -> Iterator[Row]:
        """Go down the peer's own tolerances, and time the first that reaches each of ours."""
        peer, pending = PEERS[method], list(tolerances)
        solve = peer.prepare(self.upload(case)[1] if method == "cuML" else case)
        ladder = iter(peer.ladder)
        for setting in ladder:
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

    def _forked(self, reports: Iterator[Row]) -> Iterator[Row]:
        """Produce the reports in a child process, which is killed if one takes longer than the limit."""
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)

        def work() -> None:
            warnings.simplefilter("ignore")
            try:
                for report in reports:
                    sender.send(report)
            except Exception as error:
                sender.send({"note": f"failed: {type(error).__name__}"})

        child = context.Process(target=work)
        child.start()
        sender.close()
        try:
            while receiver.poll(self.limit):
                yield receiver.recv()
        except EOFError:
            pass
        finally:
            child.kill()
            child.join()

    def _synchronise(self) -> None:
        if self.device.is_gpu and multiprocessing.parent_process() is None:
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
