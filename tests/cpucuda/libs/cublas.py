"""cuBLAS: matrix products, triangular solves and batched LU solves."""

from __future__ import annotations

import ctypes

import numpy as np
from scipy.linalg import get_blas_funcs, lapack

from ..machine import NotEmulated, machine
from ..runtime import DEVICE, pointerGetMemoryType
from .call import Call, create_handle, data_type, entry, handle_of, operate, routine, update

CUBLAS_OP_N, CUBLAS_OP_T, CUBLAS_OP_C = 0, 1, 2
CUBLAS_POINTER_MODE_HOST, CUBLAS_POINTER_MODE_DEVICE = 0, 1
CUBLAS_SIDE_LEFT, CUBLAS_SIDE_RIGHT = 0, 1
CUBLAS_FILL_MODE_LOWER, CUBLAS_FILL_MODE_UPPER = 0, 1
CUBLAS_DIAG_NON_UNIT, CUBLAS_DIAG_UNIT = 0, 1
CUBLAS_GEMM_DEFAULT, CUBLAS_GEMM_DEFAULT_TENSOR_OP = -1, 99
CUBLAS_COMPUTE_32F, CUBLAS_COMPUTE_32F_PEDANTIC, CUBLAS_COMPUTE_32F_FAST_TF32 = 68, 69, 77
CUBLAS_COMPUTE_64F, CUBLAS_COMPUTE_64F_PEDANTIC = 70, 71


def create() -> int:
    return create_handle("cublas", "NOT_INITIALIZED")


destroy = machine.drop_handle


def getPointerMode(handle: int) -> int:
    return int(handle_of("cublas", handle).device_pointers)


def setPointerMode(handle: int, mode: int) -> None:
    handle_of("cublas", handle).device_pointers = mode == CUBLAS_POINTER_MODE_DEVICE


def _to_tf32(values: np.ndarray) -> np.ndarray:
    """Keep 10 bits of each mantissa. cuBLAS may do this to the inputs; here it always does."""
    return ((values.view(np.uint32) + np.uint32(1 << 12)) & np.uint32(0xFFFFE000)).view(np.float32)


def _gemm(
    call: Call, op_a: int, op_b: int, m: int, n: int, k: int, alpha: int,
    a: int, a_type: int, lda: int, b: int, b_type: int, ldb: int,
    beta: int, c: int, c_type: int, ldc: int, compute_type: int, algorithm: int,
) -> None:  # fmt: skip
    dtype = data_type(c_type)
    tf32 = compute_type == CUBLAS_COMPUTE_32F_FAST_TF32
    if tf32 and dtype != np.float32:
        raise NotEmulated("TF32 on complex numbers")
    compute_type = CUBLAS_COMPUTE_32F if tf32 else compute_type
    plain = CUBLAS_COMPUTE_32F if dtype.char in "efF" else CUBLAS_COMPUTE_64F
    # Half precision is emulated only with its sums, and so its two scalars, in float32.
    scalars, older = (np.dtype(np.float32), 0) if dtype == np.float16 else (dtype, c_type)
    # The older form of the call gives the compute type as a cudaDataType.
    call.require(a_type == b_type == c_type and compute_type in (plain, plain + 1, older), "matching types")
    left = call.matrix(a, *((k, m) if op_a else (m, k)), lda, dtype)
    right = call.matrix(b, *((n, k) if op_b else (k, n)), ldb, dtype)
    out = call.matrix(c, m, n, ldc, dtype)
    call.require(not np.may_share_memory(out, left) and not np.may_share_memory(out, right), "C on its own")
    if tf32:
        left, right = _to_tf32(left), _to_tf32(right)
    product = np.matmul(operate(call, op_a, left), operate(call, op_b, right), dtype=scalars)
    update(out, call.scalar(alpha, scalars), product, call.scalar(beta, scalars))


@routine("cublas")
def gemmStridedBatchedEx(
    call: Call, op_a: int, op_b: int, m: int, n: int, k: int, alpha: int,
    a: int, a_type: int, lda: int, a_stride: int, b: int, b_type: int, ldb: int, b_stride: int,
    beta: int, c: int, c_type: int, ldc: int, c_stride: int, count: int, *modes: int,
) -> None:  # fmt: skip
    call.require(count >= 0, "a batch count that is not negative")
    item = data_type(c_type).itemsize
    for step in range(0, count * item, item):
        left, right = (a + step * a_stride, a_type, lda), (b + step * b_stride, b_type, ldb)
        _gemm(call, op_a, op_b, m, n, k, alpha, *left, *right, beta, c + step * c_stride, c_type, ldc, *modes)


def _trsm(
    call: Call, dtype: str, side: int, fill: int, operation: int, diagonal: int,
    m: int, n: int, alpha: int, a: int, lda: int, b: int, ldb: int,
) -> None:  # fmt: skip
    call.require({side, fill, diagonal} <= {0, 1} and operation in (0, 1, 2), "valid modes")
    order = m if side == CUBLAS_SIDE_LEFT else n
    triangle, out = call.matrix(a, order, order, lda, dtype), call.matrix(b, m, n, ldb, dtype)
    if out.size:
        modes = {
            "side": side,
            "lower": fill == CUBLAS_FILL_MODE_LOWER,
            "trans_a": operation,
            "diag": diagonal,
        }
        out[...] = get_blas_funcs("trsm", dtype=dtype)(call.scalar(alpha, dtype)[0], triangle, out, **modes)


@routine("cublas")
def dgetrfBatched(call: Call, n: int, matrices: int, lda: int, pivots: int, info: int, count: int) -> None:
    if not pivots:
        raise NotEmulated("getrfBatched without pivoting")
    orders, failed = (
        call.vector(pivots, count * n, np.int32).reshape(count, n),
        call.vector(info, count, np.int32),
    )
    for k, address in enumerate(call.vector(matrices, count, np.uintp).tolist()):
        matrix = call.matrix(address, n, n, lda, np.float64)
        matrix[...], order, failed[k] = lapack.dgetrf(matrix)
        orders[k] = order + 1  # SciPy counts rows from 0, and cuBLAS from 1.


def dgetrsBatched(handle: int, *arguments: int) -> None:
    entry("cublas.dgetrsBatched", _getrs)(handle, *arguments)
    # This `info` is on the host, so a replay must set it too.
    ctypes.c_int.from_address(arguments[-2]).value = 0


def _getrs(
    call: Call, operation: int, n: int, nrhs: int, matrices: int, lda: int,
    pivots: int, sides: int, ldb: int, info: int, count: int,
) -> None:  # fmt: skip
    call.require(operation in (0, 1, 2), "a valid operation")
    call.require(info and pointerGetMemoryType(info) != DEVICE, "info on the host, unlike getrfBatched")
    orders = call.vector(pivots, count * n, np.int32).reshape(count, n)
    addresses = (call.vector(array, count, np.uintp).tolist() for array in (matrices, sides))
    for order, matrix, side in zip(orders, *addresses, strict=True):
        out, factors = call.matrix(side, n, nrhs, ldb, np.float64), call.matrix(matrix, n, n, lda, np.float64)
        out[...] = lapack.dgetrs(factors, order - 1, out, trans=operation)[0]


gemmEx = entry("cublas.gemmEx", _gemm)
strsm = entry("cublas.strsm", _trsm, "float32")
dtrsm = entry("cublas.dtrsm", _trsm, "float64")
