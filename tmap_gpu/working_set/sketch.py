"""Sketches: random products with the columns of a matrix, which nearly keep the angles between them."""

from __future__ import annotations

from typing import Any

from ..backend import fused, slices, total
from ..backend.arrays import Array, RowValues
from ..matrices.base import Matrix


def sketch(columns: Any, matrix: Matrix, probes: int, weights: RowValues | None, *, center: bool) -> Array:
    """`columns.rmatvec` of Gaussian vectors, under row weights, and centred if asked.

    The columns are those of the matrix: all of them, or a working set.
    """
    device, m = matrix.device, matrix.shape[0]
    generator, parts = device.xp.random.default_rng(0), []
    for part in slices(probes, 4 * device.batch_entries // m):
        vectors = generator.standard_normal((part.stop - part.start, m))
        plain = weights is None and not center
        parts.append(columns.rmatvec(vectors if plain else _weighed(vectors, weights, center, m)))
    return parts[0] if len(parts) == 1 else device.xp.concatenate(parts)


@fused
def _weighed(vectors: RowValues, weights: RowValues | None, center: bool, m: int) -> RowValues:
    if weights is None:
        return vectors - total(vectors) / m
    vectors = vectors * weights**0.5
    return vectors - weights * (total(vectors) / total(weights)) if center else vectors
