import pickle
import subprocess
import sys
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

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

da = optional.module("dask.array")
pd = optional.module("pandas")

X, Y = datasets.load_diabetes(return_X_y=True)
X_CANCER, Y_CANCER = datasets.load_breast_cancer(return_X_y=True)
X_CANCER = scale(X_CANCER)[:, :10]
WEIGHTS = 1.0 + np.arange(len(X_CANCER)) % 3
TIGHT = {"tol": 1e-13, "max_iter": 10**5}
recent = pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 8), reason="the peer needs scikit-learn 1.8"
)


def faulty_checks(estimator):
    if sklearn.__version__.startswith("1.6.") and sklearn.base.is_classifier(estimator):
        reason = (
            "this check merges classes by the first label, which differs between the sets that it compares"
        )
        return {f"check_sample_weight_equivalence_on_{form}_data": reason for form in ("dense", "sparse")}
    return {}


@parametrize_with_checks(
    [
        Lasso(),
        ElasticNet(),
        LogisticRegression(),
        LassoCV(alphas=8),
        ElasticNetCV(alphas=8),
        LogisticRegressionCV(Cs=4),
        estimators.MultiTaskLasso(),
        estimators.MultiTaskElasticNet(),
        estimators.MultiTaskLassoCV(alphas=8),
        estimators.MultiTaskElasticNetCV(alphas=8),
        SparseGLM(),
        SparseGLM("poisson", 0.01),
        SparseGLM(tmap_gpu.Tweedie(power=1.5), 0.01, 0.5, standardize=True),
        SparseGLMCV("poisson", alphas=8, rule="1se"),
    ],
    expected_failed_checks=faulty_checks,
)
@pytest.mark.slow
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def assert_same_fit(ours, peer, names, atol=1e-5):
    for name in names:
        assert np.shape(getattr(ours, name)) == np.shape(getattr(peer, name)), name
        assert_allclose(getattr(ours, name), getattr(peer, name), rtol=1e-6, atol=atol, err_msg=name)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Lasso", {"alpha": 0.1}),
        ("Lasso", {"alpha": 0.1, "positive": True, "fit_intercept": False}),
        ("ElasticNet", {"alpha": 0.01, "l1_ratio": 0.7}),
    ],
)
@pytest.mark.parametrize("y", [Y, Y[:, None], np.column_stack([Y, -Y / 2])], ids=["vector", "column", "two"])
def test_regressors_match(name, settings, y):
    ours = getattr(estimators, name)(**settings).fit(X, y, sample_weight=WEIGHTS[:442])
    peer = getattr(linear_model, name)(**settings, **TIGHT).fit(X, y, sample_weight=WEIGHTS[:442])
    assert_same_fit(ours, peer, ["coef_", "intercept_", "dual_gap_"], atol=1e-4)
    assert_allclose(ours.predict(X), peer.predict(X), atol=1e-5)


@recent
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LassoCV", {"alphas": 15}),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "cv": 3}),
        ("ElasticNetCV", {"alphas": 10, "l1_ratio": [0.5, 0.99]}),
    ],
)
@pytest.mark.parametrize("weights", [None, WEIGHTS[:442]], ids=["plain", "weighted"])
def test_cross_validated_regressors_match(name, settings, weights):
    ours = getattr(estimators, name)(**settings).fit(X, Y, sample_weight=weights)
    peer = getattr(linear_model, name)(**settings, **TIGHT).fit(X, Y, sample_weight=weights)
    names = ["coef_", "intercept_", "alpha_", "alphas_", "mse_path_"]
    assert_same_fit(ours, peer, names + ["l1_ratio_"] * (name == "ElasticNetCV"))


@recent
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5, 0.0])
@pytest.mark.parametrize("class_weight", [None, "balanced", {"sick": 3}])
def test_logistic_regression_matches(l1_ratio, class_weight):
    labels, settings = (
        np.array(["sick", "well"])[Y_CANCER],
        {"C": 0.05, "l1_ratio": l1_ratio, "class_weight": class_weight},
    )
    ours = LogisticRegression(**settings).fit(X_CANCER, labels, WEIGHTS)
    peer = linear_model.LogisticRegression(
        solver="saga", random_state=0, tol=1e-10, max_iter=10**5, **settings
    )
    assert_same_fit(ours, peer.fit(X_CANCER, labels, WEIGHTS), ["coef_", "intercept_"])
    assert_allclose(ours.predict_proba(X_CANCER), peer.predict_proba(X_CANCER), atol=1e-5)
    assert (ours.predict(X_CANCER) == peer.predict(X_CANCER)).all()


@recent
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("legacy", [True, False])
@pytest.mark.parametrize("refit", [True, False])
def test_logistic_regression_cv_matches(legacy, refit):
    settings = {
        "Cs": np.array([0.1, 0.03]),
        "l1_ratios": np.array([0.5, 1.0]),
        "cv": 3,
        "scoring": "neg_log_loss",
        "refit": refit,
    }
    settings["use_legacy_attributes"] = legacy
    ours = LogisticRegressionCV(**settings).fit(X_CANCER, Y_CANCER)
    peer = linear_model.LogisticRegressionCV(
        solver="saga", random_state=0, tol=1e-10, max_iter=10**5, **settings
    )
    peer.fit(X_CANCER, Y_CANCER)
    assert_same_fit(ours, peer, ["coef_", "intercept_", "C_", "l1_ratio_", "Cs_"])
    assert ours.n_iter_.shape == peer.n_iter_.shape
    assert ours.score(X_CANCER, Y_CANCER) == pytest.approx(peer.score(X_CANCER, Y_CANCER))
    for name in ("scores_", "coefs_paths_"):
        found, expected = (
            getattr(model, name)[1] if legacy else getattr(model, name) for model in (ours, peer)
        )
        assert found.shape == expected.shape
        assert_allclose(found, expected, atol=1e-5)


