"""What scikit-learn's splitters, scorers, selectors and parameters expect of an estimator."""

import pickle
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, StratifiedKFold, cross_validate

from tmap_gpu import estimators
from tmap_gpu.estimators import ElasticNetCV, Lasso, LassoCV, LogisticRegression, LogisticRegressionCV

from .. import reference

LINE = np.arange(6.0)[:, None]
X = reference.design(60, 5)
Y = (reference.targets(X, "logistic") > 0).astype(int)
PAIRS = [(0, 1), (-1, 1), (1, 2), (3, 7), ("no", "yes"), (False, True)]


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_a_splitter_that_reads_y():
    model = LassoCV(alphas=[1, 0.1, 0.01], cv=StratifiedKFold(3)).fit(LINE, [0, 0, 0, 1, 1, 1])
    assert_allclose(model.coef_, [0.222857], atol=1e-6)


@pytest.mark.parametrize("kind", [LassoCV, ElasticNetCV, LogisticRegressionCV])
def test_splitters_get_the_real_data(kind):
    seen = []

    class Spy(KFold):
        def split(self, X, y=None, groups=None):
            seen.append((X, y))
            return super().split(X)

    kind(alphas=2, cv=Spy(2)).fit(X, Y + 5)
    assert_array_equal(np.column_stack(seen[0]), np.column_stack([X, Y + 5]))


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize(
    "name", ["accuracy", "neg_log_loss", "f1", "recall", "roc_auc", "average_precision", "neg_brier_score"]
)
def test_named_scorers_take_any_two_labels(name, pair):
    weights, scorer = 1 + np.arange(60) % 3, metrics.get_scorer(name)
    model = LogisticRegressionCV(Cs=[1.0], cv=KFold(2), scoring=name).fit(X, np.array(pair)[Y], weights)
    half = LogisticRegression().fit(X[30:], Y[30:], weights[30:])
    assert model.scores_[pair[1]][0, 0] == pytest.approx(
        scorer(half, X[:30], Y[:30], sample_weight=weights[:30])
    )
    assert np.isfinite(model.score(X, np.array(pair)[Y]))


def test_a_scorer_may_name_its_positive_label():
    labels, scorer = np.array(["no", "yes"])[Y], metrics.make_scorer(metrics.recall_score, pos_label="no")
    model = LogisticRegressionCV(Cs=[1.0], cv=KFold(2), scoring=scorer).fit(X, labels)
    half = LogisticRegression().fit(X[30:], labels[30:])
    assert model.scores_["yes"][0, 0] == scorer(half, X[:30], labels[:30])


@pytest.mark.parametrize("pair", [(0, 1), ("no", "yes")])
@pytest.mark.parametrize(
    "scoring", ["neg_log_loss", metrics.get_scorer("neg_log_loss")], ids=["name", "object"]
)
def test_log_loss_on_folds_with_one_class(scoring, pair):
    labels = np.array(pair)[[0, 0, 1, 0, 1, 1]]
    model = LogisticRegressionCV(Cs=[1, 10], cv=LeaveOneOut(), scoring=scoring).fit(LINE - 2.5, labels)
    assert_allclose(model.coef_, [[0.673647]], atol=1e-6)
    assert model.score([[2.5]], labels[-1:]) == pytest.approx(model.predict_log_proba([[2.5]])[0, 1])


@pytest.mark.filterwarnings("ignore:Only one class")
def test_a_fold_that_scores_nan_does_not_decide():
    folds = [(np.arange(60), np.flatnonzero(Y)), *KFold(2).split(X)]
    with pytest.warns(UserWarning, match="fold 0 scores NaN"):
        assert LogisticRegressionCV(Cs=[1e-3, 1], cv=folds, scoring="roc_auc").fit(X, Y).C_ == 1
    with pytest.raises(ValueError, match="NaN on every fold"):
        LogisticRegressionCV(cv=folds[:1], scoring="roc_auc").fit(X, Y)


def test_groups_are_routed_to_an_inner_splitter(routing):
    line, folds = np.arange(12.0)[:, None], GroupKFold(2)
    model, params = LassoCV(alphas=[1, 0.1], cv=folds), {"groups": np.arange(12) % 4}
    scores = cross_validate(model, line, line[:, 0] ** 2, cv=folds, params=params)["test_score"]
    assert_allclose(sorted(scores), [0.88406, 0.91704], atol=1e-4)


