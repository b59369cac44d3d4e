"""`solve`, `minimize` and `gamma_max`: check the arguments, run the solver, report."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from . import checks
from .algorithm.descent import Descent
from .algorithm.driver import Outcome, Solver, Start
from .algorithm.monitor import Monitor
from .algorithm.planner import Planner
from .algorithm.rules import rules_for
from .algorithm.stopping import Tolerance
from .backend import choose_device, device_of, working_on
from .backend.arrays import Array
from .checks.caller import caller
from .checks.columns import aligned
from .jobs.answers import describe
from .jobs.arguments import MAX_ITER, Arguments, answer_dtype
from .jobs.inputs import open_job
from .jobs.layout import UserLayout
from .jobs.reader import Reader
from .jobs.report import monitor_for, report
from .options import Options
from .problems.base import Certificate, Verdict
from .problems.function import FunctionProblem
from .problems.start import feasible
from .result import Iteration, Result, Status


def solve(
    A: Any,
    b: Any,
    gamma: float,
    *,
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
    """Minimise ``f(A @ x + c) + gamma * sum(w * abs(x)) + l2 / 2 * sum(v * x**2)``.

    Parameters
    ----------
    A : (m, n) matrix
        Dense (NumPy, memory-mapped, CuPy, or DLPack), sparse (SciPy or CuPy), a Dask array, or an
        operator with ``shape``, ``matvec`` and ``rmatvec``. It is never changed.
    b : (m,) array
        Targets. For the logistic loss, -1 and 1, or 0 and 1, or proportions. For the multinomial loss,
        class numbers from 0 to K - 1. For the Cox loss, a time and an event, or a start, a stop and an
        event: see `Cox`. Under the squared loss A and b may be complex. Then so is x, ``abs`` is the modulus,
        and an operator's ``rmatvec`` is its adjoint.
    gamma : float
        Strength of the l1 penalty. See `gamma_max` for its useful range.
    loss : {"squared", "logistic", "poisson", "gamma", "huber", "multinomial", "cox"} or object
        f(z) is ``sum((z - b)**2) / 2``, ``mean(log(1 + exp(-b * z)))``, ``mean(exp(z) - b * z)``, that of
        ``Tweedie(power=2)``, the sum of the Huber function of ``z - b``, or the mean of
        ``logsumexp(z[i]) - z[i, b[i]]``, for which x is (K, n), or that of ``Cox()``. Or pass `Cox`, `Huber`,
        `Tweedie`, `NegativeBinomial` or your own loss.
    penalty : MCP, SCAD or L0, optional
        None is the l1 norm. The others are not convex, so there is no duality gap: `converged` then means
        stationary and, under the squared loss, that no single coordinate can lower the objective. They do
        not go with `groups`, `joint`, `bounds`, `positive` or complex data.
    groups : int or (n,) array of int, optional
        A label for each column, or the size of consecutive groups. The penalty becomes
        ``gamma * sum(w[g] * norm(x[groups == g]))``, so that a group is used whole or not at all.
    joint : bool
        Let all outputs use a column or none: its coefficients form one group. The outputs are the
        multinomial loss's classes, or under the squared loss the columns of an (m, T) b. x is then (T, n).
    l2 : float
        Strength of the ridge penalty.
    l2_weights : (n,) array, optional
        v, which is finite and non-negative, and 1 by default. Zero frees a coordinate from the ridge.
    penalty_weights : (n,) array, optional
        w. Zero frees a coordinate from this term, and infinity keeps it at zero. With `groups` there is
        one for each, in the order of the sorted labels, and the default is the root of its number of columns.
    sample_weight : (m,) array, optional
        Row weights. An integer weight acts as that many copies of the row.
    fit_intercept : bool
        Fit an unpenalised c, instead of holding it at zero.
    positive : bool
        Require ``x >= 0``.
    offset : float or (m,) array, optional
        Added to the predictions that f sees, such as the logarithm of an exposure. For the multinomial
        loss it is (m, K), and for several targets it may be (m, T).
    bounds : (lower, upper), optional
        Numbers or (n,) arrays with ``lower <= 0 <= upper``, between which x must lie. They may be infinite.
        Neither this nor `positive` goes with `groups`, `joint` or complex data.
    standardize : bool
        Let both penalties act on x times the columns' standard deviations. A is not copied, x stays in
        its own units, and a constant column gets 0.
    x0 : array, optional
        Where to start, in the shape of x. By default a start is passed over if it is worse than zero,
        or has far more nonzeros than a solution can have.
    tol : float, optional
        Stop when ``norm(x - prox(x - grad f(x))) <= tol``. This depends on the units of the data.
    gap_tol : float, optional
        Stop when the duality gap is at most `gap_tol` times the objective, and no coordinate
        misses its optimality condition by more than ``100 * gap_tol`` of its ``gamma * w``. With
        neither tolerance given it is 1e-8, or 1e-4 if A and b are float32. With both, both must hold.
    max_iter : int
        The most Newton iterations.
    device : {None, "cpu", "cuda", "cuda:N", "auto"}
        Where to work. None means where A lives; "auto" takes a GPU if one is usable.
    options : Options, optional
        The method's constants.
    callback : callable, optional
        Called with an `Iteration` after each one. A true return value stops the solve.
    verbose : bool
        Print a table of the iterations.

    Returns
    -------
    Result
        If it has not converged it holds the best point found, and a `ConvergenceWarning` is issued.

    Examples
    --------
    >>> import tmap_gpu
    >>> result = tmap_gpu.solve([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0)
    >>> result.converged, result.x.round(6)
    (True, array([2., 0.]))
    """
    arguments = Arguments.among(locals())
    gamma, l2, monitor = (
        checks.number(gamma, "gamma"),
        checks.number(l2, "l2"),
        monitor_for(callback, verbose),
    )
    with open_job(A, b, arguments) as (job, data):
        monitor.report_as(job.layout.solution, 1 + job.layout.is_complex)
        start = None if x0 is None else job.layout.start(aligned(x0, "x0", caller().columns), job.device)
        outcome = job.solve_one(data, gamma, l2, start, monitor)
        ending = _ending(outcome, monitor, job.tolerance, gamma)
        return report(*ending, gamma, monitor, job.matrix.passes, job.layout, job.home)


def minimize(
    fun: Callable[[Array], Any],
    grad: Callable[[Array], Array],
    hessp: Callable[[Array, Array], Array],
    x0: Any,
    gamma: float,
    *,
    groups: Any = None,
    penalty_weights: Any = None,
    positive: bool = False,
    bounds: Any = None,
    tol: float | None = None,
    gap_tol: float | None = None,
    max_iter: int = MAX_ITER,
    device: Any = None,
    options: Options | None = None,
    callback: Callable[[Iteration], object] | None = None,
    verbose: bool = False,
) -> Result:
    """Minimise ``fun(x) + gamma * sum(w * abs(x))`` for any smooth function.

    If the function is not convex, the result is a stationary point.

    Parameters
    ----------
    fun, grad, hessp : callable
        ``fun(x)``, its gradient ``grad(x)``, and its Hessian times a vector, ``hessp(x, v)``. They get
        arrays on the working device, float32 if `x0` is and float64 otherwise. Outside its domain
        `fun` may return infinity.
    x0 : (n,) array
        Where to start. The work runs where it lives unless `device` is given, and `x` returns there.
    gamma : float
        Strength of the l1 penalty.
    gap_tol : float, optional
        There is no duality gap here, so this bounds each coordinate's violation of optimality
        relative to its ``gamma * w``. The default is as in `solve`.
    groups, penalty_weights, positive, bounds, tol, max_iter, device, options, callback, verbose
        As in `solve`.

    Examples
    --------
    >>> import numpy as np, tmap_gpu
    >>> fun = lambda x: np.sum(np.exp(x) - 3 * x)
    >>> result = tmap_gpu.minimize(fun, lambda x: np.exp(x) - 3, lambda x, v: np.exp(x) * v, [0.0], 1.0)
    >>> np.exp(result.x).round(6)
    array([2.])
    """
    arguments = Arguments.among(locals())
    for name, function in (("fun", fun), ("grad", grad), ("hessp", hessp)):
        if not callable(function):
            raise TypeError(f"{name} must be callable, not {type(function).__name__}")
    gamma, options = checks.number(gamma, "gamma"), arguments.checked_options()
    max_iter, monitor = checks.integer(max_iter, "max_iter"), monitor_for(callback, verbose)
    x0 = checks.real_array(x0, "x0")
    if not x0.size:
        raise ValueError("x0 is empty")
    home, dtype = device_of(x0), answer_dtype(x0.dtype)
    target = choose_device(device, home, x0.size)
    with working_on(target, f"x0 ({x0.size} entries)"):
        x0 = checks.require_finite(checks.vector(x0, "x0", None, "", target), "x0")
        columns = len(x0), f"x0 has {len(x0)}", target
        labels, bounds = arguments.checked_labels(*columns[:2]), arguments.checked_bounds(*columns, dtype)
        vectors, _ = Reader(*columns, many=False).read_penalty_weights(penalty_weights, labels)
        weights = target.xp.ones((1, len(x0))) if vectors is None else vectors(slice(0, 1))
        if labels is not None:
            arguments.refuse_beside_groups("groups")
        start, tolerance = feasible(x0[None], weights, bounds), arguments.checked_tolerance(dtype)
        problem = FunctionProblem((fun, grad, hessp), start, dtype, weights, bounds, labels)
        descent = Descent(problem, rules_for(options), max_iter, monitor)
        (outcome,) = Solver(descent, Planner(np.float64(gamma)), tolerance).run(Start.UNKNOWN)
        ending = _ending(outcome, monitor, tolerance, gamma)
        return report(*ending, gamma, monitor, problem.model.passes, UserLayout(x0.shape), home)


def gamma_max(
    A: Any,
    b: Any,
    *,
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
    device: Any = None,
) -> float:
    """The smallest gamma at which every penalised coordinate of the solution is zero.

    The arguments are those of `solve`. The intercept and any unpenalised coordinates are fitted
    first; under the l1 norm `l2` matters only through those coordinates. Under a nonconvex `penalty` it is
    where zero stops meeting the conditions of `converged`.

    Examples
    --------
    >>> import tmap_gpu
    >>> tmap_gpu.gamma_max([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
    3.0
    """
    arguments = Arguments.among(locals())
    l2 = checks.number(l2, "l2")
    with open_job(A, b, arguments) as (job, data):
        return job.gamma_max(data, l2)


def _ending(
    outcome: Outcome, monitor: Monitor, tolerance: Tolerance, gamma: float
) -> tuple[Certificate, Status, str]:
    verdict, status = Verdict(*map(float, outcome.certificate.verdict)), outcome.status
    return outcome.certificate, status, describe(status, len(monitor.history), tolerance, verdict, gamma)
