"""Offsets, proportions, the Tweedie loss, bounds and standardising, against independent answers."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import lsq_linear
from sklearn.linear_model import TweedieRegressor
from sklearn.metrics import mean_tweedie_deviance

import tmap_gpu
from tmap_gpu import Tweedie

from .. import optional, oracle, reference

da = optional.module("dask.array")
sm = optional.module("statsmodels.api")

RNG = np.random.default_rng(0)
A = reference.design(120, 6, correlation=0.5) + 1
OFFSET, TRIALS = 0.5 * RNG.standard_normal(120), RNG.integers(1, 9, 120).astype(float)
COUNTS = reference.targets(A, "poisson")
AMOUNTS = COUNTS * RNG.gamma(2, size=120)
SHARES = RNG.binomial(TRIALS.astype(int), 1 / (1 + np.exp(1 - A[:, 0]))) / TRIALS
FAMILIES = [
    ("squared", COUNTS, lambda families: families.Gaussian()),
    ("poisson", COUNTS, lambda families: families.Poisson()),
    ("logistic", SHARES, lambda families: families.Binomial()),
    (Tweedie(power=1), COUNTS, lambda families: families.Poisson()),
    (Tweedie(power=1.3), AMOUNTS, lambda families: families.Tweedie(families.links.Log(), 1.3)),
    (Tweedie(power=2), AMOUNTS + 0.1, lambda families: families.Gamma(families.links.Log())),
]


@pytest.mark.parametrize(
    ("A", "b", "gamma", "settings", "right"),
    [
        ([[1]], [10], 1, {"loss": "poisson", "offset": np.log([3])}, [np.log(3)]),
        ([[1], [1]], [0.7, 0.9], 0.1, {"loss": "logistic"}, [np.log(7 / 3)]),
        (np.eye(3), [5, -5, 0.5], 1, {"bounds": ([-1, -np.inf, 0], [3, 0, 4])}, [3, -4, 0]),
        (np.eye(2), [5, -5], 1, {"bounds": (-1, 2), "positive": True}, [2, 0]),
        (
            [[0, 0], [2, 0], [0, 200], [2, 200]],
            [0, 4, 4, 8],
            4,
            {"fit_intercept": True, "standardize": True},
            [1, 0.01],
        ),
        ([[1]], [6], 1, {"loss": Tweedie(power=2)}, [np.log(3)]),
    ],
)
def test_known_answers(backend, A, b, gamma, settings, right):
    assert_allclose(
        backend.solve(np.array(A, float), np.array(b, float), gamma, **settings)[1], right, atol=1e-7
    )


@pytest.mark.parametrize(("loss", "b", "family"), FAMILIES)
def test_no_penalty_is_statsmodels_fit(backend, loss, b, family):
    result, x = backend.solve(A, b, 0.0, loss=loss, fit_intercept=True, offset=OFFSET, sample_weight=TRIALS)
    peer = sm.GLM(b, sm.add_constant(A), family(sm.families), offset=OFFSET, var_weights=TRIALS).fit(
        tol=1e-14
    )
    assert_allclose([result.intercept, *x], peer.params, atol=1e-6)


@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_tweedie_is_scikit_learns(power):
    b = AMOUNTS + 0.1 * (power == 2)
    result = tmap_gpu.solve(A, b, 0.0, l2=0.1, loss=Tweedie(power=power), fit_intercept=True)
    peer = TweedieRegressor(power=power, alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(A, b)
    assert_allclose([result.intercept, *result.x], [peer.intercept_, *peer.coef_], atol=1e-5)
    deviance = mean_tweedie_deviance(b, peer.predict(A), power=power)
    assert result.objective == pytest.approx(deviance / 2 + 0.05 * peer.coef_ @ peer.coef_)


@pytest.mark.parametrize("power", [0.5, 2.1, np.nan, "2"])
def test_a_power_out_of_range_is_refused(power):
    with pytest.raises((ValueError, TypeError), match="power"):
        Tweedie(power=power)


def test_tweedie_pickles_under_its_public_name():
    stored = pickle.dumps(Tweedie(power=1.2))
    assert b"losses" not in stored and pickle.loads(stored) == Tweedie(power=1.2)


@pytest.mark.parametrize("extras", [{}, {"bounds": (-0.05, 0.1)}, {"standardize": True, "l2": 0.02}])
@pytest.mark.parametrize(("loss", "b"), [family[:2] for family in FAMILIES])
@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
def test_the_gap_bounds_the_error_of_every_iterate(loss, b, extras):
    wide = np.hstack([A, reference.design(120, 700, seed=1) * np.geomspace(0.01, 1, 700)])
    settings = {"loss": loss, "offset": OFFSET, "fit_intercept": True} | extras
    top = tmap_gpu.gamma_max(wide, b, **settings)
    path = tmap_gpu.solve_path(wide, b, [1.001 * top, 0.99 * top, 0.1 * top], **settings)
    assert path.converged and path.x[[0]].nnz == 0 < path.x[[1]].nnz
    assert not oracle.wrong_coordinates(
        wide, b, 0.1 * top, path.x[[2]].toarray(), path.intercept[2], **settings
    )
    for iterations in range(6):
        early = tmap_gpu.solve(wide, b, 0.1 * top, max_iter=iterations, **settings)
        value = reference.objective(wide, b, 0.1 * top, early.x, early.intercept, **settings)
        assert value - path.objective[2] <= early.duality_gap + 1e-12 * abs(value)


def test_each_problem_may_have_its_own_offset_and_kind_of_labels(backend):
    b, offsets = np.c_[SHARES, np.where(COUNTS > 1, 1, -1)], np.c_[OFFSET, -OFFSET]
    fits = tmap_gpu.solve_many(*map(backend.put, (A, b)), 0.01, loss="logistic", offset=backend.put(offsets))
    for x, own, offset in zip(fits.x.toarray(), b.T, offsets.T, strict=True):
        assert not oracle.wrong_coordinates(A, own, 0.01, x, loss="logistic", offset=offset)


@pytest.mark.parametrize("kind", ["F", "csr", "operator"])
def test_bounded_least_squares_is_scipys_and_exactly_at_its_bounds(backend, kind):
    A, b, _ = reference.problem(200, 80, correlation=0.9)
    lower, upper = -np.linspace(0, 0.3, 80), np.tile([0.1, np.inf], 40)
    x, peer = (
        backend.solve(A, b, 0.0, kind, bounds=(lower, upper))[1],
        lsq_linear(A, b, (lower, upper), "bvls"),
    )
    assert_allclose(x, peer.x, atol=1e-8)
    assert_array_equal((x == upper) * 1 - (x == lower), peer.active_mask)


def test_far_more_coordinates_at_bounds_than_there_are_rows():
    A, b, gamma = reference.problem(40, 3000, fraction=0.01)
    result = tmap_gpu.solve(A, b, gamma, bounds=(-0.005, 0.005))
    assert (abs(result.x) == 0.005).sum() > 400 and result.n_iter < 100
    assert not oracle.wrong_coordinates(A, b, gamma, result.x, bounds=(-0.005, 0.005))


def test_float32_answers_and_starts_stay_within_bounds():
    # The nearest float32 to 0.1 is above it.
    eye, b = np.eye(2, dtype=np.float32), np.float32([5, -5])
    x = tmap_gpu.solve(eye, b, 1.0, bounds=(-0.1, 0.1), x0=[9, -9]).x.astype(float)
    assert (abs(x) <= 0.1).all() and (abs(x) > 0.0999999).all()


def test_minimize_within_bounds(backend):
    target = backend.put(np.array([5.0, -5.0, 1.5]))
    functions = lambda x: ((x - target) ** 2).sum() / 2, lambda x: x - target, lambda x, v: v
    result = tmap_gpu.minimize(*functions, 3 * target, 1.0, bounds=(-2, [3, 3, 3]))
    assert_allclose(backend.get(result.x), [3, -2, 0.5])


def awkward_columns():
    """Mixed scales, a large mean, a rare feature, and constants that a sum cannot average exactly."""
    A = reference.design(3000, 12, density=0.3) * np.geomspace(1e-4, 1e4, 12)
    b = reference.targets(A / A.std(axis=0))
    A[:, 3], A[:, 4], A[:, 5], A[:, 6] = 0.1, 0, 1e5 + b + RNG.standard_normal(3000), np.arange(3000) == 7
    return A, b


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", ["C", "F", "csr", "operator"])
def test_standardising_is_scaling_a_copy(backend, kind, intercept):
    (A, b), weights = awkward_columns(), np.arange(3000) % 3.0
    sd = np.average((A - np.average(A, 0, weights)) ** 2, 0, weights) ** 0.5
    varies = np.ptp(A, axis=0) > 0
    settings = {"l2": 300.0, "fit_intercept": intercept, "sample_weight": weights}
    x = backend.solve(A, b, 30.0, kind, standardize=True, **settings)[1]
    assert not x[~varies].any()
    assert_allclose(
        (x * sd)[varies], tmap_gpu.solve(A[:, varies] / sd[varies], b, 30.0, **settings).x, atol=1e-6
    )


@pytest.mark.parametrize("form", ["dense", "sparse", "dask", "sparse dask"])
def test_each_problem_is_standardised_under_its_own_weights(form):
    A, b = awkward_columns()
    weights = (np.arange(3000)[:, None] % 3 != np.arange(3)) * 1.0
    given = da.from_array(A, chunks=(1100, 5)) if "dask" in form else A
    if "sparse" in form:
        given = given.map_blocks(scipy.sparse.csr_matrix) if "dask" in form else scipy.sparse.csr_matrix(A)
    settings = {"l2": 5.0, "fit_intercept": True, "standardize": True}
    fits = tmap_gpu.solve_many(given, b, 3.0, sample_weight=weights, **settings)
    for x, c, own in zip(fits.x.toarray(), fits.intercept, weights.T, strict=True):
        assert not oracle.wrong_coordinates(A, b, 3.0, x, c, sample_weight=own, **settings)
    assert fits.x[1, 6] == 0


@pytest.mark.parametrize("sparse", [False, True])
def test_standardising_copies_nothing(sparse):
    A, b, _ = reference.problem(2000, 4000, density=0.1)
    A = scipy.sparse.csc_matrix(A) if sparse else A
    peaks = []
    for standardize in (False, True):
        gamma = 0.5 * tmap_gpu.gamma_max(A, b, standardize=standardize)
        tracemalloc.start()
        tmap_gpu.solve(A, b, gamma, standardize=standardize)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < (0.75 * A.data.nbytes if sparse else A.nbytes / 3)
