"""What GPU users meet: devices, streams, memory, and the budgets for waits and copies."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.__main__ import main
from tmap_gpu.backend import device as device_layer

from . import reference
from .conftest import Backend

PROBLEM = A, B, GAMMA = reference.problem(100, 900, density=0.2)
# The most that one read may bring back: a handful of scalars.
SCALARS = 8 * 8


def solved(x):
    return reference.relative_gap(A, B, GAMMA, x) <= 1e-8


@pytest.mark.parametrize(("dtype", "order"), [(np.float64, "F"), (np.float32, "C")])
def test_gaussian_budget(cupy, machine, dtype, order):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**14, 0.1, dtype=dtype, order=order, device="cuda")
    b = b.astype(np.float64)
    counts = machine.restart_counts()
    result = tmap_gpu.solve(A, b, gamma, tol=1e-10)
    assert result.converged
    assert counts.waits <= 150 and counts.operations <= 2500
    assert counts.largest_download <= SCALARS and counts.bytes_to_device == 0
    assert counts.largest_allocation <= A.nbytes / 4 and sum(counts.hidden_copies) == 0


@pytest.mark.parametrize("kind", ["C", "F", "csr", "csc", "coo"])
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_vector_crosses_and_a_is_not_copied(cupy, machine, kind, loss, dtype):
    A, b, gamma = reference.problem(200, 4000, loss, 0.3, density=0.2)
    gpu = Backend(cupy, "cuda:0")
    A, b, weights = gpu.matrix(A.astype(dtype), kind), gpu.put(b), cupy.ones(200)
    counts = machine.restart_counts()
    tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True, sample_weight=weights)
    assert counts.largest_download <= SCALARS and counts.bytes_to_device == 0
    assert max([0, *counts.hidden_copies, counts.largest_allocation]) < 200 * 4000 * 4 / 2


def test_a_strided_matrix_is_converted_once(cupy, machine):
    strided = cupy.asarray(A.repeat(2, axis=1))[:, ::2]
    assert solved(tmap_gpu.solve(strided, cupy.asarray(B), GAMMA).x.get())
    assert not machine.counts.hidden_copies


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
def test_cg_waits_once_in_four_steps(cupy, machine, monkeypatch, kind):
    from tmap_gpu.algorithm import newton

    tally, original = [], newton.conjugate_gradients

    def counted(apply, rhs, **settings):
        apply(rhs)  # The first product sets up the free columns.
        before = machine.counts.waits
        result = original(apply, rhs, **settings)
        tally.append((machine.counts.waits - before, result.steps))
        return result

    monkeypatch.setattr(newton, "conjugate_gradients", counted)
    Backend(cupy, "cuda:0").solve(*PROBLEM, kind, options=tmap_gpu.Options(max_direct=0))
    assert tally and all(waits <= steps // 4 for waits, steps in tally)


def test_untidy_sparse_matrix_is_left_alone(gpu):
    host = scipy.sparse.csr_matrix(A)
    halves = scipy.sparse.csr_matrix(
        (host.data.repeat(2) / 2, host.indices.repeat(2), 2 * host.indptr), A.shape
    )
    matrix = gpu.put(halves)
    assert solved(gpu.get(tmap_gpu.solve(matrix, B, GAMMA).x))
    assert np.array_equal(gpu.get(matrix.data), halves.data)


@pytest.mark.parametrize("kind", ["C", "csr"])
@pytest.mark.parametrize("request_", [None, "cpu", "cuda", "auto", "cuda:0"])
def test_x_returns_where_a_lives(gpu, kind, request_):
    on_host = tmap_gpu.solve(Backend(np, "cpu").matrix(A, kind), gpu.put(B), GAMMA, device=request_)
    assert on_host.device == ("cpu" if request_ in (None, "cpu") else "cuda:0") and solved(on_host.x)
    on_device = tmap_gpu.solve(gpu.matrix(A, kind), B, GAMMA, device=request_)
    assert on_device.device == ("cpu" if request_ == "cpu" else "cuda:0") and solved(gpu.get(on_device.x))


@pytest.mark.parametrize("kind", ["F", "csr"])
@pytest.mark.parametrize(("request_", "used"), [(None, 1), ("cuda", 1), ("auto", 1), ("cuda:0", 0)])
def test_a_on_a_device_that_is_not_current(cupy, machine, kind, request_, used):
    with cupy.cuda.Device(1):
        matrix = Backend(cupy, "").matrix(A, kind)
    result = tmap_gpu.solve(matrix, cupy.asarray(B), GAMMA, device=request_)
    assert (result.device, result.x.device.id, machine.current) == (f"cuda:{used}", 1, 0)
    assert solved(result.x.get())


def test_work_stays_on_the_callers_stream(cupy, machine):
    with cupy.cuda.Stream() as stream:
        tmap_gpu.solve(*PROBLEM, device="cuda")
    assert machine.counts.streams == {stream}


class Tensor:
    """Speaks DLPack and nothing else."""

    def __init__(self, array, device):
        self.array, self.device = array, device

    def __dlpack_device__(self):
        return self.device

    def __dlpack__(self, **settings):
        return self.array.__dlpack__(**settings) if hasattr(self.array, "__dlpack__") else self.array


def test_dlpack_on_the_device_makes_no_copy(cupy, machine):
    with cupy.cuda.Device(1):
        tensors = Tensor(cupy.asarray(A), (2, 1)), Tensor(cupy.asarray(B), (2, 1))
    counts = machine.restart_counts()
    result = tmap_gpu.solve(*tensors, GAMMA)
    assert counts.bytes_to_device == 0 and counts.largest_allocation < A.nbytes / 2
    assert result.device == "cuda:1" and solved(result.x.get())


def test_dlpack_on_the_host_makes_no_copy():
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(4096, 0.01)
    tracemalloc.start()
    result = tmap_gpu.solve(Tensor(A, (1, 0)), Tensor(b, (1, 0)), gamma)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4 and reference.relative_gap(A, b, gamma, result.x) <= 1e-8


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("absent", r"not installed.*cuda12"),
        ("broken", "fails to import.*libcuda"),
        ("no driver", "no usable NVIDIA driver"),
        ("no device", "no CUDA device"),
        ("no toolkit", "cannot compute.*Toolkit"),
    ],
)
def test_without_a_usable_gpu_auto_falls_back_and_cuda_explains(
    cupy, machine, monkeypatch, tmp_path, fault, message
):
    if fault == "absent":
        monkeypatch.setitem(sys.modules, "cupy", None)
    elif fault == "broken":
        (tmp_path / "cupy.py").write_text("raise ImportError('libcuda.so is missing')")
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.delitem(sys.modules, "cupy")
    elif fault == "no toolkit":
        monkeypatch.setattr(cupy, "ones", None)
    else:
        machine.driver_error = "cudaErrorInsufficientDriver" if fault == "no driver" else "cudaErrorNoDevice"
    assert tmap_gpu.solve(*PROBLEM, device="auto").device == "cpu"
    with pytest.raises(RuntimeError, match=message) as caught:
        tmap_gpu.solve(*PROBLEM, device="cuda")
    assert caught.type is tmap_gpu.DeviceError


def test_a_device_that_does_not_exist(machine):
    with pytest.raises(tmap_gpu.DeviceError, match=r"no cuda:5.*2 device"):
        tmap_gpu.solve(*PROBLEM, device="cuda:5")


def test_the_cpu_path_imports_no_extra():
    script = (
        "import sys, tmap_gpu; tmap_gpu.solve([[1.0]], [2.0], 1.0, device='cpu');"
        "tmap_gpu.solve_path([[1.0]], [2.0]);"
        "assert not {'cupy', 'cupyx', 'sklearn', 'dask', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_out_of_memory_gives_sizes_and_remedies(cupy, machine):
    matrix = cupy.asarray(A)
    machine.limit = A.nbytes + 20_000
    with pytest.raises(MemoryError, match=r"100 x 900.*0\.7 MB.*MB free.*device='cpu'"):
        tmap_gpu.solve(matrix, B, GAMMA)


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
def test_a_host_matrix_that_fits_is_uploaded_in_pieces(machine, monkeypatch, kind):
    monkeypatch.setattr(device_layer, "UPLOAD_BYTES", 20_000)
    assert solved(tmap_gpu.solve(Backend(np, "cpu").matrix(A, kind), B, GAMMA, device="cuda").x)
    assert (
        machine.counts.largest_upload <= 20_000 and machine.counts.bytes_to_device >= 12 * np.count_nonzero(A)
    )


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("m", "n"), [(400, 8000), (8000, 100)], ids=["wide", "tall"])
def test_a_host_matrix_that_does_not_fit_stays_there(machine, kind, loss, m, n):
    A, b, gamma = reference.problem(m, n, loss, 0.2 if m < n else 0.001, density=0.3)
    machine.limit = A.nbytes // 4
    matrix, settings = Backend(np, "cpu").matrix(A, kind), {"loss": loss, "fit_intercept": True}
    result = tmap_gpu.solve(matrix, b, gamma, device="auto", **settings)
    assert result.device == "cuda:0" and machine.counts.operations > 100
    assert_allclose(result.x, tmap_gpu.solve(A, b, gamma, **settings).x, atol=1e-7)
    assert tmap_gpu.solve_path(matrix, b, [2 * gamma, gamma], device="cuda", **settings).converged


def test_self_check_compares_the_backends(gpu, capsys):
    assert main() == 0
    printed = capsys.readouterr().out
    assert "CuPy" in printed and "cuda:0" in printed and "All backends agree" in printed


def test_self_check_reports_a_backend_that_is_wrong(cupy, monkeypatch, capsys):
    monkeypatch.setattr(cupy, "exp", lambda x, exp=cupy.exp: exp(1.01 * x))
    assert main() == 1
    assert "DO NOT agree" in capsys.readouterr().out
