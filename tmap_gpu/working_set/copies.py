"""Copies: columns that are multiples of each other, once centred and on the rows that have weight.

Under an l1 penalty alone a set of copies needs only its *representative*: the one with the least penalty per
unit of length, or the first of those. The others are *redundant*, and would only make the Newton systems
singular.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backend import TINY, count, fetch_floats, fused, largest, least_by_label, namespace
from ..backend.arrays import Array, Coefficients, Indices

# Random products that tell copies from other columns. With two, some in a million would match by chance.
PROBES = 3
# Directions, and penalties per unit of length, that differ by less than this are the same.
SAME = 1e-11
# Entries of a gradient that differ by less than this share of the largest may belong to copies.
TIE = 1e-10


def has_ties(gradient: Array, lengths: Array, eps: float) -> bool:
    """Whether two columns have the same gradient per unit of length, as copies must."""
    if gradient.size < 2:
        return False
    ranked = _per_length(gradient, lengths)
    ranked.sort()
    return bool(fetch_floats(_ties(ranked[:-1], ranked[1:], max(TIE, 8 * eps)))[0])


class Copies(NamedTuple):
    #: The columns that have a copy, with each set of copies together, and the number of each one's set.
    members: Indices
    labels: Indices
    #: For every column of A, a signed length that can be compared within its set.
    length: Array

    @classmethod
    def find(cls, sketch: Array, eps: float) -> Copies | None:
        """From `PROBES` products with relative error `eps`. None if no column has a copy."""
        xp, n, same = namespace(sketch), sketch.shape[1], max(SAME, 8 * eps)
        if n < 2:
            return None
        key = _key(*sketch)
        order = key.argsort()
        key = key[order]
        places = xp.flatnonzero(_alike(key[:-1], key[1:], same))
        first, second = (tuple(row[order[ends]] for row in sketch) for ends in (places, places + 1))
        places = places[xp.flatnonzero(_same_direction(first, second, same))] if len(places) else places
        if not len(places):
            return None
        # Whether each place in the order has the direction of the one before it.
        follows = xp.zeros(n + 1, dtype=bool)
        follows[places + 1] = True
        places = xp.flatnonzero(follows[:-1] | follows[1:])
        return cls(order[places], (~follows[places]).cumsum(), sketch[0].copy())

    def representatives(self, weights: Coefficients | None, bounds: tuple[Array, Array] | None) -> Indices:
        """That of each column of A, under each vector of penalty weights.

        Only copies that the bounds let move in the same directions can stand in for each other.
        """
        xp, members, labels = namespace(self.labels), self.members, self.labels[None]
        length, n_labels = self.length[members][None], len(members)
        penalties = _penalty_per_length(length, None if weights is None else weights[:, members])
        if bounds is not None:
            down, up, flipped = bounds[0][:, members] < 0, bounds[1][:, members] > 0, length < 0
            labels = 4 * labels + 2 * xp.where(flipped, down, up) + xp.where(flipped, up, down)
            n_labels *= 4
        if len(penalties) > 1:
            labels = labels + n_labels * xp.arange(len(penalties))[:, None]

        def least(values: Array) -> Array:
            found = least_by_label(values.reshape(-1), labels.reshape(-1), n_labels * len(penalties))
            return found.reshape(penalties.shape)

        found = xp.empty((len(penalties), len(self.length)), np.int64)
        found[:] = xp.arange(len(self.length))
        cheapest = _if_cheapest(members.astype(np.float64), penalties, least(penalties))
        found[:, members] = least(cheapest).astype(np.int64)
        return found


@fused
def _per_length(gradient: Array, lengths: Array) -> Array:
    """Columns of no length go last, and tie with nothing."""
    return namespace(gradient).where(lengths > 0, abs(gradient) / lengths, math.inf)


@fused
def _ties(lower: Array, upper: Array, share: float) -> Array:
    return count(upper - lower <= share * largest(namespace(upper).where(upper < math.inf, upper, 0.0)))


def _l1_norm(products: tuple[Array, ...]) -> Array:
    """With the sign of the first product, so that a column and its negative get one direction."""
    first, second, third = products
    return namespace(first).copysign(abs(first) + abs(second) + abs(third) + TINY, first)


@fused
def _key(*products: Array) -> Array:
    """The first entry of each direction; zero for a column of no length."""
    return products[0] / _l1_norm(products)


@fused
def _alike(lower: Array, upper: Array, same: float) -> Array:
    return (upper - lower <= same) & (lower > 0)


@fused
def _same_direction(first: tuple[Array, ...], second: tuple[Array, ...], same: float) -> Array:
    one, other = _l1_norm(first), _l1_norm(second)
    return abs(first[1] / one - second[1] / other) + abs(first[2] / one - second[2] / other) <= same


@fused
def _penalty_per_length(length: Array, weights: Coefficients | None) -> Array:
    return namespace(length).fmin((1.0 if weights is None else weights) / abs(length), math.inf)


@fused
def _if_cheapest(numbers: Array, penalties: Array, least: Array) -> Array:
    return namespace(penalties).where(penalties <= least * (1 + 100 * SAME), numbers, math.inf)
