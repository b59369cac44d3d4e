import importlib
import linecache
import re
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse
from threadpoolctl import threadpool_limits

import tmap_gpu
from tmap_gpu.backend import cuda_device, products
from tmap_gpu.kernels import threads
from tmap_gpu.matrices import compiled
from tmap_gpu.problems.settings import Settings

from . import devices, optional

# The gpu tests that a plain `pytest` runs. All the others are slow, since each kernel has to be compiled.
QUICK_GPU_TESTS = "test_agreement.py"
EMULATED, NO_GPU = pytest.StashKey[bool](), pytest.StashKey[str]()


def pytest_addoption(parser):
    parser.addoption(
        "--require-gpu", action="store_true", help="fail if there is no device, real or emulated"
    )
    parser.addoption("--require-packages", action="store_true", help="fail if a test's package is missing")
    parser.addoption("--emulate", action="store_true", help="use the emulator even if there is a GPU")


def pytest_configure(config):
    config.pluginmanager.register(Skips())
    if hasattr(config, "workerinput"):
        # Each of pytest-xdist's workers has one core.
        threadpool_limits(1, user_api="blas")
    config.stash[EMULATED], config.stash[NO_GPU] = devices.prepare(emulate=config.getoption("--emulate"))
    if config.stash[NO_GPU] and config.getoption("--require-gpu"):
        raise pytest.UsageError(config.stash[NO_GPU])


def pytest_report_header(config):
    gpu = config.stash[NO_GPU] or ("emulated" if config.stash[EMULATED] else "on hardware")
    return f"cpu kernels: {tmap_gpu.cpu_kernels()}; gpu tests: {gpu}"


def pytest_ignore_collect(collection_path, config):
    """The emulator's own tests need it in place, and its modules must not be imported under a second name."""
    if collection_path.name == "cpucuda" and not config.stash[EMULATED]:
        return True
    in_emulator = collection_path.parent.name == "cpucuda" and collection_path.name != "tests"
    return in_emulator or collection_path.name.startswith("program_") or None


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    dropped = set()
    for item in items:
        fixtures = getattr(item, "fixturenames", ())
        if "gpu" in fixtures or "cpucuda" in item.path.parts:
            item.add_marker(pytest.mark.gpu)
        if item.get_closest_marker("gpu") and item.path.name != QUICK_GPU_TESTS:
            item.add_marker(pytest.mark.slow)
        if not (config.stash[EMULATED] or config.stash[NO_GPU]) and _beyond_this_hardware(fixtures):
            dropped.add(item)
    config.hook.pytest_deselected(items=list(dropped))
    items[:] = [item for item in items if item not in dropped]


def _beyond_this_hardware(fixtures):
    if "second_device" in fixtures:
        return importlib.import_module("cupy").cuda.runtime.getDeviceCount() < 2
    return "machine" in fixtures


class Skips:
    """A plugin, since this file's own hooks would not see the package's doctests."""

    def pytest_ignore_collect(self, collection_path, config):
        """That module cannot be imported without PyTorch."""
        lacking = optional.is_missing("torch") and not config.getoption("--require-packages")
        return (collection_path.name == "torch.py" and lacking) or None

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item):
        report = yield
        if report.skipped and item.get_closest_marker("gpu") and item.config.getoption("--require-gpu"):
            report.outcome, report.longrepr = "failed", f"A gpu test was skipped: {report.longrepr}"
        package = report.failed and optional.missing_in(str(report.longrepr))
        if package and not item.config.getoption("--require-packages"):
            path, line, _ = item.reportinfo()
            report.outcome, report.longrepr = "skipped", (str(path), line or 0, f"needs {package}")
        return report


