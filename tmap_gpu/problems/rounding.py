"""The size and rounding error of each entry of the gradient, from the rows that its column touches.

The model's cheap estimate multiplies norms, as if every column met every row. A huge residual or
coefficient then hides columns that have nothing to do with it, and one huge curvature is averaged away.
"""

from __future__ import annotations

from functools import reduce

from ..backend import Array, count, largest
from ..backend.batch import CoordinateSubset
from ..models.linear import LinearModel
from ..working_set.outputs import MultiOutputWorkingSet

# Random signs on x show how large the terms of each prediction are, whatever they cancel to.
PROBES = 3
# Room for the rounding of a long sum, over the sum of its terms' sizes.
SUM_MARGIN = 3.0
# A column that keeps less than this share of its length under a problem's own row weights is computed
# less accurately than if the problem were alone. Its error is then counted against it, not forgiven.
FAIR_SHARE = 0.1


def corrections(model: LinearModel) -> tuple[Array, Array]:
    """Factors on the model's estimates of the gradient's natural size and of its rounding error."""
    xp, working_set, rows, fit = model.device.xp, model.working_set, model.rows, model.fit
    natural, noise, _ = model.gauge(CoordinateSubset(None, len(working_set))).estimates(model.x)
    generator = xp.random.default_rng(0)
    probes = (xp.sign(generator.standard_normal(len(working_set))) * model.x for _ in range(PROBES))
    errors = fit.slope_errors(rows, reduce(xp.maximum, (abs(working_set.matvec(probe)) for probe in probes)))

    def meeting(sizes: Array) -> Array:
        peak = largest(sizes) + 1e-300
        return peak * working_set.weighted_norms((sizes / peak) ** 2)

    least, room = meeting(abs(rows.slope) + errors), SUM_MARGIN * fit.m**0.5
    found = natural, xp.fmax(noise, least)
    # A centred column meets every row.
    if not working_set.center:
        found = xp.fmin(natural, room * meeting(abs(rows.slope))), xp.fmin(found[1], room * least)
    elif isinstance(working_set, MultiOutputWorkingSet):
        # But only those of its own class, whose slopes may be far smaller than the others'.
        slopes, sizes = working_set.class_norms(rows.slope), working_set.class_norms(abs(rows.slope) + errors)
        found = (
            xp.fmin(natural, slopes * working_set.unit_norm),
            xp.fmin(found[1], room * sizes * working_set.stored_norm),
        )
    factors = xp.where(natural > 0, found[0] / natural, 1.0), xp.where(noise > 0, found[1] / noise, 1.0)
    if not model.tasks.reweighted:
        return factors
    fair = _fair(model)
    return xp.where(fair, factors[0], 0.0), xp.where(fair, factors[1], -1.0)


def _fair(model: LinearModel) -> Array:
    working_set, fit = model.working_set, model.fit
    relative = working_set.matrix.for_each_output(fit.weights / model.device.send(fit.factor))
    squares = working_set.weighted_norms(relative) ** 2
    if working_set.center:
        squares = squares - working_set.rmatvec(relative) ** 2 / fit.m
    fair = squares >= (FAIR_SHARE * working_set.unit_norm) ** 2
    return fair & (count(~fair & (model.x != 0)) == 0)
