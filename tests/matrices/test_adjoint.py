"""An operator is certified only if its rmatvec is the adjoint of its matvec."""

from types import SimpleNamespace

import numpy as np
import pytest

import tmap_gpu
from tmap_gpu import Status

from .. import reference

A, B, GAMMA = reference.problem(80, 256)
COMPLEX = A + 1j * A[::-1]


def operator(forward, back, dtype=None):
    products = {"matvec": lambda v: forward @ v, "rmatvec": lambda r: r @ back}
    return SimpleNamespace(shape=forward.shape, dtype=dtype or forward.dtype, **products)


@pytest.mark.parametrize(
    ("forward", "back"),
    [(A, A / 2), (A, A * (1 + 1e-9)), (A, A[:, ::-1]), (A, A * (np.arange(256) != 7)), (COMPLEX, COMPLEX)],
)
def test_a_wrong_adjoint_is_reported_and_never_converges(backend, forward, back):
    wrong, b = operator(backend.put(forward), backend.put(back)), backend.put(B)
    with pytest.warns(UserWarning) as caught:
        result = tmap_gpu.solve(wrong, b, GAMMA, max_iter=30)
    assert "rmatvec is not the adjoint" in str(caught[0].message) and caught[0].filename == __file__
    assert result.status in (Status.STALLED, Status.MAX_ITER) and result.duality_gap is None


def test_nor_in_a_path_or_a_batch():
    with pytest.warns(UserWarning):
        assert (
            Status.CONVERGED
            not in tmap_gpu.solve_path(operator(A, A / 2), B, n_gammas=2, min_ratio=0.5).status
        )
        assert Status.CONVERGED not in tmap_gpu.solve_many(operator(A, A / 2), np.c_[B, -B], GAMMA).status
    with pytest.warns(UserWarning, match="rmatvec"):
        tmap_gpu.gamma_max(operator(A, A / 2), B)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scale", [0.0, 1e-100, 1.0, 1e100])
def test_rounding_is_no_fault(scale):
    short = A.astype(np.float32)
    in_float32, cancelling = operator(A, A), operator(A, A)
    in_float32.matvec, in_float32.rmatvec = lambda v: short @ v.astype("f"), lambda r: r.astype("f") @ short
    cancelling.matvec = lambda v: (A + 1e6) @ v - 1e6 * v.sum()
    for right in (operator(scale * A, scale * A), operator(COMPLEX, COMPLEX.conj()), in_float32, cancelling):
        assert tmap_gpu.gamma_max(right, B) >= 0
