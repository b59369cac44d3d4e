"""How near a point is to optimal on the working set: the parts of the duality gap, and single coordinates.

The dual point is the derivative of the loss, shrunk until it is feasible. The gap is summed from terms
that are each non-negative, so it keeps its accuracy when it is far below the objective. A bound enters the
dual problem only where a coordinate is at it, which leaves the gap an upper bound.

A gradient is known only to its rounding error. An excess over the threshold within that error
does not shrink the dual point, and is charged to the gap at first order instead. Without this, no
point could be certified with an unpenalised column, or with one 1e8 times longer than the rest.
"""

from __future__ import annotations

from typing import NamedTuple

from ..backend import choose, count, fetch, fused, larger, largest, namespace, safe_norm
from ..backend.arrays import Coefficients, DevicePerProblem, EitherPerProblem, PerProblem
from ..models.base import Point, ScaleEstimator, Scales
from ..penalties.term import PenaltyTerm
from .base import COORDINATE_SLACK

# Without a dual point, a coordinate's violation is measured against its threshold, or against this
# share of the gradient's scale if that is larger. At the default tolerance an unpenalised
# gradient must so fall to 1e-12 of that scale, which ill-conditioned least squares needs.
REFERENCE_FLOOR = 1e-4


class Allowances(NamedTuple):
    #: The strongest score beyond the working set, and gamma.
    strongest: DevicePerProblem = 0.0
    gamma: DevicePerProblem = 1.0
    tolerance: float = 0.0
    #: The answer is rounded this many times as coarsely as the gradient is.
    coarseness: float = 1.0
    #: A closer look could raise an estimated rounding error by at most this factor.
    underestimate: float = 1.0
    #: How rounding the answer has changed the gradient. That is forgiven where there is no penalty.
    rounded_gradient: Coefficients | None = None


class Optimality(NamedTuple):
    objective: PerProblem
    #: The objective without the penalty.
    smooth_value: PerProblem
    residual: PerProblem
    #: See `Scales`.
    suboptimality_bound: PerProblem
    resolution: PerProblem
    #: The largest scale or rounding error in the gradient. An infinite one would forgive anything.
    gradient_size: PerProblem
    #: The largest violations of optimality, over `own_references` and over `references`.
    violation: PerProblem
    relative_violation: PerProblem
    #: The coordinates that are far from optimal, and those that pass only by a reference or by rounding.
    n_far: PerProblem
    n_unclear: PerProblem
    #: The factor that makes the dual point feasible; the penalty's share of the gap there, and with a ridge.
    shrink: PerProblem
    gap: PerProblem
    gap_with_ridge: PerProblem

    @classmethod
    def of(cls, estimator: ScaleEstimator, point: Point, allowances: Allowances) -> Optimality:
        """Its numbers are on the device until `fetched`."""
        return _measure(estimator, point.x, point.gradient, point.term, allowances)

    def fetched(self) -> Optimality:
        return Optimality(*fetch(*self))


@fused
def _measure(
    estimator: ScaleEstimator,
    x: Coefficients,
    gradient: Coefficients,
    term: PenaltyTerm,
    allowances: Allowances,
) -> Optimality:
    xp, penalty_value, ridge = namespace(x), term.value(x), estimator.ridge
    scales = estimator.scales(x, gradient, penalty_value).of_groups(term.penalty)
    violation = term.violation(x, gradient)
    rounding, reference = scales.rounding_error, references(term, scales)
    coarse_rounding, allowed = allowances.coarseness * rounding, COORDINATE_SLACK * allowances.tolerance
    if (moved := allowances.rounded_gradient) is not None:
        rounding = rounding + xp.where(term.threshold == 0, term.penalty.magnitude(moved), 0.0)
    ratio = term.infeasibility(x, gradient, rounding)
    shrink = 1 / larger(larger(ratio, outside_ratio(allowances.strongest, allowances.gamma)), 1.0)
    return Optimality(
        objective=estimator.value + penalty_value,
        # The sum puts it into the same buffer as the rest.
        smooth_value=estimator.value + 0.0,
        residual=safe_norm(estimator.user_residual(x, gradient, term)),
        suboptimality_bound=scales.suboptimality_bound,
        resolution=scales.resolution,
        gradient_size=largest(rounding + scales.gradient_scale),
        violation=_largest_ratio(violation - coarse_rounding, own_references(term, scales)),
        relative_violation=_largest_ratio(violation - rounding, reference),
        n_far=count(~(violation <= allowed * reference + allowances.underestimate * coarse_rounding)),
        n_unclear=count(violation > allowed * term.threshold),
        shrink=shrink,
        gap=term.gap(x, shrink * gradient),
        gap_with_ridge=0.0 if ridge is None else term.gap_with_ridge(x, gradient, ridge, rounding),
    )


def outside_ratio(strongest: EitherPerProblem, gamma: EitherPerProblem) -> EitherPerProblem:
    """The largest gradient over its threshold beyond the working set."""
    return choose(strongest > 0, strongest / gamma, 0.0)


def references(term: PenaltyTerm, scales: Scales) -> Coefficients:
    """What each coordinate's violation is measured against when there is no dual point."""
    return namespace(term.threshold).maximum(term.threshold, REFERENCE_FLOOR * scales.gradient_scale)


def own_references(term: PenaltyTerm, scales: Scales) -> Coefficients:
    """Each coordinate's threshold, however small; `references` for those that have none."""
    if not term.any_unpenalised:
        return term.threshold
    floor = REFERENCE_FLOOR * scales.gradient_scale
    return namespace(term.threshold).where(term.threshold > 0, term.threshold, floor)


def _largest_ratio(excess: Coefficients, reference: Coefficients) -> DevicePerProblem:
    return largest(namespace(excess).where(excess <= 0, 0.0, excess / reference))
