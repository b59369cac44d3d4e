"""Points that the compiled kernels propose, by minimising a quadratic model together with the penalty.

Under least squares the model is the objective, and a proposal stands for a whole descent. Under other losses
it is one proximal Newton step. Either is accepted by the decrease test, as any other step is. Where there is
no proposal, the loop goes on as it does on a GPU.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .. import kernels
from ..backend import costs, dot, smaller
from ..backend.arrays import Array, Coefficients, PerProblem
from ..backend.batch import ALL, CoordinateSubset, any_problem, as_per_problem, batch_max, problems_where
from ..kernels.threads import threads_for
from ..linear_solvers.base import KEPT_ENTRIES
from ..linear_solvers.history import PARALLEL_STEPS
from ..models.base import Point
from ..models.hessians import ScaledColumns
from ..models.least_squares import EXPECTED_STEPS, LeastSquaresModel
from ..models.linear import LinearModel
from ..options import Options
from ..penalties.group_norm import GroupNorm
from ..penalties.term import PenaltyTerm
from .iterate import Iterate
from .iteration import Step
from .linesearch import LineSearch, Segment, try_step
from .monitor import Figures
from .rules import Rules
from .stopping import Goal

# The largest system that the kernels take on. A factor's cost grows as its cube, and beyond this CG is
# faster. Along a path with no ridge, one factor serves every point.
LARGEST_SYSTEM, LARGEST_ON_A_PATH = 650, 2000
# The kernels give a problem up after this many iterations.
MOST_ITERATIONS = 50
# A model of another loss is not worth more of them than this.
MOST_ON_A_MODEL = 6
# From a gradient that is this many times its threshold, the kernels would fit the data long before they
# heeded the penalty, and rounding could hide it by then.
LONGEST_LEAP = 1e5
# About the iterations that the loop takes on one working set.
ITERATIONS_PER_DESCENT = 2


class Proposal(NamedTuple):
    x: Coefficients
    #: The kernels' own iterations, and whether they have met the goal.
    n_iter: PerProblem
    optimal: PerProblem
    #: If it was asked for: a lone problem's point and gradient after each of those iterations.
    trail: Array | None


def largest_system(options: Options, *, shared_factor: bool) -> int:
    return min(LARGEST_ON_A_PATH if shared_factor else LARGEST_SYSTEM, options.max_direct)


def solve_least_squares(
    model: LeastSquaresModel,
    term: PenaltyTerm,
    goal: Goal,
    options: Options,
    *,
    n_iter: PerProblem,
    max_iter: int,
    follows: PerProblem,
    crowded: bool,
    trail: bool,
) -> Proposal | None:
    """The minima on the working set, after `n_iter` earlier iterations. None if the kernels do not suit them.

    A problem that `follows` starts from the answer to the one before it. The columns are `crowded` if many
    are nearly parallel.
    """
    grouped, on_path = term.penalty.grouped, any_problem(follows)
    capacity = largest_system(options, shared_factor=on_path and model.ridge is None and not grouped)
    # A path's points share the cost of a face, and whoever made the stretch has seen that it fits.
    size = 0.0 if on_path else _expected_size(model, term, entering=not crowded)
    if model.ridge is None and not grouped:
        size = min(size, batch_max(model.rank))
    if size > capacity and (grouped or model.ridge is None):
        return None
    if _needs_continuation(model, term, follows):
        return None
    if (hessians := _hessians(model, size, grouped=grouped, crowded=crowded)) is None:
        return None
    # Even a loose goal is met in full, which costs little and often saves a round.
    tolerance = 0.0 if goal.residual is not None else (goal.violation or 0.0) * goal.margin
    limits = _Limits(tolerance, smaller(max_iter - n_iter, MOST_ITERATIONS), capacity, n_iter)
    return _minimise(model, term, hessians, model.users.gram_index, model.ridge, limits, follows, trail=trail)


def move_to(model: LinearModel, term: PenaltyTerm, x: Coefficients, options: Options) -> PerProblem:
    """Take the whole step to x, where that passes the decrease test. Returns where the model is at x.

    The model needs an `update` afterwards.
    """
    segment = _segment(model, term, x)
    full_step = try_step(model, segment, 1.0)
    search = LineSearch(model, segment, full_step, 0.0, 0.0, options)
    search.backtrack(shortest=1.0)
    if any_problem(search.length):
        model.accept_lazily()
    return (search.length > 0) | (full_step.distance == 0)


def figures_of(model: LinearModel, term: PenaltyTerm, trail: Array) -> list[Figures]:
    """For a monitor, from a trail that leads away from the model's point."""
    x, gradient, width = trail[:, 0], trail[:, 1], trail.shape[2]
    objective = model.value + dot(x - model.x, gradient + model.gradient) / 2 + term.value(x)
    residual = model.scale_estimator(CoordinateSubset(None, width)).user_residual(x, gradient, term)
    found = objective, dot(residual, residual) ** 0.5, np.count_nonzero(x, axis=1)
    rows = zip(*(np.ravel(each).tolist() for each in found), strict=True)
    return [Figures(value, norm, nonzeros, width, 0, 1.0) for value, norm, nonzeros in rows]


