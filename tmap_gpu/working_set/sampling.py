"""Hessian products on a sample of a sparse working set's rows.

They are for CG, which only proposes a direction. Gradients, decreases and certificates use every row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..backend.arrays import Array, RowValues
from ..matrices.base import Matrix

# Products that cost this much sample the rows, if a third of them have less than this share of the mean
# curvature.
SAMPLED_COST, FLAT_ROW = 3e5, 0.05
# A row is kept for certain if its leverage is above the inverse of this, or in a tall matrix three times the
# mean.
OVERSAMPLING = 50.0


def sample_rows(columns: Any, weights: RowValues, squares: Array) -> tuple[Matrix, RowValues]:
    """Some rows of `CompiledColumns` and their new weights, or all if that would save little.

    At a small gamma most rows have next to no curvature, and a few of those can stand for the rest.
    `squares` is the Hessian's diagonal.
    """
    m, n = columns.shape
    n_flat = np.count_nonzero(weights < FLAT_ROW * weights.mean())
    if columns.product_cost() <= SAMPLED_COST or n_flat <= m / 3:
        return columns, weights
    # A row's leverage is about the sum of its shares of the diagonal entries.
    leverages = weights[0] * columns.row_squares(np.where(squares > 0, squares**-0.5, 0.0))
    probabilities = np.fmin(max(OVERSAMPLING, m / n / 3) * leverages, 1.0) * (weights[0] > 0)
    (kept,) = np.diff(np.floor(probabilities.cumsum()), prepend=0).nonzero()
    if not len(kept):
        return columns, weights
    return columns.take_rows(kept), weights[:, kept] / probabilities[kept]
