"""A large part of the objective that a coordinate cannot change must not hide that coordinate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu

from .. import oracle, reference

KINDS = ["C", "csr", "operator"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1e8, 1e17, 1e40])
@pytest.mark.parametrize(
    ("gamma", "settings", "expected"),
    [
        (1.0, {"l2": 1.0}, 1.0),
        (1.0, {"x0": np.array([1.9])}, 2.0),
        (0.0, {}, 3.0),
        (0.0, {"l2": 2.0}, 1.0),
        (1.0, {"penalty_weights": np.zeros(1), "x0": np.array([2.9])}, 3.0),
        (0.5, {"loss": "huber", "positive": True}, 2.5),
    ],
)
def test_a_row_that_no_column_explains(backend, kind, size, gamma, settings, expected):
    _, x = backend.solve(np.array([[1.0], [0.0]]), np.array([3.0, size]), gamma, kind, **settings)
    assert_allclose(x, [expected], rtol=1e-6)


def test_a_row_that_no_column_explains_in_float32():
    result = tmap_gpu.solve(np.float32([[1], [0]]), np.float32([3, 1e8]), 1.0, l2=1.0)
    assert_allclose(result.x, [1.0], rtol=1e-2)


@pytest.mark.parametrize(("size", "gamma"), [(1e9, 1.0), (2.0**50, 1.0), (1e17, 0.0)])
def test_one_coefficient_far_larger_than_the_rest(size, gamma):
    result = tmap_gpu.solve(np.eye(2), [size, 3.0], gamma, x0=[size - gamma, 2.5])
    assert_allclose(result.x, [size - gamma, 3 - gamma], rtol=1e-6)


def test_one_coefficient_far_larger_than_the_rest_in_any_function():
    b = np.array([1e9, 3.0])
    functions = (lambda x: ((x - b) ** 2).sum() / 2, lambda x: x - b, lambda x, v: v)
    assert_allclose(tmap_gpu.minimize(*functions, [1e9 - 1, 2.00002], 1.0).x, b - 1, rtol=1e-6)


def test_huber_with_a_sentinel_outlier_from_a_warm_start():
    result = tmap_gpu.solve(np.ones((4, 1)), [1, 1, 1, 1e12], 0.4, loss="huber", x0=[1.3])
    assert_allclose(result.x, [1.2], rtol=1e-6)


def test_poisson_with_one_large_count():
    path = tmap_gpu.solve_path(np.eye(2), [1e8, 5], [2, 1, 0.5], loss="poisson")
    assert_allclose(path.x.toarray()[:, 1], np.log([1, 3, 4]), atol=1e-6)


def test_poisson_path_at_counts_near_a_million(backend):
    A = reference.design(200, 20)
    b = np.random.default_rng(0).poisson(1e6 * np.exp(A[:, 0] / 1000)).astype(float)
    settings = {"loss": "poisson", "fit_intercept": True}
    path = tmap_gpu.solve_path(backend.put(A), backend.put(b), n_gammas=30, **settings)
    for gamma, x, c in zip(path.gammas, path.x.toarray(), path.intercept, strict=True):
        assert not oracle.wrong_coordinates(A, b, gamma, x, c, **settings)


def test_the_message_names_the_test_that_failed():
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="a coordinate misses"):
        tmap_gpu.solve([[1.0], [0.0]], [3.0, 1e8], 1.0, l2=1.0, max_iter=0)


@pytest.mark.parametrize(("x", "wrong"), [(1.0, []), (0.0, [0]), (1.00001, [0]), (-1.0, [0])])
def test_the_oracle_sees_a_hidden_coordinate(x, wrong):
    assert oracle.wrong_coordinates([[1.0], [0.0]], [3.0, 1e30], 1.0, [x], l2=1.0) == wrong
