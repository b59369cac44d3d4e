"""Which methods meet which problems."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

from . import (
    convergence,
    everyday,
    groups,
    kernels,
    large,
    multinomial,
    nonconvex,
    problems,
    shared_cores,
    survival,
)
from .baselines import baselines_for
from .peers import PEERS
from .problems import Case
from .runner import OURS, VARIANTS, Row, Runner

RHOS = (0.01, 0.05, 0.1)
TOLERANCES = [1e-6, 1e-8, 1e-10]
DENSE_PEERS = ["scikit-learn", "celer", "skglm", "adelie", "adelie 5-point"]


@dataclass(frozen=True)
class Plan:
    runner: Runner
    full: bool
    files: list[Path]
    download: bool
    tables: list[Path]

    def text(self) -> Case:
        """The first file, or else synthetic text."""
        if self.files:
            return problems.libsvm_file(self.files[0])
        return problems.synthetic_text(20_000 if self.full else 4000)

    def compare(self, suite: str, case: Case, methods: list[str], tolerances: list[float]) -> Iterator[Row]:
        gpu_peer = ["cuML"] if self.runner.device.is_gpu and not np.ndim(case.gamma) else []
        if "skglm" in methods and PEERS["skglm"].installed():
            _compile_skglm(case)
        for method in [OURS, *methods, *gpu_peer]:
            yield from self.runner.rows(suite, case, method, tolerances)


def _compile_skglm(case: Case) -> None:
    """Numba compiles on first use. Done here, every forked run inherits the result."""
    small = (
        problems.synthetic_text(200, 1000) if case.loss == "logistic" else problems.regression(30, 40, 0, 0.5)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        PEERS["skglm"].prepare(small)(1e-6)


def papers(loss: str) -> list[str]:
    return ["Options.paper", *baselines_for(loss)]


def gaussian(plan: Plan) -> Iterator[Row]:
    layouts = [name for name in VARIANTS if name.startswith(f"{OURS} ")]
    for power, seeds in ((14, 3), (15, 2)) if plan.full else ((12, 1),):
        for rho, seed in product(RHOS, range(seeds)):
            # The paper's methods are slow, and far from close: one seed shows that.
            methods = layouts + DENSE_PEERS + (papers("squared") if seed == 0 and power < 15 else [])
            yield from plan.compare("gaussian", problems.gaussian(power, rho, seed), methods, TOLERANCES)


def huge(plan: Plan) -> Iterator[Row]:
    for rho in RHOS if plan.full else ():
        yield from plan.compare("gaussian", problems.gaussian(16, rho), ["adelie 5-point"], TOLERANCES)


def logistic(plan: Plan) -> Iterator[Row]:
    cases = [problems.libsvm_file(path) for path in plan.files]
    for name in problems.PAPER_SETS if plan.download else ():
        try:
            cases.append(problems.paper_set(name))
        except (ImportError, OSError, RuntimeError) as error:
            yield {"suite": "logistic", "case": name, "seed": 0, "method": OURS, "tolerance": 1e-10} | {
                "note": f"not downloaded: {type(error).__name__}"
            }
    methods = ["LIBLINEAR", "celer", "skglm", "adelie 5-point", *papers("logistic")]
    for case in cases or [problems.synthetic_text(20_000 if plan.full else 4000)]:
        yield from plan.compare("logistic", case, methods, TOLERANCES)


def curves(plan: Plan) -> Iterator[Row]:
    texts = [problems.libsvm_file(path) for path in plan.files] or [problems.synthetic_text(4000)]
    for case in (problems.gaussian(13 if plan.full else 11, 0.05), *texts):
        yield from convergence.rows(case, plan.runner.limit)


def dct(plan: Plan) -> Iterator[Row]:
    if plan.runner.device.is_gpu:
        return
    for decibels in (20, 40, 60, 80):
        yield from plan.compare("dct", problems.partial_dct(512 if plan.full else 64, decibels), [], [1e-6])


def correlated(plan: Plan) -> Iterator[Row]:
    m, n = (500, 5000) if plan.full else (200, 2000)
    for correlation, fraction in product((0.9, 0.99), (1e-2, 1e-3)) if plan.full else ((0.9, 1e-2),):
        yield from plan.compare(
            "correlated", problems.regression(m, n, correlation, fraction), DENSE_PEERS, [1e-10]
        )


def crowded(plan: Plan) -> Iterator[Row]:
    """Nearly parallel and equal columns, each beside the same kind of data without them."""
    n, peers = 3000 if plan.full else 1000, ["scikit-learn", "celer", "adelie"]
    for seed in range(3 if plan.full else 1):
        for width in (1, 5, 40):
            yield from plan.compare("crowded", problems.blur(n, width * n / 3000, seed), peers, [1e-8])
        for repeats, noise in ((0, 0.0), (1200, 0.0), (1200, 1e-3)):
            case = problems.repeated_columns(150, 400, repeats, noise, seed)
            case = replace(problems.as_path(case, f"path {case.name}", 1e-3), seed=seed)
            yield from plan.compare("crowded", case, ["scikit-learn", "adelie"], [1e-8])


def small(plan: Plan) -> Iterator[Row]:
    for fraction in (0.3, 0.1, 0.03, 0.01):
        yield from plan.compare(
            "small", problems.regression(100, 500, 0.0, fraction), ["scikit-learn"], [1e-10]
        )


def tall(plan: Plan) -> Iterator[Row]:
    for correlation, fraction in product((0.0, 0.5), (0.1, 0.001)):
        case = problems.regression(200_000 if plan.full else 20_000, 200, correlation, fraction)
        yield from plan.compare("tall", case, ["scikit-learn", "scikit-learn Gram"], [1e-10])


def scaling(plan: Plan) -> Iterator[Row]:
    """Ten times the entries, with about the same support."""
    m = 2000 if plan.full else 400
    wide = problems.regression(m, 50 * m, 0.0, 0.1)
    x = np.flatnonzero(np.abs(wide.A.T @ wide.b) > wide.gamma)
    columns = np.union1d(x[: 5 * m], np.setdiff1d(np.arange(50 * m), x)[: max(0, 5 * m - len(x))])
    narrow = replace(wide, A=np.asfortranarray(wide.A[:, columns]))
    short, long = (problems.regression(rows, 400, 0.0, 0.1) for rows in (10 * m, 100 * m))
    long = replace(long, gamma=short.gamma)
    few, many = (replace(problems.synthetic_text(rows), gamma=2e-4) for rows in (10 * m, 100 * m))
    for name, pair in {
        "dense columns": (narrow, wide),
        "dense rows": (short, long),
        "sparse rows": (few, many),
    }.items():
        for factor, case in zip((1, 10), pair, strict=True):
            yield from plan.compare("scaling", replace(case, name=f"{name} x{factor}"), [], [1e-10])


def path(plan: Plan) -> Iterator[Row]:
    power, (m, n) = (14, (500, 5000)) if plan.full else (11, (200, 2000))
    slow = replace(plan, runner=replace(plan.runner, limit=4 * plan.runner.limit))
    for case in (
        problems.as_path(problems.gaussian(power, 0.05), f"Gaussian n=2^{power} rho=0.05", 0.01),
        problems.as_path(problems.regression(m, n, 0.9, 1.0), f"{m}x{n} corr=0.9", 0.01),
    ):
        yield from slow.compare("path", case, ["scikit-learn", "adelie"], [1e-8])


SUITES: dict[str, Callable[[Plan], Iterator[Row]]] = {
    "gaussian": gaussian,
    "huge": huge,
    "logistic": logistic,
    "convergence": curves,
    "dct": dct,
    "correlated": correlated,
    "crowded": crowded,
    "small": small,
    "tall": tall,
    "scaling": scaling,
    "path": path,
    "everyday": lambda plan: everyday.at_defaults(plan.runner, everyday.jobs(plan.tables, full=plan.full)),
    "glmnet": lambda plan: everyday.against_glmnet(plan.runner, everyday.jobs(plan.tables, full=plan.full)),
    "targets": lambda plan: everyday.more_targets(plan.runner, full=plan.full),
    "multinomial": lambda plan: multinomial.rows(plan.runner, full=plan.full),
    "groups": lambda plan: groups.against_peers(plan.runner, groups.grouped_cases(full=plan.full)),
    "multitask": lambda plan: groups.against_scikit_learn(
        plan.runner, groups.multi_task_cases(full=plan.full)
    ),
    "multitaskcv": lambda plan: everyday.at_defaults(plan.runner, everyday.multi_task_jobs(), "multitaskcv"),
    "fourier": lambda plan: groups.against_fista(plan.runner, groups.fourier_cases(full=plan.full)),
    "cox": lambda plan: survival.solves(plan.runner, survival.cases(full=plan.full)),
    "coxpath": lambda plan: survival.paths(plan.runner, survival.cases(full=plan.full, ties=False)),
    "coxrows": lambda plan: survival.more_rows(plan.runner, full=plan.full),
    "nonconvex": lambda plan: nonconvex.rows(plan.runner, nonconvex.data_sets(full=plan.full)),
    "textpath": lambda plan: everyday.text_paths(plan.runner, plan.files),
    "textcv": lambda plan: everyday.small_gammas(plan.runner, plan.files if plan.full else []),
    "kernels": lambda plan: kernels.each_kernel(plan.runner, plan.text(), 1000 if plan.full else 300),
    "fallback": lambda plan: kernels.each_path(plan.runner, plan.text(), 14 if plan.full else 11),
    "shared": lambda plan: shared_cores.rows(full=plan.full),
    "memmap": lambda plan: large.memory_mapped(plan.runner, 15 if plan.full else 13),
    "dask": lambda plan: large.on_dask(plan.runner, 15 if plan.full else 12),
}
