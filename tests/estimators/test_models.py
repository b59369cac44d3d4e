"""Many classes, the GLM estimators, the parameters that all estimators share, and the path functions."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import xlogy
from sklearn import datasets, linear_model, metrics
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.estimators import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    SparseGLM,
    SparseGLMCV,
)

from .. import optional, reference
from .test_fits import assert_same_fit, recent

da = optional.module("dask.array")

WINE, SORTS = datasets.load_wine(return_X_y=True)
WINE, NAMES = scale(WINE), np.array(["barolo", "grignolino", "barbera"])[SORTS]
X = reference.design(120, 8, correlation=0.5) * np.geomspace(0.3, 3, 8)
Y, COUNTS = reference.targets(X), reference.targets(X, "poisson")
WEIGHTS, OFFSET = 1.0 + np.arange(120) % 3, np.sin(np.arange(120)) / 2
EVERY = [
    Lasso(0.05),
    ElasticNet(0.05),
    SparseGLM("poisson", 0.02, 0.5),
    LogisticRegression(l1_ratio=0.5),
    LassoCV(alphas=[0.3, 0.05]),
    ElasticNetCV(alphas=[0.3, 0.05]),
    SparseGLMCV("poisson", alphas=[0.3, 0.02]),
    LogisticRegressionCV(Cs=[0.1, 1]),
]
CLASSES = COUNTS.clip(0, 2)


@recent
@pytest.mark.parametrize("settings", [{"l1_ratio": 1}, {"l1_ratio": 0.4, "class_weight": "balanced"}])
def test_many_classes_match_saga(backend, settings):
    peer = linear_model.LogisticRegression(C=0.3, solver="saga", tol=1e-11, max_iter=10**5, **settings)
    ours = LogisticRegression(C=0.3, **settings).fit(backend.put(WINE), NAMES)
    assert_same_fit(ours, peer.fit(WINE, NAMES), ["coef_", "intercept_"])
    assert_array_equal(ours.predict(backend.put(WINE)), peer.predict(WINE))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        found = backend.get(getattr(ours, method)(backend.put(WINE)))
        assert_allclose(found, getattr(peer, method)(WINE), atol=1e-4)


@recent
@pytest.mark.parametrize("legacy", [True, False])
def test_many_classes_are_cross_validated_as_in_scikit_learn(legacy):
    settings = {
        "Cs": [0.01, 0.1, 1],
        "l1_ratios": [0],
        "scoring": "neg_log_loss",
        "use_legacy_attributes": legacy,
    }
    ours = LogisticRegressionCV(**settings).fit(WINE, SORTS)
    peer = linear_model.LogisticRegressionCV(solver="newton-cholesky", tol=1e-12, **settings).fit(WINE, SORTS)
    assert_same_fit(ours, peer, ["coef_", "intercept_", "C_"])
    for name in ("scores_", "coefs_paths_"):
        found, wanted = (
            getattr(model, name)[2] if legacy else getattr(model, name) for model in (ours, peer)
        )
        assert_allclose(found.squeeze(), wanted.squeeze(), atol=1e-5)


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "f1_macro", "roc_auc_ovr"])
def test_held_out_scores_with_many_classes_are_those_of_separate_fits(backend, scoring):
    model = LogisticRegressionCV(Cs=[0.05], cv=3, scoring=scoring).fit(backend.put(WINE), NAMES)
    wanted = cross_val_score(LogisticRegression(C=0.05), WINE, NAMES, cv=3, scoring=scoring)
    assert_allclose(model.scores_["barolo"][:, 0], wanted, atol=1e-6)
    assert model.score(WINE, NAMES) == pytest.approx(metrics.get_scorer(scoring)(model, WINE, NAMES))


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", metrics.get_scorer("neg_log_loss")])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix, lambda X: da.from_array(X, 100)])
def test_a_fold_that_lacks_a_class(form, scoring):
    labels = np.where(np.arange(len(WINE)) == 5, "rare", NAMES)
    model = LogisticRegressionCV(Cs=[0.1, 1], cv=KFold(3, shuffle=True, random_state=0), scoring=scoring)
    model.set_params(class_weight="balanced").fit(form(WINE), labels)
    assert np.isfinite(model.scores_["rare"]).all() and np.isfinite(model.coefs_paths_["rare"]).all()
    assert (model.predict(form(WINE)) == labels).mean() > 0.9


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson", "logistic", tmap_gpu.Tweedie(power=1.5)])
def test_the_glm_minimises_the_mean_loss(backend, loss):
    y = COUNTS / (1 + COUNTS) if loss == "logistic" else COUNTS
    model = SparseGLM(loss, 0.02, 0.7).fit(*map(backend.put, (X, y, WEIGHTS)), offset=backend.put(OFFSET))
    scale = 1 if reference.averaged(loss) else WEIGHTS.sum()
    settings = {"loss": loss, "l2": scale * 0.006, "fit_intercept": True, "sample_weight": WEIGHTS}
    assert_allclose(model.coef_, tmap_gpu.solve(X, y, scale * 0.014, offset=OFFSET, **settings).x, atol=1e-7)
    z = X @ model.coef_ + model.intercept_ + OFFSET
    mean = 1 / (1 + np.exp(-z)) if loss == "logistic" else np.exp(z) if scale == 1 else z
    assert_allclose(backend.get(model.predict(backend.put(X), offset=OFFSET)), mean)


@pytest.mark.parametrize(
    ("loss", "power"), [("squared", 0), ("poisson", 1), (tmap_gpu.Tweedie(power=1.5), 1.5)]
)
def test_the_glms_scores_are_scikit_learns_deviances(loss, power):
    model = SparseGLMCV(loss, alphas=[0.3, 0.02], cv=3).fit(X, COUNTS, WEIGHTS, offset=OFFSET)
    for k, (train, test) in enumerate(KFold(3).split(X)):
        alone = SparseGLM(loss, 0.02).fit(X[train], COUNTS[train], WEIGHTS[train], offset=OFFSET[train])
        mean = alone.predict(X[test], offset=OFFSET[test])
        deviance = metrics.mean_tweedie_deviance(COUNTS[test], mean, sample_weight=WEIGHTS[test], power=power)
        assert model.deviance_path_[1, k] == pytest.approx(deviance)
    mean, null = model.predict(X, offset=OFFSET), OFFSET + np.average(COUNTS - OFFSET, weights=WEIGHTS)
    if power:
        exposure = np.exp(OFFSET)
        null = exposure * np.average(COUNTS / exposure, weights=WEIGHTS * exposure ** (2 - power))
    ours, constant = (
        metrics.mean_tweedie_deviance(COUNTS, p, sample_weight=WEIGHTS, power=power) for p in (mean, null)
    )
    assert model.score(X, COUNTS, WEIGHTS, offset=OFFSET) == pytest.approx(1 - ours / constant)


def test_the_logistic_glm_predicts_in_the_labels_that_it_was_given():
    plain, signed = (SparseGLM("logistic", 0.01).fit(X, y) for y in (Y > 0, np.sign(Y)))
    assert_allclose(signed.predict(X), 2 * plain.predict(X) - 1)
    assert signed.score(X, np.sign(Y)) == pytest.approx(metrics.d2_log_loss_score(Y > 0, plain.predict(X)))


@pytest.mark.parametrize("model", [SparseGLM("poisson", 0.01), SparseGLMCV("poisson", alphas=[0.01])])
def test_selection_keeps_every_nonzero_of_a_glm(model):
    selector = SelectFromModel(model).fit(X, COUNTS)
    assert_array_equal(selector.get_support(), selector.estimator_.coef_ != 0)


def test_a_glm_with_a_loss_of_ones_own():
    class Counts:
        mean, inverse_link = True, np.exp
        value, derivative = lambda _, z, b: np.exp(z) - b * z, lambda _, z, b: np.exp(z) - b
        curvature, conjugate = lambda _, z, b: np.exp(z), lambda _, t, b: xlogy(t + b, t + b) - t - b

    ours, named = (SparseGLMCV(loss, alphas=4).fit(X, COUNTS) for loss in (Counts(), "poisson"))
    assert_allclose(ours.deviance_path_, named.deviance_path_, rtol=1e-6)
    assert_allclose(ours.predict(X), named.predict(X), rtol=1e-6)


def test_a_fold_with_no_counts_is_left_out():
    with pytest.warns(UserWarning, match="fold 0 cannot be fitted"):
        model = SparseGLMCV("poisson", alphas=3, cv=3).fit(X, COUNTS * (np.arange(120) < 40))
    assert np.isnan(model.deviance_path_).sum(axis=0).tolist() == [3, 0, 0]


@pytest.mark.parametrize(
    ("model", "extras", "message"),
    [
        (SparseGLM("multinomial"), {}, "loss='multinomial'.*LogisticRegression"),
        (SparseGLM("poisson"), {}, "y has negative entries"),
        (SparseGLMCV(), {"offset": np.nan * Y}, "offset holds NaN"),
        (LassoCV(rule="one"), {}, "rule must be"),
        (Lasso(penalty_weights=np.ones((8, 2))), {}, "penalty_weights must be a vector"),
        (Lasso(bounds=(1, 2)), {}, "bounds must have"),
    ],
)
def test_bad_values_are_refused_by_name(model, extras, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y, **extras)


@pytest.mark.parametrize("model", EVERY, ids=lambda model: type(model).__name__)
class TestEveryEstimator:
    def test_standardising_is_a_scaler(self, model):
        ours, scaler = clone(model).set_params(standardize=True).fit(X, CLASSES), StandardScaler().fit(X)
        strength = {"alphas": [ours.alpha_]} if hasattr(ours, "mse_path_") else {}
        peer = clone(model).set_params(**strength).fit(scaler.transform(X), CLASSES)
        assert_allclose(ours.coef_ * scaler.scale_, peer.coef_, atol=1e-6)

    def test_penalty_weights_and_bounds(self, model):
        weights = np.array([0, np.inf, 1, 1, 1, 1, 1, 1])
        coef = clone(model).set_params(penalty_weights=weights, bounds=(-0.02, 0.03)).fit(X, CLASSES).coef_
        assert coef[..., 0].any() and not coef[..., 1].any()
        assert (coef.min(), coef.max()) == (-0.02, 0.03)

    def test_sparsify_and_densify(self, model):
        model = clone(model).fit(X, CLASSES)
        coef, predictions, score = model.coef_, model.predict(X), model.score(X, CLASSES)
        assert scipy.sparse.issparse(model.sparsify().coef_) and model.score(X, CLASSES) == score
        assert_array_equal(model.predict(X), predictions)
        assert_array_equal(model.densify().coef_, coef, strict=True)


def test_each_fold_is_standardised_by_its_own_rows(backend):
    model = ElasticNetCV(alphas=[0.3, 0.05], standardize=True).fit(backend.put(X), backend.put(Y))
    pipeline = make_pipeline(StandardScaler(), ElasticNet(0.05))
    assert_allclose(
        model.mse_path_[1], -cross_val_score(pipeline, X, Y, scoring="neg_mean_squared_error"), 1e-6
    )


def test_the_one_standard_error_rule():
    regressor = ElasticNetCV(l1_ratio=[1.0], alphas=30, rule="1se").fit(X, Y)
    classifier = LogisticRegressionCV(Cs=30, scoring="neg_log_loss", cv=StratifiedKFold(5), rule="1se")
    classifier.fit(X, CLASSES)
    curves = (regressor, regressor.mse_path_), (classifier, -classifier.scores_[0].T)
    for model, errors in curves:
        mean, best = errors.mean(axis=1), errors.mean(axis=1).argmin()
        allowed = model.alphas_[mean <= mean[best] + scipy.stats.sem(errors[best])]
        assert np.ravel(model.alpha_)[0] == allowed.max() > model.alphas_[best]
    assert_allclose(regressor.coef_, Lasso(regressor.alpha_).fit(X, Y).coef_, atol=1e-7)
    assert_allclose(classifier.coef_, LogisticRegression(C=classifier.C_[0]).fit(X, CLASSES).coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "settings"), [("lasso_path", {"positive": True}), ("enet_path", {"l1_ratio": 0.3})]
)
def test_path_functions_match_scikit_learn(backend, name, settings):
    alphas, coefs, gaps, n_iter = getattr(estimators, name)(
        *map(backend.put, (X, Y)), return_n_iter=True, **settings
    )
    wanted = getattr(linear_model, name)(X, Y, alphas=alphas, tol=1e-13, max_iter=10**5, **settings)[1]
    assert_allclose(coefs, wanted, atol=1e-6)
    assert len(alphas) == len(gaps) == len(n_iter) == 100 and not coefs[:, 0].any() and coefs[:, 1].any()


def test_scikit_learns_callbacks_see_each_iterate_and_may_stop():
    class Watcher(pytest.importorskip("sklearn.callback").FitCallback):
        def __init__(self):
            self.losses = []

        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...

        def on_fit_task_end(self, estimator, context, *, X=None, y=None, fitted_estimator=None):
            self.losses.append(fitted_estimator and metrics.log_loss(y, fitted_estimator.predict_proba(X)))
            return len(self.losses) == 3

    watcher = Watcher()
    with pytest.warns(sklearn.exceptions.ConvergenceWarning, match="Stopped"):
        model = LogisticRegression().set_callbacks(watcher).fit(WINE, NAMES)
    assert model.n_iter_ == 3 and watcher.losses[0] > watcher.losses[2] == pytest.approx(watcher.losses[-1])
