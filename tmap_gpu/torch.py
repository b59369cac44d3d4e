"""The LASSO as a differentiable layer for PyTorch."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import checks
from .api import solve
from .backend import slices, to_host
from .checks.extras import require
from .many import solve_many
from .matrices.base import MOST_ENTRIES

torch = require("torch", extra="torch")

__all__ = ["lasso"]

# A support's columns count as dependent if its Gram matrix, with a unit diagonal, has a pivot below this.
LEAST_PIVOT = 1e-12


def lasso(
    A: Any, b: Any, gamma: Any, *, l2: Any = 0.0, positive: bool = False, gap_tol: float | None = None
) -> Any:
    """The x that minimises ``sum((A @ x - b)**2) / 2 + sum(gamma * abs(x)) + l2 / 2 * sum(x**2)``.

    It has gradients to A, b, gamma and l2. They come from one linear solve on each support, on A's device.

    Parameters
    ----------
    A : (m, n) tensor
        Dense and real.
    b : (m,) or (K, m) tensor
        One target, or a row for each of K problems.
    gamma : float or tensor
        It broadcasts to the shape of x, so each problem and each coordinate may have its own.
    l2 : float or tensor
        One number, or (K, 1) for one in each problem.
    positive, gap_tol : optional
        As in `tmap_gpu.solve`.

    Returns
    -------
    (n,) or (K, n) tensor
        On A's device, in the dtype that A and b promote to.

    Examples
    --------
    >>> import torch
    >>> gamma = torch.tensor(1.0, requires_grad=True)
    >>> x = lasso(torch.eye(2), torch.tensor([3.0, 0.5]), gamma)
    >>> x.sum().backward()
    >>> x.tolist(), gamma.grad.item()
    ([2.0, 0.0], -1.0)
    """
    if not isinstance(A, torch.Tensor):
        raise TypeError(f"A must be a torch.Tensor, not {type(A).__name__}")
    if A.ndim != 2 or A.layout != torch.strided:
        raise ValueError(f"A must be a dense matrix, but is {A.layout} with the shape {tuple(A.shape)}")
    given = {"A": A, "b": b, "gamma": gamma, "l2": l2}
    A, b, gamma, l2 = (_real_tensor(value, name, A.device) for name, value in given.items())
    if b.ndim not in (1, 2) or b.shape[-1] != len(A):
        raise ValueError(
            f"b has shape {tuple(b.shape)}, but A has {len(A)} rows: it must be (m,), or (K, m) with a row "
            "for each problem"
        )
    shape = (*b.shape[:-1], A.shape[1])
    gamma, l2 = _as_rows(gamma, "gamma", shape), _as_rows(l2, "l2", (*shape[:-1], 1))
    settings = {"positive": checks.flag(positive, "positive"), "gap_tol": gap_tol}
    return _Lasso.apply(A, b.reshape(-1, len(A)), gamma, l2, settings).reshape(shape)


def _real_tensor(value: Any, name: str, device: Any) -> Any:
    if not isinstance(value, torch.Tensor):
        value = torch.tensor(to_host(checks.real_array(value, name)).astype(np.float64))
    if value.is_complex():
        raise TypeError(f"{name} is complex, which torch.lasso has no gradients for: use tmap_gpu.solve")
    return value.to(device)


def _as_rows(penalty: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Checked, as a matrix that broadcasts to the shape."""
    pairs = zip(reversed(penalty.shape), reversed(shape), strict=False)
    if penalty.ndim > len(shape) or any(own not in (1, wanted) for own, wanted in pairs):
        raise ValueError(f"{name} has shape {tuple(penalty.shape)}, which does not broadcast to {shape}")
    if not (penalty.isfinite() & (penalty >= 0)).all():
        raise ValueError(f"{name} must be finite and non-negative")
    return torch.atleast_2d(penalty)


