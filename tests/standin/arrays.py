"""Dense device arrays."""

import numbers
import operator

import numpy as np

from .machine import STATE, Device

#: Methods that compute, with the keywords that each may take.
METHODS = {
    "all": (),
    "any": (),
    "argmin": (),
    "astype": ("copy",),
    "copy": (),
    "max": (),
    "mean": (),
    "min": (),
    "reshape": (),
    "sum": ("axis",),
    "take": ("axis",),
}
ATTRIBUTES = ("dtype", "flags", "itemsize", "nbytes", "ndim", "shape", "size", "strides")


def unwrap(value):
    """The host form of an operand. Host arrays, and arrays of another device, are refused."""
    if isinstance(value, ndarray):
        if value.device.id != STATE.current:
            raise ValueError(
                f"The array is on device {value.device.id} but device {STATE.current} is current"
            )
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, slice) and any(isinstance(end, ndarray) for end in (value.start, value.stop)):
        raise TypeError("a device array cannot bound a slice")
    if isinstance(value, tuple | list):
        return type(value)(unwrap(entry) for entry in value)
    return value


def operand(value):
    if not isinstance(value, ndarray | numbers.Number | np.generic | np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def wrap(result):
    """A device array for a result. Scalars become 0-d arrays, and fresh memory counts as a launch."""
    array = ndarray(np.asarray(result))
    if STATE.own(array._host):
        STATE.launch()
    return array


def call(function, name, keywords, args, kwargs):
    if unknown := set(kwargs) - set(keywords):
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown.pop()!r}")
    with np.errstate(all="ignore"):
        return wrap(function(*unwrap(args), **{key: unwrap(value) for key, value in kwargs.items()}))


def matmul(left, right):
    left, right = operand(left), operand(right)
    for matrix in (left, right):
        contiguous = matrix.flags.c_contiguous or matrix.flags.f_contiguous
        if matrix.ndim == 2 and not (contiguous and matrix.dtype == np.result_type(left, right)):
            STATE.hidden_copy(matrix.size * np.result_type(left, right).itemsize)
    with np.errstate(all="ignore"):
        return wrap(left @ right)


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, host):
        self._host, self.device = host, Device()

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Please use `.get()`")

    def __reduce__(self):
        raise TypeError("this array would need CuPy to unpickle")

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    @property
    def T(self):
        view = ndarray(self._host.T)
        view.device = self.device
        return view

    def get(self, order="C"):
        STATE.download(self.nbytes)
        return np.array(self._host, order=order)

    def set(self, arr):
        contiguous = self.flags.c_contiguous or self.flags.f_contiguous
        if not (
            isinstance(arr, np.ndarray) and (arr.shape, arr.dtype) == (self.shape, self.dtype) and contiguous
        ):
            raise TypeError("set needs a contiguous array and a host array of its shape and dtype")
        STATE.upload(self.nbytes)
        unwrap(self)[...] = arr

    def clip(self, min, max):
        return wrap(unwrap(self).clip(operand(min), operand(max)))

    def dot(self, b):
        return matmul(self, b)

    def _index(self, key):
        key = unwrap(key)
        parts = key if isinstance(key, tuple) else (key,)
        arrays = [part for part in parts if isinstance(part, np.ndarray)]
        STATE.counts.waits += sum(part.dtype == bool for part in arrays)
        return key, bool(arrays)

    def __getitem__(self, key):
        key, fancy = self._index(key)
        result = unwrap(self)[key]
        return wrap(np.array(result, order="C") if fancy else result)

    def __setitem__(self, key, value):
        STATE.launch()
        unwrap(self)[self._index(key)[0]] = operand(value)

    def __matmul__(self, other):
        return matmul(self, other) if not hasattr(other, "nnz") else NotImplemented

    def __rmatmul__(self, other):
        return matmul(other, self)

    def __format__(self, spec):
        return format(self.get()[()], spec)


def _method(name, keywords):
    def method(self, *args, **kwargs):
        return call(getattr(unwrap(self), name), name, keywords, args, kwargs)

    return method


def _operator(function, *, reflected=False):
    def method(self, *others):
        operands = [unwrap(self), *map(operand, others)]
        with np.errstate(all="ignore"):
            return wrap(function(*(operands[::-1] if reflected else operands)))

    return method


def _in_place(function):
    def method(self, other):
        STATE.launch()
        with np.errstate(all="ignore"):
            function(unwrap(self), operand(other))
        return self

    return method


for _name, _keywords in METHODS.items():
    setattr(ndarray, _name, _method(_name, _keywords))
for _name in ATTRIBUTES:
    setattr(ndarray, _name, property(operator.attrgetter(f"_host.{_name}")))
for _name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _kind in (bool, int, float):
    setattr(ndarray, f"__{_kind.__name__}__", lambda self, kind=_kind: kind(self.get()))
