"""The size and rounding error of each entry of the gradient, from the rows that its column touches.

The model's cheap estimate multiplies norms, as if every column met every row. A huge residual or
coefficient then hides columns that have nothing to do with it, and one huge curvature is averaged away.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..backend import Array, largest

if TYPE_CHECKING:
    from .linear import LinearModel

# Random signs on x show how large the terms of each prediction are, whatever they cancel to.
PROBES = 3
# Room for the rounding of a long sum, over the sum of its terms' sizes.
SUM_MARGIN = 3.0


def by_rows(model: LinearModel, slope: Array, noise: Array) -> tuple[Array, Array]:
    """Correct the estimates `slope` and `noise`, the latter in units of the rounding error."""
    xp, block, rows = model.xp, model.block, model.rows
    generator = xp.random.default_rng(0)
    extent = abs(rows.z) + abs(rows.intercept) + model.fit.loss.mean
    for _ in range(PROBES):
        signs = xp.sign(generator.standard_normal(len(model.x)))
        extent = xp.maximum(extent, abs(block.matvec(signs * model.x)))
    errors = abs(rows.slope) + (extent if rows.curvature is None else rows.curvature * extent)

    def meeting(sizes: Array) -> Array:
        peak = largest(sizes) + 1e-300
        return peak * block.weighted_norms((sizes / peak) ** 2)

    least = meeting(errors)
    if block.center:
        # A centred column meets every row.
        return slope, xp.maximum(noise, least)
    room = SUM_MARGIN * model.m**0.5
    return xp.minimum(slope, room * meeting(abs(rows.slope))), xp.clip(noise, least, room * least)
