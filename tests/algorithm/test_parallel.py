"""Equal and nearly parallel columns, swollen starts, and a Huber loss that is nearly straight."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.special import softmax

import tmap_gpu
from benchmarks import problems
from tmap_gpu.backend import least_by_label
from tmap_gpu.estimators import LassoCV
from tmap_gpu.linear_solvers.direct import FactoredSystem

from .. import campaign, oracle, reference
from ..conftest import Backend

BLUR = problems.blur(700, 12)


def optimal(A, b, gamma, result, x=None, **model):
    found = result.x if x is None else x
    return result.converged and not oracle.wrong_coordinates(A, b, gamma, found, result.intercept, **model)


def fullest(result):
    return max(step.n_nonzero for step in result.history)


@pytest.mark.parametrize("kind", reference.KINDS)
def test_a_blur_never_swells(backend, kind):
    result, x = backend.solve(BLUR.A, BLUR.b, BLUR.gamma, kind)
    assert optimal(BLUR.A, BLUR.b, BLUR.gamma, result, x)
    assert fullest(result) <= 2 * np.count_nonzero(x) and result.n_iter <= 35


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "multinomial"])
def test_nor_under_another_loss(backend, loss):
    z = (BLUR.b - BLUR.b.mean()) / BLUR.b.std() + np.random.default_rng(0).normal(0, 0.3, 700)
    targets = {
        "logistic": np.sign(z),
        "poisson": np.round(np.exp(2 + z)),
        "multinomial": np.digitize(z, [-0.5, 0.5]),
    }
    b, model = targets.get(loss, z), {"loss": loss, "fit_intercept": True}
    gamma = 0.01 * tmap_gpu.gamma_max(BLUR.A, b, **model)
    result, x = backend.solve(BLUR.A, b, gamma, **model)
    intercept = backend.get(result.intercept) if x.ndim > 1 else result.intercept
    assert result.converged and not oracle.wrong_coordinates(BLUR.A, b, gamma, x, intercept, **model)
    assert fullest(result) <= 2 * np.count_nonzero(x) and result.n_iter <= 45


def test_nor_on_a_path_or_in_a_batch(backend):
    A, b = backend.put(BLUR.A), backend.put(BLUR.b)
    path = tmap_gpu.solve_path(A, b, n_gammas=12, min_ratio=0.01)
    batch = tmap_gpu.solve_many(A, b, BLUR.gamma, sample_weight=np.arange(700 * 4).reshape(700, 4) % 3)
    assert path.converged and batch.converged and max(path.n_iter.max(), batch.n_iter.max()) <= 35
    assert not oracle.wrong_coordinates(BLUR.A, BLUR.b, path.gammas[-1], path.x.toarray()[-1])


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize("parallel", [True, False])
def test_a_dense_start_is_shed_at_once(backend, kind, parallel):
    A, b, gamma = (BLUR.A, BLUR.b, BLUR.gamma) if parallel else reference.problem(100, 900, fraction=0.02)
    x0 = np.linalg.solve(A.T @ A + 10 * np.eye(A.shape[1]), A.T @ b)
    assert reference.objective(A, b, gamma, x0) < reference.objective(A, b, gamma, 0 * x0)
    result, x = backend.solve(A, b, gamma, kind, x0=x0)
    assert optimal(A, b, gamma, result, x) and fullest(result) <= 2 * np.count_nonzero(x)


def test_a_solution_is_a_good_start_however_parallel_its_columns():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 1)) + 0.03 * rng.standard_normal((200, 600))
    b = A[:, :90] @ rng.standard_normal(90)
    gamma = 1e-5 * tmap_gpu.gamma_max(A, b)
    x = tmap_gpu.solve(A, b, gamma).x
    assert np.count_nonzero(x) > 80 and tmap_gpu.solve(A, b, gamma, x0=x).n_iter == 0


def test_columns_that_are_not_parallel_cost_no_pass():
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2048, 0.01)
    assert tmap_gpu.solve(A, b, gamma).n_passes == 2


def with_copies(m, n, loss="squared"):
    """A problem, and its matrix with each column three times: the second negated."""
    A, b, gamma = reference.problem(m, n, loss, 0.05)
    return A, np.hstack([A, -A, A]), b, gamma


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("shape", [(40, 10), (100, 400)])
def test_the_first_of_equal_columns_takes_all(backend, kind, loss, shape):
    A, tripled, b, gamma = with_copies(*shape, loss)
    x = backend.solve(tripled, b, gamma, kind, loss=loss, fit_intercept=True)[1].reshape(3, -1)
    assert not x[1:].any()
    assert_allclose(x[0], tmap_gpu.solve(A, b, gamma, loss=loss, fit_intercept=True).x, atol=1e-5)


def test_and_on_paths_in_folds_and_in_every_class(backend):
    A, tripled, b, _ = with_copies(100, 300)
    data, labels = backend.put(tripled), reference.labels(A, 3)
    for path in (
        tmap_gpu.solve_path(data, b, n_gammas=10, min_ratio=0.05, standardize=True),
        tmap_gpu.solve_path(data, labels, n_gammas=4, min_ratio=0.2, loss="multinomial"),
    ):
        assert path.converged and path.x.nnz and (path.x.indices % 900 < 300).all()
    ours, plain = (LassoCV(alphas=6, eps=0.05, cv=3).fit(X, b) for X in (data, A))
    assert_allclose(ours.mse_path_, plain.mse_path_, rtol=1e-6)
    assert_allclose(ours.coef_, np.append(plain.coef_, np.zeros(600)), atol=1e-6)


@pytest.mark.parametrize("shape", [(40, 10), (100, 400)])
def test_a_start_that_is_spread_over_copies_is_merged(backend, shape):
    A, tripled, b, gamma = with_copies(*shape)
    x = tmap_gpu.solve(A, b, gamma).x
    result, found = backend.solve(tripled, b, gamma, x0=np.concatenate([0 * x, -x / 2, x / 2]))
    assert result.n_iter == 0
    assert_allclose(found, np.concatenate([x, 0 * x, 0 * x]), atol=1e-12)


@pytest.mark.parametrize(
    ("row", "model", "expected"),
    [
        ([1, 1, 1], {"l2": 1.0}, [0.75, 0.75, 0.75]),
        ([1, 1, 1], {"penalty_weights": [2, 1, 1]}, [0, 3, 0]),
        ([1, 1, 1], {"penalty_weights": [np.inf, 1, 0]}, [0, 0, 4]),
        ([1, -2, 2], {}, [0, -1.75, 0]),
        ([-1, 1, 1], {"positive": True}, [0, 3, 0]),
        ([1, 1, 1], {"bounds": (-9, 9)}, [3, 0, 0]),
        ([1, 1, 1], {"bounds": (0, 1)}, [1, 1, 1]),
        ([1, 1, 1], {"bounds": (-1, [0, 2, 9]), "penalty_weights": [1, 1, 1.5]}, [0, 2, 0.5]),
    ],
)
def test_what_brings_a_copy_back(backend, row, model, expected):
    result, x = backend.solve(np.array([row], float), np.array([4.0]), 1.0, **model)
    assert result.converged
    assert_allclose(x, expected, atol=1e-6)


def test_each_problem_of_a_batch_has_its_own_representatives(backend):
    A, weights = backend.put(np.array([[1.0, 1.0], [1.0, 1.0]])), np.array([[1, 2, 1.0], [2, 1, 1]])
    found = tmap_gpu.solve_many(A, [4.0, 4.0], 2.0, penalty_weights=weights, l2=[0, 0, 2])
    assert_allclose(found.x.toarray(), [[3, 0], [0, 3], [1, 1]], atol=1e-6)


def test_columns_that_differ_in_one_folds_rows_are_not_copies():
    A = np.array([[1.0, 1.0], [0.0, 1.0]])
    found = tmap_gpu.solve_many(A, [4.0, 4.0], 1.0, sample_weight=[[1, 1], [0, 1]]).x.toarray()
    assert_allclose([found[0].sum(), *found[1]], [3, 0, 3.5], atol=1e-6)


@pytest.mark.parametrize("zeros", [0, 3000])
def test_columns_that_are_equal_only_to_rounding_get_their_turn(zeros):
    column, other = np.random.default_rng(0).standard_normal((2, 50))
    other -= column * (column @ other) / (column @ column)
    A = np.column_stack([*[column] * 40, column + 1e-12 * other, np.zeros((50, zeros))])
    result = tmap_gpu.solve(A, column + 1e3 * other, 1e-2)
    assert optimal(A, column + 1e3 * other, 1e-2, result) and result.x[40] > 0


def test_a_blur_under_a_nearly_straight_loss_never_swells():
    b, model = 1e4 * BLUR.b, {"loss": "huber"}
    gamma = 0.05 * tmap_gpu.gamma_max(BLUR.A, b, **model)
    result = tmap_gpu.solve(BLUR.A, b, gamma, **model)
    assert optimal(BLUR.A, b, gamma, result, **model) and fullest(result) <= 2 * np.count_nonzero(result.x)


def test_the_least_of_each_group_keeps_every_bit(backend):
    values, groups = np.array([1 + 2.0**-40, 3.0, 1 + 2.0**-41, np.inf]), np.array([2, 0, 2, 3])
    found = backend.get(least_by_label(backend.put(values), backend.put(groups), 4))
    assert found.tolist() == [1 + 2.0**-41, 3, 1 + 2.0**-41, np.inf]


def test_a_factor_serves_as_coordinates_are_held_and_released(backend):
    rng, root = np.random.default_rng(0), reference.design(400, 200)
    matrix, rhs, guess = root.T @ root, rng.standard_normal(200), rng.standard_normal(200)
    system = FactoredSystem(backend.put(matrix), backend.put(rhs))
    for held in (range(3), range(1, 5), range(0), range(60), range(64), range(61), range(50)):
        mask = ~np.isin(np.arange(200), held)
        found = backend.get(system.solve(backend.put(mask), backend.put(guess)))
        assert_allclose(np.where(mask, matrix @ found, found), np.where(mask, rhs, guess), atol=1e-9)


def test_a_costly_round_looks_outside_before_it_polishes():
    """Raw counts of words in 20 classes. With no limit on a round's work, the ratio below reaches 1e7."""
    rng, ratios = np.random.default_rng(0), []
    y, lengths = np.arange(500) % 20, rng.integers(10, 150, 500)
    words = (rng.zipf(1.2, lengths.sum()) + (rng.random(lengths.sum()) < 0.2) * 7 * y.repeat(lengths)) % 4000
    A = sp.csr_matrix((np.ones(len(words)), (np.arange(500).repeat(lengths), words)), (500, 4000))

    def compare(step):
        gradient = (A.T @ (softmax(A @ step.x.T, axis=1) - np.eye(20)[y])).T / 500
        ratios.append((abs(gradient[step.x == 0]).max() - step.gamma) / step.residual)

    gamma, options = 1e-3 * tmap_gpu.gamma_max(A, y, loss="multinomial"), tmap_gpu.Options(max_direct=0)
    assert tmap_gpu.solve(A, y, gamma, loss="multinomial", callback=compare, options=options).converged
    assert max(ratios) < 1000


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize("shape", [(60, 240), (400, 20)])
def test_huber_far_above_its_threshold_is_least_absolute_deviations(backend, kind, shape):
    (m, n), rng = shape, np.random.default_rng(0)
    A = rng.standard_normal(shape)
    b, gamma = 1e6 * (A[:, 0] + rng.standard_t(2, m)), 3.0
    result, x = backend.solve(A, b, gamma, kind, loss="huber")
    assert optimal(A, b, gamma, result, x, loss="huber") and result.n_iter <= 120
    costs = np.concatenate([np.full(2 * n, gamma), np.ones(2 * m)])
    least = linprog(costs, A_eq=sp.hstack([A, -A, sp.eye(m), -sp.eye(m)]), b_eq=b).fun
    assert least - m / 2 <= result.objective <= least


def test_a_smoothed_solve_that_is_cut_short_reports_the_true_objective():
    A, b, _ = reference.problem(60, 240)
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        result = tmap_gpu.solve(A, 1e5 * b, 1.0, loss="huber", max_iter=5)
    assert result.objective == pytest.approx(reference.objective(A, 1e5 * b, 1.0, result.x, loss="huber"))


@pytest.mark.parametrize("crowding", campaign.CROWDINGS)
@pytest.mark.parametrize("seed", range(2000, 2016))
def test_random_crowded_problems(backend, seed, crowding):
    assert campaign.check(backend, seed, twist=None, crowding=crowding, extended=seed % 2)[0] == "converged"


def test_a_best_point_that_rounding_favours_does_not_keep_a_solve_going(backend):
    assert campaign.check(backend, 404, crowding="near copies")[0] in ("converged", "stalled")


@pytest.mark.parametrize(("seed", "crowding"), [(1195, "near copies"), (1354, "near copies"), (2210, "blur")])
def test_rounding_in_a_singular_gram_matrix_does_not_carry_x_away(seed, crowding):
    status, _ = campaign.check(Backend(np, "cpu"), seed, crowding=crowding, extended=seed % 2)
    assert status in ("converged", "stalled", "max_iter")
