"""The duality gap, and the measure that replaces it where there is no dual point.

The dual point is the slope of the loss, shrunk until it is feasible. The gap is summed from terms
that are each non-negative, so it keeps its accuracy when it is far below the objective.

A gradient is known only to its rounding error. An excess over the threshold within that error
does not shrink the dual point, and is charged to the gap at first order instead. Without this, no
point could be certified with an unpenalised column, or with one 1e8 times longer than the rest.
"""

from __future__ import annotations

from ..backend import Array, dot, largest, namespace, read
from .linear import LinearModel
from .penalty import Penalty
from .protocol import REFERENCE_FLOOR, Scales


def gap(
    model: LinearModel, penalty: Penalty, scales: Scales, *, outside_ratio: float, outside_excess: float
) -> float:
    """The duality gap of the whole problem.

    Outside the working set, `outside_ratio` is the largest gradient over its threshold, and
    `outside_excess` is the norm of the gradient's excess over the thresholds.
    """
    if model.ridge is not None:
        gradient = model.gradient - model.ridge * model.x
        (inside,) = read(elastic_gap(model.x, gradient, penalty, model.ridge, scales.noise))
        return inside + outside_excess * outside_excess / (2 * model.l2)
    shrink = dual_shrink(model.gradient, penalty, scales.noise, outside_ratio)
    share = lasso_gap(model.x, shrink * model.gradient, penalty)
    return read(share + model.fit.fenchel_gap(model.rows.z, shrink))[0]


def dual_shrink(gradient: Array, penalty: Penalty, noise: Array, outside_ratio: float) -> float:
    """The largest factor up to 1 that makes the dual point feasible."""
    pull = -gradient if penalty.positive else abs(gradient)
    ratio = penalty.xp.where(pull > penalty.threshold + noise, pull / penalty.threshold, 0.0)
    return 1 / max(1.0, outside_ratio, *read(largest(ratio)))


def lasso_gap(x: Array, gradient: Array, penalty: Penalty) -> Array:
    """The penalty's share of the gap, given the data term's gradient at the dual point."""
    inside = penalty.clip(-gradient)
    return dot(abs(x), penalty.threshold - penalty.xp.sign(x) * inside + abs(gradient + inside))


def elastic_gap(x: Array, gradient: Array, penalty: Penalty, ridge: Array, noise: Array) -> Array:
    """The same with an l2 term, under which every dual point is feasible."""
    xp = penalty.xp
    inside = penalty.clip(-gradient)
    miss = abs(ridge * x + gradient + inside)
    exact = xp.where(miss > 0, miss * miss / (2 * ridge), 0.0)
    charged = xp.where(miss <= noise, xp.minimum(exact, miss * abs(x)), exact)
    return dot(abs(x), penalty.threshold - xp.sign(x) * inside) + charged.sum()


def references(penalty: Penalty, scales: Scales) -> Array:
    """What each coordinate's violation is measured against when there is no dual point."""
    return penalty.xp.maximum(penalty.threshold, REFERENCE_FLOOR * scales.slope)


def own_references(penalty: Penalty, scales: Scales) -> Array:
    """Each coordinate's threshold, however small; `references` for those that have none."""
    return penalty.xp.where(penalty.threshold > 0, penalty.threshold, REFERENCE_FLOOR * scales.slope)


def relative_violation(violation: Array, noise: Array, reference: Array) -> Array:
    """The largest violation of optimality beyond rounding error, free of units."""
    excess = violation - noise
    return largest(namespace(excess).where(excess <= 0, 0.0, excess / reference))
