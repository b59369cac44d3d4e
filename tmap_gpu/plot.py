"""Plots. Each draws on the given Matplotlib `Axes`, or on a new one, and returns it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import checks
from .backend import is_sparse
from .backend.arrays import Array, Indices
from .checks.extras import require
from .path_result import PathResult
from .result import Result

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


def coefficient_path(
    path: Any, *, feature_names: Any = None, standardized: bool | None = None, ax: Any = None
) -> Any:
    """Every coefficient that leaves zero, against the penalty, with the number of nonzeros along the top.

    The ten whose standardised size gets largest have colours, and a legend if their names are known. A
    complex one is drawn as its modulus.

    Parameters
    ----------
    path : PathResult, or a fitted CV estimator
        For an estimator the lines are the mean of its folds' paths, for at most 1,000 coefficients. Dots mark
        its own coefficients, at the penalty that it chose.
    feature_names : sequence, optional
        By default an estimator's own.
    standardized : bool, optional
        Draw each coefficient times its feature's standard deviation. That is the default for an estimator.
    ax : Axes, optional
        Where to draw.

    Examples
    --------
    >>> import tmap_gpu
    >>> len(coefficient_path(tmap_gpu.solve_path([[1.0, 0.0], [0.0, 1.0]], [4.0, 1.5])).lines)
    2
    """
    lines = _of_path(path) if isinstance(path, PathResult) else _of_estimator(path)
    standardized = (
        lines.final is not None if standardized is None else checks.flag(standardized, "standardized")
    )
    names = lines.names if feature_names is None else list(feature_names)
    if names is not None and len(names) != lines.n:
        raise ValueError(f"feature_names has {len(names)} entries but the path has {lines.n}")
    if standardized and lines.stds is None:
        raise ValueError("standardized=True needs the path's stds, and this one has none")
    ax, order, stds = _axes(ax), np.argsort(lines.grid), 1.0 if lines.stds is None else lines.stds
    factors = np.broadcast_to(stds if standardized else 1.0, lines.coordinates.shape)
    for rank, j in enumerate(np.argsort(-abs(lines.values).max(axis=0) * stds, kind="stable")):
        output, column = divmod(lines.coordinates[j], lines.n)
        style = {} if rank < MOST_NAMED else {"color": "0.75", "linewidth": 0.6, "zorder": 1}
        label = f"{names[column]}{lines.outputs[output]}" if names is not None and not style else None
        (line,) = ax.plot(lines.grid[order], lines.values[order, j] * factors[j], label=label, **style)
        if lines.final is not None and lines.final[j] and not style:
            ax.scatter(lines.chosen, lines.final[j] * factors[j], 14, color=line.get_color(), zorder=3)
    if lines.final is not None:
        ax.axvline(lines.chosen, color="0.3", linestyle="--", label="chosen")
    ax.set(
        xscale="log", xlabel=lines.name, ylabel="standardised coefficient" if standardized else "coefficient"
    )
    _count_nonzeros(ax, lines.grid, lines.nonzeros)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


class _Lines(NamedTuple):
    """What `coefficient_path` draws."""

    #: The penalty's name and values, and at each the number of nonzeros.
    name: str
    grid: Array
    nonzeros: Array
    #: The coordinates that leave zero, their values as (penalty, coordinate), and their standard deviations.
    coordinates: Indices
    values: Array
    stds: Array | None
    #: The number of features, their names, and what follows a name for each output.
    n: int
    names: list[str] | None
    outputs: list[str]
    #: An estimator's choice of penalty, and its coefficients on those coordinates.
    chosen: float = 0.0
    final: Array | None = None


def _of_path(path: PathResult) -> _Lines:
    classes, support = path.intercept[0].size, np.unique(path.x.indices)
    n, values = path.x.shape[1] // classes, path.x[:, support].toarray()
    values = abs(values) if values.dtype.kind == "c" else values
    stds = None if path.stds is None else path.stds[:, support % n].toarray()[0]
    outputs = [f", class {k}" * (classes > 1) for k in range(classes)]
    return _Lines("gamma", path.gammas, np.diff(path.x.indptr), support, values, stds, n, None, outputs)


def _of_estimator(estimator: Any) -> _Lines:
    if (path := getattr(estimator, "_fold_path", None)) is None:
        raise TypeError(
            "path must be a PathResult, or a LassoCV or other CV estimator of ours, fitted by version 0.4 "
            "or later"
        )
    from .estimators.base import feature_names  # needs scikit-learn, which a PathResult does not

    coef = estimator.coef_.toarray() if is_sparse(estimator.coef_) else np.atleast_2d(estimator.coef_)
    (classes, n), (name, chosen) = coef.shape, _choice(estimator)
    kind, labels = ("class", estimator.classes_) if name == "C" else ("target", range(classes))
    outputs = [f", {kind} {label}" * (classes > 1) for label in labels]
    drawn = path["nonzeros"], path["coordinates"], path["values"], path["stds"]
    grid, final = estimator.Cs_ if name == "C" else path["alphas"], coef.ravel()[path["coordinates"]]
    return _Lines(name, grid, *drawn, n, feature_names(estimator, range(n)), outputs, chosen, final)


def _choice(estimator: Any) -> tuple[str, float]:
    return ("C", np.ravel(estimator.C_)[0]) if hasattr(estimator, "C_") else ("alpha", estimator.alpha_)


def _count_nonzeros(ax: Any, grid: Array, nonzeros: Array) -> None:
    """At a few points of the grid, along the top."""
    order = np.argsort(grid)
    if len(order := order[(grid[order] > 0) & np.isfinite(grid[order])]):
        marked = order[np.unique(np.linspace(0, len(order) - 1, 8).round().astype(int))]
        top = ax.secondary_xaxis("top")
        top.set_ticks(grid[marked], [f"{count:.0f}" for count in nonzeros[marked]])
        top.tick_params(which="minor", top=False, labeltop=False)
        top.set_xlabel("nonzeros")


def cv_curve(estimator: Any, *, ax: Any = None) -> Any:
    """A fitted CV estimator's mean held-out error or score, with one standard error, at its best l1 ratio.

    Under ``rule="1se"`` it also marks the best point, and the level that the chosen one had to reach.
    The folds' mean number of nonzeros runs along the top. Under an information criterion it draws that.

    Examples
    --------
    >>> from tmap_gpu.estimators import LassoCV
    >>> X = np.random.default_rng(0).standard_normal((50, 3))
    >>> cv_curve(LassoCV(alphas=10).fit(X, X[:, 0])).get_xlabel()
    'alpha'
    """
    if by_criterion := hasattr(estimator, "criterion_"):
        measure, (grid, values) = estimator.cv.upper(), _regression_curve(estimator, estimator.criterion_)
    elif hasattr(estimator, "mse_path_"):
        measure = "held-out mean squared error"
        grid, values = _regression_curve(estimator, estimator.mse_path_)
    elif hasattr(estimator, "deviance_path_"):
        measure = "held-out mean deviance"
        grid, values = _regression_curve(estimator, estimator.deviance_path_)
    elif hasattr(estimator, "scores_"):
        scoring = "accuracy" if estimator.scoring in (None, "warn") else estimator.scoring
        measure = f"held-out {scoring if isinstance(scoring, str) else 'score'}"
        grid, values = _classification_curve(estimator)
    else:
        raise TypeError(
            "estimator must be a fitted LassoCV, LogisticRegressionCV or other CV estimator of ours"
        )
    from .estimators.search import standard_error  # needs scikit-learn, which the other plots do not

    ax, order, (name, best) = _axes(ax), np.argsort(grid), _choice(estimator)
    usable = ~np.isnan(values).all(axis=0)
    grid, values = grid[order], values[order][:, usable]
    weights = getattr(estimator, "fold_weights_", np.ones(len(usable)))[usable]
    mean, error = np.average(values, 1, weights), standard_error(values, weights)
    (line,) = ax.plot(grid, mean, label=measure if by_criterion else "mean over folds")
    if not by_criterion:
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
    if hasattr(estimator, "_fold_path"):
        _count_nonzeros(ax, grid, estimator._fold_path["nonzeros"][order])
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
