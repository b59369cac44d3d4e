"""Problems that are solved together get the answers that they get alone."""

import pickle
import tracemalloc
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import Status
from tmap_gpu.algorithm import descent
from tmap_gpu.backend.device import Host
from tmap_gpu.estimators import ElasticNetCV, Lasso, LassoCV, LogisticRegressionCV
from tmap_gpu.jobs import inputs

from . import optional, oracle, reference
from .conftest import Backend
from .losses.test_separable import SquaredHingeWithDual

dask = optional.module("dask")
da = optional.module("dask.array")

VARIED = ("b", "gamma", "l2", "sample_weight", "penalty_weights")


def assert_as_alone(backend, seed, m, n, count, loss, kind, varied, **shared):
    rng = np.random.default_rng(seed)
    A = reference.design(m, n, correlation=rng.choice([0, 0.8]), density=0.6, seed=seed) * rng.uniform(
        0.3, 3, n
    )
    b = np.column_stack([reference.targets(A, loss, seed + k) for k in range(count)]) + (loss == "poisson")
    top = abs(A.T @ reference.dloss(np.zeros(m), b[:, 0], loss)).max()
    each = {
        "b": b,
        "gamma": top * 10 ** rng.uniform(-2, 0, count),
        "l2": rng.choice([0, 0.1], count),
        "sample_weight": np.vstack([np.ones(count), rng.integers(3, size=(m - 2, count)), np.ones(count)]),
        "penalty_weights": rng.choice([0.5, 1, 1, 2, np.inf], (n, count)),
    }

    def arguments(k):
        return shared | {name: value[..., k if name in varied else 0] for name, value in each.items()}

    together = {name: backend.put(value) for name, value in arguments(slice(None)).items()}
    batch = tmap_gpu.solve_many(backend.matrix(A, kind), loss=loss, **together)
    assert batch.converged and batch.x.shape == (count, n) and batch.device == backend.device
    for k, x in enumerate(batch.x.toarray()):
        own = arguments(k)
        alone = tmap_gpu.solve(A, loss=loss, **own)
        assert not oracle.wrong_coordinates(A, x=x, c=batch.intercept[k], loss=loss, **own)
        assert batch.objective[k] == pytest.approx(alone.objective, rel=2e-8, abs=1e-12)
        assert 0 <= batch.duality_gap[k] <= 1e-8 * abs(batch.objective[k])
        # Huber's straight parts, and more columns than rows, leave a solution room to differ.
        if loss != "huber" and m >= 30:
            assert_allclose(x, alone.x, atol=1e-4 * (1 + abs(alone.x).max()))


@pytest.mark.slow
@optional.property_test(
    120,
    lambda st: {
        "seed": st.integers(0, 2**31),
        "m": st.sampled_from([8, 40, 150]),
        "n": st.sampled_from([3, 25, 90, 600]),
        "count": st.integers(2, 9),
        "loss": st.sampled_from(reference.LOSSES),
        "kind": st.sampled_from(reference.KINDS),
        "varied": st.sets(st.sampled_from(VARIED), min_size=1),
        "fit_intercept": st.booleans(),
        "positive": st.booleans(),
    },
)
def test_each_problem_gets_the_answer_that_it_gets_alone(
    seed, m, n, count, loss, kind, varied, fit_intercept, positive
):
    shared = {"fit_intercept": fit_intercept, "positive": positive}
    assert_as_alone(Backend(np, "cpu"), seed, m, n, count, loss, kind, varied, **shared)


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize(("m", "n"), [(60, 12), (90, 800)])
def test_everything_varies_at_once(backend, kind, loss, m, n):
    assert_as_alone(backend, 0, m, n, 5, loss, kind, VARIED, fit_intercept=True)


@pytest.mark.parametrize("varied", [VARIED, ("gamma",), ("b",)])
def test_a_small_memory_budget_changes_no_answer(monkeypatch, varied):
    monkeypatch.setattr(Host, "batch_entries", 1000)
    assert_as_alone(Backend(np, "cpu"), 1, 300, 8, 40, "squared", "C", varied, fit_intercept=True)


def test_closed_forms():
    result = tmap_gpu.solve_many(np.eye(2), [[3, 0.5, 0], [0.5, 2, -4]], 1.0)
    assert_allclose(result.x.toarray(), [[2, 0], [0, 1], [0, -3]])
    result = tmap_gpu.solve_many(np.eye(2), [3.0, 2.0], [1.0, 2.0], sample_weight=[[1, 2], [0, 4]])
    assert_allclose(result.x.toarray(), [[2, 0], [2, 1.5]])
    assert result.gammas.tolist() == [1, 2] and "2 problems" in repr(result)
    assert b"tmap_gpu." not in pickle.dumps(result)
    result = tmap_gpu.solve_many(np.float32([[1]]), np.float32([[3, 4, 5, 6]]), [0, 1, 0, 9])
    assert result.x.dtype == np.float32 and np.isnan(result.duality_gap).tolist() == [
        True,
        False,
        True,
        False,
    ]
    assert_allclose(result.x.toarray()[:, 0], [3, 3, 5, 0], rtol=1e-6)


