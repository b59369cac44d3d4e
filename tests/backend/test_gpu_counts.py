"""Budgets for launches, waits and copies, and the library calls that we must not make.

Only the emulator can count these. On a machine with a GPU, run them with `pytest --emulate`.
"""

import importlib
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import tmap_gpu
from benchmarks.problems import synthetic_text
from tmap_gpu.algorithm import newton
from tmap_gpu.backend import GPU, Segments, cholesky, discovery
from tmap_gpu.backend import device as device_layer
from tmap_gpu.backend.lines import LineProduct
from tmap_gpu.estimators import LassoCV, LogisticRegressionCV
from tmap_gpu.linear_solvers import history
from tmap_gpu.matrices.base import Columns
from tmap_gpu.matrices.dense import DenseMatrix
from tmap_gpu.models import least_squares
from tmap_gpu.models.group_hessian import Directions
from tmap_gpu.working_set import base as working_set

from .. import optional, reference, survival
from ..conftest import Backend

dask = optional.module("dask")
da = optional.module("dask.array")

PROBLEM = A, B, GAMMA = reference.problem(100, 900, density=0.2)
# The most that one read may bring back: a handful of scalars.
SCALARS = 16 * 8


def launches(counts):
    return counts.kernels.total() + counts.library_calls.total()


def emulated(script, **variables):
    """Run a script on the emulator, in a new process."""
    tests = Path(__file__).parents[1]
    environment = os.environ | variables | {"PYTHONPATH": f"{tests}{os.pathsep}{tests.parent}"}
    program = [sys.executable, "-c", f"import cpucuda; cpucuda.install()\n{script}"]
    return subprocess.run(program, env=environment, capture_output=True, text=True)


@pytest.fixture
def events(machine, monkeypatch):
    """The name of each piece of work, with the bytes of its largest array."""
    seen = []

    def observe(name, arrays):
        seen.append((name, max((size for _, size in arrays), default=0)))

    monkeypatch.setattr(machine, "observer", observe)
    return seen


@pytest.fixture
def factoring(monkeypatch):
    """Have even easy systems factored, which a GPU's prices leave to CG."""
    monkeypatch.setattr(history.CGHistory, "expected_steps", lambda *_: 1e9)


def largest(events, name):
    return max(size for found, size in events if found == name)


@pytest.mark.parametrize(
    ("power", "dtype", "order"),
    [(14, np.float64, "F"), (14, np.float32, "C"), (14, np.float16, "F"), (15, np.float32, "C")],
)
@pytest.mark.budget
def test_gaussian_budget(gpu, machine, events, allocations, power, dtype, order):
    made = np.promote_types(dtype, np.float32)
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**power, 0.1, dtype=made, order=order, device="cuda")
    A, b = A.astype(dtype, copy=False), b.astype(np.float64)
    counts = machine.restart_counts()
    with allocations:
        assert tmap_gpu.solve(A, b, gamma, tol=1e-10).converged
    assert counts.waits <= 40 and launches(counts) <= 300
    assert largest(events, "to_host") <= SCALARS and counts.copied_bytes["to_device"] <= SCALARS
    assert max(allocations.sizes) <= A.size


@pytest.mark.budget
def test_text_budget(gpu, machine):
    """A synthetic set of the size of Reuters-21578, which is not in this repository."""
    case = synthetic_text(19_000, 45_000, 80)
    A, b = gpu.put(case.A), gpu.put(case.b)
    counts = machine.restart_counts()
    result = tmap_gpu.solve(A, b, case.gamma, loss="logistic", tol=1e-10)
    assert launches(counts) <= 1200 and case.error(result.x.get()) <= 1e-10