def test_every_scikit_learn_parameter_is_accepted():
    for name in (
        "Lasso",
        "ElasticNet",
        "LassoCV",
        "ElasticNetCV",
        "LogisticRegression",
        "LogisticRegressionCV",
    ):
        assert set(getattr(linear_model, name)().get_params()) <= set(
            getattr(estimators, name)().get_params()
        )


def test_one_class_against_the_rest():
    iris = datasets.load_iris(return_X_y=True)
    with pytest.warns(UserWarning, match="OneVsRestClassifier"):
        LogisticRegression(multi_class="ovr").fit(*iris)
    assert OneVsRestClassifier(LogisticRegression()).fit(*iris).score(*iris) > 0.9


def test_pipeline_grid_search_and_feature_names():
    frame = pd.DataFrame(X).add_prefix("x")
    search = GridSearchCV(make_pipeline(StandardScaler(), Lasso()), {"lasso__alpha": [0.1, 100]}).fit(
        frame, Y
    )
    assert search.best_params_ == {"lasso__alpha": 0.1}
    assert list(Lasso().fit(frame, Y).feature_names_in_) == list(frame)


def test_warm_start_saves_iterations():
    A, b, _ = reference.problem(100, 900)
    model = Lasso(0.02, warm_start=True).fit(A, b)
    assert model.n_iter_ > 5 and model.fit(A, b).n_iter_ == 1


def test_scikit_learns_filter_catches_our_warning():
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        Lasso(0.001, max_iter=1).fit(X, Y)


@pytest.mark.parametrize("held_out", [True, False])
def test_a_fold_without_weight_is_left_out(held_out):
    weights, folds = np.ones(442), list(KFold(3).split(X))
    weights[folds[0][1]] = 0
    if not held_out:
        folds[0] = folds[0][::-1]
    with pytest.warns(UserWarning, match="fold 0 has zero weight"):
        model = LassoCV(alphas=10, cv=folds).fit(X, Y, weights)
    assert np.isnan(model.mse_path_[:, 0]).all()
    assert model.alpha_ == LassoCV(alphas=10, cv=folds[1:]).fit(X, Y, weights).alpha_


def test_a_fold_with_one_class_is_left_out():
    sick, well = np.flatnonzero(Y_CANCER == 0), np.flatnonzero(Y_CANCER == 1)
    folds = [(sick, well), *KFold(2).split(X_CANCER)]
    with pytest.warns(UserWarning, match="fold 0 trains on one class"):
        assert LogisticRegressionCV(Cs=3, cv=folds).fit(X_CANCER, Y_CANCER).score(X_CANCER, Y_CANCER) > 0.9
    with pytest.raises(ValueError, match="no usable fold"):
        LogisticRegressionCV(cv=folds[:1]).fit(X_CANCER, Y_CANCER)


def test_groups_and_constant_targets():
    model = LassoCV(cv=GroupKFold(2), alphas=3).fit(X, np.full(442, 3.3), groups=np.arange(442) % 2)
    assert not model.coef_.any() and model.intercept_ == pytest.approx(3.3)


SMALL = [
    Lasso(0.01),
    ElasticNet(0.01),
    LassoCV(alphas=3, eps=0.1, cv=2),
    ElasticNetCV(alphas=3, eps=0.1, cv=2),
]
SMALL += [LogisticRegression(class_weight="balanced"), LogisticRegressionCV(Cs=[0.1, 1], cv=2)]


@pytest.mark.parametrize("estimator", SMALL, ids=lambda estimator: type(estimator).__name__)
@pytest.mark.parametrize("kind", ["C", "csr"])
def test_gpu_input_stays_there_and_the_model_travels(gpu, estimator, kind):
    A, b, _ = reference.problem(300, 40, "logistic", density=0.3)
    matrix, y = gpu.matrix(A, kind), gpu.put(b)
    model = sklearn.clone(estimator).fit(matrix, y)
    predictions = model.predict(matrix)
    expected = sklearn.clone(estimator).fit(A, b)
    assert_allclose(gpu.get(predictions), expected.predict(A), atol=1e-6)
    assert model.score(matrix, y) == pytest.approx(expected.score(A, b))
    stored = pickle.dumps(model)
    assert b"cupy" not in stored and b"tmap_gpu.estimators." not in stored
    assert_allclose(pickle.loads(stored).predict(A), expected.predict(A), atol=1e-6)


def test_a_gpu_model_predicts_where_there_is_no_cupy(gpu):
    stored = pickle.dumps(Lasso(0.5).fit(gpu.put(np.array([[0.0], [2.0]])), gpu.put(np.array([0.0, 4.0]))))
    script = "import sys, pickle; sys.modules['cupy'] = None\n"
    script += "print(pickle.load(sys.stdin.buffer).predict([[3]])[0])"
    run = subprocess.run([sys.executable, "-c", script], input=stored, capture_output=True, check=True)
    assert float(run.stdout) == pytest.approx(5.0)


@pytest.mark.parametrize("estimator", [SMALL[2], SMALL[5]], ids=lambda estimator: type(estimator).__name__)
def test_dask_input(estimator):
    chunked = da.from_array(X_CANCER, chunks=(300, 10))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = sklearn.clone(estimator).fit(chunked, da.from_array(Y_CANCER))
    expected = sklearn.clone(estimator).fit(X_CANCER, Y_CANCER).predict(X_CANCER)
    assert_allclose(np.asarray(model.predict(chunked)), expected, atol=1e-6)


def test_a_missing_extra_gives_the_install_command():
    script = "import sys; sys.modules['sklearn'] = None; import tmap_gpu.estimators"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[sklearn]"' in run.stderr
