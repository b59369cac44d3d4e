"""A weight for each coordinate in the ridge."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import estimators

from .. import optional, oracle, reference

pd = optional.module("pandas")
V = np.resize([0.0, 1.0, 0.1, 20.0, 1.0], 150)


def test_closed_forms():
    b, free = [3.0, 3.0, 3.0], [0.0, 1.0, 1.0]
    assert_allclose(
        tmap_gpu.solve(np.eye(3), b, 1.0, l2=1.0, penalty_weights=free, l2_weights=[0, 1, 3]).x, [3, 1, 0.5]
    )
    assert_allclose(tmap_gpu.solve(np.eye(3), b, 0.0, l2=2.0, l2_weights=free).x, [3, 1, 1])
    assert_allclose(
        tmap_gpu.solve(np.eye(3), b, 0.5, l2=1.0, l2_weights=free, penalty=tmap_gpu.L0()).x, [3, 1.5, 1.5]
    )


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_answers_are_optimal(backend, loss, kind):
    A, b, gamma = reference.problem(loss=loss)
    model = {"loss": loss, "l2": gamma, "l2_weights": V, "penalty_weights": 1.0 * (np.arange(150) > 1)}
    model |= {"fit_intercept": True, "standardize": kind == "C"}
    result, x = backend.solve(A, b, gamma, kind, **model)
    assert result.converged and not oracle.wrong_coordinates(A, b, gamma, x, result.intercept, **model)
    assert result.objective == pytest.approx(reference.objective(A, b, gamma, x, result.intercept, **model))


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("groups", [None, np.arange(150) // 3], ids=["l1", "groups"])
def test_the_gap_bounds_the_error_of_an_unfinished_solve(no_proposals, loss, groups):
    A, b, gamma = reference.problem(loss=loss)
    model = {"loss": loss, "l2": 5 * gamma, "l2_weights": V, "groups": groups}
    least = reference.group_objective(A, b, gamma, tmap_gpu.solve(A, b, gamma, **model).x, **model)
    for most in range(7):
        result = tmap_gpu.solve(A, b, gamma, max_iter=most, **model)
        assert result.objective - result.duality_gap <= least * (1 + 1e-12)


def test_groups_complex_data_and_joint_targets(backend):
    A, b, gamma = reference.problem()
    A, b, model = A + 1j * A[::-1], np.c_[b, b[::-1]], {"groups": np.arange(150) // 3, "joint": True}
    result, x = backend.solve(A, b, gamma, l2=10.0, l2_weights=V, **model)
    assert result.converged and not oracle.judge_groups(A, b, gamma, x, l2=10.0, l2_weights=V, **model)[0]


def test_paths_batches_and_gamma_max():
    A, b, _ = reference.problem()
    model = {"l2": 30.0, "l2_weights": V, "penalty_weights": 1.0 * (np.arange(150) > 1)}
    path = tmap_gpu.solve_path(A, b, n_gammas=12, **model)
    many = tmap_gpu.solve_many(A, np.c_[b, b], path.gammas[[3, 9]], **model)
    assert_allclose(many.x.toarray(), path.x.toarray()[[3, 9]], atol=1e-6)
    assert not any(
        oracle.wrong_coordinates(A, b, g, x, **model)
        for g, x in zip(path.gammas, path.x.toarray(), strict=True)
    )
    top = tmap_gpu.gamma_max(A, b, **model)
    assert [np.count_nonzero(tmap_gpu.solve(A, b, share * top, **model).x) for share in (1.001, 0.999)] == [
        2,
        3,
    ]


def test_a_covariate_that_is_free_of_both_may_have_no_minimum():
    model = {"loss": "logistic", "l2": 1.0, "penalty_weights": [0, 1]}
    given = [[1.0, 0.3], [2, -1], [-1, 0.5], [-1, 0]], [1, 1, 0, 0], 0.1
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="no minimum"):
        assert tmap_gpu.solve(*given, l2_weights=[0, 1], **model).status is tmap_gpu.Status.NO_MINIMUM
    assert tmap_gpu.solve(*given, l2_weights=[1, 0], **model).converged


def test_estimators_match_them_by_name():
    X, free = pd.DataFrame(np.eye(2), columns=["dose", "age"]), pd.Series({"age": 1.0, "dose": 0.0})
    settings = {"fit_intercept": False, "penalty_weights": free, "l2_weights": free}
    assert_allclose(estimators.ElasticNet(1.0, **settings).fit(X, [3, 3]).coef_, [3, 1])
    assert_allclose(
        estimators.ElasticNetCV(cv=[([0, 1], [0, 1])], alphas=3, **settings).fit(X, [3, 3]).alphas_[0], 3
    )


@pytest.mark.parametrize(
    ("weights", "words"), [([1, -1], "negative"), ([1, np.inf], "NaN or infinity"), ([1], "has 1 entries")]
)
def test_refusals(weights, words):
    with pytest.raises(ValueError, match=f"l2_weights.*{words}"):
        tmap_gpu.solve(np.eye(2), [1, 1], 1.0, l2_weights=weights)
