"""The differentiable layer, and tensors as they come."""

import sys
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.backend import BFloat16

from . import optional, oracle, reference

torch = optional.module("torch")


def lasso(*arguments, **settings):
    from tmap_gpu.torch import lasso

    return lasso(*arguments, **settings)


def leaves(*shapes, positive=False):
    rng = np.random.default_rng(len(shapes))
    drawn = (rng.uniform(0.3, 1, shape) if positive else rng.standard_normal(shape) for shape in shapes)
    return [torch.tensor(values, requires_grad=True) for values in drawn]


@pytest.mark.parametrize(
    ("b", "gamma", "l2", "positive"),
    [
        ((6,), (), (), False),
        ((6,), (9,), (1,), True),
        ((3, 6), (), (), False),
        ((3, 6), (3, 1), (3, 1), True),
        ((3, 6), (9,), (), False),
        ((3, 6), (3, 9), (), False),
        ((1, 6), (1, 9), (1, 1), False),
    ],
)
def test_gradients_match_finite_differences(b, gamma, l2, positive):
    def layer(A, b, gamma, l2):
        return lasso(A, b, gamma, l2=l2, positive=positive, gap_tol=1e-13)

    given = *leaves((6, 9), b), *leaves(gamma, l2, positive=True)
    x = layer(*given)
    assert x.shape == (*b[:-1], 9) and 0 < x.count_nonzero() < x.numel()
    assert torch.autograd.gradcheck(layer, given)


def test_the_answer_is_the_minimiser_and_no_ridge_is_needed():
    A, b = leaves((8, 20), (2, 8))
    for x, own in zip(lasso(A, b, 0.5).detach().numpy(), b.detach().numpy(), strict=True):
        assert not oracle.wrong_coordinates(A.detach().numpy(), own, 0.5, x)
    assert torch.autograd.gradcheck(lambda *given: lasso(*given, 0.5, gap_tol=1e-13), (A, b))


def test_the_backward_pass_is_one_solve_with_no_solver_and_no_numpy(monkeypatch):
    A, b = leaves((8, 20), (5, 8))
    x, factored, cholesky = lasso(A, b, 0.5), [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda each: factored.append(len(each)) or cholesky(each)
    )
    for name in ("numpy", "__dlpack__", "cpu"):
        monkeypatch.setattr(torch.Tensor, name, None)
    x.sum().backward()
    assert factored == [5]


def test_batches_in_parts(monkeypatch):
    A, b = leaves((8, 20), (5, 8))
    whole = torch.autograd.grad(lasso(A, b, 0.5).square().sum(), (A, b))
    monkeypatch.setattr("tmap_gpu.torch.MOST_ENTRIES", 1)
    torch.testing.assert_close(torch.autograd.grad(lasso(A, b, 0.5).square().sum(), (A, b)), whole)


def test_supports_that_are_empty_free_or_not_unique():
    b = torch.tensor([3.0, 0.0], dtype=torch.float64, requires_grad=True)

    def gradient(A, gamma):
        return torch.autograd.grad(lasso(torch.tensor(A, dtype=torch.float64), b, gamma).sum(), b)[0]

    assert_array_equal(gradient(np.eye(2), 5.0), [0, 0])
    assert_allclose(gradient(np.eye(2), [5.0, 0.0]), [0, 1])
    # However equal columns share their coefficient, its sum follows b.
    for gamma in (1.0, 0.0):
        assert_allclose(gradient([[1.0, 1.0], [0.0, 0.0]], gamma), [1, 0])
    assert lasso(torch.eye(2), torch.zeros(0, 2), 1.0).shape == (0, 2)


@pytest.mark.parametrize("name", ["float32", "float16", "bfloat16"])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_short_dtypes_keep_their_dtype(name, batch):
    dtype = getattr(torch, name)
    A, b = (
        torch.eye(2, dtype=dtype, requires_grad=True),
        torch.tensor([3, 0.5], dtype=dtype).expand(*batch, 2),
    )
    x = lasso(A, b, 1.0)
    x.reshape(-1)[0].backward()
    assert x.dtype == A.grad.dtype == dtype and x.reshape(-1)[:2].tolist() == [2, 0]
    assert A.grad.tolist() == [[-1, 0], [0.5, 0]]


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        ({"A": np.eye(2)}, "A must be a torch.Tensor"),
        ({"b": np.ones((2, 3))}, "b has shape .2, 3., but A has 2 rows"),
        ({"b": [1j, 1]}, "b holds complex"),
        ({"b": [np.nan, 1]}, "b holds NaN"),
        ({"gamma": [1.0, 1, 1]}, "gamma has shape .3,., which does not broadcast"),
        ({"gamma": -1.0}, "gamma must be finite and non-negative"),
        ({"l2": [1.0, 1]}, "l2 has shape"),
    ],
)
def test_refusals(changed, words):
    with pytest.raises((TypeError, ValueError), match=words):
        lasso(**{"A": torch.eye(2), "b": [1.0, 2.0], "gamma": 1.0} | changed)


