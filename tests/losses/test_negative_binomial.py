"""The negative binomial loss, against statsmodels and its definition in extended precision."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import NegativeBinomial
from tmap_gpu.estimators import SparseGLM, SparseGLMCV

from .. import optional, oracle, reference

sm = optional.module("statsmodels.api")

A = reference.design(120, 8)
MEANS = np.exp(1 + A[:, 0] - A[:, 1] / 2)
B = np.random.default_rng(0).negative_binomial(1.5, 1.5 / (1.5 + MEANS)).astype(float)


def test_with_no_penalty_it_is_statsmodels_fit():
    peer = sm.GLM(B, sm.add_constant(A), family=sm.families.NegativeBinomial(alpha=1 / 1.5)).fit(tol=1e-12)
    model = SparseGLM(NegativeBinomial(1.5), 0.0).fit(A, B)
    assert_allclose(np.r_[model.intercept_, model.coef_], peer.params, atol=1e-6)
    assert_allclose(model.predict(A), peer.mu, rtol=1e-5)
    assert model.score(A, B) == pytest.approx(1 - peer.deviance / peer.null_deviance)
    assert SparseGLMCV(NegativeBinomial(1.5), rule="1se").fit(A, B).coef_.nonzero()[0].tolist() == [0, 1]


@pytest.mark.parametrize("theta", [1e-3, 1.5, 1e9])
@pytest.mark.parametrize("size", [1.0, 1e6])
def test_answers_are_optimal_and_have_a_gap(backend, theta, size):
    model = {"loss": NegativeBinomial(theta), "fit_intercept": True}
    gamma = 0.05 * tmap_gpu.gamma_max(A, size * B, **model)
    result, x = backend.solve(A, size * B, gamma, **model)
    assert result.duality_gap <= 1e-8 * result.objective
    assert not oracle.wrong_coordinates(A, size * B, gamma, x, result.intercept, **model)
    assert result.objective == pytest.approx(
        reference.objective(A, size * B, gamma, x, result.intercept, **model)
    )


@pytest.mark.parametrize(("z", "b", "shrink"), [(0.3, 4.0, 0.5), (2.0, 0.0, 0.9), (-3.0, 20.0, 0.1)])
def test_a_rows_gap_is_that_of_the_conjugate(z, b, shrink):
    slope = shrink * 1.5 * (np.exp(z) - b) / (np.exp(z) + 1.5)

    def tilted(t):
        return float(reference.count_deviance(t, b, 1.5)) - slope * t

    expected = tilted(z) - scipy.optimize.minimize_scalar(tilted).fun
    assert NegativeBinomial(1.5).fenchel_gap(np.array([z]), shrink, np.array([b])) == pytest.approx(expected)


def test_a_huge_count_keeps_its_digits():
    # From decimal arithmetic with 60 digits.
    exact, z, b = pytest.approx(7045810941.7846365, rel=1e-13), np.array([0.01]), np.array([3.9e10])
    assert NegativeBinomial(0.2).value(z, b)[0] == exact
    assert float(reference.count_deviance(z, b, 0.2)[0]) == exact


def test_refusals():
    with pytest.raises(ValueError, match="theta must be positive"):
        NegativeBinomial(0)
    with pytest.raises(ValueError, match="b has negative entries"):
        tmap_gpu.solve(A, -B, 0.1, loss=NegativeBinomial(1))
