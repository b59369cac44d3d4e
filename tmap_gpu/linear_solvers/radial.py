"""Newton systems under a group norm, reduced to one unknown for each group: the change of its norm.

With the damping, the norm's curvature is Lambda = D - k u u' in each group, for a diagonal D. Its inverse is
D^-1 + v v' / a, where v = k D^-1 u and a is a number. So (H + Lambda) p = r has the solution p = V rho + t of

    (V' Q V + diag(a)) rho = V' (r - H N r),    t = N (r - H V rho),

where N = (H + D)^-1 and Q = H - H N H. That pays in two cases. If all targets have the same H, so do N and Q,
and no matrix is larger than one target's. And if H = B' B for a B with few rows, N comes from a matrix of that
order, by Woodbury's identity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backend import (
    Segments,
    add_to_diagonal,
    cholesky,
    costs,
    device_of,
    dot,
    inverse_factor,
    larger,
    namespace,
    read,
    times,
    total,
    weighted_gram,
)
from ..backend.arrays import Array, Indices, Mask
from ..models.base import LowRankForm
from ..models.group_hessian import Directions, GroupHessian
from .direct import SeparateSystems
from .woodbury import ACCURACY

# The k of a group that moves along u only, over its diagonal entries.
RIGID = 1e30


class RadialSystems(SeparateSystems):
    """`solve` also returns None if a solution is not accurate."""

    hessian: GroupHessian

    @staticmethod
    def cost(hessian: GroupHessian, size: int, groups: int, most: int) -> float:
        """Infinity if neither case applies, or if a matrix's order would be above `most`."""
        one, outputs = hessian.smooth.for_one_output(), hessian.smooth.outputs
        form, columns, problems = one.low_rank_form(), size // outputs, len(hessian.places)
        overhead = device_of(hessian.directions.along).overhead
        if form is None:
            if outputs == 1 or columns > most:
                return math.inf
            return one.costs(columns)[1] + problems * costs.radial_by_columns(
                columns, groups, outputs, overhead
            )
        m = form.weights.shape[1]
        if max(m, groups if outputs == 1 else columns, m * columns / max(most, 1)) > most:
            return math.inf
        solving = costs.radial_by_rows(m, columns, groups, outputs, overhead)
        return problems * (solving + form.working_set.dense_cost(columns))

    def _system(self, k: int, own: Indices | slice, mu: float) -> RadialSystem:
        one, columns = self.hessian.smooth.for_one_output(), self.hessian.smooth.in_one_output(own)
        form = one.low_rank_form()
        smooth = _ByColumns(one.matrix(k, columns)) if form is None else _ByRows.of(form, k, columns)
        return RadialSystem(smooth, self.hessian.directions.of(k, own), mu, self.rhs[k][own], own)


class _ByColumns(NamedTuple):
    """One target's H as a matrix. Vectors have a row for each of its columns, and a column for each target."""

    gram: Array
    #: What H has beyond that: nothing.
    ridge: Array = 0.0

    @property
    def size(self) -> int:
        return len(self.gram)

    @property
    def entries(self) -> int:
        return self.gram.size

    def take(self, columns: Indices) -> _ByColumns:
        return _ByColumns(self.gram.take(columns, axis=0).take(columns, axis=1))

    def times(self, v: Array) -> Array:
        return times(self.gram, v)

    def eliminated(
        self, d: Array, v: Array, segments: Segments
    ) -> tuple[Callable[[Array], Array], Array] | None:
        """The product with N, and V' Q V."""
        if (factor := inverse_factor(add_to_diagonal(self.gram.copy(), d[:, 0]))) is None:
            return None
        inverse = weighted_gram(factor, None, 0)
        # Q is D - D N D, and also D N H. Only the second is accurate on the diagonal where D is large.
        q = inverse * -d
        q *= d.T
        q.reshape(-1)[:: len(q) + 1] = (d * dot(inverse, self.gram)).reshape(-1)
        return partial(times, inverse), _between_groups(q, v, segments)


