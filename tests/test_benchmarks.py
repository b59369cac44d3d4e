"""The benchmark runs, and its methods solve the problems that they are timed on."""

import json
from dataclasses import replace
from itertools import chain, islice

import numpy as np
import pytest

import tmap_gpu
from benchmarks import (
    convergence,
    everyday,
    groups,
    kernels,
    multinomial,
    nonconvex,
    plots,
    problems,
    report,
    survival,
)
from benchmarks.baselines import BASELINES, COMPILED, Objective, baselines_for
from benchmarks.runner import OURS, Runner
from tmap_gpu.backend import CPU, cuda_device

from .test_docs import output

pytestmark = pytest.mark.slow


def small_case(loss):
    return problems.gaussian(10, 0.05) if loss == "squared" else problems.synthetic_text(300, 1000, 20)


@pytest.mark.parametrize(
    ("loss", "name"), [(loss, name) for loss in ("squared", "logistic") for name in baselines_for(loss)]
)
def test_each_baseline_reaches_the_solution(loss, name):
    case = small_case(loss)
    steps = islice(BASELINES[name](Objective(case.A, case.b, case.gamma, loss, np)), 2000)
    x = next(x for x, _ in steps if case.error(x) <= 1e-9)
    assert x.any() and abs(x - tmap_gpu.solve(case.A, case.b, case.gamma, loss=loss).x).max() < 1e-4


def test_every_method_has_a_curve(tmp_path):
    rows = [row for loss in ("squared", "logistic") for row in convergence.rows(small_case(loss), 60)]
    assert {row["method"] for row in rows} >= {OURS, "Options.paper", "LIBLINEAR", *BASELINES} - set(COMPILED)
    assert all(row["residuals"][-1] < 1e-3 * row["residuals"][0] for row in rows)
    plots.draw(rows, tmp_path)
    assert (tmp_path / "convergence.png").stat().st_size > 10_000


def test_no_peer_finds_a_better_multinomial_model():
    rows = list(multinomial.compare(Runner(CPU, 60, repeats=0), *multinomial.topics(300, 200, 4)))
    assert len(rows) > 1 and all(-1e-8 <= row["error"] < 1e-2 for row in rows)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_benchmark_methods_solve_the_same_problem(loss, tmp_path):
    case = problems.gaussian(8, 0.1) if loss == "squared" else problems.synthetic_text(600, 1000)
    peer, suite = ("scikit-learn", "gaussian") if loss == "squared" else ("LIBLINEAR", "logistic")
    methods = [OURS, "Options.paper", peer, "SpaRSA"]
    rows = [row for method in methods for row in Runner(CPU, 60, repeats=0).rows(suite, case, method, [1e-8])]
    assert all(row["error"] <= 1e-8 for row in rows) and len(rows) == len(methods)
    assert case.error(np.zeros(case.A.shape[1])) > 1e-3
    rows += Runner(CPU, 0).rows(suite, problems.gaussian(7, 0.1), "FISTA", [1e-8])
    assert "miss: over the time limit" in report.markdown(
        {"environment": report.environment(CPU), "rows": rows}
    )
    plots.draw(rows, tmp_path)


def test_everyday_benchmarks_run():
    runner = Runner(CPU, 60, repeats=0)
    rows = [
        *everyday.at_defaults(runner, islice(everyday.jobs([], full=False), 1)),
        *everyday.more_targets(runner, full=False),
    ]
    table = report.markdown({"environment": {}, "rows": rows})
    assert "LassoCV diabetes 442x10" in table and "Lasso, 3000 targets" in table and "miss" not in table


def test_the_group_benchmarks_run():
    runner, cases = Runner(CPU, 60, repeats=0), groups.grouped_cases(full=False)
    rows = [
        *(groups.ours(runner, "groups", case) for case in cases),
        *groups.against_scikit_learn(runner, islice(groups.multi_task_cases(full=False), 1)),
        *groups.against_fista(runner, islice(groups.fourier_cases(full=False), 1)),
    ]
    assert all(row["seconds"] > 0 and row.get("error", 0) < 1e-2 for row in rows)
    assert "| FISTA |" in report.markdown({"environment": {}, "rows": rows})


@pytest.mark.filterwarnings("ignore:.*fork")
def test_the_cox_benchmarks_run():
    runner, case = Runner(CPU, 60, repeats=0), next(survival.cases(full=False))
    rows = [
        row
        for row in chain(survival.solves(runner, [case]), islice(survival.paths(runner, [case]), 1))
        if row["method"] == OURS
    ]
    assert [row["error"] <= 1e-6 for row in rows] == [True] * 3
    assert replace(case, gamma=case.gamma / 2).error(np.zeros(30)) == pytest.approx(1)


def test_the_nonconvex_benchmark_runs():
    rows = list(islice(nonconvex.rows(Runner(CPU, 60, repeats=0), nonconvex.data_sets(full=False)), 1))
    rows.append(rows[0] | {"method": "peer", "objective": 2 * rows[0]["objective"]})
    assert "our objective is 0.500 of its" in report.markdown({"environment": {}, "rows": rows})


def test_every_kernel_and_every_path_has_a_line(needs_kernels):
    runner, text, before = Runner(CPU, 60, repeats=0), small_case("logistic"), tmap_gpu.cpu_kernels()
    rows = [*kernels.each_kernel(runner, text, 40), *kernels.each_path(runner, text, 8)]
    table = report.markdown({"environment": {}, "rows": rows})
    assert "| SciPy | memory bandwidth |" in table and "| scipy |" in table and "miss" not in table
    assert tmap_gpu.cpu_kernels() == before


def test_benchmark_runs_on_a_gpu(gpu):
    runner, case = Runner(cuda_device(), 60, repeats=0), problems.gaussian(8, 0.1)
    for method in (OURS, *(name for name in baselines_for("squared") if name not in COMPILED)):
        assert runner.rows("gaussian", case, method, [1e-8])[0]["error"] <= 1e-8


def test_the_small_suite_runs_on_the_emulator_with_cuml_kept_apart(machine, tmp_path):
    """This cuML solves a first problem and hangs on the next, and leaves its mark on the process it is in."""
    (tmp_path / "cuml").mkdir()
    (tmp_path / "cuml/__init__.py").write_text("import cpucuda; cpucuda.install()")
    (tmp_path / "cuml/linear_model.py").write_text("""
import multiprocessing, os, time, tmap_gpu
assert multiprocessing.parent_process()

class Lasso:
    def __init__(self, alpha, **_):
        self.alpha = alpha

    def fit(self, A, b):
        time.sleep(1000 * os.path.exists(f"{self.alpha}.slow"))
        self.coef_ = tmap_gpu.solve(A.get(), b.get(), self.alpha * len(b), tol=1e-11).x
        return self

LogisticRegression = None
""")
    (tmp_path / f"{problems.regression(100, 500, 0.0, 0.1).gamma / 100}.slow").touch()
    arguments = "-m cpucuda -m benchmarks --device cuda --suite small --limit 5 --repeats 0".split()  # noqa: SIM905
    output(tmp_path, *arguments)
    rows = json.loads((tmp_path / "benchmark-results/results.json").read_text())["rows"]
    assert [row["error"] <= 1e-10 for row in rows if row["method"] == OURS] == [True] * 4
    notes = [row.get("note") for row in rows if row["method"] == "cuML"]
    assert notes == [None, "over the time limit", None, None]