@pytest.mark.budget
def test_an_intercept_on_wide_text_costs_little(gpu, machine, monkeypatch):
    case, used, transposed = synthetic_text(15_000, 600_000, 80), [], []
    cusparse = importlib.import_module("cpucuda.libs.cusparse")
    product = cusparse.spMV
    monkeypatch.setattr(cusparse, "spMV", lambda *call: (transposed.append(call[1] != 0), product(*call)))
    for intercept in (False, True):
        A, b = gpu.put(case.A), gpu.put(case.b)
        counts = machine.restart_counts()
        result = tmap_gpu.solve(A, b, case.gamma, loss="logistic", fit_intercept=intercept)
        used.append(launches(counts))
        assert sum(n for name, n in counts.kernels.items() if re.search("canonical|disorder", name)) <= 2
    assert used[1] <= min(1.5 * used[0], 1300) and np.mean(transposed) < 0.1
    model = {"loss": "logistic", "fit_intercept": True}
    assert_allclose(result.x.get(), tmap_gpu.solve(case.A, case.b, case.gamma, **model).x, atol=1e-4)


@pytest.mark.parametrize(("call", "most"), [("gaussian", 45), ("text", 85)])
@pytest.mark.budget
def test_a_first_call_compiles_few_kernels_and_no_reduction_of_cupys(machine, call, most):
    """Each kernel takes NVRTC about 0.1 s, and a reduction of CuPy's can take 2 s."""
    done = emulated(
        f"""
from benchmarks.first_call import first_call
call = first_call({call!r})
counts = cpucuda.machine.restart_counts()
call()
assert 30 < len(counts.compiled) <= {most}, len(counts.compiled)
assert not any("REDUCE(" in source for source, _ in counts.compiled)
__import__("cupy").ones(2).sum()
assert "REDUCE(" in counts.compiled[-1][0]
"""
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int8])
@pytest.mark.parametrize("order", "CF")
@pytest.mark.budget
def test_a_pass_is_one_launch_and_has_no_error(gpu, machine, dtype, order):
    matrix, r = DenseMatrix(gpu.xp.ones((2**10, 2**14), dtype, order)), gpu.xp.full((1, 2**10), 1 + 2.0**-40)
    counts = machine.restart_counts()
    product, error = matrix.rmatvec_within(r, np.inf)
    assert (launches(counts), counts.waits, error) == (1, 0, 0)
    assert (product.get() == 2**10 + 2.0**-30).all()


@pytest.mark.parametrize("library", ["cublas", "cusolver", "cusparse"])
def test_no_room_for_a_library_handle_is_a_memory_error(gpu, machine, monkeypatch, factoring, library):
    A, b, gamma = reference.problem(60, 20, density=0.1 if library == "cusparse" else 1)
    A, b = gpu.matrix(A, "csc" if library == "cusparse" else "F"), gpu.put(b)

    def solve():
        if library == "cusolver":
            A.T @ A
        monkeypatch.setattr(machine, "capacity", machine.used[0] + 2**22)
        tmap_gpu.solve(A, b, gamma)

    # Each thread has handles of its own.
    with (
        ThreadPoolExecutor(1) as thread,
        pytest.raises(MemoryError, match=f"{library.upper()}.*device='cpu'"),
    ):
        thread.submit(solve).result()


def test_a_full_device_is_a_memory_error_for_host_data_too(machine, monkeypatch):
    monkeypatch.setattr(machine, "capacity", machine.used[0] + 2**22)
    monkeypatch.setattr(discovery, "AUTO_ENTRIES", 0)
    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(tmap_gpu.solve, *PROBLEM, device="auto").result().device == "cpu"
        with pytest.raises(MemoryError, match=r"CUBLAS.*device='cpu'"):
            thread.submit(tmap_gpu.solve, *PROBLEM, device="cuda").result()


def test_a_library_that_fails_with_memory_to_spare_is_not_called_full(machine):
    def callback(_):
        raise RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED")

    with pytest.raises(RuntimeError, match=r"^CUBLAS_STATUS"):
        tmap_gpu.solve(*PROBLEM, device="cuda", callback=callback)


@pytest.mark.parametrize(("correlation", "most"), [(0.0, 1150), (0.9, 2850)])
@pytest.mark.budget
def test_cross_validation_budget(gpu, machine, correlation, most):
    A, b, _ = reference.problem(400, 60, correlation=correlation)
    counts = machine.restart_counts()
    model = LassoCV().fit(gpu.put(A), gpu.put(b))
    assert launches(counts) <= most
    assert_allclose(model.mse_path_, LassoCV().fit(A, b).mse_path_, rtol=1e-6)