def test_a_users_loss_gets_one_vector_at_a_time():
    class Strict(SquaredHingeWithDual):
        def value(self, z, b):
            assert z.shape == b.shape == (60,)
            return super().value(z, b)

    A, b, gamma = reference.problem(loss="logistic")
    batch = tmap_gpu.solve_many(A, np.column_stack([b, -b] * 3), gamma, loss=Strict(), fit_intercept=True)
    x = tmap_gpu.solve(A, b, gamma, loss=Strict(), fit_intercept=True).x
    assert_allclose(batch.x.toarray(), [x, -x] * 3, atol=1e-6)


def test_a_problem_with_no_minimum_neither_spoils_nor_holds_up_the_others(monkeypatch):
    sizes, note = [], descent._Active.note
    monkeypatch.setattr(
        descent._Active, "note", lambda active, step: sizes.append(len(active.model.x)) or note(active, step)
    )
    A = reference.design(80, 3)
    b = np.column_stack([A[:, 0] > 0, *(np.random.default_rng(0).random((5, 80)) < 0.5)])
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="1 of 6 problems.*Number 0") as caught:
        batch = tmap_gpu.solve_many(A, b, 0.0, loss="logistic", max_iter=60)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert batch.status == (Status.NO_MINIMUM, *[Status.CONVERGED] * 5)
    assert batch.n_iter[1:].max() < batch.n_iter[0] == len(sizes) < 30 and sizes[0] == 6 and sizes[-1] == 1
    for x, labels in zip(batch.x.toarray()[1:], b.T[1:], strict=True):
        assert not oracle.wrong_coordinates(A, 2.0 * labels - 1, 0.0, x, loss="logistic")


@pytest.mark.parametrize("gamma", [0.0, 1.0])
def test_a_row_that_only_another_problem_weighs_costs_no_digits(gamma):
    A, b, _ = reference.problem(40, 5)
    A[0], A[1:, 4] = 1e13, 0
    weights = np.ones((40, 6))
    weights[0, 1:] = 0
    batch = tmap_gpu.solve_many(A, b, [1e16, *[gamma] * 5], sample_weight=weights, fit_intercept=True)
    alone = tmap_gpu.solve(A[1:], b[1:], gamma, fit_intercept=True)
    assert_allclose(batch.x.toarray()[1:], [alone.x] * 5, atol=1e-7)


def test_a_gram_matrix_certifies_only_what_it_can_resolve():
    """The fit is so close that the Gram matrix cancels every digit of the objective."""
    A = reference.design(2000, 6)
    b = A @ np.arange(1.0, 7) + 1e-6 * reference.design(2000, 1, seed=1)[:, 0]
    path = tmap_gpu.solve_path(A, b, np.geomspace(1e3, 1e-4, 30))
    for gamma, x, value in zip(path.gammas, path.x.toarray(), path.objective, strict=True):
        assert not oracle.wrong_coordinates(A, b, gamma, x)
        assert value == pytest.approx(reference.objective(A, b, gamma, x), rel=1e-9)


@pytest.mark.parametrize("form", ["file", "dask"])
def test_one_read_of_a_serves_many_problems(tmp_path, form):
    A, b, gamma = reference.problem(200, 3000, fraction=0.3)
    targets = b[:, None] + 0.1 * reference.design(200, 40)
    np.save(tmp_path / "A.npy", A)
    matrix = (
        np.load(tmp_path / "A.npy", mmap_mode="r") if form == "file" else da.from_array(A, chunks=(100, 1500))
    )
    with nullcontext() if form == "file" else dask.config.set(scheduler="synchronous"):
        batch, path = (
            tmap_gpu.solve_many(matrix, targets, gamma),
            tmap_gpu.solve_path(matrix, b, min_ratio=0.1),
        )
    assert batch.n_passes <= 12 and path.n_passes <= 25
    assert max(map(reference.relative_gap, [A] * 40, targets.T, batch.gammas, batch.x.toarray())) <= 1e-8


@pytest.mark.parametrize(("m", "n"), [(3000, 10), (20, 3000)])
def test_memory_does_not_grow_with_the_problems(monkeypatch, m, n):
    monkeypatch.setattr(Host, "batch_entries", 2**15)
    A, peaks = reference.design(m, n), []
    for count in (40, 400):
        b = (A[:, :1] + 0.01 * reference.design(m, count)).astype(np.float32)
        tracemalloc.start()
        assert tmap_gpu.solve_many(A, b, 0.8 * m).converged
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 360 * max(m, n) * 8 / 10


CV = [LassoCV(), ElasticNetCV(l1_ratio=[0.5, 1]), LogisticRegressionCV(l1_ratios=[0.5, 1])]


