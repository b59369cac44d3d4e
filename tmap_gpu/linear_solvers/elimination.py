"""For `radial`: eliminates t, given one target's H in either of two forms.

Here a vector is a matrix, with a row for each column of A and a column for each target.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import (
    TINY,
    Segments,
    add_to_diagonal,
    dot,
    fetch_floats,
    inverse_factor,
    larger,
    times,
    total,
    weighted_gram,
)
from ..backend.arrays import Array, Coefficients, Indices, Mask
from ..backend.products import FEW_VECTORS
from ..matrices.base import MOST_ENTRIES
from ..models.base import LowRankForm

# Woodbury's identity loses about as many digits as H D^-1 has in its trace.
LARGEST_TRACE = 1e11


class NormTerms(NamedTuple):
    """The system beside H: the diagonal of D, the vectors v, and r."""

    d: Array
    v: Array
    r: Array
    segments: Segments
    #: Marks the columns whose D does not count as infinite.
    turning: Mask

    def along(self, vectors: Array) -> Coefficients:
        """V' times a vector."""
        return self.segments.totals(over_targets(self.v, vectors).T)

    def radial(self, rho: Coefficients) -> Array:
        """V rho."""
        return self.v * rho[0][self.segments.labels(), None]

    def between_groups(self, q: Array) -> Array:
        """V' Q V for several targets. It overwrites q."""
        q *= weighted_gram(self.v.T, None, 0)
        totals = self.segments.totals
        return q if len(self.segments.starts()) == len(q) else totals(totals(q).T)


class Elimination(NamedTuple):
    #: V' Q V and V' (r - H N r).
    matrix: Array
    rhs: Coefficients
    #: Gives p for any rho.
    step: Callable[[Coefficients], Array]


class ByColumns(NamedTuple):
    """H as a matrix."""

    gram: Array
    #: What H has beyond that, and D must include.
    ridge: Array = 0.0

    def take(self, columns: Indices) -> ByColumns:
        return ByColumns(self.gram.take(columns, axis=0).take(columns, axis=1))

    def times(self, v: Array) -> Array:
        return _times(self.gram, v)

    def eliminated(self, terms: NormTerms) -> Elimination | None:
        """None if H + D is not positive definite."""
        (d, v, r, segments, turning), gram = terms, self.gram
        whole = len(turning := turning.nonzero()[0]) == len(d)
        rows = gram if whole else gram.take(turning, axis=0)
        own = gram.copy() if whole else rows.take(turning, axis=1)
        if (factor := inverse_factor(add_to_diagonal(own, d[turning, 0])) if len(own) else own) is None:
            return None
        y = _times(factor, r[turning])
        if one_target := v.shape[1] == 1:
            columns = segments.totals(gram * v.T)
            coupling = times(factor, columns[turning])
            matrix = segments.totals(columns.T * v.T) - weighted_gram(coupling, None, 0)
            rhs = terms.along(r) - times(y.T, coupling)
        else:
            coupling = times(factor, rows)
            matrix = terms.between_groups(gram - weighted_gram(coupling, None, 0))
            rhs = terms.along(r - times(coupling.T, y))

        def step(rho: Coefficients) -> Array:
            p = terms.radial(rho)
            p[turning] += _times(factor.T, y - _times(coupling, rho.T if one_target else p))
            return p

        return Elimination(matrix, rhs, step)


class ByRows(NamedTuple):
    """H as root @ root.T + diag(ridge), for a root with few columns."""

    root: Array
    ridge: Array

    @classmethod
    def of(cls, form: LowRankForm, problem: int, columns: Indices | slice) -> ByRows:
        working_set, subset, weights, ridge, _ = form
        xp, weights = working_set.device.xp, weights[problem if len(weights) > 1 else 0]
        positions = xp.arange(subset.width) if subset.positions is None else subset.positions[problem]
        tiles = [tile for _, tile in working_set.dense_tiles(positions[columns])]
        root = tiles[0] if len(tiles) == 1 else xp.concatenate(tiles, axis=1)
        if working_set.center:
            root -= times(weights / larger(total(weights), TINY), root.T)[:, None]
        root *= weights**0.5
        return cls(root, 0.0 if ridge is None else ridge[problem if len(ridge) > 1 else 0][columns][:, None])

    def take(self, columns: Indices) -> ByRows:
        return ByRows(self.root[columns], self.ridge[columns] if np.ndim(self.ridge) else 0.0)

    def times(self, v: Array) -> Array:
        return _times(self.root, _times(self.root.T, v))

    def eliminated(self, terms: NormTerms) -> Elimination | None:
        """With C = I + root' D^-1 root, Q is root C^-1 root'."""
        (d, v, r, segments, _), root = terms, self.root
        matrix = weighted_gram(root, 1 / d[:, 0], 0)
        if not fetch_floats(total(matrix.diagonal()))[0] < LARGEST_TRACE:
            affordable = len(d) ** 2 <= MOST_ENTRIES
            return ByColumns(weighted_gram(root.T, None, 0)).eliminated(terms) if affordable else None
        if (factor := inverse_factor(add_to_diagonal(matrix, 1.0))) is None:
            return None
        if one_target := v.shape[1] == 1:
            matrix = weighted_gram(times(factor, segments.totals((root * v).T)), None, 0)
        else:
            root = times(root, factor.T)
            matrix = terms.between_groups(weighted_gram(root.T, None, 0))

        def times_q(p: Array) -> Array:
            y = _times(root.T, p)
            return _times(root, _times(factor.T, _times(factor, y)) if one_target else y)

        rest = r - times_q(r / d)

        def step(rho: Coefficients) -> Array:
            radial = terms.radial(rho)
            return radial + (rest - times_q(radial)) / d

        return Elimination(matrix, terms.along(rest), step)


def over_targets(left: Array, right: Array) -> Array:
    """Each column's inner product."""
    return left * right if left.shape[1] == 1 else dot(left, right).reshape(-1, 1)


def _times(matrix: Array, v: Array) -> Array:
    """matrix @ v. `times` is fastest with the few vectors on its left."""
    return times(v.T, matrix.T).T if v.shape[1] <= FEW_VECTORS else times(matrix, v)
