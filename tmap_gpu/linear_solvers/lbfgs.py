"""What earlier CG steps have shown of the Hessian, as a preconditioner for one problem on the host.

Each step gives a direction s and its product y for nothing. The Hessian changes slowly from one iteration,
or point of a path, to the next, so the limited-memory BFGS inverse of those pairs spares CG from finding
the same extreme eigenvalues again (Morales and Nocedal, 2000). With the pairs as the rows of S and Y,
scaled so that s . y = 1, and T = triu(S Y')^-1 S, that inverse is

    (I - T' Y) (I - Y' T) + T' T.

It is positive definite whatever T and Y hold, so coordinates may come and go. Both are float32, in the units
in which the Hessian's diagonal is one.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from ..backend import TINY, largest, times
from ..backend.arrays import Array, Coefficients, Indices, Mask

# The latest pairs are kept: at most this many, with no more entries than this share of a product's cost.
MOST_PAIRS, SHARE = 120, 0.15
# All are forgotten unless this share of the coordinates, before and after, is the same.
COMMON = 0.5


class LBFGS:
    def __init__(self) -> None:
        #: The coordinates, as columns of A.
        self._columns = np.full(1, -1)
        self._t = self._y = np.zeros((0, 1), np.float32)
        self._pairs: list[tuple[Array, Array]] = []

    def begin_solve(
        self, columns: Indices, mask: Mask | None, diagonal: Coefficients, mu: float, cost: float
    ) -> None:
        """On the coordinates in `mask`. `diagonal` includes mu, and `cost` is that of a product."""
        self._add_pairs()
        self._most = max(1, int(min(MOST_PAIRS, SHARE * cost // len(columns))))
        t, y = self._t[-self._most :], self._y[-self._most :]
        if mask is not None or not np.array_equal(columns, self._columns):
            order = self._columns.argsort()
            slots = order[self._columns.searchsorted(columns, sorter=order).clip(0, len(order) - 1)]
            known = (self._columns[slots] == columns) & (True if mask is None else mask[0])
            if np.count_nonzero(known) < COMMON * max(len(columns), len(self._columns)):
                t, y = t[:0], y[:0]
            t, y = t.take(slots, axis=1), y.take(slots, axis=1)
            t[:, ~known] = y[:, ~known] = 0
        self._columns, self._t, self._y, self._mu = columns, t, y, mu
        self._root = np.broadcast_to(diagonal**0.5, (1, len(columns)))
        self._inverse = (1.0 if mask is None else mask) / self._root

    def precondition(self, residual: Coefficients) -> Coefficients:
        scaled = residual * self._inverse
        size = largest(abs(scaled)) + TINY
        q = (scaled[0] / size).astype(np.float32)
        shares = times(q, self._t.T)
        q -= times(shares, self._y)
        q += times(shares - times(q, self._y.T), self._t)
        return q * (size * self._inverse)

    def recording(self, apply: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """`apply`, which is the Hessian's without mu, with its work kept for the next solve."""

        def recorded(v: Coefficients) -> Array:
            product = apply(v)
            self._pairs.append((v, product))
            del self._pairs[: -self._most]
            return product

        return recorded

    def _add_pairs(self) -> None:
        if not self._pairs:
            return
        s, y = map(np.concatenate, zip(*self._pairs, strict=True))
        s, y, self._pairs = s * self._root, (y + self._mu * s) * self._inverse, []
        curvatures = np.einsum("ij,ij->i", s, y)
        curved = (curvatures > 0) & (curvatures < np.inf)
        if not curved.any():
            return
        s, y = ((rows[curved] / curvatures[curved, None] ** 0.5).astype(np.float32) for rows in (s, y))
        t = times(lapack.strtri(np.triu(times(s, y.T)))[0], s)
        kept = slice(max(0, len(self._t) + len(s) - self._most), None)
        earlier = self._t[kept] - times(times(y, self._t[kept].T).T, t)
        self._t, self._y = np.concatenate([earlier, t]), np.concatenate([self._y[kept], y])
