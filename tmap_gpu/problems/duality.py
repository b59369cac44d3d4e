"""The duality gap, and the measures of single coordinates that go with it or replace it.

The dual point is the slope of the loss, shrunk until it is feasible. The gap is summed from terms
that are each non-negative, so it keeps its accuracy when it is far below the objective. A bound enters the
dual problem only where a coordinate is at it, which leaves the gap an upper bound.

A gradient is known only to its rounding error. An excess over the threshold within that error
does not shrink the dual point, and is charged to the gap at first order instead. Without this, no
point could be certified with an unpenalised column, or with one 1e8 times longer than the rest.
"""

from __future__ import annotations

from typing import NamedTuple

from ..backend import Array, count, dot, fused, larger, largest, namespace, safe_norm, total
from ..penalties.term import Penalty
from .base import COORDINATE_SLACK, REFERENCE_FLOOR, Gauge, Scales


class Measures(NamedTuple):
    """What a certificate needs to know of the working set, as columns."""

    objective: Array
    #: The objective without its l1 term.
    smooth: Array
    residual: Array
    height: Array
    resolution: Array
    #: The largest rounding error or natural size in the gradient. An infinite one would forgive anything.
    noise: Array
    #: The largest violations of optimality, over `own_references` and over `references`.
    violation: Array
    relative: Array
    #: The coordinates that are far from optimal, and those that pass only by a reference or by rounding.
    far: Array
    unclear: Array
    #: The factor that makes the dual point feasible, and the penalty's share of the gap at that point.
    shrink: Array
    lasso_share: Array
    elastic_share: Array


@fused
def measure(
    gauge: Gauge,
    x: Array,
    gradient: Array,
    penalty: Penalty,
    outside_ratio: Array,
    accuracy: float,
    coarseness: float,
    latitude: float,
) -> Measures:
    """`outside_ratio` is the largest gradient over its threshold beyond the working set.

    The answer is rounded `coarseness` times as coarsely as the gradient is. A coordinate within
    `latitude` times its estimated rounding error is not far.
    """
    xp, penalty_value = namespace(x), penalty.value(x)
    scales, violation = gauge.scales(x, gradient, penalty_value), penalty.violation(x, gradient)
    noise, reference, allowed = (
        coarseness * scales.noise,
        references(penalty, scales),
        COORDINATE_SLACK * accuracy,
    )
    pull = abs(penalty.unblocked(x, gradient))
    ratio = largest(xp.where(pull > penalty.threshold + scales.noise, pull / penalty.threshold, 0.0))
    shrink = 1 / larger(larger(ratio, outside_ratio), 1.0)
    ridge = gauge.ridge
    return Measures(
        gauge.value + penalty_value,
        # The sum puts it into the same buffer as the rest.
        gauge.value + 0.0,
        safe_norm(gauge.user_residual(x, gradient, penalty)),
        scales.height,
        scales.resolution,
        largest(scales.noise + scales.slope),
        relative_violation(violation, noise, own_references(penalty, scales)),
        relative_violation(violation, scales.noise, reference),
        count(~(violation <= allowed * reference + latitude * noise)),
        count(violation > allowed * penalty.threshold),
        shrink,
        lasso_gap(x, shrink * gradient, penalty),
        0.0 if ridge is None else elastic_gap(x, gradient - ridge * x, penalty, ridge, scales.noise),
    )


def lasso_gap(x: Array, gradient: Array, penalty: Penalty) -> Array:
    """The penalty's share of the gap, given the data term's gradient at the dual point."""
    inside = penalty.clip(-gradient)
    return dot(
        abs(x),
        penalty.threshold - namespace(x).sign(x) * inside + abs(penalty.unblocked(x, gradient + inside)),
    )


def elastic_gap(x: Array, gradient: Array, penalty: Penalty, ridge: Array, noise: Array) -> Array:
    """The same with an l2 term, under which every dual point is feasible."""
    xp = namespace(x)
    inside = penalty.clip(-gradient)
    miss = abs(penalty.unblocked(x, ridge * x + gradient + inside))
    exact = xp.where(miss > 0, miss * miss / (2 * ridge), 0.0)
    charged = xp.where(miss <= noise, xp.minimum(exact, miss * abs(x)), exact)
    return dot(abs(x), penalty.threshold - xp.sign(x) * inside) + total(charged)


def references(penalty: Penalty, scales: Scales) -> Array:
    """What each coordinate's violation is measured against when there is no dual point."""
    return namespace(penalty.threshold).maximum(penalty.threshold, REFERENCE_FLOOR * scales.slope)


def own_references(penalty: Penalty, scales: Scales) -> Array:
    """Each coordinate's threshold, however small; `references` for those that have none."""
    if not penalty.any_unpenalised:
        return penalty.threshold
    return namespace(penalty.threshold).where(
        penalty.threshold > 0, penalty.threshold, REFERENCE_FLOOR * scales.slope
    )


def relative_violation(violation: Array, noise: Array, reference: Array) -> Array:
    """The largest violation of optimality beyond rounding error, free of units."""
    excess = violation - noise
    return largest(namespace(excess).where(excess <= 0, 0.0, excess / reference))
