"""Matrices that are not held: files and Dask arrays. And the memory that others take."""

import os
import signal
import subprocess
import sys
import tracemalloc
from textwrap import dedent

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tmap_gpu
from benchmarks.problems import synthetic_text
from tmap_gpu.matrices import base, distributed

from .. import optional, reference

dask = optional.module("dask")
da = optional.module("dask.array")
clusters = optional.module("distributed")


def traced(function):
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<f8", ">f8", "<f4"])
def test_memory_mapped_file_is_never_loaded(tmp_path, order, dtype):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**13, 0.05, order=order)
    A = A.astype(dtype)
    np.save(tmp_path / "A.npy", A)
    mapped = np.load(tmp_path / "A.npy", mmap_mode="r")
    result, peak = traced(lambda: tmap_gpu.solve(mapped, b, gamma, tol=1e-10))
    assert reference.residual(A.astype(float), b, gamma, result.x) <= 1e-10
    assert result.n_passes <= 5 and peak < A.nbytes / 4


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_tall_float32_matrix_gets_no_float64_copy(loss):
    A, b, gamma = reference.problem(60_000, 200, loss, 1e-3)
    A = A.astype(np.float32)
    result, peak = traced(lambda: tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True))
    found = reference.violation(A.astype(float), b, gamma, result.x, result.intercept, loss=loss)
    assert found.max() < 1e-6 * gamma and peak < A.nbytes / 2


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_sparse_solve_takes_little_more_memory_than_its_matrix(needs_kernels, form):
    case = synthetic_text(8000, words=150)
    A = case.A.asformat(form)
    result, peak = traced(lambda: tmap_gpu.solve(A, case.b, case.gamma, loss="logistic"))
    assert result.converged and peak < 1.5 * (A.data.nbytes + A.indices.nbytes)


@pytest.fixture
def small_client(monkeypatch):
    """Make every working set too large for the client."""
    monkeypatch.setattr(base, "SMALL_BYTES", 0)
    monkeypatch.setattr(distributed, "CLIENT_SHARE", 0)
    monkeypatch.setattr(distributed, "CLIENT_SPARSE_BYTES", 0)


@pytest.mark.parametrize("kind", ["C", "csr"])
@pytest.mark.parametrize("remote", [False, True])
def test_gpu_chunks(gpu, request, kind, remote):
    if remote:
        request.getfixturevalue("small_client")
    A, b, gamma = reference.problem(100, 800, density=0.2)
    chunks = da.from_array(A, chunks=(50, 400)).map_blocks(
        lambda c: gpu.matrix(c, kind), meta=np.empty((0, 0))
    )
    with dask.config.set(scheduler="synchronous"):
        assert reference.relative_gap(A, b, gamma, tmap_gpu.solve(chunks, b, gamma).x) <= 1e-8


def test_many_uneven_and_empty_chunks_without_a_cluster():
    A, b, gamma = reference.problem(100, 800)
    chunked = da.from_array(A, chunks=((0, 1, *(9,) * 11), (300, 0, 500)))
    assert reference.relative_gap(A, b, gamma, tmap_gpu.solve(chunked, b, gamma).x) <= 1e-8


def test_unknown_chunk_sizes_are_refused_with_the_remedy():
    A = da.ones((10, 3), chunks=5)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        tmap_gpu.solve(A[A[:, 0] > 0], np.ones(10), 1.0)


def local_cluster():
    return clusters.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


