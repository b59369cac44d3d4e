"""What takes over when supports are large, brought down to small problems."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tmap_gpu
from benchmarks.problems import synthetic_text
from tmap_gpu.jobs import waves
from tmap_gpu.linear_solvers import woodbury
from tmap_gpu.linear_solvers.history import CGHistory
from tmap_gpu.linear_solvers.updated import UpdatedFactors
from tmap_gpu.matrices.base import Columns, Matrix
from tmap_gpu.matrices.sparse import SparseMatrix
from tmap_gpu.models import hessians

from .. import oracle, reference


@pytest.fixture
def systems(monkeypatch, no_proposals):
    """Every system that was solved by its rows, which is made to look free."""
    made, original = [], woodbury.Woodbury.__init__
    monkeypatch.setattr(woodbury.Woodbury, "cost", lambda *_: 0.0)
    monkeypatch.setattr(
        woodbury.Woodbury, "__init__", lambda *given: made.append(given[0]) or original(*given)
    )
    return made


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("kind", ["dense", "csr"])
@pytest.mark.parametrize("weighted", [False, True])
def test_an_elastic_net_with_more_nonzeros_than_rows(backend, systems, loss, kind, weighted):
    A, b, gamma = reference.problem(30, 400, loss, 1e-4)
    weights = 1.0 + np.arange(30) % 3 if weighted else None
    settings = {"loss": loss, "l2": 100 * gamma, "fit_intercept": True, "sample_weight": weights}
    result, x = backend.solve(A + 1, b, gamma, kind, **settings)
    assert systems and np.count_nonzero(x) > 256 and result.n_iter < 40
    assert not oracle.wrong_coordinates(A + 1, b, gamma, x, result.intercept, **settings)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("room", [2**23, 7000])
def test_each_wide_system_of_a_batch_has_its_own_weights(systems, monkeypatch, loss, room):
    monkeypatch.setattr(woodbury, "KEPT_ENTRIES", room)
    A, b, gamma = reference.problem(40, 150, loss, 1e-3)
    weights = np.random.default_rng(0).choice([0.0, 1.0, 3.0], (40, 5))
    settings = {"loss": loss, "l2": 30 * gamma, "fit_intercept": True}
    found = tmap_gpu.solve_many(A, b, gamma, sample_weight=weights, **settings)
    assert systems and found.n_iter.max() < 25
    for own, x, intercept in zip(weights.T, found.x.toarray(), found.intercept, strict=True):
        assert not oracle.wrong_coordinates(A, b, gamma, x, intercept, sample_weight=own, **settings)


def test_a_wide_system_that_cancels_is_factored_instead(systems, monkeypatch):
    monkeypatch.setattr(woodbury, "ACCURACY", 0.0)
    A, b, gamma = reference.problem(30, 200, "squared", 1e-4)
    found, original = [], woodbury.Woodbury.solve
    monkeypatch.setattr(
        woodbury.Woodbury, "solve", lambda *given: found.append(original(*given)) or found[-1]
    )
    result = tmap_gpu.solve(A, b, gamma, l2=100 * gamma)
    assert found and all(solution is None for solution in found)
    assert not oracle.wrong_coordinates(A, b, gamma, result.x, 0.0, l2=100 * gamma)


@pytest.mark.parametrize(("mean", "dense"), [(1.0, False), (1e6, True)])
def test_a_common_word_needs_dense_tiles_only_if_centring_cancels(monkeypatch, mean, dense):
    rng, tiled, original = np.random.default_rng(0), [], Matrix.gram
    monkeypatch.setattr(Matrix, "gram", lambda *given: tiled.append(1) or original(*given))
    A, weights = rng.standard_normal((4000, 300)) * (rng.random((4000, 300)) < 0.003), np.ones(4000)
    A[40:, 0], weights[:40] = mean + rng.standard_normal(3960), 0
    center = weights @ A / weights.sum()
    found = SparseMatrix(sp.csc_matrix(A)).gram(Columns(center=center), weights, 0)
    assert bool(tiled) == dense
    assert_allclose(found, (A - center).T * weights @ (A - center), atol=1e-9)


def test_rare_columns_on_flat_rows_do_not_cut_whole_steps(monkeypatch):
    def shortened_steps():
        cases = [synthetic_text(m, 5000, 20) for m in (1000, 2000, 3000)]
        results = [tmap_gpu.solve(case.A, case.b, case.gamma / 30, loss="logistic") for case in cases]
        return sum(iteration.step < 1 for result in results for iteration in result.history)

    restrained = shortened_steps()
    monkeypatch.setattr(hessians, "TRUSTED_MOVE", np.inf)
    assert restrained < shortened_steps() / 2


def test_later_iterations_share_a_factor(needs_kernels, no_proposals, monkeypatch):
    used, original = [], UpdatedFactors.solve
    monkeypatch.setattr(
        UpdatedFactors, "solve", lambda *given: used.append(given[0]._factors) or original(*given)
    )
    A, b, _ = reference.problem(600, 100)
    path = tmap_gpu.solve_path(A, b)
    assert len(set(used)) < len(used) / 2
    for gamma, x in list(zip(path.gammas, path.x.toarray(), strict=True))[1::7]:
        assert not oracle.wrong_coordinates(A, b, gamma, x)


def test_a_sparse_path_goes_one_by_one_once_its_support_is_large(monkeypatch):
    monkeypatch.setattr(waves, "LONE_SUPPORT", 250)
    monkeypatch.setattr(waves, "COSTLY_PRODUCT", 0)
    made, original = [], waves.batches
    monkeypatch.setattr(waves, "batches", lambda starts: (made.append(b) or b for b in original(starts)))
    case = synthetic_text(1000, 5000, 20)
    path = tmap_gpu.solve_path(case.A, case.b, loss="logistic", n_gammas=30, min_ratio=0.01)
    nonzeros = np.diff(path.x.indptr)
    shared = np.concatenate([batch.numbers for batch in made if len(batch.numbers) > 1])
    assert nonzeros[shared].max() <= 250 < nonzeros[-5:].min()
    A = case.A.toarray()
    for gamma, x in zip(path.gammas[-3:], path.x.toarray()[-3:], strict=True):
        assert not oracle.wrong_coordinates(A, case.b, gamma, x, 0.0, loss="logistic")


def test_cg_that_gave_up_is_priced_as_slow_for_that_round_only():
    gave_up, finished = CGHistory(), CGHistory()
    gave_up.note_cg(50, gave_up=True)
    finished.note_cg(50, gave_up=False)
    assert gave_up.expected_steps(False) > finished.expected_steps(False)
    gave_up.restart()
    assert gave_up.expected_steps(False) == finished.expected_steps(False)