@pytest.mark.parametrize("model", [*CV, Lasso(0.01)], ids=lambda model: type(model).__name__)
def test_a_fit_converts_x_once_and_batches_its_problems(monkeypatch, model):
    placed, place, iterations, iterate = [], inputs.place, [], descent.take_step
    monkeypatch.setattr(inputs, "place", lambda *arguments: placed.append(1) or place(*arguments))
    monkeypatch.setattr(descent, "take_step", lambda *arguments: iterations.append(1) or iterate(*arguments))
    A, b, _ = reference.problem(200, 12, "logistic", density=0.3)
    model.fit(sp.csr_matrix(A), np.outer(b, np.arange(100)) if isinstance(model, Lasso) else b)
    assert len(placed) == 1 and len(iterations) <= 30


@pytest.mark.parametrize(("model", "problems"), list(zip(CV, (500, 1000, 100), strict=True)))
def test_verbose_shows_one_bar_for_the_whole_fit(capsys, model, problems):
    type(model)(**model.get_params() | {"verbose": 1}).fit(*reference.problem(60, 5, "logistic")[:2])
    printed = capsys.readouterr()
    assert not printed.out and printed.err.count("\n") == 1 and f"{problems}/{problems}" in printed.err


def test_a_warm_start_for_many_targets():
    A, b, _ = reference.problem(100, 900)
    model = Lasso(0.02, warm_start=True).fit(A, np.column_stack([b, -b, 2 * b]))
    assert min(model.n_iter_) > 3 and model.fit(A, np.column_stack([b, -b, -2 * b])).n_iter_[:2] == [1, 1]
    assert_allclose(model.coef_[2], Lasso(0.02).fit(A, -2 * b).coef_, atol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gamma": [1, 2]}, "b, the weights and the offset for 3, gamma for 2"),
        ({"sample_weight": np.ones((2, 4))}, "b for 3, sample_weight for 4"),
        ({"penalty_weights": np.ones((3, 3))}, r"penalty_weights has shape \(3, 3\) but A has 2 columns"),
        ({"b": np.ones((2, 0))}, "must be a problem"),
        ({"b": [[1, 1, 1], [1, 1, np.nan]]}, "In column 2, b holds NaN or infinity, first at entry 1"),
        ({"sample_weight": [[1, 0, 1], [1, 0, 1]]}, "In column 1, sample_weight is zero in every row"),
        ({"b": [[1, 1, 0], [0, 1, 1]], "loss": "logistic"}, "In column 1, b holds one class"),
        ({"gamma": [1, -1, 1]}, "gamma must be non-negative"),
        ({"l2": "1"}, "l2 holds text"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tmap_gpu.solve_many(**{"A": np.eye(2), "b": np.ones((2, 3)), "gamma": 1.0} | change)


def test_solve_points_to_solve_many():
    with pytest.raises(ValueError, match="solve_many"):
        tmap_gpu.solve(np.eye(2), np.ones((2, 3)), 1.0)


@pytest.mark.parametrize("form", ["plain", "complex", "joint", "multinomial", "gammas", "weights"])
def test_problems_start_where_they_are_told(backend, form):
    A, b, gamma = reference.problem(40, 100)
    B, model = np.c_[b, b[::-1], -b], {}
    if form == "complex":
        B = B + 1j * B[::-1]
    elif form == "joint":
        B, model = np.stack([B, B[::-1]], axis=1), {"joint": True}
    elif form == "multinomial":
        B, gamma, model = np.c_[(b > 0) + 1 * (b > 2), (b < 0) + 1 * (b < -2)], 0.05, {"loss": "multinomial"}
    elif form == "gammas":
        B, gamma = b, gamma * np.array([1, 0, 3])
        A = A[:, :30]
    elif form == "weights":
        model = {"sample_weight": 1 + np.random.default_rng(0).random((40, 3))}
    given = backend.put(A), backend.put(B), gamma
    first = tmap_gpu.solve_many(*given, **model, gap_tol=1e-10)
    assert first.n_iter.all()
    for x0 in (first.x, backend.put(first.x.toarray())):
        again = tmap_gpu.solve_many(*given, **model, x0=x0)
        assert not again.n_iter.any()
        assert_allclose(again.x.toarray(), first.x.toarray(), atol=1e-12)


def test_one_start_serves_all_problems():
    A, b, gamma = reference.problem(40, 100)
    x, B = tmap_gpu.solve(A, b, gamma, gap_tol=1e-10).x, np.c_[1.1 * b, b, -b]
    for x0 in (x, x[None], sp.csr_array(x[None])):
        many = tmap_gpu.solve_many(A, B, gamma, x0=x0)
        assert (many.n_iter > 0).tolist() == [True, False, True]
        assert_allclose(many.x.toarray()[2], -x, atol=1e-6)
    for x0, words in ((np.zeros((2, 100)), "x0 has shape"), (np.full((3, 100), np.nan), "x0 holds NaN")):
        with pytest.raises(ValueError, match=words):
            tmap_gpu.solve_many(A, B, gamma, x0=x0)
