"""The multinomial data term, and the intercepts that minimise it.

Vectors over the rows are flat, as `matrices.classes` lays them out. The intercepts have a row for each
problem. Adding one number to them all changes nothing, so their Hessian is solved with one class held.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import EPS, Array, device_of, dot, largest, namespace, to_host, total
from ..backend.batch import as_per_problem
from .multinomial import Multinomial, Softmax, over_classes
from .separable import DataFit, Sizes

# The search for the intercepts gives up after this many steps, and goes on at the next point.
MOST_STEPS = 100
# A Newton step up to this long is sure to descend, and after one up to this long only rounding is left.
SAFE_STEP, LAST_STEP = 0.5, 1e-7
FIRST_RADIUS = 8.0
# Below this share of a class's mass, the weight predicted for it, products lose its curvature to rounding.
FLAT = 1e-13
# A class that no row has would have the intercept minus infinity. It is barred from the fit, and then
# reported this far below the likeliest class of every row, where its chance is lost in rounding.
BARRED, FAR_BELOW = -1e100, 40.0


class ClassRows(NamedTuple):
    """`Predictions`, whose curvatures are the diagonals of the rows' Hessians, and more."""

    z: Array
    intercept: Array
    slope: Array
    curvature: Array
    softmax: Softmax
    #: The chances times the row weights.
    weighted: Array
    #: An inverse of the intercepts' Hessian, if there are any, and a host column: whether they are optimal.
    inverse: Array | None = None
    balanced: Array = np.True_

    def bend(self, dz: Array) -> Array:
        """Each row's Hessian times dz, which is overwritten."""
        dz -= over_classes(self.softmax.probabilities, dz)
        dz *= self.weighted
        return dz

    def shift(self, dz: Array) -> Array:
        """To first order, how the best intercepts move under a step dz."""
        centred = dz - over_classes(self.softmax.probabilities, dz)
        rows = dz.shape[2]
        pull = dot(self.weighted.reshape(-1, rows), centred.reshape(-1, rows))
        return -(self.inverse @ pull.reshape(len(dz), -1, 1))


