"""Past a limit, a call is refused before it allocates, with the argument's name."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.model_selection import LeavePOut

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.backend.device import Host
from tmap_gpu.checks import limits

from . import reference

A, B, _ = reference.problem(100, 5)
TALL, DISTINCT = np.ones((30_000, 2)), np.arange(30_000)
HUGE, SPLIT = np.broadcast_to(1.0, 10**8), (np.arange(50), np.arange(50, 100))
WIDE = scipy.sparse.csr_matrix((100, 10**6))


def fit(kind, X=A, y=B > 0, **parameters):
    return lambda: getattr(estimators, kind)(**parameters).fit(X, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (fit("LassoCV", alphas=10**8), "^alphas asks for 100,000,000 grid points.*number of points"),
        (fit("LassoCV", n_alphas=10**8), "^n_alphas asks"),
        (fit("SparseGLMCV", alphas=range(10**8)), "^alphas asks"),
        (fit("ElasticNetCV", l1_ratio=HUGE), "^l1_ratio asks"),
        (fit("ElasticNetCV", l1_ratio=[0.5] * 1000, alphas=1000), "^l1_ratio times alphas"),
        (fit("LogisticRegressionCV", Cs=10**8), "^Cs asks"),
        (fit("LogisticRegressionCV", alphas=HUGE), "^alphas asks"),
        (fit("LogisticRegressionCV", Cs=1000, l1_ratios=[0.5] * 1000), "^l1_ratios times"),
        (fit("LogisticRegressionCV", WIDE, Cs=1000), "^coefs_paths_ would take 40.0 GB"),
        (fit("LassoCV", cv=LeavePOut(5)), "^cv gives more"),
        (fit("LassoCV", cv=itertools.repeat(SPLIT)), "^cv gives more"),
        (fit("LogisticRegressionCV", cv=10**8), "^cv gives more"),
        (fit("LassoCV", cv=LeavePOut(2), alphas=10_000), "folds of cv.*49,500,000 problems"),
        (fit("LogisticRegression", TALL, DISTINCT), "^y has 30,000 classes.*not class labels"),
        (fit("LogisticRegressionCV", TALL, DISTINCT * 7.0), "^y has 30,000 classes"),
        (fit("LogisticRegression", TALL, DISTINCT % 5000), "^y has 5,000 classes, which would take"),
        (lambda: estimators.lasso_path(A, B, alphas=10**8), "^alphas asks"),
        (lambda: estimators.lasso_path(WIDE, B, alphas=10**4), "at all alphas would take 80.0 GB"),
        (lambda: tmap_gpu.solve(TALL, DISTINCT, 0.1, loss="multinomial"), "^b has 30,000 classes"),
        (lambda: tmap_gpu.solve_path(A, B, n_gammas=10**8), "^n_gammas asks"),
        (lambda: tmap_gpu.solve_path(A, B, HUGE), "^gammas asks"),
        (lambda: tmap_gpu.solve_many(A, B, HUGE), "of gamma would make 100,000,000 problems"),
        (lambda: tmap_gpu.solve_many(A, np.broadcast_to(1.0, (100, 10**8)), 1.0), "columns of b would make"),
    ],
)
def test_refused_before_allocating(monkeypatch, call, message):
    monkeypatch.setattr(Host, "memory", lambda _: 8 * 10**9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_a_splitter_that_cannot_count_its_folds_is_stopped(monkeypatch):
    class Endless:
        def split(self, X, y):
            return itertools.repeat(SPLIT)

    monkeypatch.setattr(limits, "MOST_FOLDS", 20)
    with pytest.raises(ValueError, match="limit of 20 folds"):
        estimators.LassoCV(cv=Endless()).fit(A, B)
    assert estimators.LassoCV(cv=[SPLIT] * 20, alphas=2).fit(A, B).mse_path_.shape == (2, 20)


@pytest.mark.parametrize(
    ("entry", "shape", "model"),
    [(1j, (50, 10**8), {}), (1.0, (50, 2, 10**8), {"joint": True}), (1.0, (50, 2, 10**8), {"loss": "cox"})],
)
def test_every_kind_of_target_meets_the_limit_before_it_is_read(entry, shape, model):
    with pytest.raises(ValueError, match="columns of b would make 100,000,000 problems"):
        tmap_gpu.solve_many(np.eye(50), np.broadcast_to(entry, shape), 1.0, **model)


def test_joint_targets_must_fit_in_memory():
    A, b = np.broadcast_to(1.0, (10**6, 2)), np.broadcast_to(1.0, (10**6, 10**6))
    with pytest.raises(ValueError, match=r"1,000,000 columns of b jointly would take .* GB"):
        tmap_gpu.solve(A, b, 1.0, joint=True)


@pytest.mark.parametrize("complex_matrix", [False, True])
def test_complex_targets_are_converted_a_few_at_a_time(monkeypatch, complex_matrix):
    monkeypatch.setattr(Host, "batch_entries", 2**15)
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((2000, 3)), rng.standard_normal((2000, 800)).view(complex)
    A = A + 1j * A[::-1] if complex_matrix else A
    tracemalloc.start()
    batch = tmap_gpu.solve_many(A, b, 5.0, fit_intercept=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    last = tmap_gpu.solve(A, b[:, -1], 5.0, fit_intercept=True)
    assert peak < b.nbytes / 3
    assert np.allclose([*batch.x.toarray()[-1], batch.intercept[-1]], [*last.x, last.intercept])


@pytest.mark.parametrize("entry", [1.0, 1j])
def test_an_image_is_to_be_flattened(entry):
    for solve in (tmap_gpu.solve, tmap_gpu.solve_many):
        with pytest.raises(ValueError, match=r"shape \(3, 4\): A has 12 rows, so pass b.ravel\(\)$"):
            solve(np.eye(12), np.full((3, 4), entry), 1.0)