@pytest.mark.parametrize("kind", ["C", "F", "csr", "csc", "coo"])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_no_vector_crosses(gpu, events, kind, loss):
    A, b, gamma = reference.problem(200, 4000, loss, 0.3, density=0.2)
    A, b, weights = gpu.matrix(A, kind), gpu.put(b), gpu.xp.ones(200)
    events.clear()
    tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True, sample_weight=weights)
    assert max(size for name, size in events if name in ("to_host", "to_device")) <= SCALARS


@pytest.mark.parametrize("model", [LassoCV(alphas=3, cv=2), LogisticRegressionCV(Cs=[0.1, 1], cv=2)])
@pytest.mark.parametrize("kind", ["C", "csr"])
def test_an_estimator_leaves_x_on_the_device(gpu, events, model, kind):
    A, b, _ = reference.problem(300, 40, "logistic", density=0.3)
    matrix = gpu.matrix(A, kind)
    model.fit(matrix, gpu.put(b)).predict(matrix)
    assert largest(events, "to_host") <= b.nbytes


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize("settings", [{}, {"loss": "logistic", "fit_intercept": True, "l2": 1e-3}])
@pytest.mark.budget
def test_a_cg_step_takes_few_launches_and_a_quarter_of_a_wait(gpu, machine, monkeypatch, kind, settings):
    tally, original = [], newton.conjugate_gradients

    def counted(apply, system, rhs, *rest):
        apply(rhs).get()  # The first product sets up the free columns.
        counts = machine.restart_counts()
        result = original(apply, system, rhs, *rest)
        tally.append((counts.waits, launches(counts), result.steps))
        return result

    monkeypatch.setattr(newton, "conjugate_gradients", counted)
    problem = reference.problem(100, 900, settings.get("loss", "squared"), density=0.2)
    gpu.solve(*problem, kind, options=tmap_gpu.Options(max_direct=0), **settings)
    assert tally and all(waits <= steps // 4 for waits, _, steps in tally)
    # An operator's vectors are also copied and checked, in both directions.
    most = {"F": 5 if settings else 3, "csr": 6, "operator": np.inf}[kind]
    assert all(used <= 2 + most * steps for _, used, steps in tally)


@pytest.mark.budget
def test_a_cg_step_on_a_float32_copy_takes_three_launches(gpu, machine, monkeypatch):
    monkeypatch.setattr(working_set, "FLOAT32_OVERHEADS", 0)
    monkeypatch.setattr(least_squares.LeastSquaresModel, "_has_grams", lambda _: False)
    (A, b, gamma), steps = reference.problem(100, 900), []
    product = LineProduct.__call__
    monkeypatch.setattr(
        LineProduct, "__call__", lambda self, v: steps.append(self._lines[0].dtype) or product(self, v)
    )
    counts = machine.restart_counts()
    result, x = gpu.solve(A, b, gamma, options=tmap_gpu.Options(max_direct=0))
    assert steps.count(np.float32) == 2 * counts.kernels["tmap_advance"] == 2 * result.n_cg > 0
    assert reference.relative_gap(A, b, gamma, x) <= 1e-8


def test_cg_is_not_waited_for_while_its_rate_is_steady(gpu, machine, monkeypatch):
    def solve():
        counts = machine.restart_counts()
        result, x = gpu.solve(A, b, gamma, tol=1e-10)
        assert reference.residual(A, b, gamma, x) <= 1e-10
        return counts.waits, result.n_iter

    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**12, 0.1)
    waits, iterations = solve()
    monkeypatch.setattr(history, "STEADY_RATE", 0)
    tested = solve()
    assert waits <= tested[0] - 4 and iterations <= tested[1] + 1


