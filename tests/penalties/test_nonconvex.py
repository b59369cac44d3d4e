"""MCP, SCAD and l0: closed forms, what `converged` promises, and the quality of the minima."""

import pickle
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import tmap_gpu
from tmap_gpu import L0, MCP, SCAD, Status
from tmap_gpu.problems import stepwise

from .. import campaign, nonconvex, optional, reference, survival
from ..conftest import Backend

da = optional.module("dask.array")

PENALTIES = [MCP(), SCAD(), L0()]
A, B, _ = reference.problem(60, 200, correlation=0.9)


@pytest.fixture(params=["searched", "not searched"])
def search(request, monkeypatch):
    """A matrix may be too wide for the stepwise search. Then the iteration does all the work."""
    if request.param == "not searched":
        monkeypatch.setattr(stepwise, "MOST_ENTRIES", 0)


@pytest.mark.parametrize(
    ("penalty", "b", "expected"),
    [
        (MCP(3), [0.5, -2, 4], [0, -1.5, 4]),
        (MCP(0.5), [0.7, -0.72], [0, -0.72]),
        (SCAD(3.7), [0.9, 1.5, -3, 5], [0, 0.5, -44 / 17, 5]),
        (L0(), [1.41, -1.42], [0, -1.42]),
    ],
    ids=str,
)
def test_closed_forms(backend, search, penalty, b, expected):
    """The rows' weights sum to 1, and each column has unit length under them."""
    n = len(b)
    result, x = backend.solve(
        np.eye(n) * n**0.5, np.multiply(b, n**0.5), 1.0, penalty=penalty, sample_weight=np.full(n, 1 / n)
    )
    assert result.converged and result.duality_gap is None and "gap " not in result.message
    assert_allclose(x, expected, atol=1e-7)
    penalties = nonconvex.value(penalty, abs(x), 1.0, 1.0)
    assert result.objective == pytest.approx(((x - b) ** 2 / 2 + penalties).sum())


@pytest.mark.parametrize("penalty", [MCP(), SCAD(), SCAD(2.5), L0()], ids=str)
@pytest.mark.parametrize("length", [0.1, 0.5, 0.58, 2])
def test_one_coordinate_reaches_its_global_minimum(search, penalty, length):
    """On a short column the objective has two minima."""
    b, grid = np.linspace(0.05, 6, 40), np.linspace(0, 60, 60001)[:, None]
    found = tmap_gpu.solve_many([[length]], b[None], 1.0, penalty=penalty)
    least = ((length * grid - b) ** 2 / 2 + nonconvex.value(penalty, grid, 1.0, 1.0)).min(axis=0)
    assert_allclose(found.objective, least, atol=1e-6)


@pytest.mark.parametrize("start", [0.3, 1.9])
def test_a_start_between_two_tied_minima_goes_to_one(backend, start):
    x0 = np.array([start, 9])
    result, x = backend.solve(np.eye(2), np.array([2.0, 9]), 2.0, penalty=L0(), x0=x0)
    assert result.converged and result.objective == pytest.approx(4) and x[0] in (0, 2)


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
def test_an_unfinished_solve_reports_the_true_objective():
    result = tmap_gpu.solve(np.eye(2), [3.0, 9], 2.0, penalty=L0(), x0=[0.5, 9], max_iter=0)
    assert not result.converged and result.objective == pytest.approx(2.5**2 / 2 + 4)


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize(("kind", "max_direct"), [("C", 6000), ("csr", 0), ("operator", 6000)])
def test_least_squares_with_every_term(backend, search, penalty, kind, max_direct):
    columns = (A[:, :80] + 1) * np.geomspace(0.1, 10, 80)
    model = {
        "penalty": penalty,
        "fit_intercept": True,
        "standardize": kind != "csr",
        "l2": 0.5,
        "sample_weight": np.arange(60) % 3 * 0.7,
        "penalty_weights": np.r_[0.0, np.inf, 1 + np.arange(78) % 2],
    }
    gamma = 0.03 * tmap_gpu.gamma_max(columns, B, **model)
    result, x = backend.solve(
        columns, B, gamma, kind, options=tmap_gpu.Options(max_direct=max_direct), **model
    )
    objective, wrong = nonconvex.judge(columns, B, gamma, x, result.intercept, **model)
    assert result.converged and not wrong and result.n_iter < 100 and np.count_nonzero(x) > 3
    assert result.objective == pytest.approx(objective)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber", "multinomial"])