@pytest.mark.slow
class TestOnACluster:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def client(cls):
        with local_cluster() as cluster, clusters.Client(cluster) as client:
            yield client

    @pytest.mark.parametrize("chunks", [(40, -1), (-1, 300), (60, 400)], ids=["rows", "columns", "both"])
    @pytest.mark.parametrize("loss", ["squared", "logistic"])
    @pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix], ids=["dense", "sparse"])
    def test_in_memory_answer(self, chunks, loss, form):
        A, b, gamma = reference.problem(120, 800, loss, 0.2, density=0.2)
        settings = {"loss": loss, "fit_intercept": True, "sample_weight": np.arange(120) % 3}
        expected = tmap_gpu.solve(A, b, gamma, **settings)
        chunked = da.from_array(A, chunks=chunks).map_blocks(form).persist()
        result = tmap_gpu.solve(chunked, da.from_array(b, chunks=50), gamma, **settings)
        assert type(result.x) is np.ndarray
        assert_allclose([*result.x, result.intercept], [*expected.x, expected.intercept], atol=1e-7)

    @pytest.mark.parametrize("loss", ["squared", "logistic"])
    @pytest.mark.parametrize("form", [np.asarray, sp.csr_matrix], ids=["dense", "sparse"])
    @pytest.mark.parametrize("width", [20, 40])
    def test_a_tall_working_set_stays_on_the_workers(self, small_client, monkeypatch, loss, form, width):
        A, b, gamma = reference.problem(4000, 40, loss, 0.01, density=0.3)
        returned, compute = [], distributed.compute
        monkeypatch.setattr(
            distributed, "compute", lambda *args: returned.extend(got := compute(*args)) or got
        )
        chunked = da.from_array(A, chunks=(1000, width)).map_blocks(form).persist()
        result = tmap_gpu.solve(chunked, b, gamma, loss=loss, fit_intercept=True)
        assert_allclose(result.x, tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True).x, atol=1e-7)
        assert max(np.size(value) for value in returned if not isinstance(value, tuple)) <= 40 * 40

    @pytest.mark.filterwarnings("error:Sending large graph")
    def test_long_vectors_draw_no_warning(self):
        A = da.ones((1_500_000, 2), chunks=(750_000, 1)) * np.array([1.0, 0.0])
        assert_allclose(tmap_gpu.solve(A, np.full(1_500_000, 3.0), 1.5e6).x, [2, 0])

    @pytest.mark.parametrize("rho", [0.01, 0.1])
    def test_gaussian_instance_and_path(self, rho):
        A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2048, rho)
        chunked = da.from_array(A, chunks=(256, 1024)).persist()
        result = tmap_gpu.solve(chunked, b, gamma, tol=1e-10)
        assert result.n_passes <= 8 and reference.residual(A, b, gamma, result.x) <= 1e-10
        assert_allclose(
            tmap_gpu.solve_path(chunked, b, [2 * gamma, gamma]).x.toarray()[1], result.x, atol=1e-7
        )


@pytest.mark.slow
def test_losing_a_worker_costs_only_time():
    with local_cluster() as cluster, clusters.Client(cluster) as client:
        chunked = da.random.default_rng(0).standard_normal((200, 2000), chunks=(100, 500)).persist()
        clusters.wait(chunked)
        A = chunked.compute()
        b = reference.targets(A)
        gamma, stopped = 0.05 * abs(A.T @ b).max(), []

        def stop_a_worker(iteration):
            if iteration.n_iter == 1:
                holder = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
                # Killed outright, with no chance to hand its chunks over.
                os.kill(client.run(os.getpid)[holder], getattr(signal, "SIGKILL", signal.SIGTERM))
                stopped.append(holder)

        result = tmap_gpu.solve(chunked, b, gamma, callback=stop_a_worker)
        assert stopped[0] not in client.scheduler_info()["workers"]
    assert reference.relative_gap(A, b, gamma, result.x) <= 1e-8


def fresh_process(script):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", dedent(script)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "call",
    [
        "tmap_gpu.solve(A, b, 1).x",
        "tmap_gpu.solve_path(A, b, [1]).x.toarray()[0]",
        "[tmap_gpu.gamma_max(A, b) - 1, 0]",
        "Lasso(0.5, fit_intercept=False).fit(A, b).predict(A)",
    ],
)
@pytest.mark.slow
def test_dask_as_the_first_call_changes_no_setting(call):
    fresh_process(f"""
        import copy, os, warnings, dask, dask.array as da, numpy as np, sklearn, threadpoolctl, tmap_gpu
        from concurrent.futures import ThreadPoolExecutor
        from tmap_gpu.estimators import Lasso

        def settings():
            pools = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
            found = dask.config.config, dict(os.environ), np.geterr(), sklearn.get_config()
            return copy.deepcopy(found), pools, np.random.get_state()[1].tolist()

        A, b = da.from_array(np.eye(2), chunks=1), np.array([3, 0.5])
        (A @ b).compute()
        before = settings()
        with ThreadPoolExecutor(2) as pool:
            for x in pool.map(lambda _: np.asarray({call}), range(4)):
                assert abs(x - [2, 0]).max() < 1e-6
        assert settings() == before and da.ones(2).sum().compute() == 2
    """)


@pytest.mark.slow
def test_a_limit_on_a_library_that_loads_later_is_obeyed():
    fresh_process("""
        from tmap_gpu.kernels.threads import thread_limit
        thread_limit()
        import sklearn.cluster, threadpoolctl
        with threadpoolctl.threadpool_limits(1, user_api="openmp"):
            assert thread_limit() == 1
    """)
