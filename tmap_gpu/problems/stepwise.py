"""Starts for least squares under a capped penalty, by stepwise selection.

No coefficient costs more than the penalty's cap. So a set of columns whose least-squares fit is good, at that
price for each, is a good start. Columns are added and dropped one at a time, each judged with all the others
refitted, which coordinate descent cannot do. The search runs on the host, on rows of A's Gram matrix.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np

from ..backend import CPU, dot, slices, times, to_host, top, total
from ..backend.arrays import Array, Coefficients, Indices, PerProblem, RowValues
from ..matrices.base import MOST_ENTRIES, Matrix
from ..penalties.capped import Capped
from .regression import SparsePoints
from .shared import SharedState

# The support has at most this many columns.
MOST_COLUMNS = 1000
# One pass forms the rows of this many of the best candidates, or of this share of the support if more.
FEWEST_ROWS, ROW_SHARE = 4, 0.25
# A column with less than this share of its squared length outside the support's span cannot join.
LEAST_PIVOT = 1e-8
# A move must gain this share of its column's cap, and of the fall of the objective so far.
LEAST_GAIN, ROUNDING = 1e-9, 1e-13
# Refitting changes little if, once this many columns are in, all others have this share outside their span.
# Then a single solve is left to the iteration, which is faster, if a product costs this many overheads.
SAMPLE, NEARLY_ORTHOGONAL, COSTLY_PRODUCT = 16, 0.9, 50
# Short sparse columns that share one row by chance keep only about this much.
NEARLY_ORTHOGONAL_SPARSE = 0.5


class GramRows:
    """Rows of A' W A, for columns that are centred if there is an intercept, and have unit length."""

    def __init__(
        self, matrix: Matrix, weights: RowValues | None, norms: Coefficients, *, center: bool
    ) -> None:
        self.matrix, self.weights, self.center = matrix, weights, center
        self.scale = matrix.device.xp.where(norms[0] > 0, 1 / norms[0], 0.0)
        self.capacity = min(MOST_COLUMNS, MOST_ENTRIES // matrix.shape[1])
        self.known: dict[int, Array] = {}

    def products(self, vectors: RowValues) -> Array:
        """With each column, for vectors that are weighted and centred already."""
        return to_host(self.matrix.rmatvec(vectors) * self.scale)

    def form(self, wanted: list[int]) -> None:
        if len(self.known) > self.capacity:
            self.known.clear()
        wanted = sorted(wanted)
        for part in slices(len(wanted), MOST_ENTRIES // self.matrix.shape[0]):
            rows = self.products(self._weighted_columns(self.matrix.device.put(np.array(wanted[part]))))
            self.known.update(zip(wanted[part], rows, strict=True))

    def _weighted_columns(self, index: Indices) -> Array:
        xp = self.matrix.device.xp
        if self.matrix.has_columns and self.matrix.fits_dense(index):
            self.matrix.gather(index, columns := xp.empty((len(index), self.matrix.shape[0])))
        else:
            columns = self.matrix.restrict(index).matvec(xp.eye(len(index)))
        weights = xp.ones((1, columns.shape[1])) if self.weights is None else self.weights
        # The second step takes off what rounding left of a large mean.
        for _ in range(2 * self.center):
            columns -= dot(columns, weights) / total(weights)
        columns *= self.scale[index, None] * weights
        return columns


class Stepwise:
    """One task's support, and its least-squares fit in the units of `GramRows`."""

    support: Indices
    x: Array
    gradient: Array
    #: The support's rows of the Gram matrix with the ridge, and the inverse of their square part.
    _rows: Array
    _inverse: Array
    #: Each column's squared length outside the support's span.
    _outside: Array

    def __init__(self, gram: GramRows, at_zero: Array) -> None:
        """`at_zero` is the gradient at x = 0."""
        self.gram, self._at_zero, self._ridge = gram, at_zero, np.zeros(len(at_zero))
        self._rows = np.empty((min(gram.capacity, len(at_zero)), len(at_zero)))
        self._reset(np.zeros(0, dtype=np.intp))

    @property
    def full(self) -> bool:
        return len(self.support) == self.gram.capacity

    def search(self, caps: Array, ridge: Array, *, may_give_up: bool) -> None:
        """Go on from the present support, to a local minimum under these prices and this l2 term.

        If it `may_give_up`, it stops early among columns that are nearly orthogonal.
        """
        if (ridge != self._ridge).any():
            self._ridge = ridge
            self._reset(self.support)
        self._add_all(np.flatnonzero(caps == 0)[: self.gram.capacity])
        # From gamma_max on the answer is zero, even if several columns together would be better.
        enters_alone = self.gradient**2 > 2 * (1 + ridge) * (1 + LEAST_GAIN) * caps
        if not (caps[self.support].any() or enters_alone[caps > 0].any()):
            return
        # Gains are twice the fall of the objective.
        saved, paid = 2 * (1 - LEAST_GAIN) * caps, 2 * (1 + LEAST_GAIN) * caps
        # The limit is for rounding errors, which could make moves go round in a circle.
        for _ in range(10 * len(self._rows)):
            gains = saved[self.support] - self.x * self.x / self._inverse.diagonal()
            if len(gains) and gains[worst := gains.argmax()] > 0:
                self._drop(worst)
            elif self.full or (column := self._candidate(paid)) is None:
                return
            else:
                self._add(column)
            if may_give_up and len(self.support) == SAMPLE:
                outside = np.delete(self._outside / (1 + ridge), self.support)
                least = NEARLY_ORTHOGONAL_SPARSE if self.gram.matrix.sparse else NEARLY_ORTHOGONAL
                if outside.min(initial=1) > least:
                    return

    def _candidate(self, prices: Array) -> int | None:
        """The column to add next, with its row formed."""
        gains = self.gradient * self.gradient
        gains /= np.maximum(self._outside, LEAST_PIVOT)
        gains -= prices
        gains[self.support] = -np.inf
        noise = -2 * ROUNDING * self._at_zero[self.support].dot(self.x)
        if not gains[best := int(gains.argmax())] > noise:
            return None
        if best in self.gram.known:
            return best
        size = int(max(FEWEST_ROWS, ROW_SHARE * len(self.support))) if self.gram.matrix.has_columns else 1
        gains[list(self.gram.known)] = -np.inf
        self.gram.form(top(gains, min(size, len(gains), self.gram.capacity)).tolist())
        return best

    def _add(self, column: int) -> None:
        if column not in self.gram.known:
            self.gram.form([column])
        size, row = len(self.support), self._rows[len(self.support)]
        row[:] = self.gram.known[column]
        row[column] += self._ridge[column]
        shares = self._inverse.dot(row[self.support])
        rest = row - times(shares, self._rows[:size])
        if not (pivot := rest[column]) > LEAST_PIVOT:
            self.gradient[column] = 0.0
            return
        step, shares = self.gradient[column] / pivot, np.concatenate((shares, (-1.0,)))
        x, inverse = step * shares, shares[:, None] * (shares / pivot)
        x[:size] += self.x
        inverse[:size, :size] += self._inverse
        self.x, self._inverse, self.support = x, inverse, np.concatenate((self.support, (column,)))
        self.gradient -= step * rest
        rest *= rest
        self._outside -= rest * (1 / pivot)

    def _drop(self, position: int) -> None:
        last, shares = len(self.support) - 1, self._inverse[position]
        rest, step = times(shares, self._rows[: last + 1]), self.x[position] / shares[position]
        self.gradient -= step * rest
        self._outside += rest * rest * (1 / shares[position])
        x, inverse = self.x - step * shares, self._inverse - shares[:, None] * (shares / shares[position])
        # The last takes its place.
        for entries in (x, self._rows, self.support, inverse, inverse.T):
            entries[position] = entries[last]
        self.x, self._inverse, self.support = x[:last], inverse[:last, :last], self.support[:last]

    def _reset(self, support: Indices) -> None:
        self.support = support[:0]
        self.x, self._inverse, self.gradient = np.zeros(0), np.zeros((0, 0)), self._at_zero.copy()
        self._outside = 1 + self._ridge
        self._add_all(support)

    def _add_all(self, columns: Indices) -> None:
        inside = set(self.support.tolist())
        joining = [column for column in columns.tolist() if column not in inside]
        if missing := [column for column in joining if column not in self.gram.known]:
            self.gram.form(missing)
        for column in joining:
            if not self.full:
                self._add(column)


def stepwise_starts(shared: SharedState, gammas: Array, l2s: Array) -> Iterator[SparsePoints | None]:
    """On the host, for falling penalties laid out as (task, path, point). None where none is found."""
    for task, path in np.ndindex(gammas.shape[:2]):
        fit, norms = shared.tasks.each((shared.tasks.fit, shared.norms), np.int64(task))
        if not path and (not task or shared.tasks.reweighted):
            gram = GramRows(shared.matrix, fit.weights, norms, center=fit.has_intercept)
        at_zero = gram.products(fit.predict(shared.device.xp.zeros((1, fit.m))).dloss)[0]
        stepwise = Stepwise(gram, at_zero)
        yield from _along_path(shared, np.int64(task), stepwise, gammas[task, path], l2s[task, path])


def _along_path(
    shared: SharedState, task: PerProblem, stepwise: Stepwise, gammas: Array, l2s: Array
) -> list[SparsePoints | None]:
    tasks, matrix, gram = shared.tasks, shared.matrix, stepwise.gram
    starts: list[SparsePoints | None] = [None] * len(gammas)
    if not (gram.capacity and np.isfinite(stepwise.gradient).all()):
        return starts
    weights, stds, whole = tasks.each(tasks.capped_terms, task)
    penalty = cast(Capped, shared.settings.penalty)
    scale = to_host(gram.scale)
    caps = np.where(scale > 0, to_host(penalty.slopes(weights, whole).cap)[0], np.inf)
    l2_weights = 1.0 if tasks.l2_weights is None else to_host(tasks.l2_weights)[0]
    ridge = (to_host(stds)[0] * scale) ** 2 * l2_weights
    # The search makes its columns and rows dense, so it gains little from a matrix being sparse.
    product_cost = matrix.shape[0] * matrix.shape[1] if matrix.sparse else matrix.product_cost()
    may_give_up = len(gammas) == 1 and product_cost > COSTLY_PRODUCT * CPU.overhead
    for k in np.flatnonzero(gammas > 0):
        prices = caps * gammas[k] ** (2 * penalty.gamma_exponent)
        stepwise.search(prices, ridge * l2s[k], may_give_up=may_give_up)
        if len(stepwise.support):
            columns, order = np.sort(stepwise.support), np.argsort(stepwise.support)
            starts[k] = SparsePoints(columns, stepwise.x[None, order] * scale[columns])
        if stepwise.full:
            break
    return starts
