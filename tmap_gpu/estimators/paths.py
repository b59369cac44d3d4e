"""lasso_path and enet_path, with scikit-learn's signatures."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import checks
from ..backend import CPU
from ..backend.arrays import Array
from ..checks import columns, containers, limits
from ..jobs.arguments import Arguments, answer_dtype
from ..jobs.inputs import open_job
from ..matrices.placement import recognise
from .base import (
    PASSED_ON,
    as_estimator,
    check_switches,
    checked_share,
    parsed,
    reported_gap,
    within_bounds,
)
from .grids import alpha_grids, grid_length

# The keywords of coordinate descent.
IGNORED = ("random_state", "selection", "do_screening")


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: Any = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """The path of `ElasticNet` with no intercept: falling alphas, (n, alphas) coefficients, and dual gaps.

    Parameters are those of `sklearn.linear_model.enet_path`. `tol` is the relative duality gap, and
    `params` may also hold `device`, `sample_weight`, `feature_groups`, `nonconvex`, `penalty_weights`,
    `l2_weights`, `bounds` and `standardize`. A y with T columns gives the path of `MultiTaskElasticNet`, as
    (T, n, alphas). `precompute`, `Xy`, `copy_X`, `coef_init` and `check_input` are ignored.

    Examples
    --------
    >>> enet_path([[1.0], [1.0]], [3.0, 3.0], alphas=[2.0, 4.0])[1].round(6)
    array([[0.333333, 1.      ]])
    """
    if unknown := set(params) - {"tol", "feature_groups", "nonconvex", "sample_weight", *PASSED_ON, *IGNORED}:
        raise ValueError(f"Unexpected parameters in params: {', '.join(sorted(unknown))}")
    flags = {"precompute": precompute, "copy_X": copy_X, "check_input": check_input}
    check_switches(verbose=verbose, return_n_iter=return_n_iter, **flags)
    ratio, tol, length = checked_share(l1_ratio, "l1_ratio"), params.get("tol"), grid_length(alphas, n_alphas)
    gap_tol = None if tol is None else checks.number(tol, "tol")
    passed = {name: params[name] for name in (*PASSED_ON, "sample_weight") if name in params}
    passed |= {"groups": params.get("feature_groups"), "penalty": params.get("nonconvex")}
    arguments = Arguments(gap_tol=gap_tol, positive=positive, **passed)
    with as_estimator(X):
        source, y = recognise(parsed(containers.unwrap(X, "X"))), parsed(containers.dense(y, "y"))
        columns.warn_of_coded_columns(X, "X")
        if joint := y.ndim == 2 and y.shape[1] > 1:
            arguments.refuse_beside_groups("A y with several columns")
        coefficients = length * source.shape[1] * (y.shape[1] if joint else 1)
        limits.check_room(coefficients, CPU, "The coefficients at all alphas", "Use fewer alphas")
        arguments, names = arguments._replace(joint=joint), columns.names_of(X)
        with open_job(source.data, y, arguments, dtype=np.float64, names=names) as (job, data):
            (grid,) = alpha_grids(job, data, [ratio], alphas, length, eps)
            strengths = job.total_weight * grid[None, None]
            answers = job.solve(data, strengths * ratio, strengths * (1 - ratio), progress=bool(verbose))
            answers.warn("alphas")
            dtype = answer_dtype(source.dtype)
            coefs = within_bounds(answers.full(np.arange(len(grid)), dtype), params.get("bounds"), dtype).T
    gaps = reported_gap(job, answers) / job.total_weight
    found = grid, coefs.reshape(*y.shape[1:], -1, len(grid)), gaps
    return (*found, np.maximum(answers.n_iter, 1).tolist()) if return_n_iter else found


def lasso_path(
    X: Any,
    y: Any,
    *,
    eps: float = 1e-3,
    n_alphas: int | None = None,
    alphas: Any = None,
    precompute: Any = "auto",
    Xy: Array | None = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    **params: Any,
) -> tuple[Any, ...]:
    """`enet_path` with ``l1_ratio=1``.

    Examples
    --------
    >>> lasso_path([[1.0], [1.0]], [3.0, 3.0], alphas=[1.0, 2.0])[1].round(6)
    array([[1., 2.]])
    """
    check_switches(precompute=precompute, copy_X=copy_X)
    grid: dict[str, Any] = {"eps": eps, "n_alphas": n_alphas, "alphas": alphas}
    return enet_path(
        X, y, l1_ratio=1.0, verbose=verbose, return_n_iter=return_n_iter, positive=positive, **grid, **params
    )
