"""The examples, the manual's snippets and the benchmark all run."""

import json
import lzma
import os
import re
import subprocess
import sys
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from sklearn.datasets import dump_svmlight_file

from benchmarks import everyday, problems, report
from benchmarks.baselines import BASELINES
from benchmarks.runner import OURS, Runner
from tmap_gpu.backend import CPU, cuda_device

from . import reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(folder, *arguments):
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests")))
    environment = os.environ | {"PYTHONPATH": paths, "MPLBACKEND": "agg"}
    return subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )


def output(folder, *arguments):
    done = run(folder, *arguments)
    assert done.returncode == 0 and "ConvergenceWarning" not in done.stderr, done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_and_links_resolve(page, tmp_path):
    text = page.read_text()
    output(tmp_path, "-c", "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)))
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_gaussian_example_says_where_it_ran(tmp_path):
    assert re.search("on the (CPU|GPU)", output(tmp_path, ROOT / "examples/gaussian_lasso.py", "--n", "1024"))


def test_libsvm_example(tmp_path):
    A = reference.design(500, 30, density=0.5)
    with lzma.open(tmp_path / "data.xz", "wb") as file:
        dump_svmlight_file(A, 1 + (A[:, 0] + A[:, 1] > 0.3), file)
    example = ROOT / "examples/classify_libsvm.py"
    assert float(re.search(r"([\d.]+)%", output(tmp_path, example, "data.xz"))[1]) > 90
    assert "Cannot read missing" in run(tmp_path, example, "missing").stderr


@pytest.mark.parametrize(("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\n"), ("utf-16-be", "\r")])
def test_libsvm_example_reads_what_editors_save(tmp_path, encoding, end):
    lines = [f"{i % 2} 1:{i % 2 - 0.5} 3:1" for i in range(50)]
    (tmp_path / "data").write_bytes(end.join(lines).encode(encoding))
    printed = output(tmp_path, ROOT / "examples/classify_libsvm.py", "data", "--device", "cpu")
    assert "1 of 3 features" in printed and "10 held-out rows: 100.0%" in printed


def test_cross_validation_example(tmp_path):
    assert "bmi" in output(tmp_path, ROOT / "examples/cross_validation.py")
    assert (tmp_path / "cross_validation.png").stat().st_size > 10_000


def test_stability_selection_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/stability_selection.py", "--halves", "60")
    stable, true = map(int, re.search(r"(\d+) are stable, and (\d+)", printed).groups())
    assert true >= 7 and stable - true <= 1 and (tmp_path / "stability.png").stat().st_size > 10_000


def test_dask_example(tmp_path):
    assert "Found 16 of 16" in output(tmp_path, ROOT / "examples/dask_cluster.py", "--n", "2048")


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_benchmark_methods_solve_the_same_problem(loss, tmp_path):
    case = problems.gaussian(8, 0.1) if loss == "squared" else problems.synthetic_text(600, 1000)
    peer, suite = ("scikit-learn", "gaussian") if loss == "squared" else ("LIBLINEAR", "logistic")
    methods = [OURS, "Options.paper", peer, *BASELINES]
    rows = [row for method in methods for row in Runner(CPU, 60, repeats=0).rows(suite, case, method, [1e-8])]
    assert all(row["error"] <= 1e-8 for row in rows) and len(rows) == len(methods)
    assert case.error(np.zeros(case.A.shape[1])) > 1e-3
    rows += Runner(CPU, 0).rows(suite, problems.gaussian(7, 0.1), "FISTA", [1e-8])
    assert "miss: over the time limit" in report.markdown(
        {"environment": report.environment(CPU), "rows": rows}
    )
    report.plots(rows, tmp_path)


def test_everyday_benchmarks_run():
    runner = Runner(CPU, 60, repeats=0)
    rows = [
        *everyday.at_defaults(runner, islice(everyday.jobs([], full=False), 1)),
        *everyday.more_targets(runner, full=False),
    ]
    table = report.markdown({"environment": {}, "rows": rows})
    assert "LassoCV diabetes 442x10" in table and "Lasso, 3000 targets" in table and "miss" not in table


def test_benchmark_runs_on_a_gpu(gpu):
    runner, case = Runner(cuda_device(), 60, repeats=0), problems.gaussian(8, 0.1)
    for method in (OURS, *BASELINES):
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
