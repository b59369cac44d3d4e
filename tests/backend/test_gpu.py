"""What GPU users meet: devices, streams, memory, and the limits of CUDA's libraries."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu.__main__ import main
from tmap_gpu.backend import CPU, GPU
from tmap_gpu.backend.compressed import dense_rows, is_canonical
from tmap_gpu.estimators import Lasso, LassoCV
from tmap_gpu.matrices import sparse
from tmap_gpu.matrices.dense import DenseMatrix
from tmap_gpu.working_set.base import WorkingSet
from tmap_gpu.working_set.grouping import Grouping

from .. import devices, reference
from ..conftest import Backend

PROBLEM = A, B, GAMMA = reference.problem(100, 900, density=0.2)
HOST = Backend(np, "cpu")


def solved(x):
    return reference.relative_gap(A, B, GAMMA, x) <= 1e-8


@pytest.mark.parametrize("kind", ["C", "F", "csr", "csc", "coo"])
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_is_not_copied(gpu, allocations, kind, loss, dtype):
    A, b, gamma = reference.problem(200, 4000, loss, 0.3, density=0.2)
    A, b, weights = gpu.matrix(A.astype(dtype), kind), gpu.put(b), gpu.xp.ones(200)
    with allocations:
        assert tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True, sample_weight=weights).converged
    assert max(allocations.sizes) < 200 * 4000 * 4 / 2


def test_a_strided_matrix_is_converted_once(gpu, allocations):
    wide, b, gamma = reference.problem(100, 6000, fraction=0.3)
    strided = gpu.put(wide.repeat(2, axis=1))[:, ::2]
    with allocations:
        x = tmap_gpu.solve(strided, b, gamma).x.get()
    assert sum(size >= wide.nbytes for size in allocations.sizes) == 1
    assert reference.relative_gap(wide, b, gamma, x) <= 1e-8


@pytest.mark.parametrize("kind", ["csr", "csc", "coo"])
def test_untidy_sparse_matrix_is_left_alone(gpu, kind):
    host = scipy.sparse.csr_matrix(A if kind != "csc" else A.T)
    layout = host.data.repeat(2) / 2, host.indices.repeat(2), 2 * host.indptr
    halves = (scipy.sparse.csc_matrix if kind == "csc" else scipy.sparse.csr_matrix)(layout, A.shape)
    matrix = gpu.put(halves.asformat(kind))
    assert solved(gpu.get(tmap_gpu.solve(matrix, B, GAMMA).x))
    for model in (Lasso(0.2), LassoCV(alphas=[0.3, 0.2], cv=2)):
        assert_allclose(gpu.get(model.fit(matrix, B).predict(matrix)), model.predict(A), atol=1e-10)
    assert np.array_equal(gpu.get(matrix.data), halves.data)


@pytest.mark.parametrize("kind", ["C", "csr"])
@pytest.mark.parametrize("request_", [None, "cpu", "cuda", "auto", "cuda:0"])
def test_x_returns_where_a_lives(gpu, kind, request_):
    on_host = tmap_gpu.solve(HOST.matrix(A, kind), gpu.put(B), GAMMA, device=request_)
    assert on_host.device == ("cpu" if request_ in (None, "cpu", "auto") else "cuda:0") and solved(on_host.x)
    on_device = tmap_gpu.solve(gpu.matrix(A, kind), B, GAMMA, device=request_)
    assert on_device.device == ("cpu" if request_ == "cpu" else "cuda:0") and solved(gpu.get(on_device.x))


@pytest.mark.parametrize("kind", ["F", "csr"])
@pytest.mark.parametrize(("request_", "used"), [(None, 1), ("cuda", 1), ("auto", 1), ("cuda:0", 0)])
def test_a_on_a_device_that_is_not_current(gpu, second_device, kind, request_, used):
    with second_device:
        matrix = gpu.matrix(A, kind)
    result = tmap_gpu.solve(matrix, gpu.put(B), GAMMA, device=request_)
    assert (result.device, result.x.device.id, gpu.xp.cuda.Device().id) == (f"cuda:{used}", 1, 0)
    assert solved(result.x.get())


def test_an_estimator_on_a_device_that_is_not_current(gpu, second_device):
    with second_device:
        matrix = gpu.put(A)
    predictions = LassoCV(alphas=[0.3, 0.2], cv=2).fit(matrix, gpu.put(B)).predict(matrix)
    assert predictions.device.id == 1
    assert_allclose(predictions.get(), LassoCV(alphas=[0.3, 0.2], cv=2).fit(A, B).predict(A), atol=1e-6)


def test_memory_is_taken_on_the_callers_stream(gpu, allocations):
    with gpu.xp.cuda.Stream(non_blocking=True) as stream, allocations:
        assert solved(tmap_gpu.solve(*PROBLEM, device="cuda").x)
    assert allocations.streams == {stream.ptr}


class Tensor:
    """Speaks DLPack and nothing else."""

    def __init__(self, array):
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def test_dlpack_on_the_device_makes_no_copy(gpu, allocations):
    tensors = Tensor(gpu.put(A)), Tensor(gpu.put(B))
    with allocations:
        result = tmap_gpu.solve(*tensors, GAMMA)
    assert max(allocations.sizes) < A.nbytes / 2 and result.device == "cuda:0" and solved(result.x.get())


def test_dlpack_on_the_second_device(gpu, second_device):
    with second_device:
        tensors = Tensor(gpu.put(A)), Tensor(gpu.put(B))
    result = tmap_gpu.solve(*tensors, GAMMA)
    assert result.device == "cuda:1" and solved(result.x.get())


def test_dlpack_on_the_host_makes_no_copy():
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(4096, 0.01)
    tracemalloc.start()
    result = tmap_gpu.solve(Tensor(A), Tensor(b), gamma)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < A.nbytes / 4 and reference.relative_gap(A, b, gamma, result.x) <= 1e-8


@pytest.mark.parametrize(("n", "expected"), [(2**11, "cpu"), (2**13, "cuda:0")])
def test_auto_takes_a_gpu_only_for_a_large_host_problem(gpu, n, expected):
    assert tmap_gpu.solve(*tmap_gpu.datasets.gaussian_lasso(n, 0.01), device="auto").device == expected


def assert_falls_back_and_explains(message):
    assert type(tmap_gpu.datasets.gaussian_lasso(8, 0.5, device="auto")[0]) is np.ndarray
    assert tmap_gpu.solve(np.zeros((2**11, 2**12)), np.ones(2**11), 1.0, device="auto").device == "cpu"
    with pytest.raises(RuntimeError, match=message) as caught:
        tmap_gpu.solve(*PROBLEM, device="cuda")
    assert caught.type is tmap_gpu.DeviceError


def test_without_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_falls_back_and_explains(r"not installed.*cuda12")


def test_with_a_broken_cupy(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise ImportError('libcuda.so is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    assert_falls_back_and_explains("fails to import.*libcuda")


@pytest.mark.parametrize(("status", "message"), [(35, "no usable NVIDIA driver"), (100, "no CUDA device")])
def test_without_a_driver_or_a_device(gpu, monkeypatch, status, message):
    def count():
        raise gpu.xp.cuda.runtime.CUDARuntimeError(status)

    monkeypatch.setattr(gpu.xp.cuda.runtime, "getDeviceCount", count)
    assert_falls_back_and_explains(message)


def test_without_the_toolkit(gpu, monkeypatch):
    monkeypatch.setattr(gpu.xp, "ones", None)
    assert_falls_back_and_explains("cannot compute.*Toolkit")


def test_the_plain_wheel_says_whether_it_can_run(gpu):
    script = "import tmap_gpu; tmap_gpu.solve([[1.0]], [2.0], 1.0, device='cuda')"
    errors = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert ("DeviceError: CuPy finds no" in errors) == (not devices.has_hardware())


def test_a_device_that_does_not_exist(gpu):
    with pytest.raises(tmap_gpu.DeviceError, match=r"no cuda:99.*\d device"):
        tmap_gpu.solve(*PROBLEM, device="cuda:99")


def test_the_cpu_path_imports_no_extra():
    script = (
        "import sys, tmap_gpu; tmap_gpu.solve([[1.0]], [2.0], 1.0, device='cpu');"
        "tmap_gpu.solve_path([[1.0]], [2.0]);"
        "assert not {'cupy', 'cupyx', 'sklearn', 'dask', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_out_of_memory_gives_sizes_and_remedies(gpu, pool):
    matrix = gpu.put(A)
    pool.set_limit(A.nbytes + 20_000)
    with pytest.raises(MemoryError, match=r"100 x 900.*0\.7 MB.*MB free.*device='cpu'"):
        tmap_gpu.solve(matrix, B, GAMMA)


@pytest.mark.parametrize(
    "error",
    [
        MemoryError("std::bad_alloc: out_of_memory: CUDA error at: cuda_memory_resource.hpp"),
        MemoryError("std::bad_alloc: RMM failure at: pool_memory_resource.hpp: Maximum pool size exceeded"),
        RuntimeError("cudaErrorMemoryAllocation: out of memory"),
    ],
)
def test_another_allocator_running_out_is_understood(gpu, error):
    """Importing cuML puts RMM's allocator in place of CuPy's pool."""

    def allocate(size):
        if size > 20_000:
            raise error
        return gpu.xp.get_default_memory_pool().malloc(size)

    matrix = gpu.put(A)
    with gpu.xp.cuda.using_allocator(allocate), pytest.raises(MemoryError, match=r"MB free.*device='cpu'"):
        tmap_gpu.solve(matrix, B, GAMMA)


def test_the_host_running_out_is_not_blamed_on_the_gpu(gpu):
    def callback(_):
        raise MemoryError("Unable to allocate 8 TiB")

    with pytest.raises(MemoryError, match=r"^Unable"):
        tmap_gpu.solve(*PROBLEM, device="cuda", callback=callback)


def test_a_pool_that_is_not_in_use_neither_adds_memory_nor_limits_it(gpu, pool, monkeypatch):
    cuda = gpu.xp.cuda
    # Other processes would change the free memory between two readings.
    monkeypatch.setattr(cuda.runtime, "memGetInfo", lambda: (2**30, 2**31))
    gpu.xp.empty(2**23)
    pool.set_limit(2**27)
    assert GPU(0).memory() == 2**27
    with cuda.using_allocator(lambda size: cuda.MemoryPointer(cuda.Memory(size), 0)):
        assert GPU(0).memory() == 2**30
        assert solved(tmap_gpu.solve(*PROBLEM, device="cuda").x)


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("m", "n"), [(400, 8000), (8000, 100)], ids=["wide", "tall"])
def test_a_host_matrix_that_does_not_fit_stays_there(pool, allocations, kind, loss, m, n):
    A, b, gamma = reference.problem(m, n, loss, 0.2 if m < n else 0.001, density=0.3)
    pool.set_limit(A.nbytes // 4)
    matrix, settings = HOST.matrix(A, kind), {"loss": loss, "fit_intercept": True}
    with allocations:
        result = tmap_gpu.solve(matrix, b, gamma, device="cuda", **settings)
    assert result.device == "cuda:0" and len(allocations.sizes) > 100
    assert_allclose(result.x, tmap_gpu.solve(A, b, gamma, **settings).x, atol=1e-7)
    assert tmap_gpu.solve_path(matrix, b, [2 * gamma, gamma], device="cuda", **settings).converged


@pytest.mark.parametrize("fraction", [0.3, 0.01])
def test_a_sparse_matrix_beyond_32_bits_is_not_uploaded(gpu, monkeypatch, fraction):
    uploaded, upload = [], sparse.upload
    monkeypatch.setattr(GPU, "most_entries", 1500)
    monkeypatch.setattr(
        sparse, "upload", lambda part, device: uploaded.append(part.nnz) or upload(part, device)
    )
    result = tmap_gpu.solve(scipy.sparse.csr_matrix(A), B, fraction * 10 * GAMMA, device="cuda")
    assert result.device == "cuda:0" and 0 < max(uploaded) <= 1500
    assert reference.relative_gap(A, B, fraction * 10 * GAMMA, result.x) <= 1e-8


def test_self_check_compares_the_backends(gpu, capsys):
    assert main() == 0
    printed = capsys.readouterr().out
    assert "CuPy" in printed and "cuda:0" in printed and "All backends agree" in printed


def test_self_check_reports_a_backend_that_is_wrong(gpu, monkeypatch, capsys):
    put = GPU.put
    monkeypatch.setattr(
        GPU, "put", lambda self, a, *rest: put(self, a * 1.01 if self.is_gpu and a.ndim == 2 else a, *rest)
    )
    assert main() == 1
    assert "DO NOT agree" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("indices", "canonical"), [([0, 2, 1, 2], True), ([2, 0, 1, 2], False), ([0, 2, 2, 2], False)]
)
def test_a_sparse_matrix_is_tested_entry_by_entry(gpu, indices, canonical):
    layout = np.arange(1.0, 5), np.array(indices, np.int32), np.array([0, 0, 2, 2, 4, 4], np.int32)
    matrix = GPU(0).sparse.csc_matrix(tuple(map(gpu.put, layout)), shape=(3, 5))
    assert is_canonical(matrix) == canonical
    tiles = [tile.get() for _, tile in dense_rows(sparse.canonical(matrix), 2)]
    assert_allclose(np.vstack(tiles), scipy.sparse.csc_matrix(layout, shape=(3, 5)).toarray())
    assert matrix.indices.tolist() == indices


@pytest.mark.parametrize("center", [False, True])
def test_an_outgrown_buffer_is_freed_before_the_next_is_filled(gpu, pool, monkeypatch, center):
    host = reference.design(1000, 900) + 3
    matrix, held = DenseMatrix(gpu.put(host)), []
    columns = WorkingSet(matrix, None, Grouping(None, CPU), center=center, rescale=False)
    columns.resize(None, gpu.xp.arange(100), 0.0)
    empty, new = gpu.xp.empty, gpu.xp.arange(100, 300)
    with monkeypatch.context() as patch:
        patch.setattr(gpu.xp, "empty", lambda shape: held.append(pool.used_bytes()) or empty(shape))
        columns.resize(None, new, 0.0)
    assert held and max(held) < host.nbytes + host[:, :20].nbytes
    expected = (host - center * host.mean(axis=0))[:, :300].sum(axis=1)
    assert_allclose(columns.matvec(gpu.xp.ones((1, 300))).get()[0], expected, atol=1e-10)