@pytest.mark.parametrize("max_direct", [0, 6000])
def test_other_losses_along_a_path(backend, loss, max_direct):
    """The logistic loss has less curvature than these penalties, along every coordinate."""
    b = reference.labels(A, 3) if loss == "multinomial" else reference.targets(A, loss)
    model = {"loss": loss, "penalty": MCP() if max_direct else SCAD(), "fit_intercept": True, "l2": 0.02}
    options = tmap_gpu.Options(max_direct=max_direct)
    path = tmap_gpu.solve_path(
        backend.put(A), backend.put(b), n_gammas=6, min_ratio=0.15, options=options, **model
    )
    assert path.converged and path.n_iter.max() < 100 and np.isnan(path.duality_gap).all()
    for gamma, x, c in zip(path.gammas, path.x.toarray(), path.intercept, strict=True):
        assert not nonconvex.judge(A, b, gamma, x, c, **model)[1]


def test_the_cox_loss(backend):
    b = survival.times(A[:, :20], per_unit=10)
    result, x = backend.solve(A[:, :20], b, 0.03, loss="cox", penalty=MCP(10))
    slopes = nonconvex.slope(MCP(10), abs(x), 0.03, 1.0)
    assert result.converged and 0 in slopes
    assert not survival.judge(A[:, :20], b, 1.0, x, penalty_weights=slopes)[1]


def test_files_dask_and_float32(tmp_path):
    wide = reference.design(80, 1000).astype(np.float32)
    b = reference.targets(wide)
    np.save(tmp_path / "A.npy", wide)
    for form in (wide, np.load(tmp_path / "A.npy", mmap_mode="r"), da.from_array(wide, chunks=(40, 500))):
        result = tmap_gpu.solve(form, b, 20.0, penalty=MCP(), fit_intercept=True)
        assert not nonconvex.judge(
            wide, b, 20.0, result.x, result.intercept, penalty=MCP(), fit_intercept=True
        )[1]
    for penalty in PENALTIES:
        result = tmap_gpu.solve(wide, b.astype(np.float32), 20.0, penalty=penalty)
        assert result.converged and result.x.dtype == np.float32


def test_a_host_matrix_goes_to_the_gpu(gpu):
    result = tmap_gpu.solve(A, B, 5.0, penalty=L0(), device="cuda")
    assert result.device == gpu.device and not nonconvex.judge(A, B, 5.0, result.x, penalty=L0())[1]


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize("size", [0.1, 3])
@pytest.mark.parametrize("free", [0, 2])
def test_gamma_max_is_the_first_gamma_with_no_penalised_coefficient(penalty, size, free):
    model = {"penalty": penalty, "penalty_weights": 1.0 * (np.arange(200) >= free), "fit_intercept": True}
    top = tmap_gpu.gamma_max(size * A, B, **model)
    path = tmap_gpu.solve_path(size * A, B, [1.01 * top, top, 0.99 * top], **model)
    assert path.x.toarray()[:, free:].any(axis=1).tolist() == [False, False, True]


def test_l0_is_near_the_best_subset_on_correlated_columns():
    ratios = []
    for seed in range(10):
        columns, b, _ = reference.problem(30, 10, correlation=0.95, seed=seed)
        subsets = (list(chosen) for size in range(1, 11) for chosen in combinations(range(10), size))
        best = min(np.linalg.lstsq(columns[:, s], b, rcond=None)[1][0] / 2 + 0.5 * len(s) for s in subsets)
        ratios.append(tmap_gpu.solve(columns, b, 0.5, penalty=L0()).objective / best)
    assert min(ratios) > 1 - 1e-9 and np.median(ratios) < 1 + 1e-9 and max(ratios) < 1.15


def test_minima_are_lower_than_those_of_coordinate_descent():
    ratios = []
    for seed in range(5):
        columns, b, gamma = reference.problem(60, 200, fraction=0.03, correlation=0.9, seed=seed)
        columns, x = columns / columns.std(axis=0), np.zeros(200)
        columns, residual = columns * (60 / (columns**2).sum(axis=0)) ** 0.5, b.copy()
        for j in np.tile(np.arange(200), 200):
            free = x[j] + columns[:, j] @ residual / 60
            new = np.sign(free) * min(abs(free), 1.5 * max(abs(free) - gamma / 60, 0))
            residual, x[j] = residual - (new - x[j]) * columns[:, j], new
        theirs = nonconvex.judge(columns, b, gamma, x, penalty=MCP())[0]
        ratios.append(tmap_gpu.solve(columns, b, gamma, penalty=MCP()).objective / theirs)
    assert np.mean(ratios) < 0.95


@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_the_same_input_gives_the_same_answer_and_a_start_is_kept(penalty):
    first = tmap_gpu.solve(A, B, 3.0, penalty=penalty)
    assert_array_equal(tmap_gpu.solve(A, B, 3.0, penalty=pickle.loads(pickle.dumps(penalty))).x, first.x)
    assert tmap_gpu.solve(A, B, 3.0, penalty=penalty, x0=first.x).n_iter == 0


