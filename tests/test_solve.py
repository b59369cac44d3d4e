import dataclasses
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

import tmap_gpu
from tmap_gpu import ConvergenceWarning, Options, Status

from . import reference


def test_orthonormal_columns_give_soft_thresholding(backend):
    Q = np.linalg.qr(reference.design(30, 10))[0]
    b = reference.targets(Q)
    _, x = backend.solve(Q, b, 1.0, tol=1e-12)
    assert_allclose(x, np.sign(Q.T @ b) * np.maximum(abs(Q.T @ b) - 1, 0), atol=1e-11)


@pytest.mark.parametrize("labels", [[1, 1, 1, -1], [1, 1, 1, 0], [True, True, True, False]])
def test_one_feature_logistic_has_a_closed_form(backend, labels):
    _, x = backend.solve(np.ones((4, 1)), np.array(labels), 0.05, loss="logistic")
    assert x == pytest.approx(np.log(0.7 / 0.3))


@pytest.mark.parametrize("kind", reference.KINDS)
@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_backend_and_form_agrees_with_dense_numpy(backend, kind, loss, dtype):
    A, b, gamma = reference.problem(120, 700, loss, 0.2, density=0.2)
    A, b = A.astype(dtype), b.astype(dtype)
    expected = tmap_gpu.solve(A.astype(float), b.astype(float), gamma, loss=loss, tol=1e-11)
    assert reference.violation(A.astype(float), b.astype(float), gamma, expected.x, loss=loss).max() < 1e-10
    result, x = backend.solve(A, b, gamma, kind, loss=loss)
    assert result.converged and x.dtype == dtype
    assert_allclose(x, expected.x, atol=1e-7 if dtype == np.float64 else 1e-4)
    assert_array_equal(x != 0, expected.x != 0)
    assert result.objective == pytest.approx(expected.objective, rel=1e-12 if dtype == np.float64 else 1e-6)


@pytest.mark.parametrize("kind", ["C", "F", "csr"])
@pytest.mark.parametrize("fraction", [0.3, 1e-4])
def test_float32_matrix_with_float64_targets_is_exact(backend, kind, fraction):
    A, b, gamma = reference.problem(100, 900, fraction=fraction)
    A = A.astype(np.float32)
    result, x = backend.solve(A, b, gamma, kind, tol=1e-10)
    assert result.converged and x.dtype == np.float64
    assert reference.residual(A.astype(float), b, gamma, x) <= 1e-10


