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