@dataclass
class Backend:
    """Moves test data to one backend and back."""

    xp: object
    device: str

    def put(self, value):
        if self.xp is np:
            return value
        if scipy.sparse.issparse(value):
            sparse = importlib.import_module("cupyx.scipy.sparse")
            return getattr(sparse, f"{value.format}_matrix")(value)
        return self.xp.asarray(value) if isinstance(value, np.ndarray) else value

    def get(self, array):
        assert isinstance(array, self.xp.ndarray)
        return array if self.xp is np else array.get()

    def matrix(self, A, kind):
        """A dense host matrix in one of the forms of `reference.KINDS`."""
        if kind == "operator":
            return Operator(self.put(A))
        if kind in ("C", "F"):
            return self.put(np.asarray(A, order=kind))
        return self.put(scipy.sparse.coo_matrix(A).asformat(kind))

    def solve(self, A, b, gamma, kind="C", **settings):
        """Solve on this backend, and return the result with x on the host beside it."""
        settings = {name: self.put(value) for name, value in settings.items()}
        result = tmap_gpu.solve(self.matrix(A, kind), self.put(b), gamma, **settings)
        assert result.device == self.device
        return result, self.get(result.x)


class Operator:
    def __init__(self, A):
        self.A, self.shape, self.dtype, self.calls = A, A.shape, A.dtype, 0

    def matvec(self, x):
        self.calls += 1
        return self.A @ x

    def rmatvec(self, r):
        self.calls += 1
        return r @ self.A.conj() if self.dtype.kind == "c" else r @ self.A


@pytest.fixture
def gpu(request):
    if reason := request.config.stash[NO_GPU]:
        pytest.skip(reason)
    try:
        device = cuda_device()
    except tmap_gpu.DeviceError as error:
        pytest.skip(str(error))
    return Backend(device.xp, str(device))


@pytest.fixture(params=["numpy", pytest.param("cupy", marks=pytest.mark.gpu)])
def backend(request):
    return Backend(np, "cpu") if request.param == "numpy" else request.getfixturevalue("gpu")


@pytest.fixture
def machine(gpu):
    """The emulator, for its counts."""
    return importlib.import_module("cpucuda").machine


@pytest.fixture
def second_device(gpu):
    return gpu.xp.cuda.Device(1)


def _is_workspace():
    """Whether the array that is being made is scratch space for cuSPARSE or cuSOLVER.

    On hardware those can ask for more than a test's whole matrix takes. Only CuPy's source tells them from
    its copies, by the names that it gives them.
    """
    frame = sys._getframe(1)
    while frame.f_code.co_filename == __file__ or frame.f_code.co_name == "empty":
        frame = frame.f_back
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    return frame.f_globals["__name__"].startswith("cupy") and bool(re.match(r"\s*(buf|d?work)\w* = ", line))


@pytest.fixture
def pool(gpu):
    """A new memory pool, in use for this test. The libraries' workspaces stay outside it."""

    class Pool(gpu.xp.cuda.MemoryPool):
        def malloc(self, size):
            return gpu.xp.get_default_memory_pool().malloc(size) if _is_workspace() else super().malloc(size)

    fresh = Pool()
    with gpu.xp.cuda.using_allocator(fresh.malloc):
        yield fresh


@pytest.fixture
def allocations(gpu):
    """Within `with`, records the size and stream of every array that CuPy makes, its hidden copies too."""

    class Allocations(gpu.xp.cuda.MemoryHook):
        def __init__(self):
            self.sizes, self.streams = [], set()

        def malloc_preprocess(self, *, size, **_):
            if not _is_workspace():
                self.sizes.append(size)
            self.streams.add(gpu.xp.cuda.get_current_stream().ptr)

    return Allocations()


@pytest.fixture
def three_threads(monkeypatch):
    """Have the compiled kernels share even the shortest job, and cut even a small matrix into strips."""
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    monkeypatch.setattr(threads, "thread_limit", lambda: 3)
    monkeypatch.setattr(compiled, "STRIP_ENTRIES", 0)
    monkeypatch.setattr(products, "SHORT_PRODUCT", 0)


@pytest.fixture
def no_proposals(monkeypatch):
    """Have the loop take every step itself, as it does on a GPU."""
    monkeypatch.setattr(Settings, "allow_proposals", False)


@pytest.fixture
def needs_kernels():
    if tmap_gpu.cpu_kernels() == "scipy":
        pytest.skip("the compiled kernels are not in use")
