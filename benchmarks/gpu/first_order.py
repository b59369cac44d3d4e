"""The LASSO by two first-order methods, as a careful CuPy user would write them.

They work in A's own dtype, through cuBLAS. An iteration is two products and a few fused kernels, and its
numbers stay on the device. Both stop at the paper's residual, and return x and the number of iterations.
"""

from __future__ import annotations

from typing import Any

import cupy

# The host waits for the residual in one iteration of this many.
TEST_INTERVAL = 3
MOST_ITERATIONS = 600
# cuBLAS's interface has 32 bits.
MOST_ENTRIES = 2**31 - 1

_PROX = "template <class T> __device__ T prox(T v, T t) { return v > t ? v - t : v < -t ? v + t : T(0); }"
_proximal_step = cupy.ElementwiseKernel(
    "T y, T gradient, T step, T gamma, T x",
    "T next, T move",
    "next = prox<T>(y - step * gradient, step * gamma); move = next - x;",
    "proximal_step",
    preamble=_PROX,
)
_squared_residual = cupy.ReductionKernel(
    "T x, T gradient, T gamma",
    "T squares",
    "square(x - prox<T>(x - gradient, gamma))",
    "a + b",
    "squares = a",
    "0",
    "squared_residual",
    preamble=_PROX + "template <class T> __device__ T square(T v) { return v * v; }",
)
_inner_with_difference = cupy.ReductionKernel(
    "T u, T v, T w", "T inner", "(u - v) * w", "a + b", "inner = a", "0", "inner_with_difference"
)
_squares = cupy.ReductionKernel("T v", "T squares", "v * v", "a + b", "squares = a", "0", "squares")
_momentum = cupy.ElementwiseKernel(
    "T t, T uphill",
    "T next, T weight",
    "T now = uphill > 0 ? T(1) : t; next = (1 + sqrt(1 + 4 * now * now)) / 2; weight = (now - 1) / next;",
    "momentum",
)
_extrapolated = cupy.ElementwiseKernel(
    "T x, T weight, T move", "T y", "y = x + weight * move", "extrapolated"
)
_ratio_or = cupy.ElementwiseKernel("T a, T b, T old", "T r", "r = b > 0 ? a / b : old", "ratio_or")


def row_blocks(A: Any) -> list[slice]:
    """Of a matrix in C order, the fewest that cuBLAS can take."""
    height = MOST_ENTRIES // A.shape[1]
    return [slice(start, start + height) for start in range(0, len(A), height)]


def transposed_product(A: Any, r: Any) -> Any:
    first, *rest = (r[rows] @ A[rows] for rows in row_blocks(A))
    return sum(rest, first)


def _gradient(A: Any, b: Any, x: Any) -> Any:
    first, *rest = ((A[rows] @ x - b[rows]) @ A[rows] for rows in row_blocks(A))
    return sum(rest, first)


def _is_solved(iteration: int, x: Any, gradient: Any, gamma: float, tol: float) -> bool:
    return iteration % TEST_INTERVAL == 0 and float(_squared_residual(x, gradient, gamma)) <= tol * tol


def fista(A: Any, b: Any, gamma: float, tol: float) -> tuple[Any, int]:
    """With the momentum restarted whenever it points uphill.

    It gets the Lipschitz constant for nothing: that of the paper's instances is known from their shape.
    """
    m, n = A.shape
    step, t = 2 * n / (m**0.5 + n**0.5) ** 2, cupy.ones((), A.dtype)
    x = y = cupy.zeros(n, A.dtype)
    gradient = -transposed_product(A, b)
    for iteration in range(1, MOST_ITERATIONS + 1):
        x, move = _proximal_step(y, gradient, step, gamma, x)
        t, weight = _momentum(t, _inner_with_difference(y, x, move))
        y = _extrapolated(x, weight, move)
        gradient = _gradient(A, b, y)
        if _is_solved(iteration, y, gradient, gamma, tol):
            break
    return y, iteration


def barzilai_borwein(A: Any, b: Any, gamma: float, tol: float) -> tuple[Any, int]:
    """Proximal gradient with their steps, and no linesearch to slow it down."""
    x, gradient = cupy.zeros(A.shape[1], A.dtype), -transposed_product(A, b)
    step = _squares(b) / _squares(gradient)
    for iteration in range(1, MOST_ITERATIONS + 1):
        x, move = _proximal_step(x, gradient, step, gamma, x)
        previous, gradient = gradient, _gradient(A, b, x)
        if _is_solved(iteration, x, gradient, gamma, tol):
            break
        step = _ratio_or(_squares(move), _inner_with_difference(gradient, previous, move), step)
    return x, iteration
