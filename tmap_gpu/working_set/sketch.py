"""Random products with the columns of a matrix, whose angles are close to those between the columns."""

from __future__ import annotations

from collections.abc import Callable

from ..backend import Array, Device, fused, slices, total


def sketch(
    rmatvec: Callable[[Array], Array],
    device: Device,
    m: int,
    probes: int,
    weights: Array | None,
    *,
    center: bool,
) -> Array:
    """A row of products for each of some Gaussian vectors, under row weights, and centred if asked."""
    generator, parts = device.xp.random.default_rng(0), []
    for part in slices(probes, 4 * device.batch_entries // m):
        vectors = generator.standard_normal((part.stop - part.start, m))
        parts.append(
            rmatvec(vectors if weights is None and not center else _weighed(vectors, weights, center, m))
        )
    return parts[0] if len(parts) == 1 else device.xp.concatenate(parts)


@fused
def _weighed(vectors: Array, weights: Array | None, center: bool, m: int) -> Array:
    if weights is None:
        return vectors - total(vectors) / m
    vectors = vectors * weights**0.5
    return vectors - weights * (total(vectors) / total(weights)) if center else vectors
