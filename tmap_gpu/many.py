"""`solve_path` and `solve_many`: many problems that share A, solved in batches."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from . import checks
from .backend import CPU
from .backend.arrays import Array
from .checks import limits
from .checks.caller import caller
from .checks.columns import aligned
from .jobs.arguments import MAX_ITER, Arguments, default_min_ratio
from .jobs.inputs import open_job
from .matrices.complex import ComplexMatrix
from .options import Options
from .path_result import BatchResult, PathResult


def solve_path(
    A: Any,
    b: Any,
    gammas: Any = None,
    *,
    n_gammas: int = 100,
    min_ratio: float | None = None,
    loss: Any = "squared",
    penalty: Any = None,
    groups: Any = None,
    joint: bool = False,
    l2: Any = 0.0,
    l2_weights: Any = None,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    positive: bool = False,
    offset: Any = None,
    bounds: Any = None,
    standardize: bool = False,
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int = MAX_ITER,
    device: Any = None,
    options: Options | None = None,
    progress: bool = False,
) -> PathResult:
    """Solve the problem of `solve` for many gammas, each from the solutions for its neighbours.

    Parameters
    ----------
    gammas : array, optional
        In any order, which the result keeps. The default is a geometric grid down from `gamma_max`,
        or from 1 if that is zero.
    n_gammas, min_ratio : int, float
        The default grid's length, and its last value over its first. That is 1e-3 unless given, or 1e-6
        under `L0`, whose gamma goes as the square of the l1 norm's.
    l2 : float or array
        One value for the whole path, or one for each gamma.
    max_iter : int
        The most Newton iterations for each gamma.
    progress : bool
        Show a progress bar.
    A, b, loss, penalty, penalty_weights, sample_weight, fit_intercept, positive, offset, bounds
        As in `solve`.
    groups, joint, l2_weights, standardize, tol, gap_tol, device, options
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
    arguments = Arguments.among(locals())
    progress = checks.switch(progress, "progress")
    if gammas is None:
        min_ratio = default_min_ratio(penalty) if min_ratio is None else min_ratio
        if checks.number(min_ratio, "min_ratio", positive=True) > 1:
            raise ValueError(f"min_ratio must be at most 1, not {min_ratio}")
        length = limits.check_grid(checks.integer(n_gammas, "n_gammas", least=1), "n_gammas")
        grid = np.geomspace(1, min_ratio, length)
    else:
        limits.check_grid(limits.entries(gammas), "gammas")
        grid = _non_negative(gammas, "gammas", None)
    scalar = checks.real_array(l2, "l2").ndim == 0
    l2s = np.full(len(grid), checks.number(l2, "l2")) if scalar else _non_negative(l2, "l2", len(grid))
    with open_job(A, b, arguments) as (job, data):
        if gammas is None:
            grid = grid * (job.gamma_max(data, l2s[0]) or 1.0)
        answers = job.solve(data, grid[None, None], l2s[None, None], progress=progress)
        stds = None
        if job.matrix.has_columns and not isinstance(job.matrix.unrepeated, ComplexMatrix):
            used = answers.columns_in_use()
            stds = sp.csr_array((job.stds_of(used), used, [0, len(used)]), shape=(1, job.layout.shape[-1]))
    answers.warn("gammas")
    return answers.result(PathResult, job.layout, stds)


def solve_many(
    A: Any,
    b: Any,
    gamma: Any,
    *,
    loss: Any = "squared",
    penalty: Any = None,
    groups: Any = None,
    joint: bool = False,
    l2: Any = 0.0,
    l2_weights: Any = None,
    penalty_weights: Any = None,
    sample_weight: Any = None,
    fit_intercept: bool = False,
    positive: bool = False,
    offset: Any = None,
    bounds: Any = None,
    standardize: bool = False,
    x0: Any = None,
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int = MAX_ITER,
    device: Any = None,
    options: Options | None = None,
    progress: bool = False,
) -> BatchResult:
    """Solve K problems of `solve` that share A. What is not given for each problem is shared too.

    Each gets the answer, the certificate and the status that it would get alone, to the tolerance. Under a
    nonconvex `penalty` it may be another local minimum.

    Parameters
    ----------
    b, sample_weight, offset : (m,) or (m, K) array
        For several targets under `joint`, b is (m, T) or (m, T, K), and the offset (m,) or (m, T).
        Under the Cox loss b is (m, 2) or (m, 2, K), or with start times (m, 3) or (m, 3, K).
    gamma, l2 : float or (K,) array
    penalty_weights : (n,) or (n, K) array, optional
        With `groups`, a row for each group.
    x0 : array, optional
        A row for each problem, dense or sparse, as in the result's `x`; or one start for all, as in `solve`.
    max_iter : int
        The most Newton iterations for each problem.
    progress : bool
        Show a progress bar.
    A, loss, penalty, groups, joint, l2_weights, fit_intercept, positive, bounds, standardize
        As in `solve`.
    tol, gap_tol, device, options
        As in `solve`.

    Examples
    --------
    >>> import tmap_gpu
    >>> tmap_gpu.solve_many([[1.0, 0.0], [0.0, 1.0]], [[3.0, 0.5], [0.5, -2.0]], 1.0).x.toarray().round(6)
    array([[ 2.,  0.],
           [ 0., -1.]])
    """
    arguments = Arguments.among(locals())
    progress = checks.switch(progress, "progress")
    gammas, l2s = (_one_or_each(value, name) for value, name in ((gamma, "gamma"), (l2, "l2")))
    with open_job(A, b, arguments, many=True) as (job, data):
        counts = {"b, the weights and the offset": data.size, "gamma": len(gammas), "l2": len(l2s)}
        size = checks.common_count(counts)
        starts = None
        if x0 is not None:
            starts = job.layout.starts(aligned(x0, "x0", caller().columns), size, job.device)
            data = data._replace(size=size)
        # Problems that differ only in their penalties are a path.
        shape = (size, 1, 1) if data.size > 1 else (1, 1, size)
        grids = (np.broadcast_to(values, size).reshape(shape) for values in (gammas, l2s))
        answers = job.solve(data, *grids, starts=starts, progress=progress)
    answers.warn("problems")
    return answers.result(BatchResult, job.layout)


def _one_or_each(values: Any, name: str) -> Array:
    limits.check_problems(limits.entries(values), f"The entries of {name}", "Solve them in several calls")
    if checks.real_array(values, name).ndim:
        return _non_negative(values, name, None)
    return np.array([checks.number(values, name)])


def _non_negative(values: Any, name: str, length: int | None) -> Array:
    values = checks.vector(values, name, length, f"there are {length} gammas", CPU)
    checks.require_finite(values, name)
    if not len(values):
        raise ValueError(f"{name} is empty")
    if values.min() < 0:
        raise ValueError(f"{name} must be non-negative, but holds {values.min():g}")
    return values
