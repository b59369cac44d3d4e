"""`python -m benchmarks.gpu`: its judge and peers, what it does on hardware, and how it survives a stage."""

import importlib
import json
import os
import re
import sys

import numpy as np
import pytest

import tmap_gpu
from benchmarks import gpu_model
from benchmarks.gpu import processes, report
from benchmarks.gpu.stages import STAGES, Settings, Stage, rows_file
from benchmarks.gpu.worker import Bench

from . import reference
from .test_docs import ROOT, run

pytestmark = pytest.mark.slow


def part(name):
    """These import CuPy."""
    return importlib.import_module(f"benchmarks.gpu.{name}")


@pytest.mark.parametrize("order", "CF")
def test_the_judge_measures_as_numpy_does(gpu, monkeypatch, order):
    monkeypatch.setattr(part("judge"), "BLOCK_ENTRIES", 1000)
    (A, b, gamma), x = reference.problem(), reference.design(1, 150, density=0.1)[0] / 10
    A = A.astype(np.float32)
    found = part("judge").errors(gpu.matrix(A, order), gpu.put(b), gamma, gpu.put(x))
    assert found["residual"] == pytest.approx(reference.residual(A, b, gamma, x))
    assert found["gap"] == pytest.approx(reference.relative_gap(A, b, gamma, x))


@pytest.mark.parametrize("peer", ["fista", "barzilai_borwein"])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_the_peers_solve_in_blocks_and_seldom_wait(gpu, machine, monkeypatch, peer, dtype, tol):
    monkeypatch.setattr(part("first_order"), "MOST_ENTRIES", 100_000)
    _, (A, b, gamma) = part("gaussian")._instance(10, 0.1, dtype, "C")
    counts = machine.restart_counts()
    x, iterations = getattr(part("first_order"), peer)(A, b, gamma, tol)
    assert counts.waits <= iterations / 3 < 50
    assert reference.residual(A.get(), b.get(), gamma, x.get().astype(float)) <= 1.1 * tol
    # The headers of earlier CuPys need the Toolkit's.
    for source, options in counts.compiled if int(gpu.xp.__version__.split(".")[0]) >= 14 else ():
        assert importlib.import_module("cpucuda.real_nvrtc").complaints(source, options) == ""


@pytest.fixture
def small_hardware(machine, monkeypatch):
    """The way that hardware takes, on a device with room for n = 2^10 in float64."""
    monkeypatch.setattr(part("gaussian"), "FIRST_POWER", 9)
    monkeypatch.setattr(part("worker"), "REPEATS", 1)
    monkeypatch.setattr(Bench, "free_bytes", lambda _: 2**23)
    return Bench(1e4, rehearsal=False)


def test_sizes_grow_to_what_fits_and_the_table_has_every_time(small_hardware):
    rows = json.loads(json.dumps(list(part("gaussian").in_float64(small_hardware))))
    table = report.markdown([processes.Outcome("float64", False, "done", rows)], rehearsal=False, short=True)
    assert "| right | residual | passes | tmap-gpu | tmap-gpu, default | one pass | FISTA | BB |" in table
    assert len(re.findall(r"\| 2\^(?:9|10) \| 0.0?1 \| yes (\| [\d.e+-]+ ){7}\|", table)) == 4
    assert "n = 2^11 in float64 does not fit" in table


def test_a_wrong_answer_is_not_called_right(small_hardware, monkeypatch):
    solve = part("gaussian").tmap_gpu.solve
    monkeypatch.setattr("tmap_gpu.solve", lambda A, b, gamma, **more: solve(A, b, 1.001 * gamma, **more))
    rows = [row for row in part("gaussian").in_float64(small_hardware) if "right" in row]
    assert rows and not any(row["right"] for row in rows)


def test_our_products_are_judged_and_timed_beside_cublas(small_hardware, monkeypatch):
    rows = json.loads(json.dumps(list(part("products").beside_cublas(small_hardware))))
    table = report.markdown(
        [processes.Outcome("products", False, "done", rows)], rehearsal=False, short=False
    )
    assert "| right | our GB/s | cuBLAS GB/s |" in table and len(rows) == 32 == table.count("| yes |")
    monkeypatch.setattr(part("products"), "DotLines", lambda A, _: lambda v: v.astype("float32") @ A.T)
    assert not all(row["right"] for row in part("products").beside_cublas(small_hardware))


def outcomes(folder, seconds, *, open_ended=False, **scripts):
    def stage(name, script):
        start = f"import os, time; rows = open({str(rows_file(name, settings))!r}, 'w', buffering=1)\n"
        return Stage(name, lambda *_: [sys.executable, "-c", start + script], open_ended=open_ended)

    settings = Settings(folder, rehearsal=False)
    stages = [stage(*each) for each in scripts.items()]
    return {each.stage: each for each in processes.run_together(stages, settings, seconds)}


