"""A loose tolerance costs less than a tight one, above all on an operator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from benchmarks import sensing

from .. import reference
from ..conftest import Operator


@pytest.mark.parametrize("number", [0, 2, 3])
def test_products_beside_those_of_fista(number):
    case, gaps = list(sensing.cases(seed=1))[number], (0.1, 0.01)
    for gap, theirs in zip(gaps, sensing.fista_products(case, gaps), strict=True):
        result = tmap_gpu.solve(case.A, case.b, case.gamma, gap_tol=gap)
        assert case.gap(result.x) <= gap and result.n_passes <= theirs / 0.7


@pytest.mark.slow
def test_cg_is_short_while_the_support_changes():
    case = list(sensing.cases())[2]._replace(gamma=0.002)
    result = tmap_gpu.solve(case.A, case.b, case.gamma)
    changing = [now.n_cg for before, now in zip(result.history, result.history[1:], strict=False)
                if abs(now.n_nonzero - before.n_nonzero) > 10]  # fmt: skip
    assert case.gap(result.x) <= 1e-8 and max(changing) < 300


@pytest.mark.parametrize(
    "model",
    [
        {},
        {"l2": 3.0, "fit_intercept": True},
        {"bounds": (-0.1, 0.2)},
        {"groups": np.arange(200) // 4},
        {"penalty_weights": np.arange(200) > 1, "sample_weight": np.arange(80) % 3},
    ],
    ids=lambda model: " ".join(model),
)
def test_a_loose_answer_is_within_its_gap(backend, model):
    A, b, gamma = reference.problem(80, 200, fraction=0.03)
    objective = reference.group_objective if "groups" in model else reference.objective
    exact, (result, x) = (
        tmap_gpu.solve(A, b, gamma, **model),
        backend.solve(A, b, gamma, "operator", gap_tol=0.01, **model),
    )
    found = objective(A, b, gamma, x, result.intercept, **model)
    assert result.converged and exact.objective >= 0.99 * found
    assert_allclose(result.objective, float(found))


def test_a_batch_and_a_path(backend):
    A, b, gamma = reference.problem(60, 150)
    B, operator = np.c_[b, 0 * b, b[::-1], 30 * b], backend.matrix(A, "operator")
    many = tmap_gpu.solve_many(operator, backend.put(B), gamma, gap_tol=1e-3)
    for x, own in zip(many.x.toarray()[[0, 2, 3]], B.T[[0, 2, 3]], strict=True):
        assert reference.relative_gap(A, own, gamma, x) <= 1e-3
    path = tmap_gpu.solve_path(operator, backend.put(b), gamma * np.geomspace(5, 0.5, 8), gap_tol=1e-3)
    assert all(
        reference.relative_gap(A, b, *point) <= 1e-3
        for point in zip(path.gammas, path.x.toarray(), strict=True)
    )


def test_first_order_steps_descend_and_leave_iterations_for_newton():
    A, b, gamma = reference.problem(100, 300, fraction=0.01, correlation=0.9)
    result = tmap_gpu.solve(Operator(A), b, gamma, gap_tol=1e-4, max_iter=40)
    objectives = [entry.objective for entry in result.history if entry.gamma == gamma]
    assert result.converged and (np.diff(objectives) <= 0).all()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_stored_matrix_stops_at_its_gap_too(no_proposals, loss):
    A, b, gamma = reference.problem(200, 500, loss, 0.03)
    loose, tight = (tmap_gpu.solve(A, b, gamma, loss=loss, gap_tol=gap) for gap in (0.1, 1e-8))
    assert (
        1e-3 < reference.relative_gap(A, b, gamma, loose.x, loss) <= 0.1 and loose.n_iter <= tight.n_iter - 2
    )