def test_agrees_with_scikit_learn_on_diabetes(backend):
    A, b = datasets.load_diabetes(return_X_y=True)
    peer = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(A, b)
    assert_allclose(backend.solve(A, b, 0.1 * len(b))[1], peer.coef_, atol=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_agrees_with_liblinear_on_breast_cancer(backend):
    A, b = datasets.load_breast_cancer(return_X_y=True)
    l1 = (
        {"penalty": "l1"}
        if linear_model.LogisticRegression().get_params().get("penalty") == "l2"
        else {"l1_ratio": 1}
    )
    peer = linear_model.LogisticRegression(
        solver="liblinear", fit_intercept=False, tol=1e-10, random_state=0, **l1
    )
    _, x = backend.solve(scale(A), b, 1 / len(b), loss="logistic")
    assert_allclose(x, peer.fit(scale(A), b).coef_[0], atol=1e-5)


@pytest.mark.parametrize("rho", [0.01, 0.05, 0.1])
@pytest.mark.parametrize("order", "CF")
def test_gaussian_instance_takes_few_passes(rho, order):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(2**13, rho, order=order)
    result = tmap_gpu.solve(A, b, gamma, tol=1e-10)
    assert reference.residual(A, b, gamma, result.x) <= 1e-10
    assert result.n_passes <= 5


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_result_reports_what_the_point_has(backend, loss):
    A, b, gamma = reference.problem(100, 900, loss, 0.05)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        result, x = backend.solve(A, b, gamma, loss=loss, max_iter=3)
    assert (result.status, result.converged, result.n_iter) == (Status.MAX_ITER, False, 3)
    assert result.objective == pytest.approx(reference.objective(A, b, gamma, x, loss=loss))
    assert result.residual == pytest.approx(reference.residual(A, b, gamma, x, loss))
    assert result.duality_gap / result.objective == pytest.approx(
        reference.relative_gap(A, b, gamma, x, loss)
    )


def test_both_tolerances_must_hold():
    A, b, gamma = reference.problem()
    assert reference.residual(A, b, gamma, tmap_gpu.solve(A, b, gamma, tol=1e-11, gap_tol=0.5).x) <= 1e-11
    assert reference.relative_gap(A, b, gamma, tmap_gpu.solve(A, b, gamma, tol=10, gap_tol=1e-12).x) <= 1e-12
    assert tmap_gpu.solve(A, b, gamma / 10, gap_tol=0.5).n_iter < tmap_gpu.solve(A, b, gamma / 10).n_iter


@pytest.mark.parametrize("loss", reference.LOSSES)
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
@pytest.mark.parametrize("tol", [1e-30, 0])
def test_unreachable_tolerance_stalls_soon_at_a_good_point(loss, kind, tol, backend):
    A, b, gamma = reference.problem(100, 700, loss)
    with pytest.warns(ConvergenceWarning, match="Stalled"):
        result, x = backend.solve(A, b, gamma, kind, loss=loss, tol=tol)
    assert result.status is Status.STALLED and result.n_iter < 100
    assert reference.violation(A, b, gamma, x, loss=loss).max() < 1e-11


def test_warm_start_at_the_solution_takes_no_iteration(backend):
    A, b, gamma = reference.problem(100, 900)
    _, x = backend.solve(A, b, gamma, tol=1e-11)
    assert backend.solve(A, b, gamma, x0=x)[0].n_iter == 0


def test_callback_sees_each_iteration_and_can_stop():
    A, b, gamma = reference.problem()
    seen = []
    with pytest.warns(ConvergenceWarning, match="callback"):
        result = tmap_gpu.solve(A, b, gamma / 10, callback=lambda it: seen.append(it) or it.n_iter == 2)
    assert result.status is Status.STOPPED and [it.n_iter for it in seen] == [1, 2]
    assert seen[1].objective == pytest.approx(reference.objective(A, b, seen[1].gamma, seen[1].x))
    assert result.history[1].x is None


def test_interrupt_passes_through():
    def interrupt(_):
        raise KeyboardInterrupt

    before = np.geterr()
    with pytest.raises(KeyboardInterrupt):
        tmap_gpu.solve(*reference.problem(), callback=interrupt)
    assert np.geterr() == before


def test_verbose_prints_a_row_per_iteration(capsys):
    result = tmap_gpu.solve(*reference.problem(), verbose=True)
    header, *rows, last = capsys.readouterr().out.splitlines()
    assert "objective" in header and len(rows) == result.n_iter and last == result.message
    assert {len(row) for row in rows} == {len(header)}


def test_result_is_frozen_short_and_pickles_under_public_names():
    result = tmap_gpu.solve(*reference.problem())
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.x = None
    assert len(repr(result)) < 120
    stored = pickle.dumps((result, Options(), tmap_gpu.Huber(), tmap_gpu.solve_path([[1.0]], [1.0], [0.5])))
    assert b"tmap_gpu." not in stored
    restored = pickle.loads(stored)[0]
    assert restored.converged and restored.history == result.history


def test_two_threads_solve_at_once():
    problems, barrier = [reference.problem(100, 900, seed=seed) for seed in (1, 2)], threading.Barrier(2)

    def run(problem):
        return tmap_gpu.solve(
            *problem, tol=1e-10, callback=lambda it: it.n_iter == 2 and barrier.wait(30) < 0
        ).x

    with ThreadPoolExecutor(2) as pool:
        for problem, x in zip(problems, pool.map(run, problems), strict=True):
            assert reference.residual(*problem, x) <= 1e-10


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
def test_gaussian_lasso_is_the_papers_instance(backend, dtype, order):
    A, b, gamma = tmap_gpu.datasets.gaussian_lasso(1024, 0.1, dtype=dtype, order=order, device=backend.device)
    assert A.shape == (256, 1024) and A.dtype == b.dtype == dtype and A.flags.f_contiguous == (order == "F")
    A, b = backend.get(A), backend.get(b)
    assert A.var() == pytest.approx(1 / 2048, rel=0.02)
    assert gamma == pytest.approx(0.1 * abs(A.T @ b).max(), rel=1e-5)
    assert np.sum(abs(tmap_gpu.solve(A, b, gamma).x) > 0.3) == 25
