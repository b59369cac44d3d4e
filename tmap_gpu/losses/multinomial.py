"""The multinomial loss, which has an output for each class, and its data term.

Vectors over the rows hold one class after another, as `matrices.repeated` lays them out. Adding one number to
all the intercepts changes nothing, so their Hessian is solved with one class held.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..backend import EPS, TINY, Device, device_of, namespace, times, to_host, weighted_gram
from ..backend.arrays import Array, DevicePerProblem, Indices, Mask, PerProblem, RowValues
from ..backend.batch import as_per_problem
from ..backend.per_problem import choose, count, dot, fetch, largest, total
from ..checks import limits
from ..checks.caller import caller
from .base import DataFit, FitSummary, Loss, Observations, Predictions
from .softmax import Softmax, over_classes

# The search for the intercepts gives up after this many steps, and goes on at the next point.
MOST_STEPS = 100
# A Newton step up to this long is sure to descend, and after one up to this long only rounding is left.
SAFE_STEP, LAST_STEP = 0.5, 1e-7
# Longer steps stay within a trust region, which starts at this radius.
FIRST_RADIUS = 8.0
# Below this share of the weight that is predicted for a class, products lose its curvature to rounding.
FLAT = 1e-13
# A class that no row has would have the intercept minus infinity. It gets the first of these during the fit,
# and is reported the second below the likeliest class of every row, where its probability rounds to zero.
ABSENT, FAR_BELOW = -1e100, 40.0


class Multinomial(Loss):
    mean = self_concordant = shift_invariant = least_is_zero = True

    def __init__(self, classes: int = 0) -> None:
        self.classes, self.output_shape = classes, (classes,)

    def for_targets(self, b: Array, shape: tuple[int, int], device: Device) -> Multinomial:
        name = caller().targets
        with device_of(b).current():
            labels = to_host(namespace(b).unique(b)).astype(np.float64)
        if len(wrong := labels[~(np.isfinite(labels) & (labels >= 0) & (labels == labels.round()))]):
            raise ValueError(
                f"{name} must hold class numbers from 0 for the multinomial loss, but holds {wrong[0]:g}"
            )
        if len(labels) < 2:
            raise ValueError(
                f"{name} holds one class or none; the multinomial loss needs at least two classes"
            )
        if labels.max() >= 2 * len(labels):
            raise ValueError(
                f"{name} has the label {labels.max():g}, out of range for its {len(labels)} classes: "
                "number them from 0, as numpy.unique does with return_inverse"
            )
        limits.check_classes(classes := int(labels.max()) + 1, shape, device)
        return Multinomial(classes)

    def prepared(self, b: Array, active: Mask | None, *, intercept: bool) -> tuple[Multinomial, Array]:
        """b becomes 1 at each row's own class, and 0 elsewhere."""
        own = b[:, None, :] == namespace(b).arange(self.classes)[:, None]
        counted = own if active is None or active is True else own & active[:, None, :]
        if np.min(*fetch(count(count(counted)[:, :, 0] > 0))) < 2:
            raise ValueError(
                f"{caller().targets} holds one class among the rows with weight; "
                "the multinomial loss needs at least two classes"
            )
        return self, own.astype(np.float64)

    def fit(self, data: Observations) -> DataFit:
        return MultinomialFit(self, data)


class _Coupling(NamedTuple):
    softmax: Softmax
    #: The probabilities times the row weights.
    weighted: Array
    #: If there are intercepts: an inverse of their Hessian, and whether they are optimal.
    inverse: Array | None = None
    optimal: PerProblem = np.True_

    def intercept_step(self, dz: Array) -> Array:
        """To first order, how the best intercepts move under a step dz."""
        centred, m = dz - over_classes(self.softmax.probabilities, dz), dz.shape[2]
        gradient = dot(self.weighted.reshape(-1, m), centred.reshape(-1, m))
        return -(self.inverse @ gradient.reshape(len(dz), -1, 1))


