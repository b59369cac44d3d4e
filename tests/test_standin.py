"""The stand-in catches each mistake that NumPy would let through."""

import sys

import numpy as np
import pytest
import scipy.sparse


def test_arrays_do_not_mix_with_the_host(cupy):
    x = cupy.ones(3)
    assert not isinstance(x, np.ndarray)
    mistakes = [
        np.asarray,
        np.exp,
        np.sum,
        lambda x: np.ones(3).__setitem__(slice(None), x),
        lambda x: x + np.ones(3),
        lambda x: np.ones(3) * x,
    ]
    mistakes += [
        lambda x: x @ np.ones(3),
        lambda x: x[np.arange(2)],
        lambda x: cupy.maximum(x, np.array(0.0)),
    ]
    mistakes += [lambda x: x + [1, 2, 3], lambda x: cupy.sort(np.ones(3)), lambda x: range(x.argmin())]  # noqa: RUF005
    for mistake in mistakes:
        with pytest.raises(TypeError):
            mistake(x)


def test_only_listed_names_and_keywords_exist(cupy):
    assert not any(hasattr(cupy, name) for name in ("errstate", "geomspace", "vecdot"))
    assert not hasattr(cupy.random.default_rng(0), "normal")
    assert not hasattr(sys.modules["cupyx.scipy.linalg"], "cho_solve")
    assert not hasattr(sys.modules["cupyx.scipy.sparse"], "csr_array")
    x = cupy.ones(3)
    for mistake in (lambda: x.max(initial=0), lambda: x.take(x.argmin(), mode="clip"), lambda: x.clip(0)):
        with pytest.raises(TypeError):
            mistake()


def test_reductions_stay_on_the_device_and_reads_wait(cupy, machine):
    x = cupy.arange(4.0)
    counts = machine.restart_counts()
    total = cupy.where(x > 0, x, 0.0).sum()
    assert isinstance(total, cupy.ndarray) and total.shape == ()
    assert (counts.operations, counts.waits) == (3, 0)
    for read in (float, int, bool, "{:.1f}".format, lambda _: x[x > 0], lambda _: cupy.flatnonzero(x)):
        before = counts.waits
        read(total)
        assert counts.waits == before + 1


def test_transfers_are_counted(cupy, machine):
    cupy.asarray(np.ones(5))[:2].get()
    assert (machine.counts.bytes_to_device, machine.counts.bytes_to_host) == (40, 16)


def test_the_wrong_device_raises(cupy):
    with cupy.cuda.Device(1):
        x = cupy.ones(3)
    with pytest.raises(ValueError, match="device 1"):
        x + 1


def test_hidden_copies_are_counted(cupy, machine):
    A = cupy.ones((4, 6), dtype=np.float32)
    A @ cupy.ones(6, dtype=np.float32), A.T @ cupy.ones(4, dtype=np.float32)
    assert not machine.counts.hidden_copies
    A @ cupy.ones(6), A[:, ::2] @ cupy.ones(3, dtype=np.float32)
    sys.modules["cupyx.scipy.sparse"].csr_matrix(scipy.sparse.eye(5, dtype=np.float32)) @ cupy.ones(5)
    assert machine.counts.hidden_copies == [192, 48, 40]
    assert (A * np.float64(2)).dtype == (np.ones(1, np.float32) * np.float64(2)).dtype


def test_a_sparse_product_rewrites_an_untidy_matrix(cupy):
    host = scipy.sparse.csr_matrix(([1.0, 1.0], [0, 0], [0, 2]), shape=(1, 1))
    matrix = sys.modules["cupyx.scipy.sparse"].csr_matrix(host)
    matrix @ cupy.ones(1)
    assert matrix.nnz == 1


def test_cholesky_is_silent_unless_asked(cupy):
    indefinite = cupy.asarray(np.diag([1.0, -1.0]))
    assert np.isfinite(cupy.linalg.cholesky(indefinite).get()).all()
    with sys.modules["cupyx"].errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.cholesky(indefinite)


def test_memory_limit(cupy, machine):
    machine.limit = 1000
    x = cupy.ones(100)
    with pytest.raises(cupy.cuda.memory.OutOfMemoryError):
        cupy.ones(100)
    del x
    assert cupy.ones(100).nbytes == machine.limit - 200