def take_newton_step(model: LinearModel, term: PenaltyTerm, here: Iterate, rules: Rules) -> Step | None:
    """Move towards the minimum of the damped quadratic model. None if the kernels do not suit it."""
    progress, options, size = here.progress, rules.options, batch_max(here.progress.n_free)
    capacity, damping = largest_system(options, shared_factor=False), rules.damping(progress)
    if term.penalty.grouped or size > capacity or not _repays(model, size, 1, by_columns=True):
        return None
    if (columns := model.scaled_columns(damping)) is None:
        return None
    mu = rules.final_damping(progress.curvature * damping, progress.curvature, direct=True)
    ridge, limits = mu if model.ridge is None else model.ridge + mu, _Limits(0.0, MOST_ON_A_MODEL, capacity)
    proposal = _minimise(model, term, columns, np.arange(len(model.x)), ridge, limits)
    if any_problem(proposal.n_iter == 0):
        return None
    segment = _segment(model, term, proposal.x)
    full_step = try_step(model, segment, 1.0)
    search = LineSearch(model, segment, full_step, mu * full_step.distance, 0.0, options)
    search.backtrack()
    if any_problem(search.length):
        model.accept()
    rules.learn(search.length)
    return Step(search.length, search.decrease, 0, _cost(model, size, by_columns=True))


class _Limits(NamedTuple):
    """Where the kernels stop: at this violation of optimality over its threshold, or these sizes."""

    tolerance: PerProblem
    n_iter: PerProblem
    capacity: int
    #: The iterations that came before.
    earlier: PerProblem = 0


def _minimise(
    model: LinearModel,
    term: PenaltyTerm,
    hessians: Array | ScaledColumns,
    index: PerProblem,
    ridge: Coefficients | None,
    limits: _Limits,
    follows: PerProblem = np.False_,
    *,
    trail: bool = False,
) -> Proposal:
    x, summary, rank = model.x, model.summary, int(batch_max(model.rank))
    # A face can pass the rank only by the few that one round frees, or if the start does.
    capacity, starts = min(limits.capacity, x.shape[1], int(1.5 * rank) + 20), None
    if isinstance(term.penalty, GroupNorm):
        starts = np.append(term.penalty.segments.starts(), x.shape[1]) // model.working_set.matrix.outputs
        capacity = min(limits.capacity, starts[-1])
    # Each thread has a factor, and unless it reads that from the Gram matrix, the matrix that it factors.
    entries = capacity**2 * (0.5 if starts is None and not isinstance(hessians, ScaledColumns) else 1.5)
    threads = min(threads_for(x.size * (capacity + 100)), max(1, int(KEPT_ENTRIES / entries)))
    found, n_iter, optimal, steps = kernels.compiled.minimise_quadratics(
        hessians, index, follows, x, model.gradient, term.threshold,
        ridge=ridge, bounds=term.bounds, starts=starts, rank=rank,
        tolerance=limits.tolerance, residual_size=summary.dloss_norm / summary.mean_curvature**0.5,
        earlier=limits.earlier, most_iterations=limits.n_iter, capacity=capacity,
        budget=costs.LONGEST_CALL, trail=trail, threads=threads,
    )  # fmt: skip
    return Proposal(found, as_per_problem(n_iter), as_per_problem(optimal), steps)


def _segment(model: LinearModel, term: PenaltyTerm, end: Coefficients) -> Segment:
    return Segment(Point(CoordinateSubset(None, end.shape[1]), model.x, model.gradient, term), end)


def _needs_continuation(model: LinearModel, term: PenaltyTerm, follows: PerProblem) -> bool:
    """Whether a problem that follows no other is too far from its minimum to go there at once."""
    gradient, threshold = (problems_where(~follows) or ALL).take((model.gradient, term.threshold))
    return bool(((LONGEST_LEAP * threshold < abs(gradient)) & (threshold > 0)).any())


def _expected_size(model: LinearModel, term: PenaltyTerm, *, entering: bool) -> float:
    """The mean number of columns whose coordinates are not at rest, or if asked are about to leave zero."""
    x, moving = model.x, ~term.at_rest(model.x)
    if entering:
        gradient = model.gradient if term.bounds is None else term.bounds.projected(x, model.gradient)
        moving |= (x == 0) & term.may_move(x, gradient)
    return np.count_nonzero(moving) / (len(x) * model.working_set.matrix.outputs)


def _hessians(
    model: LeastSquaresModel, size: float, *, grouped: bool, crowded: bool
) -> Array | ScaledColumns | None:
    """The Gram matrices or the columns, whichever suits faces of this size. None if the loop is faster."""
    # Among crowded columns faces are small and rounds are many, which suits a Gram matrix.
    by_columns = not (grouped or crowded or model.grams.ready)
    by_columns = by_columns and _repays(model, size, ITERATIONS_PER_DESCENT, by_columns=True)
    if by_columns and (columns := model.scaled_columns(0.0)) is not None:
        return columns
    if grouped or _repays(model, size, ITERATIONS_PER_DESCENT, by_columns=False):
        return model.gram_matrices(PARALLEL_STEPS if crowded else EXPECTED_STEPS)
    return None


def _cost(model: LinearModel, size: float, *, by_columns: bool) -> float:
    (problems, width), m = model.x.shape, model.working_set.matrix.shape[0]
    work = costs.proposal(min(size, m if by_columns else batch_max(model.rank)), width, m * by_columns)
    return problems * work / min(problems, threads_for(problems * work))


def _repays(model: LinearModel, size: float, iterations: int, *, by_columns: bool) -> bool:
    """Whether a proposal with a face of this size costs less than these iterations of the loop."""
    problems = len(model.x)
    iteration = model.device.prices.iteration(model.working_set.product_cost(problems), size, problems)
    return _cost(model, size, by_columns=by_columns) <= iterations * iteration