@pytest.mark.parametrize(("slowness", "forms_gram"), [(2, True), (64, False)])
def test_a_card_with_slow_float64_has_its_own_prices(gpu, machine, monkeypatch, slowness, forms_gram):
    monkeypatch.setitem(
        importlib.import_module("cpucuda.runtime").ATTRIBUTES, "SingleToDoublePrecisionPerfRatio", slowness
    )
    prices = GPU(0).prices
    by_cg = least_squares.EXPECTED_STEPS * (2**13 * 2000 + prices.overhead)
    assert (prices.dense_gram(2**13, 2000, 0) < by_cg) == forms_gram


def test_a_working_set_that_is_cheap_to_read_gets_no_float32_copy(gpu, machine):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**13, 0.1, device="cuda")
    counts = machine.restart_counts()
    assert tmap_gpu.solve(A, b, gamma, options=tmap_gpu.Options(max_direct=0)).n_cg > 10
    assert not [name for name in counts.kernels if "float32" in name]


def test_work_stays_on_the_callers_stream(gpu, machine):
    with gpu.xp.cuda.Stream() as stream:
        counts = machine.restart_counts()
        tmap_gpu.solve(*PROBLEM, device="cuda")
    assert counts.streams == {stream.ptr}


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
def test_a_host_matrix_that_fits_is_uploaded_in_pieces(machine, events, monkeypatch, kind):
    monkeypatch.setattr(device_layer, "TRANSFER_BYTES", 20_000)
    counts = machine.restart_counts()
    assert tmap_gpu.solve(Backend(np, "cpu").matrix(A, kind), B, GAMMA, device="cuda").converged
    assert largest(events, "to_device") <= 20_000
    assert counts.copied_bytes["to_device"] >= 12 * np.count_nonzero(A)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_no_sparse_matrix_is_multiplied_by_another(gpu, machine, factoring, loss):
    """cuSPARSE's product is reported to raise, or to return zeros, at sizes that a Gram matrix has."""
    A, b, gamma = reference.problem(4000, 300, loss, 1e-3, density=0.005)
    counts = machine.restart_counts()
    _, x = gpu.solve(A, b, gamma, "csr", loss=loss)
    assert any("potrf" in name for name in counts.library_calls)
    assert not any("spGEMM" in name for name in counts.library_calls)
    assert reference.relative_gap(A, b, gamma, x, loss) <= 1e-8


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("m", "n"), [(200, 3000), (4000, 100)], ids=["wide", "tall"])
def test_no_product_has_more_entries_than_32_bits_count(gpu, events, monkeypatch, order, dtype, loss, m, n):
    monkeypatch.setattr(GPU, "most_entries", 50_000)
    A, b, gamma = reference.problem(m, n, loss, 0.1 if m < n else 1e-3)
    A = A.astype(dtype)
    _, x = gpu.solve(A, b, gamma, order, loss=loss)
    tmap_gpu.datasets.gaussian_lasso(1024, 0.1, order=order, device="cuda")
    assert largest(events, "cublas.gemmEx") <= 8 * 50_000
    assert reference.relative_gap(A.astype(float), b, gamma, x, loss) <= 1e-8


def test_tf32_cannot_hide_a_column(machine):
    """Ten bits round the last column's score from just above gamma to just below it."""
    script = """
import cupy, numpy as np, tmap_gpu
A = np.zeros((300, 300), np.float32)
A[0, -1] = 1 + 2.0**-12
assert (cupy.asarray(A) @ cupy.ones(300, "float32")).max() == 1
x = tmap_gpu.solve(cupy.asarray(A), np.eye(300)[0], 1 + 2.0**-13).x.get()
assert abs(x[-1] * float(A[0, -1]) ** 2 / 2.0**-13 - 1) < 1e-3, x[-1]
"""
    done = emulated(script, CUPY_TF32="1")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
@pytest.mark.parametrize("place", [0, 3, 6])
def test_a_failed_factorisation_is_noticed(gpu, scale, place):
    matrix = scale * (np.eye(7) + 0.5)
    assert cholesky(gpu.put(matrix)) is not None
    matrix[place, place] *= 0.1 if place else -1
    assert cholesky(gpu.put(matrix)) is None


