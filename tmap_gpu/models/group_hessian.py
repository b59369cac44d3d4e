"""The Hessian of the whole objective under a group norm, in variables that keep it well scaled.

At a group with norm r, direction u and threshold tau, the norm adds the curvature tau / r * (I - u u'). That
is none along u, and across u it is unbounded: a group that leaves zero can move along u only. So the step is
p = S q, where S keeps the part along u and multiplies the part across it by s = sqrt(L / (L + tau / r)), for
the group's mean diagonal entry L. The Hessian in q is

    S H S + L (1 - s^2) (I - u u').

It is finite at r = 0, and S is a good preconditioner. Since S u = u, the orthant is the same in p and in q.
"""

from __future__ import annotations

from typing import NamedTuple, cast

from ..backend import EPS, Segments, add_to_diagonal, costs, device_of, fused, namespace, slices
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices
from ..penalties.group_norm import GroupNorm
from ..penalties.orthant import Orthant
from .base import Hessian

# With s below this, a group moves along u only.
LEAST_ACROSS = 1e-8


class Directions(NamedTuple):
    """S, with an entry for each coordinate."""

    segments: Segments
    #: u, which is zero for a group with no penalty; s; and L (1 - s^2).
    along: Coefficients
    across: Coefficients
    stiffness: Coefficients

    @fused
    def times(self, v: Coefficients) -> Coefficients:
        """S v."""
        return self.across * v + (1 - self.across) * self.radial(v)

    @fused
    def inverse_times(self, v: Coefficients) -> Coefficients:
        """The pseudoinverse's product."""
        radial = self.radial(v)
        return radial + namespace(v).where(self.across > 0, (v - radial) / self.across, 0.0)

    @fused
    def product(self, q: Coefficients, smooth: Coefficients) -> Coefficients:
        """The Hessian's product with q, given H S q."""
        restoring = self.stiffness * q
        return self.across * smooth + restoring + self.radial((1 - self.across) * smooth - restoring)

    def radial(self, v: Coefficients) -> Coefficients:
        """u u' v."""
        return self.segments.sums(self.along * v) * self.along

    def of(self, problem: int, entries: Indices | slice) -> Directions:
        """For one problem, on whole groups."""
        vectors = self.segments.first, *self[1:]
        first, *rest = (v[problem if len(v) > 1 else 0][entries][None] for v in vectors)
        return Directions(Segments(first), *rest)


class GroupHessian(Hessian):
    #: H, the Hessian of the smooth terms.
    smooth: Hessian
    directions: Directions
    _x: Coefficients
    _diagonal: Coefficients

    def __init__(
        self, smooth: Hessian, orthant: Orthant, threshold: Coefficients, curvature: DevicePerProblem
    ) -> None:
        """`curvature` is a typical diagonal entry of H."""
        super().__init__(smooth.subset, len(smooth.places))
        self.smooth, self._x = smooth, orthant.x
        *vectors, self._diagonal = _directions(orthant, threshold, smooth.diagonal(), curvature)
        self.directions = Directions(cast(GroupNorm, orthant.penalty).segments, orthant.sign, *vectors)

    def step(self, solution: Coefficients) -> Coefficients:
        return _step(self.directions, solution, self._x)

    def apply(self, v: Coefficients) -> Coefficients:
        return self.directions.product(v, self.smooth.apply(self.directions.times(v)))

    def diagonal(self) -> Coefficients:
        return self._diagonal

    def allow_sampling(self) -> None:
        self.smooth.allow_sampling()

    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        matrix, directions = self.smooth.matrix(problem, entries), self.directions.of(problem, entries)
        return _transformed(matrix[None], directions)[0]

    def stack(self) -> Array:
        return _transformed(self.smooth.stack(), self.directions)

    def costs(self, size: int) -> tuple[float, float]:
        (product, forming), problems = self.smooth.costs(size), len(self.places)
        prices = device_of(self._x).prices
        transforming = problems * size**2 * (prices.adjusted_entry + 2 * size / prices.gemm_speed)
        product += prices.overhead / 2 + costs.GROUPED_LAUNCHES * prices.launch
        product += costs.GROUPED_ENTRY * problems * size
        return product, forming + transforming + 6 * prices.overhead


@fused
def _directions(
    orthant: Orthant, threshold: Coefficients, diagonal: Coefficients | None, curvature: DevicePerProblem
) -> tuple[Coefficients, ...]:
    """s, L (1 - s^2), and about the diagonal of the Hessian in q."""
    segments, x, xp = cast(GroupNorm, orthant.penalty).segments, orthant.x, namespace(orthant.x)
    mean = curvature
    if diagonal is not None:
        # The last term is for columns that meet no curvature at all.
        mean = segments.sums(diagonal + 0.0 * x) / segments.sums(1.0 + 0.0 * x) + EPS * curvature
    size = mean * segments.norms(x)
    squared = xp.where(threshold > 0, size / (size + threshold), 1.0)
    squared = xp.where(squared > LEAST_ACROSS**2, squared, 0.0)
    stiffness = mean * xp.where(threshold > 0, threshold / (size + threshold), 0.0)
    return squared**0.5, stiffness, squared * (mean if diagonal is None else diagonal) + stiffness


@fused
def _step(directions: Directions, q: Coefficients, x: Coefficients) -> Coefficients:
    """S x = x, and a group that is sent to zero must get there exactly."""
    return namespace(q).where(q == x, x, directions.times(q))


def _transformed(matrices: Array, directions: Directions) -> Array:
    """The Hessians in q, written over a stack of those of the smooth terms."""
    xp, (problems, size, _) = namespace(matrices), matrices.shape
    vectors = [
        xp.broadcast_to(v, (problems, size))
        for v in (directions.segments.first.cumsum(axis=1), *directions[1:])
    ]
    for part in slices(problems, device_of(matrices).tile_entries // size**2):
        labels, along, across, stiffness = (v[part] for v in vectors)
        radial = along[:, :, None] * along[:, None, :]
        radial *= labels[:, :, None] == labels[:, None, :]
        s = add_to_diagonal(radial * (1 - across)[:, :, None], across)
        radial *= stiffness[:, :, None]
        xp.subtract(s @ matrices[part] @ s, radial, out=matrices[part])
    return add_to_diagonal(matrices, directions.stiffness)