def test_a_crash_or_a_hang_loses_only_the_rest_of_its_stage(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "GRACE", 0.5)
    row = """print('{"right": true}', file=rows)\n"""
    found = outcomes(
        tmp_path,
        3,
        fine=row,
        crash=row + "rows.write('{\"ri'); rows.flush(); os._exit(9)",
        error=row + "raise MemoryError('full')",
        hang=row + "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); time.sleep(600)",
        wrong=row.replace("true", "false"),
    )
    assert {name: (each.failed, each.note, len(each.rows)) for name, each in found.items()} == {
        "fine": (False, "done", 1),
        "crash": (True, "exit code 9", 1),
        "error": (True, "exit code 1; MemoryError: full", 1),
        "hang": (True, "ran out of time", 1),
        "wrong": (True, "1 WRONG", 1),
    }


def test_checks_that_are_cut_short_fail_only_if_they_have_found_a_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "GRACE", 0.5)
    logs = {
        "passing": "[gw0] [ 5%] PASSED tests/a.py::test_a \n==== 7 passed in 2.00s ====",
        "failing": "[gw0] [ 5%] FAILED tests/a.py::test_a ",
        "stray": "========= Invalid __global__ read of size 8 bytes",
    }
    scripts = {name: f"print({log!r}); time.sleep(600)" for name, log in logs.items()}
    found = outcomes(tmp_path, 3, open_ended=True, **scripts)
    assert [each.failed for each in found.values()] == [False, True, True]
    assert found["passing"].note == "7 passed; ran out of time"


def test_the_sanitizer_is_used_if_it_is_there(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CUDA_PATH", str(tmp_path))
    stages, settings = [STAGES["racecheck"]], Settings(tmp_path, rehearsal=False)
    assert processes.run_together(stages, settings, 60)[0][1:3] == (
        False,
        "not run: compute-sanitizer is not installed",
    )
    mock = tmp_path / "compute-sanitizer"
    mock.write_text('#!/bin/sh\necho "========= RACECHECK SUMMARY: 1 hazard by $2"; exit $4')
    mock.chmod(0o755)
    (found,) = processes.run_together(stages, settings, 60)
    assert found.failed and found.note == "RACECHECK SUMMARY: 1 hazard by racecheck; exit code 1"


def test_a_rehearsal_judges_cuml_and_gives_no_time(machine, tmp_path):
    (tmp_path / "cuml").mkdir()
    (tmp_path / "cuml/linear_model.py").write_text("""
import tmap_gpu

class Lasso:
    def __init__(self, alpha, **_):
        self.alpha = alpha

    def fit(self, A, b):
        self.coef_ = tmap_gpu.solve(A.get(), b.get(), self.alpha * len(b)).x * (A.dtype == "float64")
        return self

LogisticRegression = None
""")
    arguments = "-m", "benchmarks.gpu", "--emulate", "--stage", "cuml", "--output", "out"
    done = run(tmp_path, *arguments, importing_from=[tmp_path])
    assert done.returncode == 0 and "rehearsal" in done.stdout, done.stdout + done.stderr
    text = (tmp_path / "out/report.json").read_text()
    rows = json.loads(text)["stages"][1]["rows"]
    assert [row["gap"] < 1e-8 for row in rows] == [False, False, True, True] and "seconds" not in text


def test_the_model_lets_the_host_run_ahead_until_it_waits(monkeypatch):
    monkeypatch.setattr(gpu_model, "DRIVER", 0)
    monkeypatch.setattr(gpu_model, "WAIT", 0.5)
    assert gpu_model.Trace([5, 5, 5], 3).whole_seconds() == 16
    assert gpu_model.Trace([5, None, 5, 5], 3).whole_seconds() == 17.5
    assert gpu_model.Trace([1, 1, 1], 30).whole_seconds() == 31


def test_the_model_charges_for_every_pass(gpu, machine, monkeypatch):
    for name, value in {"SHORT_KERNEL": 0, "SORT": 0, "BYTES_PER_SECOND": 1, "REPLAYS": 1}.items():
        monkeypatch.setattr(gpu_model, name, value)
    _, (A, b, gamma) = part("gaussian")._instance(10, 0.01, "float64", "C")
    found = gpu_model.trace(machine, lambda: tmap_gpu.solve(A, b, gamma))
    assert found.work.count(A.nbytes) == tmap_gpu.solve(A, b, gamma).n_passes > 1


@pytest.mark.parametrize("arguments", [["--seconds", "0"], ["--output", os.path.join(ROOT, "README.md")]])
def test_bad_arguments_are_named(machine, tmp_path, arguments):
    done = run(tmp_path, "-m", "benchmarks.gpu", *arguments)
    assert done.returncode == 2 and arguments[0] in done.stderr.splitlines()[-1]