class MultinomialFit(DataFit):
    coupled = True
    _others: Array
    #: Each class's share of the weight; and `ABSENT` for those with none, if an intercept would run away.
    _shares: Array
    _absent: Array | None

    def __init__(self, loss: Multinomial, data: Observations) -> None:
        super().__init__(loss, data)
        self.classes, self.rank, self._others = loss.classes, (loss.classes - 1) * self.rank, 1 - self.b
        self._shares, self._absent = total(self._weigh(self.b))[:, :, 0], None
        if data.intercept and not to_host(self._shares).all():
            self._absent = ABSENT * (self._shares == 0)[:, :, None]

    def value(self, z: RowValues) -> DevicePerProblem:
        return self._sum(self._softmax(self._by_output(z)).value)

    def predict(self, product: RowValues, intercept: Array = 0.0) -> Predictions:
        z = product if self.offset is None else product + self.offset
        if not self.has_intercept:
            return self.evaluate(z, 0.0)
        if not np.ndim(intercept):
            xp = namespace(z)
            intercept = xp.log(self._shares + (self._shares == 0)) + xp.zeros((len(z), 1))
        return self.evaluate((self._by_output(z) + intercept[:, :, None]).reshape(z.shape), intercept)

    def evaluate(self, z: RowValues, intercept: Array) -> Predictions:
        z, put = self._by_output(z), device_of(z).put
        softmax = self._softmax(z)
        if not self.has_intercept:
            return self._predictions(z, intercept, softmax)
        radius, shift = np.full((len(z), 1), FIRST_RADIUS), np.zeros((len(z), self.classes))
        extent = to_host(largest(abs(self._masked(z)).reshape(len(z), -1)))
        for remaining in range(MOST_STEPS, -1, -1):
            gradient, size, products = self._intercept_sums(softmax)
            hessian, curvature = _intercept_hessian(products)
            # This damping keeps every entry of the step within the radius.
            damped = _plus_diagonal(hessian, abs(gradient) / radius)
            step = -np.linalg.solve(damped, gradient[:, :, None])[:, :, 0]
            length, rounding = abs(step).max(axis=1, keepdims=True), EPS * (4 * size + curvature * extent)
            going = (length > LAST_STEP) & (abs(gradient) > rounding).any(axis=1, keepdims=True)
            if not (remaining and going.any()):
                break
            step *= going
            if (long := going & (length > SAFE_STEP)).any():
                moved = z + put(shift[:, :, None])
                change = to_host(self._change(softmax, moved, put(step[:, :, None])))
                failed = long & ~(change <= 0.1 * dot(gradient, step))
                radius = np.where(failed, length / 4, np.where(long, 4 * radius, radius))
                step = step * ~failed
                softmax = self._softmax(moved + put(step[:, :, None]))
            else:
                softmax = softmax.shifted(put(step), self.b, self._others)
            shift += step
        step = np.where(length <= LAST_STEP, step, 0.0)
        softmax, shift = softmax.shifted(put(step), self.b, self._others), put(shift + step)
        inverse = put(np.linalg.inv(_plus_diagonal(hessian, FLAT * products.sum(axis=2))))
        optimal = as_per_problem(~going[:, 0])
        return self._predictions(z + shift[:, :, None], intercept + shift, softmax, inverse, optimal)

    def moved(self, here: Predictions, dz: RowValues, centring: RowValues | None) -> tuple[Array, ...]:
        step, intercept = self._by_output(dz), here.intercept
        if self.has_intercept:
            shift = here.coupling.intercept_step(self._masked(step))
            step, intercept = step + shift, intercept + shift[:, :, 0]
        change = self._change(here.coupling.softmax, self._by_output(here.z), step)
        return change, here.z + step.reshape(dz.shape), intercept

    def summary(self, here: Predictions, z_factor: float) -> FitSummary:
        """The norms are those of a typical class."""
        z, dloss = self._masked(self._by_output(here.z)), self._by_output(here.dloss)
        dloss_squares = over_classes(dloss, dloss)[:, 0]
        if self.weights is not None:
            dloss_squares = dloss_squares * self._mean_weight / namespace(z).maximum(self.weights, TINY)
        z_squares = z_factor * self._sum(over_classes(z, z)[:, 0])
        z_squares = z_squares + dot(here.intercept, here.intercept) if self.has_intercept else z_squares
        return FitSummary(
            self._sum(here.coupling.softmax.value),
            (total(dloss_squares) / self.classes) ** 0.5,
            total(here.curvature) / (self.m * self.classes),
            self.m * (z_squares / self.classes + 1),
        )

    def dloss_errors(self, here: Predictions, terms: RowValues) -> RowValues:
        xp, intercept = namespace(terms), here.intercept[:, :, None] if self.has_intercept else 0.0
        extent = xp.maximum(self._by_output(abs(here.z)) + abs(intercept) + 1, self._by_output(terms))
        extent = self._masked(extent)
        # The rounding of a class's prediction reaches the others as far as that class is likely.
        extent = extent + over_classes(here.coupling.softmax.probabilities, extent)
        return here.curvature * extent.reshape(terms.shape)

    def gradient_error(self, here: Predictions) -> PerProblem:
        return choose(here.coupling.optimal, 0.0, math.inf)

    def reported_intercept(self, here: Predictions, intercept: Array) -> Array:
        """Intercepts that are finite for every class and sum to zero, on the host."""
        if self._absent is not None:
            xp, z = namespace(intercept), self._by_output(here.z)
            lead = (z + self._absent).max(axis=1, keepdims=True) - z
            lead = lead if self.weights is None else xp.where(self.weights[:, None] > 0, lead, math.inf)
            intercept = intercept + xp.where(self._shares == 0, -largest(-lead)[:, :, 0] - FAR_BELOW, 0.0)
        return to_host(intercept - intercept.mean(axis=1, keepdims=True))

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem) -> DevicePerProblem:
        return self._sum(self._softmax(self._by_output(z)).fenchel_gap(shrink))

    def hessian_product(self, here: Predictions, dz: RowValues) -> RowValues:
        step = self._by_output(dz)
        if self.has_intercept:
            step += here.coupling.intercept_step(step)
        step -= over_classes(here.coupling.softmax.probabilities, step)
        step *= here.coupling.weighted
        return step.reshape(dz.shape)

    def hessian_matrix(self, here: Predictions, tiles: Iterator[Any], outputs: Indices) -> Array:
        xp, size, (softmax, weighted, inverse, _) = namespace(outputs), len(outputs), here.coupling
        cuts = to_host(xp.searchsorted(outputs, xp.arange(self.classes + 1))).tolist()
        spans = [(k, slice(*ends)) for k, ends in enumerate(pairwise(cuts)) if ends[0] < ends[1]]
        roots = weighted[0] ** 0.5 * softmax.probabilities[0] ** 0.5
        curvature = self._by_output(here.curvature)[0]
        hessian, with_intercepts = xp.zeros((size, size)), xp.zeros((size, self.classes))
        for rows, tile in tiles:
            # Within a class, a probability less its square would cancel.
            blocks = [weighted_gram(tile[span].T, curvature[k, rows], 0) for k, span in spans]
            for k, span in spans:
                tile[span] *= roots[k, rows]
            product = weighted_gram(tile.T, None, 0)
            for (_, span), block in zip(spans, blocks, strict=True):
                product[span, span] = -block
            hessian -= product
            if inverse is not None:
                with_intercepts -= times(tile, roots[:, rows].T)
        if inverse is not None:
            own = outputs[:, None] == xp.arange(self.classes)
            sums = (with_intercepts * ~own).sum(axis=1, keepdims=True)
            with_intercepts = xp.where(own, -sums, with_intercepts)
            hessian -= with_intercepts @ inverse[0] @ with_intercepts.T
        return hessian

    def _intercept_sums(self, softmax: Softmax) -> tuple[Array, Array, Array]:
        """On the host: the intercepts' gradient, the size of its terms, and the probabilities' products."""
        xp, weights = namespace(softmax.miss), self._weigh(1.0 + 0.0 * softmax.miss)
        weighted = softmax.probabilities * weights
        products = weighted @ softmax.probabilities.transpose(0, 2, 1)
        weighted *= self._others
        own = xp.broadcast_to(self.b, weighted.shape)
        sums = total(weighted), own @ (weights * softmax.miss).transpose(0, 2, 1)
        found = np.nan_to_num(to_host(xp.concatenate([*sums, products], axis=2)))
        return found[:, :, 0] - found[:, :, 1], found[:, :, 0] + found[:, :, 1], found[:, :, 2:]

    def _predictions(self, z: Array, intercept: Array, softmax: Softmax, *coupling: Array) -> Predictions:
        weighted, missed = self._weigh(softmax.probabilities), self.b * self._weigh(softmax.miss)
        dloss = weighted * self._others
        curvature = dloss + softmax.probabilities * (missed - dloss)
        dloss -= missed
        z, dloss, curvature = (values.reshape(len(z), -1) for values in (z, dloss, curvature))
        return Predictions(z, intercept, dloss, curvature, _Coupling(softmax, weighted, *coupling))

    def _softmax(self, z: Array) -> Softmax:
        return Softmax.of(self._without_absent(z), self.b, self._others)

    def _change(self, softmax: Softmax, z: Array, dz: Array) -> DevicePerProblem:
        return self._sum(softmax.change(self._without_absent(z), self._masked(dz), self.b))

    def _without_absent(self, z: Array) -> Array:
        """A row with no weight may be of an absent class, so such rows are masked afterwards."""
        return self._masked(z if self._absent is None else z + self._absent)

    def _weigh(self, values: Array) -> Array:
        return values * (self._mean_weight if self.weights is None else self.weights[:, None])


def _intercept_hessian(products: Array) -> tuple[Array, Array]:
    """It is made definite by holding the class with the most curvature. Returns those curvatures too."""
    hessian = -products * (1 - np.eye(products.shape[1]))
    curvature = -hessian.sum(axis=2)
    held = np.arange(products.shape[1]) == curvature.argmax(axis=1)[:, None]
    return _plus_diagonal(hessian, curvature * (1 + held + FLAT) + TINY), curvature


def _plus_diagonal(matrices: Array, values: Array) -> Array:
    return matrices + values[:, :, None] * np.eye(values.shape[1])
