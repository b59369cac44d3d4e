"""PyTorch's tensors, and other DLPack arrays. PyTorch is used only if the caller has imported it."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from .arrays import Array
from .device import BFloat16
from .discovery import cuda_device

DLPACK_CUDA = (2, 13)  # kDLCUDA and kDLCUDAManaged


def _is_torch(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), kind, ()))


def from_dlpack(value: Any) -> Array | BFloat16:
    """View a PyTorch, JAX or other DLPack array as a NumPy or CuPy one."""
    if _is_torch(value, "Tensor"):
        # DLPack has no word for a view that is lazily conjugated or negated, and would lose the sign.
        value, torch = value.detach().resolve_conj().resolve_neg(), sys.modules["torch"]
        if value.dtype == torch.bfloat16:
            return BFloat16(from_dlpack(value.view(torch.int16)))
    kind, index = value.__dlpack_device__()
    if kind not in DLPACK_CUDA:
        return np.from_dlpack(value)
    device = cuda_device(index)
    with device.current():
        return device.xp.from_dlpack(value)


def takes_tensors(operator: Any) -> bool:
    return _is_torch(getattr(operator, "dtype", None), "dtype")


class TensorOperator:
    """An operator whose dtype is PyTorch's. It gets tensors of that dtype, which sets the precision."""

    def __init__(self, operator: Any) -> None:
        self._operator, self._torch, dtype = operator, sys.modules["torch"], operator.dtype
        if not (dtype.is_floating_point or dtype.is_complex):
            raise TypeError(f"A is an operator of {dtype}, but must take floating-point or complex tensors")
        self.shape, self.eps = tuple(operator.shape), self._torch.finfo(dtype).eps
        real = np.float64 if self.eps < np.finfo(np.float32).eps else np.float32
        self.dtype = np.result_type(real, np.complex64 if dtype.is_complex else real)

    def matvec(self, x: Array) -> Any:
        return self._call("matvec", x)

    def rmatvec(self, r: Array) -> Any:
        return self._call("rmatvec", r)

    def matmat(self, x: Array) -> Any:
        return self._call("matmat", x)

    def rmatmat(self, r: Array) -> Any:
        return self._call("rmatmat", r)

    def _call(self, method: str, argument: Array) -> Any:
        return getattr(self._operator, method)(self._torch.from_dlpack(argument).to(self._operator.dtype))
