"""The penalty and the loss that CONTRIBUTING.md writes, and others written by it, on both devices."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import tmap_gpu
from tmap_gpu.algorithm.descent import Descent
from tmap_gpu.backend import Traceable, namespace
from tmap_gpu.backend.tracing import Symbols
from tmap_gpu.estimators import LassoCV, SparseGLM, SparseGLMCV
from tmap_gpu.losses import SeparableLoss
from tmap_gpu.penalties.base import SmoothPart
from tmap_gpu.penalties.l1 import L1

from .. import reference

GUIDE = (Path(__file__).parents[2] / "CONTRIBUTING.md").read_text()


@cache
def examples():
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", GUIDE, re.DOTALL)), names)
    return names


class ReverseHuber(L1):
    """A convex smooth part, written with powers and with a function that the tracer lacks."""

    def smooth_part(self, x, strength):
        xp = namespace(x)
        excess, rate = xp.cbrt(xp.maximum(xp.abs(x) - 0.1, 0.0) ** 3), strength / 0.1
        return SmoothPart(rate * excess**2 / 2, rate * excess * self.sign(x), rate * (excess > 0))


class NegativeBinomial(SeparableLoss, Traceable):
    """With a dispersion of 1. Its least value in a row is not zero."""

    mean, has_dual = True, False

    def value(self, z, b):
        return (b + 1) * namespace(z).log1p(namespace(z).exp(z)) - b * z

    def derivatives(self, z, b):
        share = 1 / (1 + namespace(z).exp(-z))
        return (b + 1) * share - b, (b + 1) * share * (1 - share)

    def expected(self, z):
        return namespace(z).exp(z)


def assert_stationary(gradient, x, slope):
    assert_allclose(gradient[x != 0], -np.copysign(slope, x)[x != 0], rtol=1e-6, atol=1e-9)
    assert (abs(gradient) <= slope * (1 + 1e-6))[x == 0].all()


def test_orthogonal_columns_give_the_closed_form(backend):
    result, x = backend.solve(np.eye(3), np.array([0.4, -1.75, 3.125]), 0.5, penalty=examples()["LogSum"](1))
    assert_allclose(x, [0, -(0.75 + 5.5625**0.5) / 2, 3], rtol=1e-7)
    assert result.converged and result.duality_gap is None
    squares = ((x - [0.4, -1.75, 3.125]) ** 2).sum()
    assert result.objective == pytest.approx(squares / 2 + 0.5 * np.log1p(abs(x)).sum())


@pytest.mark.parametrize("knee", [0.01, 0.3])
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize(("kind", "max_direct"), [("C", 6000), ("csr", 0), ("operator", 6000)])
def test_log_sum_is_stationary(backend, loss, kind, max_direct, knee):
    A, b, gamma = reference.problem(100, 700, loss, 0.2)
    weights = np.r_[0.0, np.inf, 1 + np.arange(698) % 3]
    settings = {"loss": loss, "fit_intercept": True, "options": tmap_gpu.Options(max_direct=max_direct)}
    penalty = examples()["LogSum"](knee)
    result, x = backend.solve(A, b, gamma, kind, penalty=penalty, penalty_weights=weights, **settings)
    assert result.converged and np.count_nonzero(x) > 1
    gradient = A.T @ reference.dloss(A @ x + result.intercept, b, loss)
    assert_stationary(gradient, x, gamma * weights / (1 + abs(x) / knee))


def test_log_sum_is_cross_validated():
    A = reference.design(100, 40)
    b = A[:, :3] @ [3, -2, 2] + 0.1 * reference.design(100, 1, seed=1)[:, 0]
    model = LassoCV(nonconvex=examples()["LogSum"](0.05), alphas=20, rule="1se").fit(A, b)
    assert np.isnan(model.dual_gap_)
    assert_allclose(model.coef_, np.r_[3, -2, 2, np.zeros(37)], atol=0.05)


def test_a_standardised_path_shares_a_coefficient_among_copies(backend):
    A, b, _ = reference.problem(200, 40)
    A = np.c_[A, A] * np.geomspace(0.01, 100, 80)
    settings = {"penalty": ReverseHuber(), "standardize": True, "n_gammas": 8, "min_ratio": 0.01}
    path, unit = tmap_gpu.solve_path(backend.put(A), backend.put(b), **settings), A.std(axis=0)
    assert path.converged
    for gamma, x in zip(path.gammas, path.x.toarray(), strict=True):
        assert_stationary(A.T @ (A @ x - b), x, gamma * unit * np.maximum(1, abs(x * unit) / 0.1))


@pytest.mark.parametrize("example", ["penalty", "loss"])
def test_the_examples_run_inside_the_fused_kernels(gpu, machine, example):
    def launches(**model):
        counts = machine.restart_counts()
        problem = reference.problem(100, 300, "logistic", 0.3)
        iterations = gpu.solve(*problem, **{"loss": "logistic"} | model)[0].n_iter
        return counts.kernels.total() / iterations

    model = {"penalty": examples()["LogSum"](1), "loss": examples()["Exponential"]()}[example]
    assert launches(**{example: model}) < 1.5 * launches()


def test_the_guide_lists_what_the_tracer_has():
    listed = re.search(r"from `namespace\(x\)`:(.*?);", GUIDE, re.DOTALL)[1]
    known = {name for name in vars(Symbols) if hasattr(np, name) and not name.startswith("_")}
    assert set(re.findall(r"`(\w+)`", listed)) == known


def test_the_example_loss(backend):
    A, b, gamma = reference.problem(100, 300, "logistic")
    result, x = backend.solve(A, b, gamma, loss=examples()["Exponential"](), fit_intercept=True)
    dloss = -b * np.exp(-b * (A @ x + result.intercept)) / len(b)
    assert result.converged and result.duality_gap is None and abs(dloss.sum()) < 1e-12
    assert_stationary(A.T @ dloss, x, np.full(300, gamma))


def test_the_example_loss_predicts_the_mean_label():
    X, y = np.repeat([[0.0], [1.0]], 4, axis=0), np.array([1, -1, -1, -1, 1, 1, 1, -1])
    model = SparseGLM(examples()["Exponential"](), alpha=0).fit(X, y)
    assert_allclose(model.predict([[0.0], [1.0]]), [-0.5, 0.5])
    assert model.score(X, y) == pytest.approx(1 - 3**0.5 / 2)


def test_a_loss_written_by_the_guide_scores_by_its_deviance():
    def deviance(mean):
        return 2 * (xlogy(y, y / mean) - (y + 1) * np.log((y + 1) / (mean + 1))).sum()

    X = reference.design(200, 5)
    y = np.random.default_rng(0).geometric(1 / (1 + np.exp(X[:, 0]))) - 1.0
    model = SparseGLMCV(NegativeBinomial(), alphas=5).fit(X, y)
    means = model.predict(X)
    assert_allclose(means, np.exp(X @ model.coef_ + model.intercept_))
    assert model.score(X, y) == pytest.approx(1 - deviance(means) / deviance(y.mean()))


@pytest.mark.parametrize(
    ("base", "changes", "missing"),
    [
        (NegativeBinomial, {"has_dual": True}, "fenchel_gap unless has_dual is False"),
        (NegativeBinomial, {"has_straight_parts": True}, "secant and widened"),
        (NegativeBinomial, {"expected": SeparableLoss.expected}, "expected"),
        (L1, {"has_smooth_part": True}, "smooth_part"),
    ],
)
def test_a_missing_method_is_named_before_solving(monkeypatch, base, changes, missing):
    monkeypatch.delattr(Descent, "run")
    model = {"nonconvex" if base is L1 else "loss": type("Mine", (base,), changes)()}
    with pytest.raises(TypeError, match=f"Mine must define {missing}"):
        SparseGLM(**model).fit(np.eye(3), [0, 1, 2])


def test_a_penalty_of_another_kind_is_refused():
    with pytest.raises(TypeError, match=r"penalty must be None.*'l1'"):
        tmap_gpu.solve(*reference.problem(), penalty="l1")
