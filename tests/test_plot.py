import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import estimators, plot
from tmap_gpu.estimators import ElasticNetCV, LassoCV, LogisticRegressionCV

from . import optional, reference

Figure = optional.module("matplotlib.figure").Figure

A, B, GAMMA = reference.problem(60, 15)


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    axes.figure.draw_without_rendering()


def test_convergence_draws_the_history(ax):
    result = tmap_gpu.solve(A, B, GAMMA / 100)
    assert plot.convergence(result, ax=ax) is ax
    assert_allclose(ax.lines[0].get_ydata(), [entry.residual for entry in result.history])


def test_convergence_with_no_iterations(ax):
    assert not len(plot.convergence(tmap_gpu.solve(A, B, 1e9), ax=ax).lines[0].get_xdata())


def test_coefficient_path_names_the_largest(ax):
    path = tmap_gpu.solve_path(A, B, n_gammas=10)
    plot.coefficient_path(path, feature_names=range(15), ax=ax)
    largest = abs(path.x).max(axis=0).argmax()
    assert (
        len(ax.lines) == path.x.toarray().any(axis=0).sum() > 10
        and len(ax.get_legend().texts) == 10
        and ax.lines[0].get_label() == str(largest)
    )
    assert_allclose(ax.lines[0].get_ydata(), path.x.toarray()[::-1, largest])


@pytest.mark.parametrize("estimator", [LassoCV(alphas=8), ElasticNetCV(alphas=8, l1_ratio=[0.1, 0.9])])
def test_cv_curve_has_its_minimum_at_the_choice(ax, estimator):
    curve, choice = plot.cv_curve(estimator.fit(A, B), ax=ax).lines
    assert curve.get_xdata()[np.argmin(curve.get_ydata())] == choice.get_xdata()[0] == estimator.alpha_


@pytest.mark.parametrize("settings", [{}, {"l1_ratios": [0.2, 1]}, {"use_legacy_attributes": False}])
def test_cv_curve_of_a_classifier(ax, settings):
    estimator = LogisticRegressionCV(Cs=5, scoring="neg_log_loss", **settings).fit(A, B > 0)
    curve, _ = plot.cv_curve(estimator, ax=ax).lines
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == estimator.C_


def test_missing_matplotlib_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        plot.convergence(tmap_gpu.solve(A, B, GAMMA))


@pytest.mark.parametrize("name", ["LassoCV", "SparseGLMCV", "LogisticRegressionCV"])
def test_the_one_standard_error_rule_is_drawn(name):
    A = reference.design(100, 6)
    model = getattr(estimators, name)(rule="1se").fit(A, reference.labels(A, 3))
    curve, chosen, best, level = plot.cv_curve(model).lines
    heights, sign = dict(zip(*curve.get_data(), strict=True)), -1 if "Logistic" in name else 1
    reached = [sign * heights[line.get_xdata()[0]] for line in (best, chosen)]
    assert min(sign * curve.get_ydata()) == reached[0] <= reached[1] <= sign * level.get_ydata()[0]


def test_a_multinomial_path_names_its_classes():
    path = tmap_gpu.solve_path(np.eye(3), [0, 1, 2], loss="multinomial", n_gammas=5)
    labels = {line.get_label() for line in plot.coefficient_path(path, feature_names="abc").lines}
    assert labels == {"a, class 0", "b, class 1", "c, class 2"}


def nonzeros(ax):
    (top,) = ax.child_axes
    return {
        tick: int(label.get_text())
        for tick, label in zip(top.get_xticks(), top.get_xticklabels(), strict=True)
    }


def test_a_path_is_ranked_by_standardised_size_and_counted(ax):
    X = A[:, :3] * [1e-3, 1e3, 1]
    path = tmap_gpu.solve_path(X, A[:, :3] @ [1, 3, 2], n_gammas=8, standardize=True)
    plot.coefficient_path(path, feature_names="abc", standardized=True, ax=ax)
    assert [line.get_label() for line in ax.lines] == ["b", "c", "a"]
    assert_allclose(ax.lines[0].get_ydata(), path.x.toarray()[::-1, 1] * X[:, 1].std())
    assert nonzeros(ax) == dict(zip(path.gammas, (path.x != 0).sum(axis=1), strict=True))


@pytest.mark.parametrize("cv", [2, "bic"])
def test_an_estimators_path_is_the_mean_of_its_folds(ax, cv):
    X = optional.module("pandas").DataFrame(A[:, :3] * [1e-3, 1e3, 1], columns=list("abc"))
    y, halves = A[:, :3] @ [1, 3, 2], [slice(30), slice(30, None)] if cv == 2 else [slice(None)]
    model = LassoCV(alphas=8, cv=cv, standardize=True).fit(X, y)
    coefs = np.array(
        [[estimators.Lasso(a, standardize=True).fit(X[h], y[h]).coef_ for a in model.alphas_] for h in halves]
    )
    *lines, chosen = plot.coefficient_path(model, ax=ax).lines
    assert [line.get_label() for line in lines] == ["b", "c", "a"] and chosen.get_xdata()[0] == model.alpha_
    assert_allclose(lines[2].get_ydata(), coefs.mean(axis=0)[::-1, 0] * X["a"].std(ddof=0), atol=1e-6)
    assert_allclose(ax.collections[0].get_offsets()[0], [model.alpha_, model.summary()["standardized"]["b"]])
    counts = dict(zip(model.alphas_, (abs(coefs) > 1e-12).sum(axis=2).mean(axis=0).round(), strict=True))
    assert nonzeros(ax) == counts == nonzeros(plot.cv_curve(model))


def test_paths_of_classifiers_and_of_what_is_none(ax):
    model = LogisticRegressionCV(Cs=4).fit(A, np.array(list("xyz"))[reference.labels(A, 3)])
    assert plot.coefficient_path(model, ax=ax).get_xlabel() == "C" and ", class " in ax.lines[0].get_label()
    assert not plot.coefficient_path(tmap_gpu.solve_path(A, B, [1e9])).lines
    with pytest.raises(TypeError, match="CV estimator"):
        plot.coefficient_path(estimators.Lasso().fit(A, B))
