"""Regularisation paths."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from . import checks, inputs
from .algorithm.driver import Outcome, Solver
from .algorithm.monitor import Monitor
from .api import MAX_ITER, describe
from .backend import CPU, Array, to_host
from .caller import caller
from .options import Options
from .result import PathResult, Status


def solve_path(
    A: Any,
    b: Any,
    gammas: Any = None,
    *,
    n_gammas: int = 100,
    min_ratio: float = 1e-3,
    loss: Any = "squared",
    l2: Any = 0.0,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    positive: bool = False,
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int = MAX_ITER,
    device: str | None = None,
    options: Options | None = None,
    progress: bool = False,
) -> PathResult:
    """Solve the problem of `solve` for many gammas, each from the solution for the next larger.

    Parameters
    ----------
    gammas : array, optional
        In any order, which the result keeps. The default is a geometric grid down from `gamma_max`,
        or from 1 if that is zero.
    n_gammas, min_ratio : int, float
        The default grid's length, and its last value over its first.
    l2 : float or array
        One value for the whole path, or one for each gamma.
    max_iter : int
        The most Newton iterations for each gamma.
    progress : bool
        Show a progress bar.
    A, b, loss, penalty_weights, sample_weight, fit_intercept, positive, tol, gap_tol, device, options
        As in `solve`.

    Examples
    --------
    >>> import tmap_gpu
    >>> path = tmap_gpu.solve_path([[1.0, 0.0], [0.0, 1.0]], [4.0, 1.5], n_gammas=3, min_ratio=0.25)
    >>> path.x.toarray().round(6)
    array([[0. , 0. ],
           [2. , 0. ],
           [3. , 0.5]])
    """
    options, max_iter = inputs.checked_options(options), checks.count(max_iter, "max_iter")
    if gammas is None:
        if checks.number(min_ratio, "min_ratio", positive=True) > 1:
            raise ValueError(f"min_ratio must be at most 1, not {min_ratio}")
        grid = np.geomspace(1, min_ratio, checks.count(n_gammas, "n_gammas", least=1))
    else:
        grid = _non_negative(gammas, "gammas", None)
    scalar = checks.real_array(l2, "l2").ndim == 0
    l2s = np.full(len(grid), checks.number(l2, "l2")) if scalar else _non_negative(l2, "l2", len(grid))
    order = np.lexsort((-l2s, -grid))
    with inputs.regression(
        A,
        b,
        loss=loss,
        l2=float(l2s[order[0]]),
        penalty_weights=penalty_weights,
        sample_weight=sample_weight,
        fit_intercept=fit_intercept,
        positive=positive,
        device=device,
        options=options,
        solves=len(grid),
    ) as (problem, _):
        solver = Solver(problem, inputs.tolerance(tol, gap_tol, problem.dtype), options)
        problem.start(None, math.inf, keep_worse=False)
        solver.fit_unpenalised(Monitor(max_iter))
        if gammas is None:
            grid = grid * (problem.gamma_max() or 1.0)
        solved, n_iter = {}, np.zeros(len(grid), dtype=int)
        for i in _with_bar(order) if progress else order:
            problem.set_l2(float(l2s[i]))
            monitor = Monitor(max_iter)
            solved[i], n_iter[i] = _support_on_host(solver.run(float(grid[i]), monitor)), len(monitor.history)
    outcomes = [solved[i] for i in range(len(grid))]
    failed = [i for i in order if outcomes[i].status is not Status.CONVERGED]
    if failed:
        first = failed[0]
        message = describe(outcomes[first], solver.tolerance, n_iter[first])
        summary = f"{len(failed)} of {len(grid)} gammas did not converge. At {grid[first]:.3g}: {message}"
        warnings.warn(summary, caller().warning, stacklevel=2)
    points = [outcome.certificate for outcome in outcomes]
    layout = (
        np.concatenate([point.values for point in points]),
        np.concatenate([point.index for point in points]),
        np.cumsum([0, *(len(point.index) for point in points)]),
    )
    return PathResult(
        gammas=grid,
        x=scipy.sparse.csr_array(layout, shape=(len(grid), problem.size)).sorted_indices(),
        intercept=np.array([point.intercept for point in points]),
        objective=np.array([point.objective for point in points]),
        residual=np.array([point.residual for point in points]),
        duality_gap=np.array([math.nan if point.gap is None else point.gap for point in points]),
        n_iter=n_iter,
        status=tuple(outcome.status for outcome in outcomes),
        n_passes=problem.passes,
        device=str(problem.model.device),
    )


def _non_negative(values: Any, name: str, length: int | None) -> Array:
    values = checks.require_finite(
        checks.vector(values, name, length, f"there are {length} gammas", CPU), name
    )
    if not len(values):
        raise ValueError(f"{name} is empty")
    if values.min() < 0:
        raise ValueError(f"{name} must be non-negative, but holds {values.min():g}")
    return values


def _with_bar(order: Array) -> Any:
    from tqdm.auto import tqdm  # slow to import, and seldom wanted

    return tqdm(order, desc="path", unit="gamma")


def _support_on_host(outcome: Outcome) -> Outcome:
    index, values = to_host(outcome.certificate.index), to_host(outcome.certificate.values)
    support = values != 0
    return replace(
        outcome, certificate=replace(outcome.certificate, index=index[support], values=values[support])
    )