class ClassFit(DataFit):
    loss: Any
    linearises = False

    def __init__(
        self, loss: Multinomial, b: Array, weights: Array | None, offset: Array | None, *, intercept: bool
    ) -> None:
        super().__init__(loss, b, weights, offset, intercept=intercept)
        self._others = 1 - self.b
        self.classes, self.rank = loss.classes, (loss.classes - 1) * self.counted
        #: Each class's share of the weight, and what bars those with none if an intercept would run away.
        self._shares, self._barrier = total(self._weigh(self.b))[:, :, 0], None
        if intercept and not to_host(self._shares).all():
            self._barrier = BARRED * (self._shares == 0)[:, :, None]

    def value(self, z: Array) -> Array:
        return self._sum(self._softmax(self._by_class(z)).value)

    def moved(self, rows: Any, dz: Array, centring: Array | None) -> tuple[Array, Array, Array]:
        step, intercept = self._by_class(dz), rows.intercept
        if self.has_intercept:
            shift = rows.shift(self._masked(step))
            step, intercept = step + shift, intercept + shift[:, :, 0]
        change = self._change(rows.softmax, self._by_class(rows.z), step)
        return change, rows.z + step.reshape(dz.shape), intercept

    def fenchel_gap(self, z: Array, shrink: Array) -> Array:
        return self._sum(self.loss.fenchel_gap(self._softmax(self._by_class(z)), shrink))

    def summary(self, rows: Any, walk: float, value: Array | None) -> tuple[Array, Sizes]:
        """The sizes are those of a typical class."""
        z, slope = self._masked(self._by_class(rows.z)), self._by_class(rows.slope)
        slopes, squares = over_classes(slope, slope)[:, 0], over_classes(z, z)[:, 0]
        if self.weights is not None:
            slopes = slopes * self._factor / namespace(z).maximum(self.weights, 1e-300)
        squares = walk * self._sum(squares) + (
            dot(rows.intercept, rows.intercept) if self.has_intercept else 0
        )
        curvature = total(rows.curvature) / (self.m * self.classes)
        sizes = Sizes((total(slopes) / self.classes) ** 0.5, curvature, self.m * (squares / self.classes + 1))
        return self._sum(rows.softmax.value), sizes

    def slope_errors(self, rows: Any, terms: Array) -> Array:
        xp, intercept = namespace(terms), rows.intercept[:, :, None] if self.has_intercept else 0.0
        extent = xp.maximum(self._by_class(abs(rows.z)) + abs(intercept) + 1, self._by_class(terms))
        # The rounding of a class's prediction reaches the others as far as that class is likely.
        extent = self._masked(extent)
        extent = extent + over_classes(rows.softmax.probabilities, extent)
        return rows.curvature * extent.reshape(terms.shape)

    def rows_at(self, product: Array, intercept: Array | None = None) -> Any:
        z = product if self.offset is None else product + self.offset
        if not self.has_intercept:
            return self.rows(z, 0.0)
        if not getattr(intercept, "ndim", 0):
            xp = namespace(z)
            intercept = xp.log(self._shares + (self._shares == 0)) + xp.zeros((len(z), 1))
        return self.rows((self._by_class(z) + intercept[:, :, None]).reshape(z.shape), intercept)  # type: ignore[index]

    def rows(self, z: Array, intercept: Array) -> Any:
        z, device = self._by_class(z), device_of(z)
        here = self._softmax(z)
        if not self.has_intercept:
            return self._evaluated(z, intercept, here)
        # Short steps only tilt the chances, which takes no exponential for each row.
        radius, shift = np.full((len(z), 1), FIRST_RADIUS), np.zeros((len(z), self.classes))
        extent = to_host(largest(abs(self._masked(z)).reshape(len(z), -1)))
        for remaining in range(MOST_STEPS, -1, -1):
            pull, size, coupling = self._imbalance(here)
            hessian, curvature = _intercept_hessian(coupling)
            # This damping keeps every entry of the step within the radius.
            step = -np.linalg.solve(_plus_diagonal(hessian, abs(pull) / radius), pull[:, :, None])[:, :, 0]
            length, rounding = abs(step).max(axis=1, keepdims=True), EPS * (4 * size + curvature * extent)
            going = (length > LAST_STEP) & (abs(pull) > rounding).any(axis=1, keepdims=True)
            if not (remaining and going.any()):
                break
            step *= going
            if (long := going & (length > SAFE_STEP)).any():
                moved = z + device.put(shift[:, :, None])
                failed = long & ~(
                    to_host(self._change(here, moved, device.put(step[:, :, None]))) <= 0.1 * dot(pull, step)
                )
                radius, step = (
                    np.where(failed, length / 4, np.where(long, 4 * radius, radius)),
                    step * ~failed,
                )
                here = self._softmax(moved + device.put(step[:, :, None]))
            else:
                here = self.loss.tilted(here, device.put(step), self.b, self._others)
            shift += step
        step = np.where(length <= LAST_STEP, step, 0.0)
        here, shift = self.loss.tilted(here, device.put(step), self.b, self._others), device.put(shift + step)
        rows = self._evaluated(z + shift[:, :, None], intercept + shift, here)
        return rows._replace(
            inverse=device.put(_intercept_inverse(coupling)), balanced=as_per_problem(~going[:, 0])
        )

    def reported_intercept(self, rows: ClassRows, intercept: Array) -> Array:
        """Intercepts that are finite for every class, and sum to zero."""
        if self._barrier is not None:
            xp, z = namespace(intercept), self._by_class(rows.z)
            lead = (z + self._barrier).max(axis=1, keepdims=True) - z
            lead = lead if self.weights is None else xp.where(self.weights[:, None] > 0, lead, math.inf)
            intercept = intercept + xp.where(self._shares == 0, -largest(-lead)[:, :, 0] - FAR_BELOW, 0.0)
        return intercept - intercept.mean(axis=1, keepdims=True)

    def _imbalance(self, here: Softmax) -> tuple[Array, Array, Array]:
        """On the host: the intercepts' gradient, the size of its terms, and the chances' products."""
        xp, weights = namespace(here.miss), self._weigh(1.0 + 0.0 * here.miss)
        weighted = here.probabilities * weights
        coupling = weighted @ here.probabilities.transpose(0, 2, 1)
        weighted *= self._others
        own = xp.broadcast_to(self.b, weighted.shape)
        sums = total(weighted), own @ (weights * here.miss).transpose(0, 2, 1)
        found = np.nan_to_num(to_host(xp.concatenate([*sums, coupling], axis=2)))
        return found[:, :, 0] - found[:, :, 1], found[:, :, 0] + found[:, :, 1], found[:, :, 2:]

    def _evaluated(self, z: Array, intercept: Array, here: Softmax) -> ClassRows:
        weighted, missed = self._weigh(here.probabilities), self.b * self._weigh(here.miss)
        slope = weighted * self._others
        curvature = slope + here.probabilities * (missed - slope)
        slope -= missed
        flat = (rows.reshape(len(z), -1) for rows in (z, slope, curvature))
        return ClassRows(next(flat), intercept, next(flat), next(flat), here, weighted)

    def _softmax(self, z: Array) -> Softmax:
        return self.loss.softmax(self._barred(z), self.b, self._others)

    def _change(self, here: Softmax, z: Array, dz: Array) -> Array:
        return self._sum(self.loss.change(here, self._barred(z), self._masked(dz), self.b))

    def _by_class(self, flat: Array) -> Array:
        return flat.reshape(len(flat), self.classes, self.m)

    def _barred(self, z: Array) -> Array:
        """A row with no weight may be of a barred class, so the barrier is not for those."""
        return self._masked(z if self._barrier is None else z + self._barrier)

    def _weigh(self, values: Array) -> Array:
        return values * (self._factor if self.weights is None else self.weights[:, None])

    def _masked(self, z: Array) -> Array:
        return namespace(z).where(self.weights[:, None] > 0, z, 0.0) if self._any_idle else z  # type: ignore[index]


def _intercept_inverse(coupling: Array) -> Array:
    """On the host, from the weighted products of the classes' chances."""
    return np.linalg.inv(_plus_diagonal(_intercept_hessian(coupling)[0], FLAT * coupling.sum(axis=2)))


def _intercept_hessian(coupling: Array) -> tuple[Array, Array]:
    """It is made definite by holding the class with the most curvature. Returns those curvatures too."""
    hessian = -coupling * (1 - np.eye(coupling.shape[1]))
    curvature = -hessian.sum(axis=2)
    held = np.arange(coupling.shape[1]) == curvature.argmax(axis=1)[:, None]
    return _plus_diagonal(hessian, curvature * (1 + held + FLAT) + 1e-300), curvature


def _plus_diagonal(matrices: Array, values: Array) -> Array:
    return matrices + values[:, :, None] * np.eye(values.shape[1])
