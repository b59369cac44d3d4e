"""The current points, with all that an iteration measures there. A GPU does it in one kernel."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backend import (
    TINY,
    Numbers,
    choose,
    count,
    dot,
    fetch_numbers,
    fused,
    larger,
    largest,
    namespace,
    smaller,
)
from ..backend.arrays import Coefficients, DevicePerProblem, Mask, PerProblem
from ..backend.batch import any_problem
from ..models.base import Model, Point, ScaleEstimator, Scales
from ..options import Options
from ..penalties.term import PenaltyTerm
from ..problems.base import COORDINATE_SLACK
from ..problems.optimality import own_references, references
from .partition import Partition, partition, subgradient
from .stopping import Goal, shortfall

# A loose goal tightens, down to this share, as the support nears the rank of the Hessian. Surplus
# nonzeros carried into the next stage would make its systems singular, and are slow to remove.
NEAR_RANK_SHARE = 0.05
# A gap predicts the verdict so well that it gets back nearly all of a goal's first margin, which is a half.
GAP_ALLOWANCE = 1.9


class Progress(NamedTuple):
    """What scales the next step, and decides whether there is one."""

    #: The factor by which optimality must still improve; at most 1 when the goal is met.
    shortfall: PerProblem
    #: What `Goal.loose` is compared with.
    loose_violation: PerProblem
    objective: PerProblem
    #: The residual in the user's units, if the goal or a monitor needs it.
    residual: PerProblem
    #: pi: the norm of x - prox(x - gradient / curvature), in the units of the gradient.
    step_norm: PerProblem
    #: The norm that sets the damping: that in eq. 31, or under adaptive options pi.
    damping_norm: PerProblem
    omega_norm: PerProblem
    #: See `Scales`.
    curvature: PerProblem
    suboptimality_bound: PerProblem
    #: The unit of the gradient; that of x is unit / curvature. The paper takes both as 1.
    unit: PerProblem
    #: How many groups are free, are at neither zero nor a bound, and are at a bound other than zero.
    n_free: PerProblem
    n_interior: PerProblem
    n_bounded: PerProblem
    #: How many coordinates are free, would be moved by the proximal step on the others, and are not zero.
    free_size: PerProblem
    n_proximal: PerProblem
    n_nonzero: PerProblem

    @property
    def can_move(self) -> PerProblem:
        """Whether the sizes that scale a step are all positive and finite."""
        least = smaller(self.step_norm, smaller(self.curvature, self.suboptimality_bound))
        return (least > 0) & (self.step_norm + self.curvature + self.suboptimality_bound < math.inf)


class Iterate(NamedTuple):
    point: Point
    split: Partition
    #: gradient + omega.
    orthant_gradient: Coefficients
    progress: Progress
    #: Whether the free set is to be masked, and not gathered. `orthant_gradient` is then zero beyond it.
    masked: bool = False


class Gauge:
    """Measures the iterates of one descent. What that takes is decided once, from the options and goal."""

    def __init__(self, model: Model, goal: Goal, options: Options, *, monitored: bool) -> None:
        self._wanted = _Wanted(
            options.epsilon,
            bool(options.rescale),
            stacked_norm=not options.adaptive,
            violation=goal.violation if any_problem(goal.loose == 0) else None,
            has_dual=goal.has_dual,
            even_ridge=goal.even_ridge,
            by_gap=goal.by_gap and options.adaptive,
            loose_violation=any_problem(goal.loose),
            residual=monitored or goal.residual is not None,
            masked=not model.gathers,
            width=float(model.x.shape[1]),
        )

    def measure(self, model: Model, term: PenaltyTerm, goal: Goal) -> Iterate:
        """For the problems that it was made for, or some of them."""
        point, wanted = Point.of(model, term), self._wanted
        split, gradient, numbers = _measure(model.scale_estimator(point.subset), *point[1:], wanted)
        found = Progress._make(fetch_numbers(numbers))
        missed = larger(found.shortfall, shortfall(found.residual, goal.residual)) / goal.margin
        if wanted.loose_violation:
            share = larger(NEAR_RANK_SHARE, smaller(1.0, 1.5 * (1 - found.n_interior / model.rank)))
            missed = choose(goal.loose > 0, found.loose_violation / (goal.loose * share), missed)
        return Iterate(point, split, gradient, Progress(missed, *found[1:]), wanted.masked)


class _Wanted(NamedTuple):
    """The parts of the options and the goal that say what to measure."""

    epsilon: float
    rescale: bool
    stacked_norm: bool
    violation: float | None
    has_dual: bool
    even_ridge: bool
    by_gap: bool
    loose_violation: bool
    residual: bool
    masked: bool
    width: float


def stacked_norm(residual: Coefficients, orthant_gradient: Coefficients, free: Mask) -> DevicePerProblem:
    """The norm in eq. 31. `residual` is x - prox(x - gradient)."""
    stacked = namespace(residual).where(free, orthant_gradient, residual)
    return dot(stacked, stacked) ** 0.5


@fused
def _measure(
    estimator: ScaleEstimator, x: Coefficients, gradient: Coefficients, term: PenaltyTerm, wanted: _Wanted
) -> tuple[Partition, Coefficients, Numbers]:
    penalty, penalty_value, bounded = term.penalty, term.value(x), term.bounds is not None
    scales = estimator.scales(x, gradient, penalty_value).of_groups(penalty)
    curvature = scales.curvature if wanted.rescale else 1.0
    unit = curvature**0.5 * scales.suboptimality_bound**0.5 if wanted.rescale else 1.0
    step = term.residual(x, gradient, curvature)
    step_norm = dot(step, step) ** 0.5
    split = partition(x, gradient, term, smaller(wanted.epsilon * unit, step_norm) / curvature)
    omega, nonzero = subgradient(split, term), x != 0
    orthant_gradient, n_nonzero = gradient + omega, count(nonzero)
    n_free = free_size = count(split.free)
    n_interior = count(~term.at_rest(x)) if bounded else n_nonzero
    if penalty.grouped:
        n_free, n_interior = (count(penalty.once(mask) > 0) for mask in (split.free, ~term.at_rest(x)))
    # This is the violation of optimality, except where a gradient step would reach zero.
    violation, missed, loose, residual = penalty.magnitude(step), 0.0, 0.0, math.nan
    if wanted.loose_violation:
        excess = penalty.once(namespace(x).maximum(violation - scales.rounding_error, 0.0))
        loose = (dot(excess, excess) / (dot(omega * nonzero, omega) + TINY)) ** 0.5
    if wanted.violation is not None:
        ridge = estimator.ridge if wanted.even_ridge else None
        allowed = wanted.violation * _references(ridge, term, scales, wanted)
        missed = largest(violation / (allowed + scales.rounding_error + TINY))
        if wanted.by_gap:
            by_gap = _relative_gap(ridge, x, gradient, term, scales) / (GAP_ALLOWANCE * wanted.violation)
            missed = smaller(missed, larger(missed / COORDINATE_SLACK, by_gap))
    if wanted.residual:
        in_user_units = estimator.user_residual(x, gradient, term)
        residual = dot(in_user_units, in_user_units) ** 0.5
    progress = Progress(
        shortfall=missed,
        loose_violation=loose,
        objective=estimator.value + penalty_value,
        residual=residual,
        step_norm=step_norm,
        damping_norm=stacked_norm(step, orthant_gradient, split.free) if wanted.stacked_norm else step_norm,
        omega_norm=dot(omega, omega) ** 0.5,
        curvature=curvature,
        suboptimality_bound=scales.suboptimality_bound,
        unit=unit,
        n_free=n_free,
        n_interior=n_interior,
        n_bounded=n_nonzero - n_interior if bounded else 0.0,
        free_size=free_size,
        n_proximal=count((step != 0 if bounded else nonzero) & ~split.free),
        n_nonzero=n_nonzero,
    )
    return split, orthant_gradient * split.free if wanted.masked else orthant_gradient, Numbers(progress)


def _relative_gap(
    ridge: Coefficients | None, x: Coefficients, gradient: Coefficients, term: PenaltyTerm, scales: Scales
) -> DevicePerProblem:
    """As the certificate will find it under least squares, and near that under other losses."""
    if ridge is not None:
        gap = term.gap_with_ridge(x, gradient, ridge, scales.rounding_error)
    else:
        shrink = 1 / larger(term.infeasibility(x, gradient, scales.rounding_error), 1.0)
        gap = term.gap(x, shrink * gradient) + (1 - shrink) ** 2 * scales.suboptimality_bound
    return gap / scales.suboptimality_bound


def _references(
    ridge: Coefficients | None, term: PenaltyTerm, scales: Scales, wanted: _Wanted
) -> Coefficients:
    """What each violation must be small beside, for the certificate to pass."""
    if wanted.has_dual and ridge is None:
        return term.threshold
    reference = term.threshold if wanted.has_dual else references(term, scales)
    if ridge is not None:
        reference = reference + (ridge * (scales.suboptimality_bound / wanted.width)) ** 0.5
    return namespace(reference).minimum(reference, COORDINATE_SLACK * own_references(term, scales))
