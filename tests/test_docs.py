"""The examples and the manual's snippets run."""

import lzma
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from sklearn.datasets import dump_svmlight_file

from . import reference

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def run(folder, *arguments, importing_from=()):
    paths = os.pathsep.join(map(str, (ROOT, ROOT / "tests", *importing_from)))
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


def test_categorical_groups_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/categorical_groups.py")
    assert "Group LASSO uses 3 factors, 3 of them" in printed
    assert (tmp_path / "categorical_groups.png").stat().st_size > 10_000


def test_survival_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/survival.py")
    assert "markers [0, 1, 2, 3" in printed and float(re.search(r"patients: ([\d.]+)", printed)[1]) > 0.7
    assert (tmp_path / "survival.png").stat().st_size > 10_000


def test_nonconvex_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/nonconvex.py")
    (lasso, *others) = [
        tuple(map(float, found)) for found in re.findall(r"(\d+) false ones.* of (\S+)", printed)
    ]
    assert len(others) == 3 and all(false < lasso[0] and abs(bias) < abs(lasso[1]) for false, bias in others)
    assert (tmp_path / "nonconvex.png").stat().st_size > 10_000


def test_fourier_image_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/fourier_image.py")
    assert float(re.search(r"LASSO: error ([\d.]+)%", printed)[1]) < 10
    assert (tmp_path / "fourier_image.png").stat().st_size > 10_000


def test_noise_level_example(tmp_path):
    found = re.findall(
        r"error ([\d.]+)%.* in (\d+) transforms", output(tmp_path, ROOT / "examples/noise_level.py")
    )
    (loose_error, loose_cost), (error, cost) = (map(float, each) for each in found)
    assert loose_error < 1.05 * error < 20 and loose_cost < cost
    assert (tmp_path / "noise_level.png").stat().st_size > 10_000


def test_tune_gamma_example(tmp_path):
    printed = output(tmp_path, ROOT / "examples/tune_gamma.py")
    by_gradient, on_grid = map(float, re.findall(r", error ([\d.]+)", printed))
    assert by_gradient <= 1.005 * on_grid