def test_a_librarys_workspace_is_not_taken_for_a_copy(gpu, machine, pool, allocations, monkeypatch):
    cusolver, matrix = importlib.import_module("cpucuda.libs.cusolver"), gpu.xp.eye(100)
    monkeypatch.setattr(cusolver, "dpotrf_bufferSize", lambda *_: 10**6)
    pool.set_limit(10**6)
    with allocations:
        assert cholesky(matrix) is not None
    assert matrix.nbytes <= max(allocations.sizes) < 2 * matrix.nbytes


def test_a_triangular_solve_does_not_copy_its_factor(gpu, allocations):
    solve, rhs = cholesky(4 * gpu.xp.eye(100)), gpu.xp.ones(100)
    with allocations:
        assert_allclose(solve(rhs).get(), 0.25)
    assert max(allocations.sizes) <= rhs.nbytes


@pytest.mark.parametrize("order", "CF")
def test_column_norms_copy_no_tile(gpu, allocations, order):
    matrix = DenseMatrix(gpu.matrix(A, order))
    with allocations:
        assert_allclose(matrix.squares(Columns(), None).get(), (A * A).sum(axis=0))
    assert max(allocations.sizes) <= A[0].nbytes


def test_csr_chunks_are_not_converted_for_a_product(gpu, machine):
    with dask.config.set(scheduler="synchronous"):
        chunks = da.from_array(A, chunks=(50, 450)).map_blocks(
            lambda chunk: gpu.put(scipy.sparse.csr_matrix(chunk)), meta=np.empty((0, 0))
        )
        chunks = chunks.persist()
        counts = machine.restart_counts()
        assert tmap_gpu.gamma_max(chunks, B) == pytest.approx(10 * GAMMA)
    assert set(counts.library_calls) <= {"cusparse.spMV", "cusparse.spMM"}


@pytest.mark.parametrize(
    ("form", "max_direct", "most_launches", "most_waits"),
    [
        ("groups", 0, 360, 36),
        ("groups", 6000, 410, 45),
        ("joint", 0, 430, 34),
        ("joint", 6000, 360, 33),
        ("complex", 0, 1800, 66),
        ("complex", 6000, 1150, 95),
    ],
)
@pytest.mark.budget
def test_group_norm_budgets(gpu, machine, events, form, max_direct, most_launches, most_waits):
    A, b, _ = reference.problem(200, 2000)
    model = {"groups": np.arange(2000) % 400} if form == "groups" else {"joint": form == "joint"}
    A = A + 1j * A[::-1, ::-1] if form == "complex" else A
    b = np.c_[b, b + A[:, 0]] if form == "joint" else b
    gamma, moved = 0.2 * tmap_gpu.gamma_max(A, b, **model), (gpu.put(A), gpu.put(b))
    counts = machine.restart_counts()
    events.clear()
    result = tmap_gpu.solve(*moved, gamma, options=tmap_gpu.Options(max_direct=max_direct), **model)
    assert result.converged and largest(events, "to_host") <= SCALARS
    assert launches(counts) <= most_launches and counts.waits <= most_waits


@pytest.mark.budget
def test_cox_budget(gpu, machine):
    A = reference.design(1000, 500)
    times, stored = survival.times(A), gpu.put(A)
    gamma, counts = 0.1 * tmap_gpu.gamma_max(A, times, loss="cox"), machine.restart_counts()
    assert tmap_gpu.solve(stored, times, gamma, loss="cox").converged
    assert launches(counts) <= 1150 and counts.waits <= 72


def test_the_group_kernels_take_one_launch(gpu, machine):
    x, first = gpu.put(reference.design(3, 900)), gpu.put(np.arange(900)[None] % 9 == 0)
    directions = Directions(Segments(first), x, abs(x), abs(x))
    counts = machine.restart_counts()
    directions.inverse_times(directions.product(x, directions.times(x)))
    assert (launches(counts), counts.waits) == (3, 0)
