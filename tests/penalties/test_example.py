"""The penalty and the loss that CONTRIBUTING.md writes, on both devices."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu

from .. import reference

GUIDE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()


@cache
def examples():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)), names)
    return names


def assert_optimal(gradient, x, strength, knee, unit=1.0):
    """Beyond the knee, the reverse Huber penalty's derivative grows with |x * unit|."""
    derivative = strength * unit * np.maximum(1, abs(x * unit) / knee)
    assert_allclose(gradient[x != 0], -np.copysign(derivative, x)[x != 0], rtol=1e-6, atol=1e-9)
    assert (abs(gradient) <= derivative * (1 + 1e-6))[x == 0].all()


def test_orthogonal_columns_give_the_closed_form(backend):
    result, x = backend.solve(
        np.eye(3), np.array([0.5, -2.0, 9.0]), 1.0, penalty=examples()["ReverseHuber"](2.0)
    )
    assert_allclose(x, [0, -1, 6])
    assert result.converged and result.duality_gap is None
    assert result.objective == pytest.approx((0.5**2 + 1 + 3**2) / 2 + 1 + (6**2 + 2**2) / 4)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize(("kind", "max_direct"), [("C", 6000), ("csr", 0), ("operator", 6000)])
def test_the_answer_is_stationary_after_few_iterations(backend, loss, kind, max_direct):
    A, b, gamma = reference.problem(100, 700, loss, 0.05)
    weights = np.r_[0.0, np.inf, 1 + np.arange(698) % 3]
    settings = {"loss": loss, "fit_intercept": True, "options": tmap_gpu.Options(max_direct=max_direct)}
    penalty = examples()["ReverseHuber"](0.1)
    result, x = backend.solve(A, b, gamma, kind, penalty=penalty, penalty_weights=weights, **settings)
    assert (
        result.converged and result.n_iter < 40 and (abs(x) > 0.1).any() and ((abs(x) < 0.1) & (x != 0)).any()
    )
    assert_optimal(A.T @ reference.dloss(A @ x + result.intercept, b, loss), x, gamma * weights, 0.1)


def test_a_standardised_path_shares_a_coefficient_among_copies(backend):
    A, b, _ = reference.problem(200, 40)
    A = np.c_[A, A] * np.geomspace(0.01, 100, 80)
    settings = {
        "penalty": examples()["ReverseHuber"](0.1),
        "standardize": True,
        "n_gammas": 8,
        "min_ratio": 0.01,
    }
    path = tmap_gpu.solve_path(backend.put(A), backend.put(b), **settings)
    assert path.converged
    for gamma, x in zip(path.gammas, path.x.toarray(), strict=True):
        assert_optimal(A.T @ (A @ x - b), x, gamma, 0.1, A.std(axis=0))


def test_the_example_runs_inside_the_fused_kernels(gpu, machine):
    def launches(**penalty):
        counts = machine.restart_counts()
        iterations = gpu.solve(*reference.problem(), **penalty)[0].n_iter
        return counts.kernels.total() / iterations

    assert launches(penalty=examples()["ReverseHuber"](0.1)) < 1.5 * launches()


def test_the_example_loss(backend):
    A, b, gamma = reference.problem(100, 300, "logistic")
    result, x = backend.solve(A, b, gamma, loss=examples()["Exponential"](), fit_intercept=True)
    dloss = -b * np.exp(-b * (A @ x + result.intercept)) / len(b)
    assert result.converged and 0 <= result.duality_gap < 1e-8 and abs(dloss.sum()) < 1e-12
    assert_optimal(A.T @ dloss, x, gamma, np.inf)


def test_a_penalty_of_another_kind_is_refused():
    with pytest.raises(TypeError, match=r"penalty must be None.*'l1'"):
        tmap_gpu.solve(*reference.problem(), penalty="l1")
