"""Measures the columns that join a working set: their means, their norms, and the scales that follow."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import EPS, all_entries, fetch_floats, fused, largest, namespace, total
from ..backend.arrays import Array, Indices, RowValues
from ..matrices.base import Columns, Matrix
from ..matrices.dense import DenseMatrix
from .norms import column_norms, estimated_norms, roots

# Beyond this, products of unscaled columns could overflow or vanish in float32.
EXTREME_SCALE = 1e20
# So could rows with next to no weight, if they make a column this many times longer than it seems.
HIDDEN_LENGTH = 1e10


class Scaler:
    def __init__(self, matrix: Matrix, weights: RowValues | None, *, center: bool, rescale: bool) -> None:
        self.matrix, self.center, self.rescale = matrix, center, bool(rescale)
        self.mean_weight = 1.0 if weights is None else fetch_floats(total(weights))[0] / weights.size
        least = self.mean_weight / HIDDEN_LENGTH**2
        self._hides_rows = weights is not None and not all_entries(weights >= least)
        self.relative_weights = None if weights is None else weights / self.mean_weight
        #: Whether some column so far must be scaled before it is multiplied.
        self.extreme = False

    def measure(
        self, new: Indices, stored: Matrix, copied: Array | None, ridge_norm: Array
    ) -> tuple[Array, ...]:
        """The means, norms, scales and inverse scales of the `new` columns of A, which are the last `stored`.

        If they have been `copied` into the rows of an array, that is centred here.
        """
        xp, m = self.matrix.device.xp, self.matrix.shape[0]
        weights = None if self.relative_weights is None else self.relative_weights[0]
        source = stored if copied is None else DenseMatrix(copied.T)
        first, mean, center = source.shape[1] - len(new), xp.zeros(len(new)), None
        positions = xp.arange(first, source.shape[1]) if first else None
        if self.center:
            mean = center = source.rmatvec(xp.full(m, 1 / m) if weights is None else weights / m)[first:]
            if copied is not None:
                copied -= mean[:, None]
                center = None
        removed = mean if (sizes := self.matrix.removed_means(new)) is None else sizes
        # Centring leaves only rounding error of a constant column.
        rule = _ScalingRule(removed, 16 * max(EPS, self.matrix.eps) * m**0.5, ridge_norm, self.rescale)
        if not self.matrix.has_columns:
            norm = estimated_norms(source, weights, center=self.center)[first:]
            return mean, norm, *self._from_norms(rule, norm)
        columns = Columns(positions, center)
        norm, scale, inverse_scale, *numbers = rule.from_squares(source.squares(columns, weights))
        extreme, unsafe = fetch_floats(*numbers)
        if unsafe:
            scale, inverse_scale = self._from_norms(rule, norm := column_norms(source, columns, weights))
        self.extreme |= not unsafe and extreme > EXTREME_SCALE
        if self._hides_rows:
            lengths = column_norms(source, Columns(positions), None) * scale
            self.extreme |= fetch_floats(largest(lengths))[0] > HIDDEN_LENGTH
        return mean, norm, scale, inverse_scale

    def _from_norms(self, rule: _ScalingRule, norm: Array) -> list[Array]:
        *scales, extreme = rule.from_norms(norm)
        self.extreme |= fetch_floats(extreme)[0] > EXTREME_SCALE
        return scales


class _ScalingRule(NamedTuple):
    """From new columns' lengths: their scales, the inverses of those, and the greatest of either."""

    #: A column whose length is within `rounding` of this counts as constant.
    mean: Array
    rounding: float
    ridge_norm: Array
    rescale: bool

    @fused
    def from_norms(self, norm: Array) -> tuple[Array, ...]:
        xp, varies = namespace(norm), norm > self.rounding * abs(self.mean)
        inverse_scale = xp.where(varies, xp.hypot(norm, self.ridge_norm) if self.rescale else 1.0, 0.0)
        scale = xp.where(varies, 1 / inverse_scale, 0.0)
        return scale, inverse_scale, largest(scale + inverse_scale)

    @fused
    def from_squares(self, squares: Array) -> tuple[Array, ...]:
        """The norms come first, and last how many of them may have overflowed or vanished."""
        norm, _, _, unsafe = roots(squares)
        return norm, *self.from_norms(norm), unsafe
