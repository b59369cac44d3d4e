import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import softmax

import tmap_gpu
from tmap_gpu.matrices import distributed, placement

from .. import optional, oracle, reference

da = optional.module("dask.array")
sm = optional.module("statsmodels.api")

A = reference.design(150, 400, density=0.2)
B = reference.labels(A, 5).astype(float)
WEIGHTS = np.arange(150) % 4.0
MODEL = {"loss": "multinomial", "fit_intercept": True}


def test_three_classes(backend):
    result, x = backend.solve(np.eye(3), np.arange(3.0), 1 / 30, loss="multinomial")
    assert_allclose(x, np.log(18) * np.eye(3), atol=1e-7)
    assert backend.get(result.intercept).tolist() == [0, 0, 0]


def test_no_penalty_is_statsmodels_fit_with_columns_that_sum_to_zero(backend):
    A = reference.design(300, 4) + 3
    b = np.random.default_rng(0).integers(0, 2, 300) + (A[:, 0] + np.sin(np.arange(300)) > 3) * 2.0
    result, x = backend.solve(A, b, 0.0, **MODEL)
    ours, peer = np.c_[backend.get(result.intercept), x], sm.MNLogit(b, sm.add_constant(A)).fit(disp=False)
    assert_allclose((ours - ours[0])[1:], peer.params.T, atol=1e-7)
    assert_allclose(ours.sum(axis=0), 0, atol=1e-10)


def test_two_classes_are_logistic_regression():
    two, one = (
        tmap_gpu.solve(A, B > 1, 0.005, loss=loss, fit_intercept=True) for loss in ("multinomial", "logistic")
    )
    assert_allclose(two.x[1] - two.x[0], one.x, atol=1e-6)
    assert two.intercept[1] - two.intercept[0] == pytest.approx(one.intercept)


@pytest.mark.parametrize("kind", ["C", "F", "csr", "operator"])
@pytest.mark.parametrize(
    "settings",
    [
        {"fit_intercept": False},
        {"sample_weight": WEIGHTS, "l2": 0.01},
        {"standardize": True, "bounds": (-0.3, 0.5), "offset": A[:, :5].copy()},
    ],
)
def test_gamma_max_solution_and_gap(backend, kind, settings):
    settings = MODEL | settings
    top = tmap_gpu.gamma_max(A, B, **settings)
    assert not tmap_gpu.solve(A, B, 1.001 * top, **settings).x.any()
    assert tmap_gpu.solve(A, B, 0.99 * top, **settings).x.any()
    result, x = backend.solve(A, B, 0.2 * top, kind, **settings)
    c = backend.get(result.intercept)
    assert x.shape == (5, 400) and abs(c.sum()) < 1e-12
    assert not oracle.wrong_coordinates(A, B, 0.2 * top, x, c, **settings)
    assert result.objective == pytest.approx(reference.objective(A, B, 0.2 * top, x, c, **settings))
    with pytest.warns(tmap_gpu.ConvergenceWarning):
        early = tmap_gpu.solve(A, B, 0.2 * top, max_iter=3, **settings)
    assert 0 < early.objective - result.objective <= early.duality_gap


def test_a_path_is_flat_and_a_start_and_a_callback_are_not():
    path, shapes = tmap_gpu.solve_path(A, B, n_gammas=12, min_ratio=0.05, **MODEL), set()
    assert path.x.shape == (12, 2000) and path.intercept.shape == (12, 5)
    for gamma, x, c in zip(path.gammas, path.x.toarray(), path.intercept, strict=True):
        assert not oracle.wrong_coordinates(A, B, gamma, x, c, **MODEL)
    assert tmap_gpu.solve(A, B, gamma, x0=x.reshape(5, 400), **MODEL).n_iter == 0
    tmap_gpu.solve(A, B, gamma, callback=lambda step: shapes.add(step.x.shape), **MODEL)
    assert shapes == {(5, 400)}


@pytest.mark.parametrize("intercept", [False, True])
def test_a_rare_class_and_problems_that_lack_it(backend, intercept):
    b, settings = np.where(np.arange(150) == 1, 5, B), MODEL | {"fit_intercept": intercept}
    weights = np.c_[np.ones(150), b != 5, (b != 0) & (b != 5)]
    fits = tmap_gpu.solve_many(backend.put(A), backend.put(b), 0.01, sample_weight=weights, **settings)
    for x, c, own in zip(fits.x.toarray(), fits.intercept, weights.T, strict=True):
        assert np.isfinite(c).all() and abs(c.sum()) < 1e-12
        assert not oracle.wrong_coordinates(A, b, 0.01, x, c, sample_weight=own, **settings)
    assert not intercept or softmax(A @ x.reshape(6, -1).T + c, axis=1)[:, [0, 5]].max() < 1e-12


def test_a_class_far_from_the_others_keeps_its_accuracy():
    A, b = np.array([[-1.0], [1.0], [-1.0], [1.0], [1.0], [30.0]]), np.array([0, 0, 1, 1, 1, 2])
    result = tmap_gpu.solve(A, b, 1e-9, **MODEL)
    assert not oracle.wrong_coordinates(A, b, 1e-9, result.x, result.intercept, **MODEL)


@pytest.mark.parametrize("form", ["dask", "sparse dask", "dask on the workers", "strips", "float32"])
def test_other_kinds_of_matrix(monkeypatch, request, form):
    given = da.from_array(A, chunks=(80, 250)) if "dask" in form else None
    if form == "sparse dask":
        given = given.map_blocks(scipy.sparse.csr_matrix)
    elif form == "dask on the workers":
        monkeypatch.setattr(distributed.DaskMatrix, "fits_dense", lambda *_: 0)
    elif form == "strips":
        request.getfixturevalue("three_threads")
        given = scipy.sparse.csr_matrix(A.astype(np.float32))
    elif form == "float32":
        given = A.astype(np.float32)
    result = tmap_gpu.solve(given, B, 0.02, **MODEL)
    stored = A.astype(given.dtype).astype(float)
    assert result.x.any() and not oracle.wrong_coordinates(
        stored, B, 0.02, result.x, result.intercept, **MODEL
    )


@pytest.mark.parametrize("options", [tmap_gpu.Options.paper("logistic"), tmap_gpu.Options(max_direct=0)])
def test_other_options(options):
    result = tmap_gpu.solve(A, B, 0.02, options=options, **MODEL)
    assert not oracle.wrong_coordinates(A, B, 0.02, result.x, result.intercept, **MODEL)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
def test_a_matrix_that_stays_on_the_host(gpu, monkeypatch, form):
    monkeypatch.setattr(placement, "UPLOAD_SHARE", 0)
    result = tmap_gpu.solve(form(A), B, 0.05, device="cuda", standardize=True, **MODEL)
    assert result.x.any() and result.device == gpu.device
    assert not oracle.wrong_coordinates(A, B, 0.05, result.x, result.intercept, standardize=True, **MODEL)
