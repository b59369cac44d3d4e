import importlib
from dataclasses import dataclass

import numpy as np
import pytest
import scipy.sparse

import tmap_gpu
from tmap_gpu.backend import cuda_device

from . import standin


def pytest_addoption(parser):
    parser.addoption("--require-gpu", action="store_true", help="fail, not skip, tests that need a GPU")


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
        return r @ self.A


@pytest.fixture
def machine():
    """The stand-in's machine, with the stand-in in place of CuPy."""
    with standin.installed() as state:
        yield state


@pytest.fixture
def cupy(machine):
    return standin.MODULES["cupy"]


def _backend(request):
    if request.param == "numpy":
        return Backend(np, "cpu")
    if request.param == "standin":
        return Backend(request.getfixturevalue("cupy"), "cuda:0")
    try:
        device = cuda_device()
    except tmap_gpu.DeviceError as error:
        (pytest.fail if request.config.getoption("--require-gpu") else pytest.skip)(str(error))
    return Backend(device.xp, str(device))


GPUS = ["standin", pytest.param("cupy", marks=pytest.mark.gpu)]


@pytest.fixture(params=["numpy", *GPUS])
def backend(request):
    return _backend(request)


@pytest.fixture(params=GPUS)
def gpu(request):
    return _backend(request)