def test_a_search_that_runs_out_of_room_is_finished_by_the_iteration(monkeypatch):
    monkeypatch.setattr(stepwise, "MOST_COLUMNS", 4)
    path = tmap_gpu.solve_path(A, B, n_gammas=45, penalty=L0())
    assert path.converged and path.x[[-1]].nnz > 4
    for gamma, x in zip(path.gammas, path.x.toarray(), strict=True):
        assert not nonconvex.judge(A, B, gamma, x, penalty=L0())[1]


def test_a_start_on_all_the_columns_of_an_operator(backend):
    columns, b, _ = reference.problem(60, 6)
    _, x = backend.solve(columns, b, 1e-6, "operator", penalty=L0())
    assert_allclose(x, np.linalg.lstsq(columns, b, rcond=None)[0], atol=1e-7)


def test_the_history_has_the_users_gamma(search):
    history = tmap_gpu.solve(A, B, 3.0, penalty=L0(), x0=0.1 * tmap_gpu.solve(A, B, 30.0).x).history
    assert history[-1].gamma == pytest.approx(3.0)


SEPARABLE = {
    "logistic": np.sign(A[:, 3] - A[:, 50] + 0.3),
    "multinomial": A[:, [3, 50, 120]].argmax(axis=1),
    "cox": np.c_[-A[:, 3], np.ones(60)],
}


@pytest.mark.parametrize("loss", SEPARABLE)
def test_separable_classes_have_no_minimum(backend, loss):
    model = {"loss": loss, "penalty": MCP(), "fit_intercept": loss != "cox"}
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="separate the classes.*l2"):
        result, _ = backend.solve(A, SEPARABLE[loss], 0.03, **model)
    assert result.status is Status.NO_MINIMUM and result.n_iter < 60
    assert backend.solve(A, SEPARABLE[loss], 0.03, l2=0.01, **model)[0].converged


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_one_indicator_that_separates_some_rows(loss):
    columns, b, _ = reference.problem(300, 8, loss)
    marked = (b <= 0) & (np.arange(300) % 2 == 0)
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="no minimum"):
        path = tmap_gpu.solve_path(
            np.c_[marked, columns], b, [9, 0.01, 0.009, 0.008], loss=loss, penalty=SCAD(), fit_intercept=True
        )
    assert path.status == (Status.CONVERGED, *[Status.NO_MINIMUM] * 3) and path.n_iter.max() < 50


@pytest.mark.parametrize("loss", ["logistic", "poisson", "multinomial"])
def test_the_judge_believes_no_minimum_only_where_flat_coefficients_separate(loss):
    columns, b = np.array([[1.0, 1], [0, -1], [0, 1], [0, -1]]), np.array([0.0, 1, 1, 0])

    def believed(*x, **model):
        x = np.tile(x, (2, 1)) if loss == "multinomial" else np.array(x)
        return nonconvex.falls_for_ever(columns, b, 0.1, x, penalty=MCP(), loss=loss, **model)

    # The first column marks a row with no count. The penalty is flat from 0.3 on.
    assert believed(-9.0, 0.0) and believed(-9.0, 9.0, fit_intercept=True)
    assert not (believed(-0.2, 0.0) or believed(0.0, 9.0) or believed(-9.0, 0.0, l2=1.0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MCP(0), "MCP's a must be positive"),
        (lambda: MCP(np.inf), "a must be finite"),
        (lambda: SCAD(2), "above 2"),
    ],
)
def test_an_a_out_of_range(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss": "huber"}, r"penalty=L0\(\) needs loss='squared', not loss='huber'"),
        ({"positive": True}, "penalty=.* cannot be combined with positive"),
        ({"bounds": (-1, 1)}, "penalty=.* cannot be combined with bounds"),
        ({"groups": 2}, "groups cannot be combined with penalty"),
        ({"joint": True}, "joint=True cannot be combined with penalty"),
    ],
)
def test_combinations_that_are_not_built(settings, message):
    with pytest.raises(ValueError, match=message):
        tmap_gpu.solve(A, B, 1.0, penalty=L0(), **settings)


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.slow
def test_random_problems(seed):
    status, _ = campaign.check_nonconvex(Backend(np, "cpu"), seed, extended=seed % 2, twist=None)
    assert status in ("converged", "no_minimum")


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_on_a_gpu(gpu, seed):
    status, _ = campaign.check_nonconvex(gpu, seed, extended=seed % 2, m=30, n=30, twist=None)
    assert status in ("converged", "no_minimum")


def test_the_stepwise_search_hands_a_large_sparse_matrix_over_early():
    rng = np.random.default_rng(0)
    places = rng.integers(20_000, size=100_000), rng.integers(5000, size=100_000)
    A = scipy.sparse.csr_matrix((rng.standard_normal(100_000), places))
    b = A[:, :300] @ rng.choice([-1.0, 1.0], 300) + 0.01 * rng.standard_normal(20_000)
    result = tmap_gpu.solve(A, b, 0.5, penalty=tmap_gpu.L0())
    assert result.converged and result.x.nonzero()[0].tolist() == list(range(300)) and result.n_passes <= 16