def _solutions(A: Any, b: Any, gamma: Any, l2: Any, settings: dict[str, Any]) -> Any:
    """A row for each row of b."""
    if not len(b):
        return b.new_zeros((0, A.shape[1]))
    if gamma.shape[1] > 1:
        gamma, settings = torch.ones_like(gamma[:1, :1]), settings | {"penalty_weights": gamma.T}
    if len(b) == 1:
        return torch.from_dlpack(solve(A, b[0], gamma.item(), l2=l2.item(), **settings).x)[None]
    x = solve_many(A, b.T, gamma[:, 0], l2=l2[:, 0], **settings).x.tocoo()
    rows, columns, values = (torch.tensor(each, device=A.device) for each in (x.row, x.col, x.data))
    return values.new_zeros(x.shape).index_put_((rows.long(), columns.long()), values)


class _Lasso(torch.autograd.Function):  # type: ignore[name-defined]
    """It differentiates (A_S' A_S + l2 I) x_S = A_S' b - gamma sign(x_S), which holds on the support S."""

    @staticmethod
    def forward(context: Any, A: Any, b: Any, gamma: Any, l2: Any, settings: dict[str, Any]) -> Any:
        dtype = torch.promote_types(A.dtype, b.dtype)
        x = _solutions(A, b, gamma, l2, settings).to(dtype if dtype.is_floating_point else torch.float64)
        context.save_for_backward(A, b, gamma, l2, x)
        context.positive = settings["positive"]
        return x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: Any) -> tuple[Any, ...]:
        A, b, gamma, l2, x = context.saved_tensors
        # A coordinate with no penalty moves freely, even where it happens to be zero.
        support = x != 0 if context.positive else (x != 0) | (gamma == 0)
        used = support.any(dim=0).nonzero()[:, 0]
        columns, x = A.T[used].double(), x[:, used].double()
        u = _solve_on_supports(
            columns, support[:, used], l2.double().expand(len(x), 1), outer[:, used].double()
        )
        for_b, for_A = u @ columns, None
        if context.needs_input_grad[0]:
            for_A = torch.zeros_like(A)
            for_A[:, used] = ((b - x @ columns).T @ u - for_b.T @ x).to(A.dtype)
        for_gamma = u.new_zeros(support.shape).index_copy_(1, used, -u * x.sign())
        for_l2 = -(u * x).sum(dim=1, keepdim=True)
        return for_A, for_b, for_gamma.sum_to_size(gamma.shape), for_l2.sum_to_size(l2.shape), None


def _solve_on_supports(columns: Any, support: Any, l2: Any, rhs: Any) -> Any:
    """Each problem's system, padded with the identity to the size of the largest."""
    out = torch.zeros_like(rhs)
    if not support.numel():
        return out
    size = int(support.sum(dim=1).max())
    for part in slices(len(rhs), MOST_ENTRIES // (size * max(size, columns.shape[1]))):
        order = torch.argsort(~support[part], dim=1, stable=True)[:, :size]
        inside = support[part].gather(1, order)
        own = columns[order] * inside[:, :, None]
        matrices = own @ own.mT + torch.diag_embed(torch.where(inside, l2[part], 1.0))
        out[part].scatter_(1, order, _least_norm(matrices, rhs[part].gather(1, order) * inside) * inside)
    return out


def _least_norm(matrices: Any, rhs: Any) -> Any:
    """By Cholesky's method, or for a singular matrix by the pseudoinverse. Both see a unit diagonal."""
    diagonal = matrices.diagonal(dim1=1, dim2=2)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0)[:, :, None]
    matrices, rhs = scale * matrices * scale.mT, scale * rhs[:, :, None]
    factors, failed = torch.linalg.cholesky_ex(matrices)
    solutions = torch.cholesky_solve(rhs, factors)
    singular = (failed > 0) | ~(factors.diagonal(dim1=1, dim2=2).amin(dim=1) ** 2 > LEAST_PIVOT)
    if singular.any():
        inverses = torch.linalg.pinv(matrices[singular], rtol=LEAST_PIVOT, hermitian=True)
        solutions[singular] = inverses @ rhs[singular]
    return (scale * solutions)[:, :, 0]
