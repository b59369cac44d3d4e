"""The scale and rounding error of each entry of the gradient, from the rows that its column touches.

The model's cheap estimate multiplies norms, as if every column met every row. A huge residual or
coefficient then hides columns that have nothing to do with it, and one huge curvature is averaged away.
"""

from __future__ import annotations

from functools import reduce

from ..backend import TINY, count, largest
from ..backend.arrays import Coefficients, Mask, RowValues
from ..backend.batch import CoordinateSubset
from ..models.linear import LinearModel

# Random signs on x show how large the terms of each prediction are, whatever they cancel to.
PROBES = 3
# Margin for the rounding of a long sum, over the sum of its terms' sizes.
SUM_MARGIN = 3.0
# A column that keeps less than this share of its length under a problem's own row weights is computed
# less accurately than if the problem were alone. Its error is then counted against it, not forgiven.
LEAST_LENGTH = 0.1


def rounding_corrections(model: LinearModel) -> tuple[Coefficients, ...]:
    """Factors on the model's estimates of the gradient's scale and of its rounding error."""
    factors = (model.device.xp.ones(model.x.shape),) * 2
    for chosen, part in model.with_predictions():
        factors = chosen.put(factors, _corrections(part))
    return factors


def _corrections(model: LinearModel) -> tuple[Coefficients, Coefficients]:
    xp, working_set, dloss = model.device.xp, model.working_set, abs(model.predictions.dloss)
    scale, error, _ = model.scale_estimator(CoordinateSubset(None, len(working_set))).estimates(model.x)
    generator = xp.random.default_rng(0)
    probes = (xp.sign(generator.standard_normal(len(working_set))) * model.x for _ in range(PROBES))
    terms = reduce(xp.maximum, (abs(working_set.matvec(probe)) for probe in probes))
    sizes, margin = dloss + model.fit.dloss_errors(model.predictions, terms), SUM_MARGIN * model.fit.m**0.5

    def norms_under(values: RowValues) -> Coefficients:
        """Of each column's entrywise product with the values."""
        peak = largest(values) + TINY
        return peak * working_set.weighted_norms((values / peak) ** 2)

    least_error = norms_under(sizes)
    if working_set.center:
        # A centred column meets every row of its output.
        most_scale = working_set.norm_in_own_output(dloss) * working_set.scaled_norm
        most_error = margin * working_set.norm_in_own_output(sizes) * working_set.stored_norm
    else:
        most_scale, most_error = margin * norms_under(dloss), margin * least_error
    on_scale = xp.where(scale > 0, xp.fmin(scale, most_scale) / scale, 1.0)
    on_error = xp.where(error > 0, xp.fmin(xp.fmax(error, least_error), most_error) / error, 1.0)
    if not model.tasks.reweighted:
        return on_scale, on_error
    accurate = _as_accurate_as_alone(model)
    return xp.where(accurate, on_scale, 0.0), xp.where(accurate, on_error, -1.0)


def _as_accurate_as_alone(model: LinearModel) -> Mask:
    working_set, fit = model.working_set, model.fit
    relative = working_set.matrix.for_each_output(fit.weights / model.device.send(fit.mean_weight))
    squares = working_set.weighted_norms(relative) ** 2
    if working_set.center:
        squares = squares - working_set.rmatvec(relative) ** 2 / fit.m
    long = squares >= (LEAST_LENGTH * working_set.scaled_norm) ** 2
    return long & (count(~long & (model.x != 0)) == 0)
