"""The modules that replace CuPy's. They offer the names listed here and no others."""

from contextlib import contextmanager
from types import ModuleType

import numpy as np
import scipy.linalg

from . import machine, sparse
from .arrays import call, ndarray, operand, unwrap, wrap
from .machine import STATE

UFUNCS = ("exp", "expm1", "hypot", "isfinite", "isnan", "log", "log1p", "maximum", "minimum", "sign", "sqrt")
#: Functions that NumPy computes as CuPy does, with the keywords that each may take.
FUNCTIONS = {
    "arange": ("dtype",),
    "argpartition": (),
    "argsort": (),
    "ascontiguousarray": (),
    "concatenate": ("axis",),
    "count_nonzero": (),
    "einsum": (),
    "eye": (),
    "full": ("dtype",),
    "ones": ("dtype",),
    "sort": (),
    "stack": ("axis",),
    "zeros": ("dtype",),
}
#: The same, for functions that must wait to learn the size of their result.
WAITING = {"flatnonzero": (), "unique": ()}
#: Functions whose first argument is a shape or a string, not an array.
CREATING = ("arange", "einsum", "eye", "full", "ones", "zeros")


def _ufunc(name):
    def function(*operands):
        with np.errstate(all="ignore"):
            return wrap(getattr(np, name)(*map(operand, operands)))

    return function


def _function(name, keywords):
    def function(*args, **kwargs):
        arrays = args[0] if isinstance(args[0], list | tuple) else args[:1]
        if name not in CREATING and not all(isinstance(array, ndarray) for array in arrays):
            raise TypeError(f"{name} takes device arrays only")
        STATE.counts.waits += name in WAITING
        return call(getattr(np, name), name, keywords, args, kwargs)

    function.keywords = keywords
    return function


def empty(shape, dtype=float, order="C"):
    """Full of NaN, so that reading what was never written shows."""
    return wrap(np.full(shape, np.nan if np.dtype(dtype).kind == "f" else 1, dtype=dtype, order=order))


def asarray(a, dtype=None):
    if isinstance(a, ndarray):
        return a if dtype is None else a.astype(dtype, copy=False)
    host = np.array(a, dtype=dtype)
    if host.dtype.kind not in "biufc" or not host.dtype.isnative:
        raise ValueError(f"Unsupported dtype {host.dtype}")
    STATE.upload(host.nbytes)
    return wrap(host)


def where(condition, x, y):
    if not isinstance(condition, ndarray):
        raise AttributeError("the condition of where must be a device array")
    return wrap(np.where(unwrap(condition), operand(x), operand(y)))


def from_dlpack(array):
    """The stand-in's capsule is the device array itself."""
    return wrap(unwrap(array.__dlpack__()))


def cholesky(a):
    STATE.counts.waits += STATE.linalg_raises
    try:
        return wrap(np.linalg.cholesky(unwrap(a)))
    except np.linalg.LinAlgError:
        if STATE.linalg_raises:
            raise
        return wrap(np.tril(unwrap(a)))


@contextmanager
def errstate(*, linalg=None):
    previous, STATE.linalg_raises = STATE.linalg_raises, linalg == "raise"
    try:
        yield
    finally:
        STATE.linalg_raises = previous


def solve_triangular(a, b, trans=0, lower=False):
    return wrap(scipy.linalg.solve_triangular(unwrap(a), unwrap(b), trans, lower, check_finite=False))


class Generator:
    def __init__(self, seed):
        self._generator = np.random.default_rng([seed, 1])

    def standard_normal(self, size=None):
        return wrap(self._generator.standard_normal(size))


def build():
    """Map each module's name to the module."""
    contents = {
        "cupy": {
            "__version__": "stand-in",
            "ndarray": ndarray,
            "asarray": asarray,
            "empty": empty,
            "where": where,
            "from_dlpack": from_dlpack,
            "get_default_memory_pool": lambda: machine.MemoryPool(),
            **{name: _ufunc(name) for name in UFUNCS},
            **{name: _function(name, keywords) for name, keywords in (FUNCTIONS | WAITING).items()},
        },
        "cupy.linalg": {"cholesky": cholesky},
        "cupy.random": {"default_rng": lambda seed: Generator(seed), "Generator": Generator},
        "cupy.cuda": {"Device": machine.Device, "Stream": machine.Stream, "MemoryPool": machine.MemoryPool},
        "cupy.cuda.memory": {"OutOfMemoryError": machine.OutOfMemoryError},
        "cupy.cuda.runtime": {
            "CUDARuntimeError": machine.CUDARuntimeError,
            "getDeviceCount": machine.get_device_count,
            "getDevice": lambda: STATE.current,
            "getDeviceProperties": lambda device, /: {"name": b"stand-in"},
            "deviceSynchronize": lambda: STATE.download(0),
            "memGetInfo": lambda: (STATE.limit - STATE.used(), STATE.limit),
            "driverGetVersion": lambda: 0,
            "runtimeGetVersion": lambda: 0,
        },
        "cupyx": {"errstate": errstate},
        "cupyx.scipy": {},
        "cupyx.scipy.linalg": {"solve_triangular": solve_triangular},
        "cupyx.scipy.sparse": {
            name: getattr(sparse, name)
            for name in ("csr_matrix", "csc_matrix", "coo_matrix", "issparse", "hstack")
        },
    }
    modules = {}
    for name, members in contents.items():
        modules[name] = ModuleType(name)
        vars(modules[name]).update(members)
        parent, _, child = name.rpartition(".")
        if parent:
            setattr(modules[parent], child, modules[name])
    return modules