def test_metadata_is_routed_under_its_alias_to_splitter_and_scorer(routing):
    def spent(y, predictions, cost, sample_weight=None):
        assert sample_weight is None
        return cost.sum()

    scorer = metrics.make_scorer(spent).set_score_request(cost="price", sample_weight=False)
    model = LogisticRegressionCV(Cs=[1], cv=GroupKFold(2).set_split_request(groups="site"), scoring=scorer)
    model.fit(X, Y, np.ones(60), price=np.arange(60), site=np.arange(60) // 30)
    assert sorted(model.scores_[1][:, 0]) == [sum(range(30)), sum(range(30, 60))]
    assert model.score(X, Y, price=np.ones(60)) == 60
    with pytest.raises(TypeError, match="unknown"):
        model.fit(X, Y, unknown=Y)


def test_metadata_needs_routing():
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        LassoCV().fit(X, Y, site=Y)


@pytest.mark.parametrize(
    ("model", "sparse"),
    [
        (LogisticRegression(), True),
        (LogisticRegression("l1"), True),
        (LogisticRegressionCV(Cs=[1]), True),
        (LogisticRegression("l2"), False),
        (LogisticRegression(None), False),
        (LogisticRegression(l1_ratio=0.5), False),
        (LogisticRegressionCV(Cs=[1], penalty="l2"), False),
    ],
)
def test_selection_keeps_the_nonzeros_of_an_l1_model_and_the_larger_half_of_another(model, sparse):
    selector = SelectFromModel(model).fit(X, Y)
    sizes = abs(selector.estimator_.coef_[0])
    assert ((sizes > 0) != (sizes >= sizes.mean())).any()
    assert_array_equal(selector.get_support(), sizes > 0 if sparse else sizes >= sizes.mean())
    assert pickle.loads(pickle.dumps(selector.estimator_)).get_params() == model.get_params()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LogisticRegression("l2", l1_ratio=1.0), "penalty=l2 with l1_ratio=1.0"),
        (LogisticRegression("l1", l1_ratio=0.5), "penalty=l1 with l1_ratio=0.5"),
        (LogisticRegression(None, C=4), "ignore the C"),
        (LogisticRegression(None, alpha=4), "ignore the alpha"),
        (LogisticRegression(solver="lbfgs"), "default here is l1"),
        (LogisticRegressionCV(Cs=2, solver="sag"), "default here is l1"),
        (LogisticRegressionCV(Cs=2, penalty="l1", l1_ratios=[0.5]), "penalty=l1 with l1_ratios"),
    ],
)
def test_an_overridden_parameter_warns(model, message):
    with pytest.warns(UserWarning, match=message) as caught:
        model.fit(X, Y)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"penalty": "l2", "solver": "lbfgs"},
        {"penalty": None},
        {"solver": "saga"},
        {"l1_ratio": 0, "solver": "sag"},
    ],
)
def test_consistent_parameters_are_quiet(settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert LogisticRegression(**settings).fit(X, Y).coef_.any()


def test_alpha_is_one_over_c():
    assert_allclose(LogisticRegression(alpha=0.1).fit([[-1.0], [1.0]], [0, 1]).coef_, [[np.log(19)]])
    assert_allclose(LogisticRegression(alpha=0).fit(X, Y).coef_, LogisticRegression(None).fit(X, Y).coef_)
    for alphas, Cs in (([10, 0.5], [0.1, 2]), (3, 3)):
        ours, same = LogisticRegressionCV(alphas=alphas).fit(X, Y), LogisticRegressionCV(Cs=Cs).fit(X, Y)
        for name in ("coef_", "C_", "alpha_", "Cs_", "alphas_"):
            assert_allclose(getattr(ours, name), getattr(same, name))
    with pytest.raises(ValueError, match="not both"):
        LogisticRegression(C=2, alpha=2).fit(X, Y)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "LogisticRegression", "LogisticRegressionCV"]
)
def test_their_parameters_give_their_model(name):
    theirs, y = getattr(linear_model, name)(tol=1e-10, max_iter=10_000), Y if "Logistic" in name else 9.0 * Y
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ours = getattr(estimators, name)(**theirs.get_params()).fit(X, y)
    assert_allclose(ours.coef_, theirs.fit(X, y).coef_, atol=1e-5)
    assert np.shape(getattr(ours, "C_", 0)) == np.shape(getattr(theirs, "C_", 0))


def test_the_gap_without_a_penalty_is_a_number():
    assert 0 <= Lasso(0).fit(X, Y).dual_gap_ < 1e-20
    assert 0 <= LogisticRegression(None).fit(X, Y).dual_gap_ < 1e-20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Lasso().fit(X * np.nan, Y), "X contains NaN"),
        (lambda: Lasso().fit(X, Y * np.nan), "y holds NaN"),
        (lambda: Lasso().fit(X, Y * 1e200), "rescale y"),
        (lambda: Lasso().fit(X, Y[1:]), "y has 59 entries but X has 60"),
        (lambda: LassoCV().fit(X, Y, np.ones(3)), "but X has 60 rows"),
        (lambda: LogisticRegression().fit(X, Y, Y), "y holds one class"),
        (lambda: LassoCV(alphas=(1, 1.0, "1")).fit(X, Y), r"alphas\[2\] must be a real number"),
        (lambda: LassoCV(alphas=np.array(["1"])).fit(X, Y), "alphas.* must be a real number"),
        (lambda: LassoCV(alphas="1").fit(X, Y), "alphas.* must be a real number"),
        (lambda: ElasticNetCV(l1_ratio=["1"]).fit(X, Y), "l1_ratio.* must be a real number"),
        (lambda: LogisticRegressionCV(Cs=[1, "2"]).fit(X, Y), "Cs.* must be a real number"),
        (lambda: Lasso(np.str_("1")).fit(X, Y), "alpha must be a real number"),
    ],
)
def test_errors_name_the_estimators_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
