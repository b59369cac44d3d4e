"""Cox regression. Every answer is judged by its worst violation of optimality, over gamma.

python -m benchmarks.survival  # what strata and start times cost
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import tmap_gpu

from . import problems
from .peers import PEERS
from .problems import SurvivalCase
from .runner import OURS, Row, Runner

VIOLATION = 1e-6


def simulated(name: str, A: Any, *, tied: bool, seed: int = 0) -> SurvivalCase:
    """Exponential times that ten columns govern, about a third of them censored. gamma is `gamma_max`."""
    rng = np.random.default_rng(seed)
    z = A[:, rng.choice(min(A.shape[1], 1000), 10, replace=False)] @ rng.standard_normal(10)
    end, censoring = rng.exponential(np.exp(-(z - z.mean()) / z.std())), rng.exponential(2, len(z))
    stop = np.minimum(end, censoring)
    b = np.c_[np.ceil(10 * stop) if tied else stop, end < censoring]
    case = SurvivalCase(f"{name} {A.shape[0]}x{A.shape[1]}{' tied' * tied}", A, b, None, "cox", seed)
    return replace(case, gamma=abs(A.T @ case.dloss(0 * z)).max())


def cases(*, full: bool, ties: bool = True) -> Iterator[SurvivalCase]:
    """Without `ties` none has any. With them Coxnet ends its path after six points."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.preprocessing import scale

    yield simulated("cancer", scale(load_breast_cancer().data), tied=ties)
    shapes = [(100, 2000, 0.5, False), (1000, 200, 0.0, True), (1000, 200, 0.9, False)]
    for m, n, correlation, tied in shapes + full * [(500, 3000, 0.6, True), (20_000, 100, 0.5, False)]:
        A = problems.regression(m, n, correlation, 1.0).A * m**0.5
        yield simulated(f"corr={correlation}", A, tied=tied and ties)


def ours(runner: Runner, suite: str, case: SurvivalCase) -> Row:
    label = {"suite": suite, "case": case.name, "seed": case.seed, "method": OURS, "tolerance": VIOLATION}
    function = tmap_gpu.solve_path if np.ndim(case.gamma) else tmap_gpu.solve
    loss = tmap_gpu.Cox(ties="breslow")
    solve = partial(function, case.A, case.b, case.gamma, loss=loss, device=str(runner.device))
    return runner.judged(label, case, solve)


def solves(runner: Runner, cases: Iterable[SurvivalCase]) -> Iterator[Row]:
    for case, fraction in product(cases, (0.3, 0.02)):
        case = replace(case, name=f"{case.name} gamma={fraction:g}", gamma=fraction * case.gamma)
        yield ours(runner, "cox", case)
        if PEERS["skglm"].installed():
            # Compiled here, the forked runs inherit the result.
            PEERS["skglm"].prepare(replace(case, A=case.A[:50, :4], b=case.b[:50], gamma=1e-2))(1e-6)
        yield from runner.rows("cox", case, "skglm", [VIOLATION])


def paths(runner: Runner, cases: Iterable[SurvivalCase]) -> Iterator[Row]:
    """100 points down to 0.01 of `gamma_max`."""
    for case in cases:
        case = replace(case, gamma=case.gamma * np.geomspace(1, 0.01, 100))
        yield ours(runner, "coxpath", case)
        yield from replace(runner, limit=4 * runner.limit).rows("coxpath", case, "Coxnet", [VIOLATION])


def more_rows(runner: Runner, *, full: bool) -> Iterator[Row]:
    for tied, m in product((True, False), (50_000, 500_000) if full else (5000, 50_000)):
        case = simulated("corr=0.5", problems.regression(m, 50, 0.5, 1.0).A, tied=tied)
        yield ours(runner, "coxrows", replace(case, gamma=0.05 * case.gamma))


def strata() -> None:
    """Print the time of a path with strata or start times, over that of one without. The two alternate."""
    print("| Rows x columns | Plain path | 10 strata | Pairs | Late entry | Late entry in 10 strata |")
    print("|---" * 6 + "|")
    for m, n in ((300, 1000), (1000, 100), (10_000, 100), (100_000, 20)):
        case, rng = simulated("", problems.regression(m, n, 0.5, 1.0).A, tied=False), np.random.default_rng(0)
        late, centres = np.c_[case.b[:, 0] * rng.random(m), case.b], rng.integers(10, size=m)
        forms = (case.b, None), (case.b, centres), (case.b, np.arange(m) // 2), (late, None), (late, centres)
        seconds = np.full(len(forms), np.inf)
        for k, (b, labels) in 2 * list(enumerate(forms)):
            start = time.perf_counter()
            converged = tmap_gpu.solve_path(
                case.A, b, loss=tmap_gpu.Cox(strata=labels), min_ratio=0.05
            ).converged
            seconds[k] = min(seconds[k], time.perf_counter() - start if converged else np.inf)
        ratios = " | ".join(f"{each:.2f}x" for each in seconds[1:] / seconds[0])
        print(f"| {m}x{n} | {1e3 * seconds[0]:,.0f} ms | {ratios} |", flush=True)


if __name__ == "__main__":
    strata()
