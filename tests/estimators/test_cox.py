"""CoxRegression and CoxRegressionCV, against loops and statsmodels."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, LeaveOneOut, PredefinedSplit, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import tmap_gpu
from tmap_gpu import plot
from tmap_gpu.estimators import CoxRegression, CoxRegressionCV, SparseGLM

from .. import optional, reference, survival

pd = optional.module("pandas")
PHReg = optional.module("statsmodels.duration.hazard_regression").PHReg

X = reference.design(90, 12)
Y = survival.times(X, per_unit=10)
RECORDS = np.rec.fromarrays([Y[:, 1] > 0, Y[:, 0]], names="event,time")
WEIGHTS, OFFSET = np.arange(90) % 4 * 0.5, np.cos(np.arange(90))


@pytest.mark.parametrize("kind", ["C", "csr"])
def test_alpha_is_on_the_mean_loss(backend, kind):
    model = CoxRegression(0.05, 0.6, ties="breslow", standardize=True, feature_groups=2)
    model.fit(backend.matrix(X, kind), backend.put(Y), backend.put(WEIGHTS), offset=OFFSET)
    terms = {"sample_weight": WEIGHTS, "offset": OFFSET, "standardize": True, "groups": np.arange(12) // 2}
    assert not survival.judge(X, Y, 0.03, model.coef_, l2=0.02, loss=tmap_gpu.Cox("breslow"), **terms)[1]
    assert_allclose(
        backend.get(model.predict(backend.matrix(X, kind), offset=OFFSET)), X @ model.coef_ + OFFSET
    )


def test_survival_curves_are_breslows_also_under_large_means(backend):
    model = CoxRegression(0.0, ties="breslow").fit(backend.put(X + 1e4), Y)
    peer = PHReg(Y[:, 0], X, Y[:, 1]).fit()
    # statsmodels gives the hazard just before each event time.
    times, hazard, _ = peer.baseline_cumulative_hazard[0]
    curves = backend.get(model.predict_survival_function(backend.put(X + 1e4), times - 0.5))
    assert_array_equal(model.event_times_, times)
    assert_allclose(curves, np.exp(-np.exp(X @ peer.params)[:, None] * hazard), atol=1e-6)


def test_the_baseline_under_weights_and_an_offset():
    model = CoxRegression(0.02).fit(X, Y, WEIGHTS, offset=OFFSET)
    risks, events = np.exp(X @ model.coef_ + OFFSET), WEIGHTS * Y[:, 1]
    steps = [events @ (Y[:, 0] == t) / (WEIGHTS * risks @ (Y[:, 0] >= t)) for t in model.event_times_]
    hazards = model.predict_cumulative_hazard_function(X, offset=OFFSET)
    assert_array_equal(model.event_times_, np.unique(Y[events > 0, 0]))
    assert_allclose(hazards, np.outer(risks, np.cumsum(steps)))
    assert_allclose(model.predict_cumulative_hazard_function(X, np.inf, offset=OFFSET), hazards[:, -1:])
    with pytest.raises(ValueError, match="times holds NaN"):
        model.predict_survival_function(X, [np.nan])


@pytest.mark.parametrize("alpha", [0.01, 0.1, 10])
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_the_score_is_harrells_concordance(alpha, weights):
    signs, (time, event), w = np.sign(X), Y.T, np.ones(90) if weights is None else weights
    model = CoxRegression(alpha).fit(signs, Y)
    z = (signs @ model.coef_).round(12)
    outlives = (time[:, None] < time) | ((time[:, None] == time) & (event == 0))
    pairs = np.outer(w * event, w) * outlives
    expected = (pairs * (1 + np.sign(z[:, None] - z)) / 2).sum() / pairs.sum()
    assert model.score(signs, RECORDS, weights) == pytest.approx(expected, rel=1e-12)


def test_a_score_with_no_comparable_pair():
    with pytest.warns(UndefinedMetricWarning, match="no event"):
        assert CoxRegression().fit(X, Y).score(X, Y * [1, 0]) == 0.5


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cross_validation_is_that_of_glmnet(backend, ties):
    """The folds are uneven, and the last has no event."""
    fold = np.where((Y[:, 1] == 0) & (np.arange(90) < 20), 2, np.arange(90) % 3 > 0)
    model = CoxRegressionCV(ties=ties, alphas=6, cv=PredefinedSplit(fold), rule="1se")
    model.fit(backend.put(X), backend.put(Y), WEIGHTS, offset=OFFSET)

    def deviance(coef, weights):
        # The saturated model has the earlier events infinitely far ahead.
        z, saturated = X @ coef + OFFSET, -1e3 * (2 * Y[:, 0] - Y[:, 1])
        return (
            2
            * weights.sum()
            * np.subtract(*(survival.likelihood(v, Y, ties, weights)[0] for v in (z, saturated)))
        )

    sizes, raw = np.bincount(fold, WEIGHTS), np.empty((6, 3))
    for i, k in np.ndindex(raw.shape):
        coef = (
            CoxRegression(model.alphas_[i], ties=ties).fit(X, Y, WEIGHTS * (fold != k), offset=OFFSET).coef_
        )
        raw[i, k] = (deviance(coef, WEIGHTS) - deviance(coef, WEIGHTS * (fold != k))) / sizes[k]
    mean = np.average(raw, 1, sizes)
    error = np.sqrt(np.average((raw - mean[:, None]) ** 2, 1, sizes) / 2)
    assert_allclose(model.deviance_path_, raw, rtol=1e-6)
    assert model.alpha_ == model.alphas_[mean <= (mean + error)[mean.argmin()]].max()
    assert_allclose(plot.cv_curve(model).lines[0].get_ydata(), mean[::-1], rtol=1e-6)
    assert_allclose(
        model.coef_, CoxRegression(model.alpha_, ties=ties).fit(X, Y, WEIGHTS, offset=OFFSET).coef_, atol=1e-7
    )


def test_folds_of_one_row_and_a_fold_that_trains_on_no_event():
    model = CoxRegressionCV(alphas=4, l1_ratio=[0.5, 1], cv=LeaveOneOut()).fit(X[:25, :3], Y[:25])
    assert model.deviance_path_.shape == (2, 4, 25) and np.isfinite(model.deviance_path_).all()
    with pytest.warns(UserWarning, match="fold 1 trains on no event"):
        model = CoxRegressionCV(alphas=3, cv=PredefinedSplit(Y[:, 1])).fit(X, Y)
    assert np.isnan(model.deviance_path_).all(axis=0).tolist() == [False, True]


def test_a_stratified_splitter_sees_the_events():
    given = CoxRegressionCV(alphas=3, cv=StratifiedKFold(3).split(X, Y[:, 1])).fit(X, Y)
    assert_allclose(
        CoxRegressionCV(alphas=3, cv=StratifiedKFold(3)).fit(X, RECORDS).deviance_path_, given.deviance_path_
    )


@pytest.mark.parametrize("form", ["array", "records", "frame"])
def test_pipelines_searches_and_selection(form):
    y = {"array": Y, "records": RECORDS, "frame": pd.DataFrame(Y, columns=["time", "event"])}[form]
    frame = pd.DataFrame(X * 50, columns=list("abcdefghijkl"))
    search = GridSearchCV(
        make_pipeline(StandardScaler(), CoxRegression()), {"coxregression__alpha": [5, 0.05]}
    )
    search = pickle.loads(pickle.dumps(search.fit(frame, y)))
    assert search.best_params_ == {"coxregression__alpha": 0.05} and search.score(frame, y) > 0.7
    selector = SelectFromModel(CoxRegression(0.1, standardize=True)).fit(frame, y)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)


@pytest.mark.parametrize("model", [CoxRegression(), CoxRegressionCV(alphas=3)], ids=type)
def test_conventions(model):
    for check in (
        "parameters_default_constructible",
        "no_attributes_set_in_init",
        "get_params_invariance",
        "set_params",
    ):
        getattr(estimator_checks, f"check_{check}")(type(model).__name__, model)
    fitted = clone(model).fit(scipy.sparse.csr_matrix(X), Y)
    assert fitted.n_features_in_ == 12 and fitted.sparsify().predict_survival_function(
        X[:2], [1, 2, 3]
    ).shape == (2, 3)
    for y, message in (
        (None, "requires y"),
        (Y * [1, 0], "y has no events"),
        (Y[:, ::-1], "column of y.*swapped"),
    ):
        with pytest.raises(ValueError, match=message):
            clone(model).fit(X, y)
    with pytest.raises(ValueError, match="fit_intercept=True cannot"):
        clone(model).set_params(fit_intercept=True).fit(X, Y)


def test_a_runaway_warns_in_the_estimators_words():
    with pytest.warns(ConvergenceWarning, match="run to infinity.*l1_ratio < 1"):
        CoxRegression(0.0).fit(np.c_[X, Y[:, 1] == 0], Y)


def test_the_glm_points_here():
    with pytest.raises(ValueError, match="use CoxRegression"):
        SparseGLM("cox").fit(X, Y[:, 0])