class _ByRows(NamedTuple):
    """One target's H as root @ root.T + diag(ridge)."""

    root: Array
    ridge: Array

    @classmethod
    def of(cls, form: LowRankForm, problem: int, columns: Indices | slice) -> _ByRows:
        working_set, subset, weights, ridge, _ = form
        xp, weights = working_set.device.xp, weights[problem if len(weights) > 1 else 0]
        positions = xp.arange(subset.width) if subset.positions is None else subset.positions[problem]
        root = xp.concatenate([tile for _, tile in working_set.dense_tiles(positions[columns])], axis=1)
        if working_set.center:
            root -= (root @ (weights / larger(total(weights), 1e-300)))[:, None]
        root *= weights**0.5
        return cls(root, 0.0 if ridge is None else ridge[problem if len(ridge) > 1 else 0][columns][:, None])

    @property
    def size(self) -> int:
        return len(self.root)

    @property
    def entries(self) -> int:
        return self.root.size

    def take(self, columns: Indices) -> _ByRows:
        return _ByRows(self.root[columns], self.ridge[columns] if np.ndim(self.ridge) else 0.0)

    def times(self, v: Array) -> Array:
        """Without the ridge, which goes into D."""
        return times(times(v.T, self.root), self.root.T).T

    def eliminated(
        self, d: Array, v: Array, segments: Segments
    ) -> tuple[Callable[[Array], Array], Array] | None:
        root = self.root
        if (factor := inverse_factor(add_to_diagonal(weighted_gram(root, 1 / d[:, 0], 0), 1.0))) is None:
            return None

        def inverse_times(r: Array) -> Array:
            y = times(times(times((r / d).T, root), factor.T), factor)
            return (r - times(y, root.T).T) / d

        if v.shape[1] == 1:
            return inverse_times, weighted_gram(times(factor, segments.totals(root.T * v.T)), None, 0)
        return inverse_times, _between_groups(weighted_gram(times(factor, root.T), None, 0), v, segments)


def _between_groups(q: Array, v: Array, segments: Segments) -> Array:
    """V' Q V for several targets. It overwrites q."""
    q *= weighted_gram(v.T, None, 0)
    return q if len(segments.starts()) == len(q) else segments.totals(segments.totals(q).T)


class RadialSystem:
    """One problem's system in q, with the interface of `FactoredSystem`."""

    def __init__(
        self, smooth: _ByColumns | _ByRows, directions: Directions, mu: float, rhs: Array, entries: Any
    ) -> None:
        self.smooth, self.directions, self.mu, self.rhs, self.entries = smooth, directions, mu, rhs, entries
        self.stored, self._outputs = smooth.entries, len(rhs) // smooth.size
        segments, along, across, stiffness = directions
        first, across, stiffness = (a[0, :: self._outputs, None] for a in (segments.first, across, stiffness))
        # Damping q is damping p, and a little more across u.
        k = (stiffness + mu * (1 - across**2)) / namespace(rhs).maximum(across**2, 1 / RIGID)
        damping, u = mu + smooth.ridge, along.reshape(smooth.size, -1)
        self._first, self._d, self._v = first.T, k + damping, u * (k / (k + damping))
        self._a = dot(u, self._v) * damping
        self.solution = self._solved(None, None)

    def apply(self, q: Array) -> Array:
        q, shape = q.reshape(1, -1), q.shape
        p = self.directions.times(q).reshape(self.smooth.size, -1)
        smooth = self.smooth.times(p) + self.smooth.ridge * p
        return (self.directions.product(q, smooth.reshape(1, -1)) + self.mu * q).reshape(shape)

    def solve(self, mask: Mask, guess: Array) -> Array | None:
        return None if self.solution is None else self._solved(mask, guess * ~mask)

    def _solved(self, mask: Mask | None, held: Array | None) -> Array | None:
        xp, rhs = namespace(self.rhs), self.rhs if held is None else (self.rhs - self.apply(held)) * mask
        r = self.directions.inverse_times(rhs[None]).reshape(self.smooth.size, -1)
        if mask is None:
            p = self._step(self.smooth, slice(None), r)
        elif len(columns := xp.flatnonzero(mask[:: self._outputs])):
            found, p = self._step(self.smooth.take(columns), columns, r[columns]), xp.zeros(r.shape)
            if found is None:
                return None
            p[columns] = found
        else:
            return held
        if p is None:
            return None
        q = self.directions.inverse_times(p.reshape(1, -1))[0]
        error = self.apply(q) - rhs
        error = error if mask is None else error * mask
        if not read(dot(error, error) <= ACCURACY**2 * dot(rhs, rhs))[0]:
            return None
        return q if held is None else q + held

    def _step(self, smooth: _ByColumns | _ByRows, columns: Indices | slice, r: Array) -> Array | None:
        """p on some columns, which `smooth` and r are already cut down to."""
        segments, v = Segments(self._first[:, columns]), self._v[columns]
        if (eliminated := smooth.eliminated(self._d[columns], v, segments)) is None:
            return None
        (inverse_times, matrix), a = eliminated, segments.totals(self._a.reshape(1, -1)[:, columns])[0]
        # A group with no penalty has no unknown here.
        if (solver := cholesky(add_to_diagonal(matrix, a + (a == 0)))) is None:
            return None
        rho = solver(segments.totals(dot(v, r - smooth.times(inverse_times(r))).reshape(1, -1))[0])
        radial = v * rho[segments.labels(), None]
        return radial + inverse_times(r - smooth.times(radial))
