"""Newton systems under a group norm, reduced to one unknown for each group: the change of its norm.

With the damping, the norm's curvature is Lambda = D - k u u' in each group, for a diagonal D. Its inverse is
D^-1 + v v' / a, where v = k D^-1 u and a is a number. So (H + Lambda) p = r has the solution p = V rho + t of

    (V' Q V + diag(a)) rho = V' (r - H N r),    t = N (r - H V rho),

where N = (H + D)^-1 and Q = H - H N H. Groups that leave zero have an infinite D, and drop out of N. If
several targets have the same H, so do N and Q, and no matrix is larger than one target's. If H = B' B for a B
with few rows, N comes from a matrix of that order. And face correction can work on the small system alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

from ..backend import Segments, add_to_diagonal, costs, device_of, namespace, solve_stack
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, PerProblem
from ..models.group_hessian import Directions, GroupHessian
from .base import KEPT_ENTRIES, DirectSolver
from .cholesky import matrix_solver
from .direct import SeparateSystems
from .elimination import ByColumns, ByRows, NormTerms, over_targets

# The k of a group that moves along u only, over its diagonal entries.
RIGID = 1e30


class RadialSystems(SeparateSystems):
    hessian: GroupHessian

    @staticmethod
    def cost(hessian: GroupHessian, size: int, groups: int, most: int) -> float:
        """Infinity if a matrix's order would be above `most`."""
        one, outputs = hessian.smooth.for_one_output(), hessian.smooth.outputs
        form, columns, problems = one.low_rank_form(), size // outputs, len(hessian.places)
        prices = device_of(hessian.directions.along).prices
        if form is None:
            solving = prices.radial_by_columns(columns, groups, outputs)
            return math.inf if columns > most else one.costs(columns)[1] + problems * solving
        m = form.weights.shape[1]
        if max(m, groups if outputs == 1 else columns) > most or m * columns > most**2:
            return math.inf
        solving = prices.radial_by_rows(m, columns, groups, outputs)
        return problems * (solving + form.working_set.dense_cost(columns))

    def _system(self, k: int, own: Indices | slice, mu: float) -> RadialSystem:
        one, columns = self.hessian.smooth.for_one_output(), self.hessian.smooth.in_one_output(own)
        form = one.low_rank_form()
        smooth = ByColumns(one.matrix(k, columns)) if form is None else ByRows.of(form, k, columns)
        return RadialSystem(smooth, self.hessian.directions.of(k, own), mu, self.rhs[k][own], own)


