"""When to stop: the user's tolerances, and the goals that aim the iteration at them."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..backend import Array, dot, largest, read
from ..options import Options
from ..problem import duality
from ..problem.penalty import Penalty
from ..problem.protocol import COORDINATE_SLACK, Certificate, Model
from .iteration import Survey

# A rough goal tightens, down to this share, as the support nears the rank of the Hessian. Surplus
# nonzeros carried into the next stage would make its systems singular, and are slow to remove.
CROWDED_SHARE = 0.05


@dataclass(frozen=True)
class Tolerance:
    """What a certificate must show. None leaves a test out."""

    residual: float | None
    gap: float | None
    #: The relative accuracy to iterate for. Below `gap` when that only allows for a float32 answer.
    aim: float | None

    def shortfall(self, certificate: Certificate) -> float:
        """The factor by which the certificate misses; at most 1 if it passes."""
        pairs = (
            (certificate.residual, self.residual),
            (certificate.error, self.gap),
            (certificate.violation / COORDINATE_SLACK, self.gap),
        )
        return max(_ratio(found, wanted) for found, wanted in pairs if wanted is not None)


@dataclass(frozen=True)
class Goal:
    """Where to pause on the working set. Both tests are cheap, and only predict a certificate's verdict."""

    residual: float | None
    #: Violations of optimality over their thresholds, which bound the relative gap to a factor of 2.
    violation: float | None
    #: The share of a gradient's rounding error that is forgiven.
    noise: float = 0.0
    has_dual: bool = True
    #: Compare the norms of violations and thresholds, not each coordinate: enough before the last round.
    rough: bool = False


def survey(model: Model, penalty: Penalty, goal: Goal, options: Options) -> Survey:
    """Measure the current point, waiting for the device once."""
    x, gradient = model.x, model.gradient
    penalty_value = penalty.value(x)
    scales = model.scales(penalty_value)
    curvature = scales.curvature if options.rescale else 1.0
    step_residual = penalty.residual(curvature * x, gradient)
    user_residual = model.user_residual(penalty)
    missed: Array = 0.0
    if goal.rough:
        violation = penalty.xp.maximum(penalty.violation(x, gradient) - scales.noise, 0.0)
        support = penalty.threshold * (x != 0)
        missed = (dot(violation, violation) / (dot(support, support) + 1e-300)) ** 0.5 / goal.violation
    elif goal.violation is not None:
        reference = penalty.threshold if goal.has_dual else duality.references(penalty, scales)
        if model.ridge is not None:
            reference = reference + (model.ridge * (scales.height / len(x))) ** 0.5
        if model.ridge is not None or not goal.has_dual:
            reference = penalty.xp.minimum(
                reference, COORDINATE_SLACK * duality.own_references(penalty, scales)
            )
        allowed = goal.violation * reference + goal.noise * scales.noise
        missed = largest(penalty.violation(x, gradient) / (allowed + 1e-300))
    objective, residual, step_norm, curvature, height, nonzeros, shortfall = read(
        model.value + penalty_value,
        dot(user_residual, user_residual),
        dot(step_residual, step_residual),
        curvature,
        scales.height,
        penalty.xp.count_nonzero(x),
        missed,
    )
    residual **= 0.5
    if goal.rough:
        shortfall /= max(CROWDED_SHARE, min(1.0, 1.5 * (1 - nonzeros / model.rank)))
    if goal.residual is not None:
        shortfall = max(shortfall, _ratio(residual, goal.residual))
    return Survey(
        objective, residual, step_residual, step_norm**0.5, curvature, height, int(nonzeros), shortfall
    )


def _ratio(found: float, wanted: float) -> float:
    if found == 0:
        return 0.0
    return found / wanted if wanted > 0 and not math.isnan(found) else math.inf
