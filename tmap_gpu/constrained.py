"""`solve_constrained`: least squares with a noise level, or a radius, in place of gamma."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from . import checks
from .algorithm.monitor import Monitor
from .backend import TINY, fetch_floats, scatter
from .backend.arrays import Coefficients
from .checks.caller import caller
from .checks.columns import aligned
from .jobs import gamma_search
from .jobs.answers import OPENINGS
from .jobs.arguments import MAX_ITER, Arguments
from .jobs.constraints import Constraint, NoiseLevel, Radius
from .jobs.data import TaskData
from .jobs.gamma_search import GammaSearch
from .jobs.inputs import open_job
from .jobs.job import Job
from .jobs.report import monitor_for, report
from .losses import as_loss
from .options import Options
from .problems.start import worthwhile_start
from .result import Iteration, Result, Status


def solve_constrained(
    A: Any,
    b: Any,
    *,
    sigma: float | None = None,
    radius: float | None = None,
    loss: Any = "squared",
    penalty: Any = None,
    groups: Any = None,
    joint: bool = False,
    l2: float = 0.0,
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
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Result:
    """Minimise ``sum(w * abs(x))`` subject to ``norm(A @ x + c - b) <= sigma``, or the other way round.

    Parameters
    ----------
    sigma : float, optional
        The norm of the noise in b, under any `sample_weight`. Zero is basis pursuit.
    radius : float, optional
        In place of `sigma`: minimise ``sum((A @ x + c - b)**2) / 2``, and any `l2` term, subject to
        ``sum(w * abs(x)) <= radius``.
    gap_tol : float, optional
        The constraint may be exceeded by this share of its limit, and the objective may be above its least
        by this share of itself. For ``sigma=0`` the residual may be this share of that at x = 0. The default
        is as in `solve`.
    tol : float, optional
        If given, the test of `solve` must hold too, at the result's `gamma`.
    max_iter : int
        The most iterations, at all gammas together.
    loss, penalty : optional
        Only the defaults are built. `l2` does not go with `sigma`.
    A, b, groups, joint, l2, penalty_weights, sample_weight, fit_intercept, positive, offset : optional
        As in `solve`. Under `groups`, `joint` or complex data the norm is the sum over groups.
    l2_weights, bounds, standardize, x0, device, options, callback, verbose : optional
        As in `solve`.

    Returns
    -------
    Result
        Its `objective` and `duality_gap` are the constrained problem's, and `solve` gives the same x at its
        `gamma`. If no x meets `sigma`, the status is `INFEASIBLE` and x has the least residual.

    Examples
    --------
    >>> import tmap_gpu
    >>> result = tmap_gpu.solve_constrained([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], radius=2.0)
    >>> result.x.round(6), round(result.gamma, 6)
    (array([2., 0.]), 1.0)
    """
    arguments = Arguments.among(locals())
    l2, monitor = checks.number(l2, "l2"), monitor_for(callback, verbose)
    if (sigma is None) == (radius is None):
        raise ValueError(
            f"Give exactly one of sigma and radius, not {'neither' if sigma is None else 'both'}"
        )
    kind, limit = (Radius, radius) if sigma is None else (NoiseLevel, sigma)
    limit = checks.number(limit, kind.name)
    if not as_loss(loss).quadratic:
        raise ValueError(f"{kind.name} needs loss='squared', not loss={loss!r}: use solve, with a gamma")
    if penalty is not None:
        raise ValueError(f"{kind.name} cannot be combined with penalty={penalty}: use solve, with a gamma")
    if l2 and sigma is not None:
        raise ValueError("sigma cannot be combined with l2: use radius, or solve with a gamma")
    with open_job(A, b, arguments) as (job, data):
        monitor.report_as(job.layout.solution, 1 + job.layout.is_complex)
        start = None if x0 is None else job.layout.start(aligned(x0, "x0", caller().columns), job.device)
        dtype, gap = job.settings.dtype, arguments._replace(tol=None).checked_tolerance(job.settings.dtype)
        # Rounding each trial to float32 would spoil the bounds, so only the last is rounded.
        job = replace(job, settings=job.settings._replace(dtype=np.float64))
        search = _search(job, data, l2, monitor, partial(kind, limit, cast(float, gap.aim)))
        status = search.run(None if start is None else _worthwhile(job, start, l2))
        if dtype != np.float64:
            search.round_to(dtype)
        if search.passes(cast(float, gap.gap)) and job.settings.true_gradients:
            status = Status.CONVERGED
        found, objective = search.certificate, search.constraint.objective(search.trial)
        verdict = found.verdict._replace(objective=objective, gap=max(objective - search.bound, 0.0))
        found = replace(found, values=found.values.astype(dtype), verdict=verdict)
        message = _describe(status, search, len(monitor.history), cast(float, gap.gap))
        return report(found, status, message, search.gamma, monitor, job.matrix.passes, job.layout, job.home)


def _search(
    job: Job, data: TaskData, l2: float, monitor: Monitor, constraint: Callable[[float, float], Constraint]
) -> GammaSearch:
    descent, fit = job.from_zero(data, l2, monitor, gamma_search.EXPECTED_SOLVES), job.shared.tasks.fit
    (at_zero,) = fetch_floats(fit.value(fit.predict(job.device.xp.zeros((1, job.matrix.shape[0]))).z))
    return GammaSearch(descent, constraint(at_zero, job.matrix.eps), job.tolerance.residual)


def _worthwhile(job: Job, x0: Coefficients, l2: float) -> Coefficients | None:
    """Its gamma is not known, so a start need only fit better than zero does, and not have swollen."""
    start = worthwhile_start(job.shared, x0, np.int64(0), np.float64(TINY), np.float64(l2))
    return None if start is None else scatter(start.values, start.columns, x0.shape[1])


def _describe(status: Status, search: GammaSearch, n_iter: int, tolerance: float) -> str:
    constraint, (violation, gap) = search.constraint, search.errors()
    if status is Status.INFEASIBLE:
        return (
            f"sigma={constraint.limit:g} cannot be met: the least residual is {search.trial.residual:.9g}. "
            "Raise sigma above that."
        )
    unmet = " sigma may be below the least residual." * (constraint.name == "sigma" and violation > tolerance)
    advice = {
        Status.STOPPED: caller().to_resume,
        Status.MAX_ITER: f" Raise max_iter.{unmet}",
        Status.STALLED: f" Rounding error prevents progress: loosen gap_tol, or use float64.{unmet}",
    }
    return (
        f"{OPENINGS[status]} after {n_iter} iterations: relative violation of {constraint.name} "
        f"{violation:.1e} and relative duality gap {gap:.1e} (gap_tol {tolerance:g}).{advice.get(status, '')}"
    )