class StackedRadialSystems(DirectSolver):
    """The same for a batch of small systems, in which each column's targets are a group."""

    directions: Directions
    mu: DevicePerProblem
    #: One target's H, for each problem.
    grams: Array

    def __init__(self, hessian: GroupHessian, mu: PerProblem, rhs: Coefficients, *_: Any) -> None:
        self.directions, self.rhs, self.mu = hessian.directions, rhs, device_of(rhs).send(mu)
        self.grams = hessian.smooth.for_one_output().stack()

    @staticmethod
    def cost(hessian: GroupHessian, size: int) -> float:
        """Infinity if it does not apply."""
        one, outputs, problems = hessian.smooth.for_one_output(), hessian.smooth.outputs, len(hessian.places)
        if not hessian.smooth.single_columns or problems * (columns := size // outputs) ** 2 > KEPT_ENTRIES:
            return math.inf
        overhead = device_of(hessian.directions.along).overhead
        return one.costs(columns)[1] + problems * costs.radial_in_stack(columns, outputs) + 10 * overhead

    def apply(self, v: Coefficients) -> Coefficients:
        smooth = self.grams @ self._by_column(self.directions.times(v))
        return self.directions.product(v, smooth.reshape(v.shape)) + self.mu * v

    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        xp, grams, (_, along, across, stiffness) = namespace(self.rhs), self.grams, self.directions
        r, u, movable = self._by_column(self.directions.inverse_times(self.rhs)), self._by_column(along), 1.0
        outputs = r.shape[2]
        if mask is not None:
            movable = mask[:, ::outputs]
            r = r if guess is None else r - grams @ self._by_column(guess * ~mask)
        k = _stiffness_across(across[:, ::outputs], stiffness[:, ::outputs], self.mu)
        # With E = D^-1/2, N is E (I + E H E)^-1 E.
        e, v = (movable * (k + self.mu) ** -0.5)[:, :, None], u * (movable * k / (k + self.mu))[:, :, None]
        scaled = e * grams
        matrices = add_to_diagonal(scaled * e.transpose(0, 2, 1), 1.0)
        found = solve_stack(matrices, xp.concatenate([scaled, e * r], axis=2))
        if found is None:
            return None
        q, rest = xp.split(scaled.transpose(0, 2, 1) @ found, [len(grams[0])], axis=2)
        a = (u * v).sum(axis=2) * self.mu
        matrices = add_to_diagonal((grams - q) * (v @ v.transpose(0, 2, 1)), a + (a == 0))
        if (rho := solve_stack(matrices, (v * (r - rest)).sum(axis=2))) is None:
            return None
        radial = v * rho[:, :, None]
        p = radial + e * (found[:, :, -outputs:] - found[:, :, :-outputs] @ radial)
        solution = self.directions.inverse_times(p.reshape(self.rhs.shape))
        return solution if guess is None else xp.where(mask, solution, guess)

    def _by_column(self, v: Coefficients) -> Array:
        return v.reshape(*self.grams.shape[:2], -1)


def _stiffness_across(across: Array, stiffness: Array, mu: DevicePerProblem) -> Array:
    """k. Damping q is damping p, and a little more across u."""
    return (stiffness + mu * (1 - across**2)) / (across**2 + 1 / RIGID)


class Reduction(NamedTuple):
    """The system for rho, on the groups that are not held."""

    solver: DirectSolver
    rho: Coefficients
    #: Where the groups lie among their columns.
    segments: Segments
    #: Gives p on those columns for any rho.
    step: Callable[[Coefficients], Array]


class RadialSystem:
    """One problem's system, with the interface of `FactoredSystem`, which is in the variables q."""

    def __init__(
        self, smooth: ByColumns | ByRows, directions: Directions, mu: float, rhs: Array, entries: Any
    ) -> None:
        self.smooth, self.directions, self.mu, self.rhs, self.entries = smooth, directions, mu, rhs, entries
        #: That of a vector in `elimination`.
        self.shape = len(smooth[0]), len(rhs) // len(smooth[0])
        (segments, along, across, stiffness), outputs = directions, self.shape[1]
        self._first, self._turning = segments.first[:, ::outputs], across[0, ::outputs] > 0
        k = _stiffness_across(across[0, ::outputs, None], stiffness[0, ::outputs, None], mu)
        damping, u = mu + smooth.ridge, along.reshape(self.shape)
        self._d = k + damping
        self._v = u * (k / self._d)
        self._a = over_targets(u, self._v) * damping
        self._r = directions.inverse_times(rhs[None]).reshape(self.shape)
        self.whole = self.reduced(slice(None), None)
        self.stored = 2 * smooth[0].size + (0 if self.whole is None else 2 * self.whole.rho.size**2)

    @cached_property
    def solution(self) -> Array | None:
        return None if self.whole is None else self.in_q(self.whole.step(self.whole.rho))

    def apply(self, q: Array) -> Array:
        q, shape = q.reshape(1, -1), q.shape
        p = self.directions.times(q).reshape(self.shape)
        smooth = self.smooth.times(p) + self.smooth.ridge * p
        return (self.directions.product(q, smooth.reshape(1, -1)) + self.mu * q).reshape(shape)

    def solve(self, mask: Mask, guess: Array) -> Array | None:
        """Groups can be held only where q is along u, and so equal to p."""
        p = (guess * ~mask).reshape(self.shape)
        if len(columns := mask[:: self.shape[1]].nonzero()[0]):
            if (reduction := self.reduced(columns, p)) is None:
                return None
            p[columns] = reduction.step(reduction.rho)
        return namespace(p).where(mask, self.in_q(p), guess)

    def in_q(self, p: Array) -> Array:
        return self.directions.inverse_times(p.reshape(1, -1))[0]

    def reduced(self, columns: Indices | slice, held: Array | None) -> Reduction | None:
        """On some columns, with p as in `held` on the others. None if a matrix is not positive definite."""
        smooth, r = self.smooth, self._r
        if held is not None:
            smooth, r = smooth.take(columns), (r - smooth.times(held))[columns]
        segments = Segments(self._first[:, columns])
        terms = NormTerms(self._d[columns], self._v[columns], r, segments, self._turning[columns])
        if (found := smooth.eliminated(terms)) is None:
            return None
        a = segments.totals(self._a[columns].T)[0]
        # A group with no penalty has no unknown here.
        solver = matrix_solver(add_to_diagonal(found.matrix, a + (a == 0)), found.rhs)
        rho = solver.solve(None, None)
        return None if rho is None else Reduction(solver, rho, segments, found.step)
