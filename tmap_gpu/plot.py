"""Plots. Each draws on the given Matplotlib `Axes`, or on a new one, and returns it."""

from __future__ import annotations

from typing import Any

import numpy as np

from .backend.arrays import Array
from .checks.extras import require
from .result import PathResult, Result

__all__ = ["coefficient_path", "convergence", "cv_curve"]

# A legend names at most this many coefficients, one for each colour of Matplotlib's default cycle.
MOST_NAMED = 10


def convergence(result: Result, *, ax: Any = None) -> Any:
    """The residual after each Newton iteration. Hollow markers are stages of continuation.

    Examples
    --------
    >>> import tmap_gpu
    >>> convergence(tmap_gpu.solve(*tmap_gpu.datasets.gaussian_lasso(256, 0.1))).get_ylabel()
    'residual on the working set'
    """
    ax = _axes(ax)
    steps, residuals, gammas = (
        np.array([getattr(entry, name) for entry in result.history])
        for name in ("n_iter", "residual", "gamma")
    )
    (line,) = ax.semilogy(steps, np.where(residuals > 0, residuals, np.nan))
    early = gammas > gammas.min(initial=np.inf)
    style = {"marker": "o", "linestyle": "", "color": line.get_color()}
    ax.plot(steps[~early], residuals[~early], label="final gamma", **style)
    if early.any():
        ax.plot(steps[early], residuals[early], markerfacecolor="white", label="larger gamma", **style)
        ax.legend()
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="Newton iteration", ylabel="residual on the working set")
    return ax


def coefficient_path(path: PathResult, *, feature_names: Any = None, ax: Any = None) -> Any:
    """Every coefficient that leaves zero, against gamma. With `feature_names`, a legend names the largest.

    A complex one is drawn as its modulus.

    Examples
    --------
    >>> import tmap_gpu
    >>> len(coefficient_path(tmap_gpu.solve_path([[1.0, 0.0], [0.0, 1.0]], [4.0, 1.5])).lines)
    2
    """
    classes = path.intercept[0].size
    if feature_names is not None and len(feature_names) != (n := path.x.shape[1] // classes):
        raise ValueError(f"feature_names has {len(feature_names)} entries but the path has {n}")
    if feature_names is not None and classes > 1:
        feature_names = [f"{name}, class {k}" for k in range(classes) for name in feature_names]
    ax = _axes(ax)
    order, support = np.argsort(path.gammas), np.unique(path.x.indices)
    values = path.x[:, support].toarray()[order]
    values = abs(values) if values.dtype.kind == "c" else values
    for rank, j in enumerate(np.argsort(-np.abs(values).max(axis=0))):
        style = {} if rank < MOST_NAMED else {"color": "0.75", "linewidth": 0.6, "zorder": 1}
        label = str(feature_names[support[j]]) if feature_names is not None and not style else None
        ax.plot(path.gammas[order], values[:, j], label=label, **style)
    ax.set(xscale="log", xlabel="gamma", ylabel="coefficient")
    if feature_names is not None and len(support):
        ax.legend(fontsize="small", ncols=2)
    return ax


def cv_curve(estimator: Any, *, ax: Any = None) -> Any:
    """A fitted CV estimator's mean held-out error or score, with one standard error, at its best l1 ratio.

    Under ``rule="1se"`` it also marks the best point, and the level that the chosen one had to reach.

    Examples
    --------
    >>> from tmap_gpu.estimators import LassoCV
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> cv_curve(LassoCV(alphas=10).fit(X, X[:, 0])).get_xlabel()
    'alpha'
    """
    if hasattr(estimator, "mse_path_"):
        name, measure, best = "alpha", "held-out mean squared error", estimator.alpha_
        grid, values = _regression_curve(estimator, estimator.mse_path_)
    elif hasattr(estimator, "deviance_path_"):
        name, measure, best = "alpha", "held-out mean deviance", estimator.alpha_
        grid, values = _regression_curve(estimator, estimator.deviance_path_)
    elif hasattr(estimator, "scores_"):
        scoring = "accuracy" if estimator.scoring in (None, "warn") else estimator.scoring
        name, best = "C", np.ravel(estimator.C_)[0]
        measure = f"held-out {scoring if isinstance(scoring, str) else 'score'}"
        grid, values = _classification_curve(estimator)
    else:
        raise TypeError(
            "estimator must be a fitted LassoCV, LogisticRegressionCV or other CV estimator of ours"
        )
    from .estimators.search import standard_error  # needs scikit-learn, which the other plots do not

    ax = _axes(ax)
    order = np.argsort(grid)
    usable = ~np.isnan(values).all(axis=0)
    grid, values = grid[order], values[order][:, usable]
    weights = getattr(estimator, "fold_weights_", np.ones(len(usable)))[usable]
    mean, error = np.average(values, 1, weights), standard_error(values, weights)
    (line,) = ax.plot(grid, mean, label="mean over folds")
    ax.fill_between(
        grid, mean - error, mean + error, color=line.get_color(), alpha=0.2, label="standard error"
    )
    ax.axvline(best, color="0.3", linestyle="--", label=f"chosen {name} = {best:.3g}")
    if getattr(estimator, "rule", None) == "1se":
        sign = 1 if name == "alpha" else -1
        k = np.nanargmin(sign * mean)
        ax.axvline(grid[k], color="0.6", linestyle=":", label=f"best {name} = {grid[k]:.3g}")
        ax.axhline(
            mean[k] + sign * error[k], color="0.6", linewidth=0.8, label="one standard error from the best"
        )
    ax.set(xscale="log", xlabel=name, ylabel=measure)
    ax.legend()
    return ax


def _regression_curve(estimator: Any, errors: Array) -> tuple[Array, Array]:
    """The grid, and the errors as (grid point, fold)."""
    ratios = np.atleast_1d(estimator.l1_ratio)
    chosen = np.abs(ratios - getattr(estimator, "l1_ratio_", 1.0)).argmin()
    grid = estimator.alphas_[chosen] if estimator.alphas_.ndim == 2 else estimator.alphas_
    return grid, errors.reshape(len(ratios), len(grid), -1)[chosen]


def _classification_curve(estimator: Any) -> tuple[Array, Array]:
    chosen = np.abs(estimator.l1_ratios_ - np.ravel(estimator.l1_ratio_)[0]).argmin()
    if isinstance(estimator.scores_, dict):
        return estimator.Cs_, np.atleast_3d(estimator.scores_[estimator.classes_[1]])[:, :, chosen].T
    return estimator.Cs_, estimator.scores_[:, chosen].T


def _axes(ax: Any) -> Any:
    return require("matplotlib.pyplot", extra="plot").subplots(layout="constrained")[1] if ax is None else ax
