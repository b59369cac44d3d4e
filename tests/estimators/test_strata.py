"""The Cox estimators with strata and start times, and their curves in scikit-survival's hands."""

import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, KFold

from tmap_gpu.estimators import CoxRegression, CoxRegressionCV

from .. import optional, reference, survival

metrics = optional.module("sksurv.metrics")

X = reference.design(90, 5)
PLAIN = survival.times(X, per_unit=10)
Y, CENTRES, WEIGHTS = (
    survival.with_starts(PLAIN),
    np.array(["north", "south", "west"] * 30),
    np.arange(90) % 4 / 2,
)


@pytest.mark.parametrize("strata", [None, CENTRES])
def test_curves_are_breslows_in_each_stratum(backend, strata):
    model = CoxRegression(0.02).fit(backend.put(X), Y, WEIGHTS, strata=strata)
    risks, times, expected = np.exp(X @ model.coef_), np.array([-1, 1, 2.5, 7, 1e3]), np.zeros((90, 5))
    for ending, at_risk in survival.risk_sets(Y, strata, WEIGHTS > 0):
        own = True if strata is None else strata == strata[ending][0]
        expected += (
            np.outer(risks * own, times >= Y[ending, 1][0]) * (WEIGHTS @ ending) / (WEIGHTS * risks @ at_risk)
        )
    model = pickle.loads(pickle.dumps(model))
    found = model.predict_cumulative_hazard_function(backend.put(X), times, strata=strata)
    assert_allclose(backend.get(found), expected)
    assert_allclose(
        model.predict_survival_function(X[1:2], times, strata=None if strata is None else ["south"]),
        np.exp(-expected[1:2]),
    )
    assert_array_equal(model.event_times_, np.unique(Y[(Y[:, 2] > 0) & (WEIGHTS > 0), 1]))


@pytest.mark.parametrize("y", [PLAIN, Y], ids=["plain", "starts"])
@pytest.mark.parametrize("strata", [None, CENTRES], ids=["", "strata"])
def test_concordance_compares_within_risk_sets(y, strata):
    model = CoxRegression(0.02).fit(X.round(), y, strata=strata)
    z, pairs = X.round() @ model.coef_, np.zeros((90, 90))
    for ending, at_risk in survival.risk_sets(y, strata):
        pairs += np.outer(WEIGHTS * ending, WEIGHTS * (at_risk & ~ending))
    expected = np.average((1 + np.sign(np.subtract.outer(z, z).round(12))) / 2, weights=pairs)
    assert model.score(X.round(), y, WEIGHTS, strata=strata) == pytest.approx(expected)


def test_cross_validation_is_the_difference_of_two_likelihoods(backend):
    model = CoxRegressionCV(alphas=[0.1, 0.02], cv=KFold(3), ties="breslow").fit(
        backend.put(X), Y, strata=CENTRES
    )
    weights = np.arange(90) >= 30
    fits = (
        CoxRegression(alpha, ties="breslow").fit(X, Y, weights, strata=CENTRES) for alpha in model.alphas_
    )
    totals = [
        [
            w.sum() * survival.likelihood(X @ fit.coef_, Y, "breslow", w, CENTRES)[0]
            for w in (np.ones(90), weights)
        ]
        for fit in fits
    ]
    # The saturated models' terms are the same at both penalties.
    assert np.diff(model.deviance_path_[:, 0])[0] == pytest.approx(
        -2 * np.diff(np.diff(totals), axis=0).item() / 30
    )


def test_strata_must_match_the_fit():
    model = CoxRegression().fit(X, Y, strata=CENTRES)
    with pytest.raises(ValueError, match="label 'east', which the fit did not see"):
        model.predict_survival_function(X[:2], strata=["west", "east"])
    with pytest.raises(ValueError, match="fitted with strata"):
        model.predict_survival_function(X)
    with pytest.warns(UserWarning, match="fitted with strata"):
        model.score(X, Y)
    assert 0.5 < model.score(X, Y, strata=np.arange(90) // 5) <= 1
    with pytest.raises(ValueError, match="fitted without strata"):
        model.fit(X, Y).predict_survival_function(X, strata=CENTRES)


@pytest.mark.filterwarnings("error")
def test_strata_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        model = CoxRegression().set_fit_request(strata=True).set_score_request(strata=True)
        search = GridSearchCV(model, {"alpha": [10.0, 0.02]}, cv=2).fit(X, Y, strata=CENTRES)
    assert search.best_params_ == {"alpha": 0.02} and len(search.best_estimator_.strata_) == 3


@pytest.mark.parametrize("model", [CoxRegression(0.02), CoxRegressionCV(alphas=3)])
def test_scikit_survivals_brier_scorer(model):
    y, times = np.rec.fromarrays([PLAIN[:, 1] > 0, PLAIN[:, 0]]), [1.0, 2.5, 6.0]
    score = metrics.as_integrated_brier_score_scorer(model, times).fit(X, y).score(X, y)
    assert score == -metrics.integrated_brier_score(y, y, model.predict_survival_function(X, times), times)


def test_whole_curves_are_arrays_whose_rows_can_be_called():
    model = CoxRegression().fit(X, PLAIN)
    curves, times = model.predict_survival_function(X), [0.0, 1.0, 3.5, 1e3]
    assert_array_equal([row(times) for row in curves], model.predict_survival_function(X, times))
    assert curves[3](0.5) == 1 and model.predict_cumulative_hazard_function(X)[3](0.5) == 0
    assert {type(each) for each in (1 - curves, curves[:, 1:], pickle.loads(pickle.dumps(curves)))} == {
        np.ndarray
    }
    assert isinstance(curves.sum(), float) and curves.shape == (90, len(model.event_times_))
