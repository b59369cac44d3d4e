import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.linear_model import enet_path

import tmap_gpu
from benchmarks.problems import synthetic_text
from tmap_gpu.backend import CPU
from tmap_gpu.matrices.dense import DenseMatrix
from tmap_gpu.working_set.base import WorkingSet
from tmap_gpu.working_set.grams import Grams
from tmap_gpu.working_set.grouping import Grouping

from . import reference


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
@pytest.mark.parametrize("loss", reference.LOSSES)
def test_every_point_is_optimal(backend, kind, loss):
    A, b, _ = reference.problem(90, 800, loss, density=0.3)
    weights = np.append(0.0, np.ones(799))
    settings = {"loss": loss, "fit_intercept": True}
    path = tmap_gpu.solve_path(
        backend.matrix(A, kind),
        backend.put(b),
        n_gammas=8,
        min_ratio=0.02,
        penalty_weights=weights,
        **settings,
    )
    assert path.converged and path.device == backend.device and path.x[[0]].nnz == 1
    top = tmap_gpu.gamma_max(A, b, penalty_weights=weights, **settings)
    assert_allclose(path.gammas, np.geomspace(top, 0.02 * top, 8))
    for gamma, x, c in zip(path.gammas, path.x.toarray(), path.intercept, strict=True):
        assert (
            reference.violation(A, b, gamma, x, c, penalty_weights=weights, **settings).max() < 1e-6 * gamma
        )


def test_elastic_net_path_agrees_with_scikit_learn(backend):
    A, b, _ = reference.problem(90, 800)
    alphas, coefs, _ = enet_path(
        A, b, l1_ratio=0.7, alphas=np.geomspace(2, 0.05, 10), tol=1e-14, max_iter=10**5
    )
    path = tmap_gpu.solve_path(backend.put(A), backend.put(b), 90 * 0.7 * alphas, l2=90 * 0.3 * alphas)
    assert_allclose(path.x.toarray(), coefs.T, atol=1e-6)


def test_given_order_is_kept_and_zero_is_allowed():
    path = tmap_gpu.solve_path(np.eye(2), [4.0, 1.5], [1.0, 9.0, 0.0, 2.0, 1.0])
    assert_allclose(path.x.toarray(), [[3, 0.5], [0, 0], [4, 1.5], [2, 0], [3, 0.5]])
    assert np.isnan(path.duality_gap).tolist() == [False, False, True, False, False]


def test_work_is_carried_from_gamma_to_gamma(monkeypatch):
    formed, gram = [], WorkingSet.grams
    monkeypatch.setattr(
        WorkingSet, "grams", lambda *args: formed.append((result := gram(*args)).shape[1]) or result
    )
    A, b, _ = tmap_gpu.datasets.gaussian_lasso(2048, 0.05)
    path = tmap_gpu.solve_path(A, b, min_ratio=0.03)
    assert path.n_passes <= 110 and path.n_iter.mean() < 4
    assert 0 < sum(formed) <= 3 * path.x[[-1]].nnz


def test_result_stays_small_for_a_million_columns():
    A = sp.eye(50, 10**6, format="csc")
    assert len(pickle.dumps(tmap_gpu.solve_path(A, np.arange(50.0), n_gammas=10))) < 20_000


def test_progress_bar_only_on_request(capsys):
    tmap_gpu.solve_path(np.eye(2), [4.0, 1.5], n_gammas=3)
    assert not capsys.readouterr().err
    tmap_gpu.solve_path(np.eye(2), [4.0, 1.5], n_gammas=3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_one_warning_covers_the_failed_points():
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="2 of 3 gammas") as caught:
        assert not tmap_gpu.solve_path(*reference.problem()[:2], n_gammas=3, max_iter=1).converged
    assert len(caught) == 1


@pytest.mark.parametrize(
    "change", [{"gammas": []}, {"gammas": [1, -1]}, {"l2": [1, 2]}, {"n_gammas": 0}, {"min_ratio": 2}]
)
def test_bad_grids(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        tmap_gpu.solve_path(np.eye(2), [4.0, 1.5], **change)


def test_a_logistic_path_on_text_is_optimal():
    case = synthetic_text(9000, 3000)
    path = tmap_gpu.solve_path(case.A, case.b, loss="logistic", n_gammas=12, min_ratio=0.1)
    for gamma, x in zip(path.gammas, path.x.toarray(), strict=True):
        assert reference.relative_gap(case.A, case.b, gamma, x, "logistic") <= 1e-8


def test_a_gram_matrix_that_covers_part_of_the_working_set_survives_a_trim():
    A = reference.design(50, 30)
    working_set = WorkingSet(DenseMatrix(A), None, Grouping(None, CPU), center=False, rescale=False)
    grams = Grams(working_set, None, 30, reweighted=False)
    working_set.resize(None, np.arange(10), 0.0)
    grams.extend()
    working_set.resize(None, np.arange(10, 20), 0.0)
    keep = grams.ordered(np.array([19, 1, 12, 3, 4, 8, 9]))
    grams.compact(keep)
    working_set.resize(keep, np.array([25]), 0.0)
    assert grams.extension_cost() == working_set.gram_cost(8, 5)
    grams.extend()
    assert sorted(working_set.index) == [1, 3, 4, 8, 9, 12, 19, 25]
    assert_allclose(grams.buffer[0, :8, :8], A[:, working_set.index].T @ A[:, working_set.index])
