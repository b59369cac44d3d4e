"""The user's tolerances, the goals that aim the iteration at them, and the survey of a point."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..backend import Array, choose, count, dot, fetch, fused, larger, largest, namespace, smaller
from ..backend.batch import anywhere
from ..penalties.term import Penalty
from ..problems import duality
from ..problems.base import COORDINATE_SLACK, Certificate, Gauge, Model, Point, Scales
from .newton import stacked_residual
from .partition import Partition, partition, subgradient

if TYPE_CHECKING:
    from .rules import Rules

# A rough goal tightens, down to this share, as the support nears the rank of the Hessian. Surplus
# nonzeros carried into the next stage would make its systems singular, and are slow to remove.
CROWDED_SHARE = 0.05


class Tolerance(NamedTuple):
    """What a certificate must show. None leaves a test out."""

    residual: float | None
    gap: float | None
    #: The relative accuracy to iterate for. Below `gap` when that only allows for a float32 answer.
    aim: float | None

    def shortfall(self, certificate: Certificate) -> Array:
        """The factor by which each problem's certificate misses; at most 1 if it passes."""
        relative = larger(certificate.error, certificate.violation / COORDINATE_SLACK)
        return larger(_ratio(certificate.residual, self.residual), _ratio(relative, self.gap))


class Goal(NamedTuple):
    """Where to pause on the working set. Its tests are cheap, and only predict a certificate's verdict."""

    residual: float | None
    #: Violations of optimality over their thresholds, which bound the relative gap to a factor of 2.
    violation: float | None
    #: A host column: the share of those two, and of the gradient's rounding error, to aim for.
    margin: Array
    has_dual: bool = True
    #: A host column. Where it is not zero it replaces the rest: the norm of the violations over that of
    #: the thresholds, which is enough before the last round.
    rough: Array = np.float64(0.0)


class Survey(NamedTuple):
    """The current points: their partition on the device, and host columns."""

    point: Point
    split: Partition
    #: gradient + omega.
    slope: Array
    #: The factor by which optimality must still improve; at most 1 when the goal is met.
    shortfall: Array
    objective: Array
    #: The residual in the user's units, if the goal or a watcher needs it.
    residual: Array
    #: pi: the norm of x - prox(x - gradient / curvature), in the units of the gradient.
    step_norm: Array
    #: The norms in eq. 31, and of omega.
    stacked_residual: Array
    omega_norm: Array
    curvature: Array
    height: Array
    #: The unit of the gradient; that of x is unit / curvature. The paper takes both as 1.
    unit: Array
    #: How many coordinates a gradient step would move in I+, how many are not zero, how many are at
    #: neither zero nor a bound, and how many are free.
    strays: Array
    support: Array
    interior: Array
    free: Array

    @property
    def can_move(self) -> Array:
        """Whether the sizes that scale a step are all positive and finite."""
        least = smaller(self.step_norm, smaller(self.curvature, self.height))
        return (least > 0) & (self.step_norm + self.curvature + self.height < math.inf)


def survey(model: Model, penalty: Penalty, goal: Goal, rules: Rules, *, watched: bool) -> Survey:
    """Measure the current points and partition their coordinates, waiting for the device once."""
    point = Point.of(model, penalty)
    any_rough, any_exact = anywhere(goal.rough), anywhere(goal.rough == 0)
    split, slope, columns = _survey(
        model.gauge(point.subset),
        *point[1:],
        rules.options.epsilon,
        rules.has_units,
        rules.stacks_residual,
        goal.violation if any_exact else None,
        goal.has_dual,
        any_rough,
        watched or goal.residual is not None,
        float(point.subset.width),
    )
    rough, missed, *columns = fetch(*columns)
    _, residual, *_, interior, _ = columns
    shortfall = larger(missed, _ratio(residual, goal.residual)) / goal.margin
    if any_rough:
        share = larger(CROWDED_SHARE, smaller(1.0, 1.5 * (1 - interior / model.rank)))
        shortfall = choose(goal.rough > 0, rough / (goal.rough * share), shortfall)
    return Survey(point, split, slope, shortfall, *columns)


@fused
def _survey(
    gauge: Gauge,
    x: Array,
    gradient: Array,
    penalty: Penalty,
    epsilon: float,
    rescale: bool,
    stacks: bool,
    aim: float | None,
    has_dual: bool,
    any_rough: bool,
    in_user_units: bool,
    width: float,
) -> tuple[Partition, Array, tuple[Array, ...]]:
    xp, penalty_value = namespace(x), penalty.value(x)
    scales = gauge.scales(x, gradient, penalty_value)
    curvature, unit = (
        (scales.curvature, scales.curvature**0.5 * scales.height**0.5) if rescale else (1.0, 1.0)
    )
    step_residual = penalty.residual(x, gradient, curvature)
    step_norm = dot(step_residual, step_residual) ** 0.5
    split = partition(x, gradient, penalty, smaller(epsilon * unit, step_norm) / curvature)
    omega, nonzero = subgradient(split, penalty), x != 0
    slope = gradient + omega
    user_residual = gauge.user_residual(x, gradient, penalty) if in_user_units else None
    rough = missed = 0.0
    # This is the violation of optimality, except where a gradient step would reach zero.
    violation = abs(step_residual)
    if any_rough:
        excess = xp.maximum(violation - scales.noise, 0.0)
        rough = (dot(excess, excess) / (dot(omega * nonzero, omega) + 1e-300)) ** 0.5
    if aim is not None:
        reference = _goal_references(gauge, penalty, scales, has_dual, width)
        missed = largest(violation / (aim * reference + scales.noise + 1e-300))
    support, bounded = count(nonzero), penalty.bounds is not None
    columns = (
        rough,
        missed,
        gauge.value + penalty_value,
        math.nan if user_residual is None else dot(user_residual, user_residual) ** 0.5,
        step_norm,
        stacked_residual(step_residual, slope, split.free) if stacks else step_norm,
        dot(omega, omega) ** 0.5,
        curvature,
        scales.height,
        unit,
        count((step_residual != 0 if bounded else nonzero) > split.free),
        support,
        count(~penalty.resting(x)) if bounded else support,
        count(split.free),
    )
    return split, slope, columns


def _goal_references(gauge: Gauge, penalty: Penalty, scales: Scales, has_dual: bool, width: float) -> Array:
    if has_dual and gauge.ridge is None:
        return penalty.threshold
    reference = penalty.threshold if has_dual else duality.references(penalty, scales)
    if gauge.ridge is not None:
        reference = reference + (gauge.ridge * (scales.height / width)) ** 0.5
    return namespace(reference).minimum(reference, COORDINATE_SLACK * duality.own_references(penalty, scales))


def _ratio(found: Array, wanted: float | None) -> Array:
    if wanted is None:
        return 0.0
    # NaN counts as infinitely far, and only zero meets a tolerance of zero.
    ratio = found / wanted if wanted else choose(found <= 0, 0.0, math.inf)
    return choose(ratio < math.inf, ratio, math.inf)
