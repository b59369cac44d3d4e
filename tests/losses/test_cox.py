"""The Cox loss, against the partial likelihood written as loops, and against statsmodels."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import Cox, Status
from tmap_gpu.losses.base import Observations
from tmap_gpu.losses.risks import SharedShift

from .. import campaign, optional, reference, survival
from ..conftest import Backend

da = optional.module("dask.array")
pd = optional.module("pandas")
PHReg = optional.module("statsmodels.duration.hazard_regression").PHReg

TIES = ["efron", "breslow"]
A = reference.design(80, 6)
B = survival.times(A, per_unit=10)
STRATA = np.array(list("aaaaabbbcd" * 7 + "efghijklmm"))
FREE_FIRST = np.r_[0.0, np.ones(5)]


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("per_unit", [None, 10])
@pytest.mark.parametrize("slope", [0, 500])
@pytest.mark.parametrize("form", ["plain", "strata", "starts", "both"])
def test_value_and_derivatives(backend, ties, per_unit, slope, form):
    """With a slope, late risk sets would underflow under one shift for all rows."""
    rng, b = np.random.default_rng(0), survival.times(A, per_unit=per_unit)
    strata = STRATA if form in ("strata", "both") else None
    loss = Cox(ties, strata)
    weights, z = (
        rng.choice([0.0, 0.5, 2.0], 80),
        A[:, 0] + 1e3 - slope * np.unique(b[:, 0] // 0.3, return_inverse=True)[1],
    )
    b = survival.with_starts(b) if form in ("starts", "both") else b
    with np.errstate(all="ignore"):
        fit = loss.fit(Observations(loss.encoded(backend.put(b), many=False).T, backend.put(weights[None])))
        here = fit.evaluate(backend.put(np.where(weights > 0, z, 1e308)[None]), 0.0)
        product = backend.get(fit.hessian_product(here, backend.put(A.T.copy())))
        tiles = ((rows, backend.put(A.T[:, rows].copy())) for rows in (slice(30), slice(30, 80)))
        matrix = backend.get(fit.hessian_matrix(here, tiles, backend.xp.zeros(6, int)))

    def dloss(step):
        return np.subtract(*survival.likelihood(z + np.longdouble(step), b, ties, weights, strata)[1:])

    expected = np.array([(dloss(1e-5 * column) - dloss(-1e-5 * column)) / 2e-5 for column in A.T], float)
    assert isinstance(here.coupling.risks, SharedShift) == (slope == 0)
    assert fit.value(here.z).item() == pytest.approx(
        survival.likelihood(z, b, ties, weights, strata)[0], rel=1e-12
    )
    assert_allclose(backend.get(here.dloss)[0], dloss(0).astype(float), atol=1e-14)
    assert_allclose(product, expected, atol=1e-9)
    assert_allclose(matrix, expected @ A, atol=1e-8)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_with_no_penalty_it_is_statsmodels_fit(backend, ties, kind):
    offset, loss = np.sin(np.arange(80)), pickle.loads(pickle.dumps(Cox(ties=ties)))
    peer = PHReg(B[:, 0], A, B[:, 1], ties=ties, offset=offset).fit()
    result, x = backend.solve(A + 2000, B, 0.0, kind, loss=loss, offset=offset)
    assert result.converged and result.intercept == 0
    assert_allclose(x, peer.params, atol=1e-7)
    assert result.objective == pytest.approx(-peer.llf / 80, rel=1e-10)


@pytest.mark.parametrize("ties", TIES)
def test_gamma_max_is_the_first_gamma_with_no_coefficient(ties):
    top = tmap_gpu.gamma_max(A, B, loss=Cox(ties))
    assert top == pytest.approx(abs(np.subtract(*survival.likelihood(np.zeros(80), B, ties)[1:]) @ A).max())
    assert (tmap_gpu.solve_path(A, B, [top, 0.99 * top], loss=Cox(ties)).x != 0).sum(axis=1).tolist() == [
        0,
        1,
    ]


@pytest.mark.filterwarnings("ignore::tmap_gpu.ConvergenceWarning")
@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("max_iter", [0, 1, 2, 3])
def test_the_gap_bounds_the_error_of_an_unfinished_solve(ties, max_iter):
    model = {"loss": Cox(ties), "sample_weight": 0.01 * (1 + np.arange(80) % 3)}
    least = survival.judge(A, B, 0.02, tmap_gpu.solve(A, B, 0.02, **model).x, **model)[0]
    result = tmap_gpu.solve(A, B, 0.02, max_iter=max_iter, **model)
    assert result.objective - least <= result.duality_gap


@pytest.mark.parametrize("fraction", [1e-2, 1e-4, 1e-8])
def test_wide_data_at_a_small_gamma(fraction):
    wide = reference.design(100, 600, correlation=0.5)
    b = survival.times(wide)
    gamma = fraction * tmap_gpu.gamma_max(wide, b, loss="cox")
    result = tmap_gpu.solve(wide, b, gamma, loss="cox")
    assert result.converged and result.n_iter < 120 and result.n_cg < 500
    assert not survival.judge(wide, b, gamma, result.x)[1]
    assert fraction > 1e-8 or np.ptp(wide @ result.x) > 800


def test_only_the_order_of_the_times_matters():
    order, x = np.random.default_rng(0).permutation(80), tmap_gpu.solve(A, B, 0.02, loss="cox").x
    other = np.c_[np.log(B[:, 0]) - 1e3, B[:, 1]]
    assert_allclose(tmap_gpu.solve(A[order], other[order], 0.02, loss="cox").x, x, atol=1e-12)


def test_weights_act_as_copies_under_breslow_and_zero_as_absence_under_efron():
    weights = np.arange(80) % 3
    for loss, given, rows in ((Cox("breslow"), weights, weights), (Cox(), weights > 0, weights > 0)):
        repeated = tmap_gpu.solve(A.repeat(rows, axis=0), B.repeat(rows, axis=0), 0.02, loss=loss)
        weighted = tmap_gpu.solve(A, B, 0.02, loss=loss, sample_weight=given)
        assert_allclose(weighted.x, repeated.x, atol=1e-8)
        assert weighted.objective == pytest.approx(repeated.objective)


def test_files_and_dask(tmp_path):
    wide = reference.design(80, 1000)
    np.save(tmp_path / "A.npy", wide)
    for form in (np.load(tmp_path / "A.npy", mmap_mode="r"), da.from_array(wide, chunks=(30, 400))):
        result = tmap_gpu.solve(form, da.from_array(B, chunks=(30, 1)), 0.1, loss="cox")
        assert result.converged and not survival.judge(wide, B, 0.1, result.x)[1]


def test_a_host_matrix_goes_to_the_gpu(gpu):
    result = tmap_gpu.solve(A, B, 0.02, loss="cox", device="cuda")
    assert result.device == gpu.device and not survival.judge(A, B, 0.02, result.x)[1]


def test_containers_of_survival_data():
    time, event = B[:, 0], B[:, 1] > 0
    forms = [
        B.astype(int).tolist(),
        pd.DataFrame({"time": time, "event": event * 1}),
        pd.DataFrame({"event": event, "time": time}),
        np.rec.fromarrays([event, time], names="status,days"),
    ]
    x = tmap_gpu.solve(A, B, 0.02, loss="cox").x
    for b in forms:
        assert_allclose(tmap_gpu.solve(A, b, 0.02, loss="cox").x, x)


@pytest.mark.parametrize(
    ("b", "settings", "message"),
    [
        (B * [1, 0], {}, "b has no events"),
        (B, {"sample_weight": 1 - B[:, 1]}, "b has no events"),
        (np.r_[B[:7], [[np.nan, 1]], B[8:]], {}, "b has a time that is NaN.*row 7"),
        (np.r_[B[:7], [[1, np.nan]], B[8:]], {}, "event column of b.*row 7"),
        (B[:, ::-1], {}, "event column of b.*swapped"),
        (B + np.array([0, 1]), {}, "event column of b.*1 and 2, as in R"),
        (B[:, 0], {}, r"b has shape \(80,\).*two columns"),
        (np.c_[B, B], {}, r"b has shape \(80, 4\).*two columns"),
        (np.dstack([B, B]), {}, r"b has shape \(80, 2, 2\).*two columns"),
        (B[1:], {}, "b has 79 entries but A has 80 rows"),
        (B, {"fit_intercept": True}, "fit_intercept=True cannot be used with the Cox loss"),
        (B, {"joint": True}, "joint=True needs"),
    ],
)
def test_bad_input(backend, b, settings, message):
    with pytest.raises(ValueError, match=message):
        backend.solve(A, b, 0.1, loss="cox", **settings)


def test_unknown_ties():
    with pytest.raises(ValueError, match="ties must be 'efron' or 'breslow', not 'exact'"):
        Cox(ties="exact")


UNTIED = survival.times(A)
NO_EVENTS = (UNTIED[:, 1] == 0) & (np.arange(80) % 2 == 0)
RUNAWAYS = {
    "orders the events": -UNTIED[:, :1],
    "marks rows with no events": NO_EVENTS[:, None],
    "marks the early half": UNTIED[:, :1] < np.median(UNTIED[:, 0]),
    "has a first level with no events": np.where(NO_EVENTS, -1, np.arange(80) % 3)[:, None] == np.arange(3),
}


@pytest.mark.parametrize("name", RUNAWAYS)
@pytest.mark.parametrize("gamma", [0.0, 0.02])
def test_a_coefficient_that_runs_to_infinity(backend, name, gamma):
    columns, weights = np.c_[RUNAWAYS[name], A], np.r_[0 * RUNAWAYS[name][0], np.ones(6)]
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="run to infinity.*l2"):
        result, _ = backend.solve(columns, UNTIED, gamma, loss="cox", penalty_weights=weights)
    assert result.status is Status.NO_MINIMUM and result.n_iter < 60
    assert backend.solve(columns, UNTIED, gamma, loss="cox", penalty_weights=weights, l2=1e-3)[0].converged


def test_a_resumed_solve_and_every_point_of_a_path_say_so_too():
    columns, model = np.c_[NO_EVENTS, A[:, 1:]], {"loss": "cox", "penalty_weights": FREE_FIRST}
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="8 of 8 gammas"):
        path = tmap_gpu.solve_path(columns, UNTIED, n_gammas=8, **model)
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="no minimum"):
        tmap_gpu.solve(columns, UNTIED, path.gammas[4], x0=path.x[[4]].toarray()[0], **model)
    assert set(path.status) == {Status.NO_MINIMUM}
    # The others are fitted as if the marked rows were not there.
    others = tmap_gpu.solve_path(
        A[~NO_EVENTS, 1:], UNTIED[~NO_EVENTS], path.gammas / (~NO_EVENTS).mean(), loss="cox"
    )
    assert_allclose(path.x.toarray()[:, 1:], others.x.toarray(), atol=1e-6)


@pytest.mark.parametrize("outlier", [1e7, -1e7])
def test_an_outlier_or_a_bound_is_no_runaway(outlier):
    columns = A.copy()
    columns[np.where(UNTIED[:, 1], UNTIED[:, 0], np.inf).argmin(), 0] = outlier
    assert tmap_gpu.solve(columns, UNTIED, 0.0, loss="cox").converged
    with pytest.warns(tmap_gpu.ConvergenceWarning, match="Reached max_iter"):
        tmap_gpu.solve(columns, UNTIED, 0.0, loss="cox", max_iter=4)
    result = tmap_gpu.solve(np.c_[NO_EVENTS, A], UNTIED, 0.0, loss="cox", bounds=(-10, 10))
    assert result.converged and result.x[0] == -10


@pytest.mark.parametrize("seed", range(100))
def test_random_problems(seed):
    status, _ = campaign.check_cox(
        Backend(np, "cpu"), seed, extended=seed % 2, m=(3, 8, 30, 30, 60)[seed % 5]
    )
    assert status in ("converged", "no_minimum")


@pytest.mark.parametrize("seed", range(12))
def test_random_problems_on_a_gpu(gpu, seed):
    assert campaign.check_cox(gpu, seed, extended=seed % 2, m=24 + seed % 2, n=30)[0] in (
        "converged",
        "no_minimum",
    )


def test_noise_in_the_values_cannot_turn_a_short_step_uphill():
    """Sums over millions of equal risks have this much."""
    A = reference.design(50, 2)
    loss = tmap_gpu.Cox()
    fit = loss.fit(Observations(loss.encoded(survival.times(A), many=False).T))
    here = fit.predict(A[:, 0][None])
    noisy = here._replace(coupling=here.coupling._replace(excess=here.coupling.excess - 1e-9))
    step = -1e-9 * here.dloss
    assert fit.moved(noisy, step, None)[0] == pytest.approx((step * here.dloss).sum(), rel=1e-6, abs=0)


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
def test_strata_and_late_entry_are_statsmodels(backend, ties, kind):
    b, strata = survival.with_starts(B), np.arange(80) % 3
    peer = PHReg(B[:, 0], A, B[:, 1], entry=b[:, 0], strata=strata, ties=ties).fit()
    result, x = backend.solve(A, b, 0.0, kind, loss=Cox(ties, strata))
    assert result.converged
    assert_allclose(x, peer.params, atol=1e-7)


@pytest.mark.parametrize("ties", TIES)
def test_cutting_a_row_in_two_changes_nothing_but_the_mean(ties):
    """The cuts fall on event times, at which the second part is not yet at risk."""
    cut = np.floor(B[:, 0] / 2)
    parts = np.r_[np.c_[np.full(80, -np.inf), cut, 0 * cut], np.c_[cut, B]]
    halves = tmap_gpu.solve(np.r_[A, A], parts, 0.01, loss=Cox(ties))
    assert_allclose(halves.x, tmap_gpu.solve(A, B, 0.02, loss=Cox(ties)).x, atol=1e-7)


@pytest.mark.parametrize("size", [10, 40, 1000])
def test_rows_that_have_yet_to_enter_cancel_nothing(backend, size):
    b = survival.with_starts(B, shortest=0.7)
    offset = size * b[:, 0] / b[:, 0].max()
    model = {"loss": "cox", "offset": offset, "penalty_weights": FREE_FIRST}
    result, x = backend.solve(A, b, 0.02, **model)
    assert result.converged and not survival.judge(A, b, 0.02, x, **model)[1]


def test_matched_pairs_are_a_logistic_regression_on_their_differences():
    X = reference.design(20_000, 5)
    first_fails = reference.targets(X[::2] - X[1::2], "logistic") > 0
    b, loss = (
        np.c_[np.ones(20_000), np.c_[first_fails, ~first_fails].ravel()],
        Cox(strata=np.arange(20_000) // 2),
    )
    logistic = tmap_gpu.solve(X[::2] - X[1::2], first_fails, 0.02, loss="logistic")
    assert_allclose(tmap_gpu.solve(X, b, 0.01, loss=loss).x, logistic.x, atol=1e-7)


def test_containers_of_starts_and_strata():
    b = np.c_[np.floor(B[:, 0] / 2), B]
    x = tmap_gpu.solve(A, b, 0.02, loss=Cox(strata=STRATA)).x
    start, stop = (24 * b[:, 0]).astype("m8[h]").astype("m8[s]"), b[:, 1].astype("m8[D]").astype("m8[ms]")
    for frame in (
        {"a": b[:, 0], "b": b[:, 1], "c": b[:, 2]},
        {"event": b[:, 2] > 0, "in": start, "out": stop},
    ):
        loss = Cox(strata=pd.Series(STRATA, dtype="category"))
        assert_allclose(tmap_gpu.solve(A, pd.DataFrame(frame), 0.02, loss=loss).x, x)
    assert pickle.loads(pickle.dumps(Cox(strata=STRATA))) == Cox(strata=STRATA) != Cox()


@pytest.mark.parametrize(
    ("start", "strata", "message"),
    [
        (np.where(np.arange(80) == 7, B[:, 0], 0), None, "not before its stop, first in row 7"),
        (np.where(np.arange(80) == 9, np.nan, 0), None, "start that is NaN.* row 9"),
        (np.zeros(80), STRATA[1:], r"strata has shape \(79,\), but b has 80 rows"),
        (np.zeros(80), np.r_[np.ones(79), np.nan], "strata has a missing label, first in row 79"),
        (np.zeros(80), [None, *STRATA[1:]], "strata has a missing label, first in row 0"),
    ],
)
def test_bad_starts_and_strata(start, strata, message):
    with pytest.raises(ValueError, match=message):
        tmap_gpu.solve(A, np.c_[start, B], 0.02, loss=Cox(strata=strata))
