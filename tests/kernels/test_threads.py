"""The kernels' threads as a program meets them."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from textwrap import dedent

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_limits

import tmap_gpu
from tmap_gpu import kernels
from tmap_gpu.kernels.threads import thread_limit

from .. import reference

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")
PROBLEM = """
    import os, signal, threadpoolctl, tmap_gpu
    signal.signal(signal.SIGINT, signal.default_int_handler)
    from benchmarks.problems import synthetic_text
    case = synthetic_text(4000)
    solve = lambda share=1: tmap_gpu.solve(case.A, case.b, share * case.gamma, loss="logistic")
"""


def program(text, **environment):
    command = [sys.executable, "-c", dedent(PROBLEM) + dedent(text)]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, text=True)


def solution(form):
    A, b, gamma = reference.problem(600, 300, "logistic", 0.01, density=0.05)
    return tmap_gpu.solve(form(A), b, gamma, loss="logistic", fit_intercept=True).x


def test_the_limit_follows_the_user(monkeypatch):
    with threadpool_limits(1):
        assert thread_limit() == 1
    with monkeypatch.context() as patch:
        patch.setenv("OMP_NUM_THREADS", "1")
        assert thread_limit() == 1
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)
    assert thread_limit() == 1


@on_linux
def test_no_thread_starts_beyond_the_limit(needs_kernels):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("needs two cores")
    text = """
        for limit in (1, 2):
            with threadpoolctl.threadpool_limits(limit):
                before = len(os.listdir("/proc/self/task"))
                solve()
                print(len(os.listdir("/proc/self/task")) - before)
    """
    assert program(text, OMP_NUM_THREADS="2").communicate()[0].split() == ["0", "1"]
    assert program(text, OMP_NUM_THREADS="1").communicate()[0].split() == ["0", "0"]


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix, np.asarray])
def test_the_same_bits_whichever_thread_does_the_work(three_threads, form):
    """Only one caller at a time has the helpers."""
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(solution, [form] * 8):
            assert_array_equal(found, solution(form))


def test_other_threads_run_during_a_kernel(compiled):
    ticks, done, interval = [], threading.Event(), sys.getswitchinterval()
    matrix, rhs = np.eye(1500)[None], np.ones((1, 1500))
    watcher = threading.Thread(target=lambda: [ticks.append(1) for _ in iter(lambda: done.wait(1e-4), True)])
    factors = compiled.Factors(matrix, 1, 1500)
    # Now only a call that releases the GIL lets the watcher run.
    sys.setswitchinterval(1000)
    try:
        watcher.start()
        before = len(ticks)
        factors.solve(0, 0, None, None, rhs, None, None, 1)
        during = len(ticks) - before
    finally:
        sys.setswitchinterval(interval)
        done.set()
        watcher.join()
    assert during > 3


def check_solution(expected):
    assert_array_equal(solution(sp.csr_matrix), expected)


@on_linux
@pytest.mark.filterwarnings("ignore:.*fork")
def test_both_processes_go_on_after_a_fork(three_threads):
    expected = solution(sp.csr_matrix)
    child = multiprocessing.get_context("fork").Process(target=check_solution, args=(expected,))
    child.start()
    check_solution(expected)
    child.join(60)
    child.kill()
    assert child.exitcode == 0


@on_linux
def test_ctrl_c_stops_a_solve_and_spoils_nothing():
    running = program("""
        first = solve().x
        try:
            print("started", flush=True)
            while True:
                solve(0.01)
        except KeyboardInterrupt:
            print((solve().x == first).all())
    """)
    try:
        assert running.stdout.readline() == "started\n"
        threading.Timer(0.2, running.send_signal, [signal.SIGINT]).start()
        assert running.communicate(timeout=60)[0] == "True\n"
    finally:
        running.kill()


@pytest.mark.parametrize("name", [*kernels.available(), "avx9"])
def test_the_kernels_can_be_chosen(name):
    command = [sys.executable, "-c", "import tmap_gpu; print(tmap_gpu.cpu_kernels())"]
    ran = subprocess.run(command, env=os.environ | {"TMAP_GPU_KERNELS": name}, capture_output=True, text=True)
    assert "TMAP_GPU_KERNELS is 'avx9'" in ran.stderr if name == "avx9" else ran.stdout.strip() == name


def test_libraries_are_not_sought_while_another_thread_may_be_loading_one():
    """In threadpoolctl 3.6 that search takes the loader's lock and the GIL in the other order."""
    script = """
        import threading
        from tmap_gpu.kernels import threads
        searches, search, done = [], threads.ThreadpoolController, threading.Event()
        threads.ThreadpoolController = lambda: searches.append(1) or search()
        other = threading.Thread(target=done.wait)
        other.start()
        import colorsys
        with threadpoolctl.threadpool_limits(1):
            print(threads.thread_limit(), solve().converged, len(searches))
        done.set(), other.join(), threads.thread_limit()
        print(len(searches))
    """
    assert program(script).communicate(timeout=60)[0].split() == ["1", "True", "0", "1"]
