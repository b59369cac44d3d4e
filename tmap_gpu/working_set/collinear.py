"""Nearly parallel columns, told by their sketches, which are scaled to unit length."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..backend import TINY, count, device_of, dot, fetch, fused, largest, namespace, slices, times, to_host
from ..backend.arrays import Array, DevicePerProblem

# Columns whose cosine is above this are nearly parallel.
PARALLEL = 0.9
# With this many random products, about one pair of orthogonal columns in a million looks parallel.
PROBES = 16
# Comparing columns takes quadratic time, so no more than this many are compared; this many give a share.
MOST_COMPARED, SAMPLE = 2000, 64
# A support has swollen if this share of its columns follow one whose 1 - cosine is this share of the typical
# one. A solution often has two neighbours where the truth lies between them, but seldom three.
SWOLLEN_SHARE, CLOSE = 2 / 3, 0.03


def unit_sketches(sketch: Array) -> Array:
    """A float32 unit vector for each column of a sketch, as rows."""
    xp = namespace(sketch)
    out = xp.empty(sketch.shape[::-1], np.float32)
    for part in slices(len(out), device_of(sketch).tile_entries):
        products = sketch[:, part] / (abs(sketch[:, part]).max(axis=0) + TINY)
        out[part] = (products / xp.sqrt((products * products).sum(axis=0) + TINY)).T
    return out


def count_parallel_pairs(gram: Array) -> float:
    """From the Gram matrix of some columns of unit length, or less."""
    lengths = gram.diagonal()
    return (np.sum(fetch(_count_parallel(gram, lengths[None], lengths[:, None]))) - len(gram)) / 2


def count_earlier_parallels(vectors: Array) -> Array:
    """For unit sketches as (problem, column, entry): how many earlier columns are parallel to each."""
    xp = namespace(vectors)
    found = [xp.greater(part, PARALLEL, out=part).sum(axis=2) for part in _earlier_cosines(vectors)]
    return xp.concatenate(found, axis=1)


def parallel_share(vectors: Array) -> DevicePerProblem:
    """About the share of these unit sketches that is parallel to another."""
    cosines = abs(times(vectors[:: len(vectors) // SAMPLE + 1], vectors.T))
    return count(count(cosines > PARALLEL).reshape(-1) > 1) / len(cosines)


def is_swollen(vectors: Array) -> bool:
    """Whether most of these unit sketches lie far closer to an earlier one than the columns do in general."""
    nearest = [largest(cosines[0]) for cosines in _earlier_cosines(vectors[None])]
    half = len(vectors) // 2
    typical = np.median(abs(to_host(dot(vectors[:half], vectors[half : 2 * half]))))
    distances = 1 - np.concatenate([np.ravel(to_host(part)) for part in nearest])
    return bool(np.mean(distances < CLOSE * (1 - typical)) > SWOLLEN_SHARE)


def _earlier_cosines(vectors: Array) -> Iterator[Array]:
    """For a few columns at a time, the size of their cosines with earlier columns, and zeros for the rest."""
    xp, (problems, size, _) = namespace(vectors), vectors.shape
    for part in slices(size, max(16, 2 * device_of(vectors).tile_entries // (problems * size))):
        own, earlier = vectors[:, part], vectors[:, : part.stop].transpose(0, 2, 1)
        cosines = times(own[0], earlier[0])[None] if problems == 1 else own @ earlier
        cosines[:, :, part] *= xp.tri(part.stop - part.start, k=-1, dtype=np.float32)
        yield xp.abs(cosines, out=cosines)


@fused
def _count_parallel(gram: Array, across: Array, down: Array) -> Array:
    return count(gram * gram > PARALLEL**2 * across * down)