def test_without_pytorch_the_error_has_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    monkeypatch.delitem(sys.modules, "tmap_gpu.torch", raising=False)
    with pytest.raises(ImportError, match=r"pip install \".\[torch\]\""):
        lasso(np.eye(2), np.ones(2), 1.0)


def test_lazy_views_keep_their_signs():
    negated = torch.tensor([3j, -2j]).conj().imag
    assert negated.is_neg()
    assert_allclose(tmap_gpu.solve(torch.eye(2), negated, 1.0).x, [-2, 1], atol=1e-5)
    assert_allclose(tmap_gpu.solve((1j * torch.eye(2)).conj().imag, [3.0, 0.5], 1.0).x, [-2, 0])
    assert_allclose(tmap_gpu.solve(torch.tensor([[1j]]).mH, [3 + 4j], 1.0).x, [-3.2 + 2.4j])
    assert_allclose(estimators.Lasso(0.5, fit_intercept=False).fit(torch.eye(2), negated).coef_, [-2, 1])


@pytest.mark.parametrize("name", ["float16", "bfloat16"])
@pytest.mark.parametrize("layout", ["C", "F", "strided"])
def test_half_precision_in_every_function(name, layout):
    A, b, gamma = reference.problem(60, 300)
    half = torch.tensor(np.asarray(A, order="F" if layout == "F" else "C")).to(getattr(torch, name))
    half, b = half[:, ::2] if layout == "strided" else half, torch.tensor(b).to(half.dtype)
    wide, model = (half.double().numpy(), b.double().numpy()), {"fit_intercept": True, "standardize": True}
    for call in (
        lambda A, b: tmap_gpu.solve(A, b, gamma, **model).x,
        lambda A, b: tmap_gpu.gamma_max(A, b),
        lambda A, b: tmap_gpu.solve_path(A, b, n_gammas=3, min_ratio=0.1).x.toarray(),
        lambda A, b: tmap_gpu.solve_constrained(A, b, radius=3.0).x,
        lambda A, b: estimators.LassoCV(alphas=5, eps=0.1).fit(A, b).predict(A),
        lambda A, b: estimators.LogisticRegression().fit(A, b > 0).predict_proba(A),
    ):
        assert_allclose(call(half, b), call(*wide), atol=1e-6)


@pytest.mark.parametrize("name", ["float16", "bfloat16"])
def test_half_precision_is_not_copied_whole(name):
    A = torch.randn(1000, 8000, generator=torch.Generator().manual_seed(0)).to(getattr(torch, name))
    tracemalloc.start()
    try:
        assert tmap_gpu.solve(A, A[:, :5].sum(dim=1), 300.0).x.nonzero()[0].tolist() == [0, 1, 2, 3, 4]
        assert tracemalloc.get_traced_memory()[1] < A.nbytes / 2
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_gpu_reads_bfloat16_as_it_lies(gpu, order):
    """Its bits stand in for a CUDA tensor, which the emulator cannot make."""
    A, b, gamma = reference.problem(60, 300)
    bits = np.asarray(np.float32(A).view(np.int32) >> 16, np.int16, order=order)
    A = (bits.astype(np.int32) << 16).view(np.float32)
    for given, device in ((gpu.put(bits), None), (bits, "cuda")):
        result = tmap_gpu.solve(BFloat16(given), b, gamma, device=device, standardize=True)
        x = gpu.get(gpu.xp.asarray(result.x))
        assert result.device == gpu.device and not oracle.wrong_coordinates(A, b, gamma, x, standardize=True)


class OnTensors:
    def __init__(self, A):
        self.A, self.shape, self.dtype = A, A.shape, A.dtype

    def matvec(self, x):
        return self.A.mv(x)

    def rmatvec(self, r):
        return self.A.mH.mv(r)


@pytest.mark.parametrize("name", ["float64", "float32", "complex128", "complex64"])
def test_an_operator_with_a_dtype_of_pytorchs_gets_tensors(name):
    A, b, gamma = reference.problem()
    A = (A + 1j * A[::-1] if "complex" in name else A).astype(name)
    result = tmap_gpu.solve(OnTensors(torch.tensor(A, requires_grad=True)), b, gamma)
    assert result.converged and result.x.dtype == name
    assert_allclose(result.x, tmap_gpu.solve(A, b, gamma).x, atol=1e-4)


def test_a_torch_device():
    assert tmap_gpu.solve(np.eye(2), [3, 1], 1.0, device=torch.device("cpu")).device == "cpu"
    assert estimators.Lasso(device=torch.device("cpu", 0)).fit(np.eye(2), [3, 1]).n_iter_
    with pytest.raises(ValueError, match=r"device must be .* not 'meta'"):
        tmap_gpu.solve(np.eye(2), [3, 1], 1.0, device=torch.device("meta"))


def test_a_torch_device_names_a_gpu(gpu):
    assert tmap_gpu.solve(np.eye(2), [3, 1], 1.0, device=torch.device("cuda", 0)).device == "cuda:0"
