"""Cheaper Hessian products with a sparse working set: on a sample of its rows, or in float32.

They are for CG, which only proposes a direction. Gradients, decreases and certificates never come from here.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backend import largest
from ..backend.arrays import Array
from ..matrices.compiled import CompiledColumns

# Products that cost this much sample the rows, if a third of them have less than this share of the mean
# curvature.
SAMPLED_COST, FLAT = 3e5, 0.05
# A row is kept for certain if its leverage is above the inverse of this, or in a tall matrix three times the
# mean.
OVERSAMPLING = 50.0
# A sample is used if it has less than this share of the rows.
MOST_KEPT = 2 / 3
# Smaller shares of the largest weight would give subnormal numbers in float32, which are slow.
LEAST_WEIGHT = 1e-25


def sample_rows(columns: CompiledColumns, weights: Array, squares: Array) -> tuple[CompiledColumns, Array]:
    """Some rows and their new weights, or all if that would save little.

    At a small gamma most rows have next to no curvature, and a few of those can stand for the rest.
    `squares` is the Hessian's diagonal.
    """
    m, n = columns.shape
    if columns.product_cost() <= SAMPLED_COST or np.count_nonzero(weights < FLAT * weights.mean()) <= m / 3:
        return columns, weights
    # A row's leverage is about the sum of its shares of the diagonal entries.
    leverages = weights[0] * columns.row_squares(np.where(squares > 0, squares**-0.5, 0.0))
    probabilities = np.fmin(max(OVERSAMPLING, m / n / 3) * leverages, 1.0) * (weights[0] > 0)
    (kept,) = np.diff(np.floor(probabilities.cumsum()), prepend=0).nonzero()
    if not 0 < len(kept) < MOST_KEPT * m:
        return columns, weights
    return columns.take_rows(kept), weights[:, kept] / probabilities[kept]


def in_float32_range(
    product: Callable[[Array | None, Array], Array], weights: Array | None
) -> Callable[[Array], Array]:
    """v -> product(weights, v), which is linear in each, and is given both with a largest entry of one."""
    unit: Array = 1.0
    if weights is not None:
        unit = largest(weights) + 1e-300
        weights = weights / unit
        weights *= weights > LEAST_WEIGHT

    def scaled(v: Array) -> Array:
        size = largest(abs(v)) + 1e-300
        return product(weights, v / size) * (size * unit)

    return scaled
