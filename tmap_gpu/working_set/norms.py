"""Column norms: exact where entries can be read, estimated where there are only products."""

from __future__ import annotations

from typing import cast

from ..backend import EPS, count, fetch_floats, fused, largest, total
from ..backend.arrays import Array, RowValues
from ..matrices.base import Columns, Matrix
from ..matrices.complex import ComplexMatrix

# Columns whose squares leave this range are measured again after scaling by RESCUE or its inverse.
SAFE_SQUARES = (1e-250, 1e250)
RESCUE = 2.0**600
# This many random products give each norm to about 15%.
PROBES = 24
# With fewer columns than this, one probe cannot show that their norms are alike.
MANY_COLUMNS = 1000
# A variance that is below this share of the terms it was subtracted from is measured again directly.
CANCELLED = 1e-3


def column_norms(matrix: Matrix, columns: Columns, weights: RowValues | None) -> Array:
    xp = matrix.device.xp
    squares = matrix.squares(columns, weights)
    norms, tiny, huge, unsafe = roots(squares)
    if not fetch_floats(unsafe)[0]:
        return norms
    scale = xp.where(tiny, RESCUE, xp.where(huge, 1 / RESCUE, 1.0))
    rescued = matrix.squares(Columns(columns.index, columns.center, scale), weights)
    # Ordinary entries in rows without weight overflow when scaled up, and then 0 * inf is NaN.
    return xp.where(tiny & xp.isnan(rescued), norms, xp.sqrt(rescued) / scale)


@fused
def roots(squares: Array) -> tuple[Array, ...]:
    """With masks of the squares that are too small and too large to trust, and the number of those."""
    tiny, huge = squares < SAFE_SQUARES[0], ~(squares < SAFE_SQUARES[1])
    return squares**0.5, tiny, huge, count(tiny | huge)


def estimated_norms(matrix: Matrix, weights: RowValues | None, *, center: bool) -> Array:
    """Estimate norms from products with Gaussian vectors, since E[(a . r)^2] = |a|^2.

    If one product looks like draws from a single normal law, all columns get the same norm, which
    is both cheaper and better than separate noisy estimates.
    """
    xp, (m, n) = matrix.device.xp, matrix.shape
    generator = xp.random.default_rng(0)

    def probe() -> Array:
        r = generator.standard_normal(m)
        if weights is not None:
            r = r * xp.sqrt(weights)
        if center:
            r = r - total(r) / m * (1.0 if weights is None else weights)
        return abs(matrix.rmatvec(r))

    sizes = probe()
    if n >= MANY_COLUMNS:
        unit = sizes / largest(sizes)
        rms = xp.sqrt(total(unit * unit) / n)
        # Normal draws have mean |x| = 0.80 rms, and no draw beyond 7 rms. Norms that are only a little
        # further apart than that allows are still best taken as equal.
        shape, peak = fetch_floats(total(unit) / (n * rms), 1 / rms)
        if shape > 0.7 and peak < 12:
            return xp.ones(n) * (rms * largest(sizes))
    for _ in range(PROBES - 1):
        sizes = xp.hypot(sizes, probe())
    return sizes / PROBES**0.5


def standard_deviations(matrix: Matrix, weights: RowValues | None) -> Array:
    """Of the columns under each vector of weights, with their sum as the divisor. A constant column has 0."""
    xp, m = matrix.device.xp, matrix.shape[0]
    relative = xp.ones((1, m)) if weights is None else weights * (m / total(weights))
    if isinstance(matrix, ComplexMatrix):
        return _complex_deviations(matrix.centred(weights), relative)
    means = matrix.rmatvec(relative / m)
    center = means.mean(axis=0)
    squares = matrix.squares(Columns(center=center), relative) / m
    variances = squares - (means - center) ** 2
    safe = (variances > CANCELLED * squares) & (variances > SAFE_SQUARES[0]) & (squares < SAFE_SQUARES[1])
    found = xp.sqrt(variances)
    for row, mean, own, trusted in zip(found, means, relative, safe, strict=True):
        if len(index := xp.flatnonzero(~trusted)):
            row[index] = column_norms(matrix, Columns(index, mean[index]), own) / m**0.5
        # The spread about a mean that is slightly off is too large. For a constant column it is that error.
        if len(index := xp.flatnonzero((row > 0) & (row < m * EPS * abs(mean)))):
            for moved in (mean[index] + row[index], mean[index] - row[index]):
                row[index] = xp.minimum(row[index], column_norms(matrix, Columns(index, moved), own) / m**0.5)
    return xp.where(found <= 16 * max(EPS, matrix.eps) * abs(means), 0.0, found)


def whole_norms(matrix: Matrix, weights: RowValues | None, stds: Array | None) -> Array:
    """Of the columns under each vector of weights. Given their `stds`, of the centred columns."""
    if stds is not None:
        return stds * (matrix.shape[0] if weights is None else total(weights)) ** 0.5
    each = [None] if weights is None else weights
    return matrix.device.xp.stack([column_norms(matrix, Columns(), own) for own in each])


def _complex_deviations(centred: ComplexMatrix, relative: RowValues) -> Array:
    """For one vector of weights. Both parts of a coefficient get the same."""
    xp, (m, n) = centred.device.xp, (centred.shape[0] // 2, centred.shape[1] // 2)
    index = xp.arange(n)
    found = column_norms(centred, Columns(index), relative[0]) / m**0.5
    rounding = max(16 * centred.eps, m * EPS) * cast(Array, centred.removed_means(index))
    return xp.tile(xp.where(found <= rounding, 0.0, found), (1, 2))
