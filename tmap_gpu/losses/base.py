"""What every loss provides.

A `Loss` is what the user chooses. With targets and row weights it makes a `DataFit`, which is the first term
of the objective and all that the solver sees. Most losses are sums over the rows, and need only implement
`separable.SeparableLoss`. One that couples rows, or the outputs of a row, brings a `DataFit` of its own.

The intercept is not one of the iteration's variables. A fit sets it to its optimum at every point, which
makes the dual point feasible and removes the worst-conditioned direction.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..backend import (
    Device,
    Traceable,
    any_entry,
    choose,
    costs,
    count,
    device_of,
    dot,
    fetch,
    fused,
    largest,
    namespace,
    peak,
    times,
    total,
)
from ..backend.arrays import Array, DevicePerProblem, Indices, Mask, PerProblem, RowValues
from ..backend.batch import Batched, PerBatch, any_problem
from ..checks.caller import caller

# Outside this range the squares of the targets overflow or vanish.
TARGET_RANGE = (1e-140, 1e140)
# Targets whose range is below this share of their size could lose their differences in the predictions.
NARROW_RANGE = 0.25


class Observations(NamedTuple):
    """What a loss is fitted to. Each array is given once, or for each problem."""

    b: Array
    weights: RowValues | None = None
    offset: RowValues | None = None
    intercept: bool = False


class Loss(ABC):
    #: The shape of one row's prediction. With several outputs, x has a vector of coefficients for each.
    output_shape: tuple[int, ...] = ()
    #: Whether rows are averaged, not summed.
    mean = False
    #: Whether `fenchel_gap` exists, and with it a duality gap.
    has_dual = True
    #: Whether it is linear far from its minimum. Such a loss has a `secant`, and can be `widened`.
    has_straight_parts = False
    #: Whether this is least squares, whose Hessian is constant.
    quadratic = False
    #: Whether it depends on z - b alone.
    of_residuals = False
    #: Whether the third derivative is never larger in size than the second.
    self_concordant = False
    #: Whether the least value in every row is known to be zero.
    least_is_zero = False
    #: Whether adding one number to all the outputs of a row changes nothing.
    shift_invariant = False
    #: Whether adding one number to every row's prediction changes nothing, so that columns may be centred.
    ignores_constant = False

    @abstractmethod
    def fit(self, data: Observations) -> DataFit: ...

    def as_array(self, b: Any) -> Array:
        """From the container that the user gave."""
        return (checks.numeric_array if caller().takes_complex else checks.real_array)(b, caller().targets)

    def encoded(self, b: Array, *, many: bool) -> Array:
        """With one number for each row, and if `many`, for each problem."""
        return b

    def for_targets(self, b: Array, shape: tuple[int, int], device: Device) -> Loss:
        """This loss with its `output_shape` known, from all of a call's targets. `shape` is that of A."""
        return self

    def prepared(self, b: Array, active: Mask | None, *, intercept: bool) -> tuple[Any, Array]:
        """Check b. Returns the form of this loss that suits it, and b as that form expects it.

        `active` marks the rows with weight, or is True for all. If it is None, b is only to be scored.
        """
        for size in np.ravel(*fetch(peak(b))):
            if size and not TARGET_RANGE[0] < size < TARGET_RANGE[1]:
                cause = f"has entries of size {size:.0e}, whose squares float64 cannot hold"
                raise ValueError(f"{caller().targets} {cause}: rescale {caller().targets}")
        return self, b


class Predictions(NamedTuple):
    """z = Ax + offset + intercept, with the derivatives of the data term there, row weights included."""

    z: RowValues
    intercept: DevicePerProblem
    dloss: RowValues
    #: The diagonal of the Hessian in z, or if that is coupled, near it. None stands for all ones.
    curvature: RowValues | None
    #: What a coupled fit needs for the rest of that Hessian.
    coupling: Any = None


class FitSummary(NamedTuple):
    """The data term at a point, and the norms from which `Scales` are estimated."""

    value: DevicePerProblem
    #: The largest gradient that a column of unit weighted length could have.
    dloss_norm: DevicePerProblem
    mean_curvature: DevicePerProblem
    #: The squared size of z, for its rounding error. The averaged losses take exp(z), which rounds as 1 does.
    z_squares: DevicePerProblem


class DataFit(Batched, Traceable, ABC):
    #: Whether the Hessian in z has entries off its diagonal. If so, implement the two `hessian_` methods.
    coupled: PerBatch[bool] = False
    b: Array
    offset: RowValues | None
    #: None if all are `mean_weight`.
    weights: RowValues | None
    mean_weight: PerProblem
    _mean_weight: DevicePerProblem
    #: The greatest rank that the Hessian can have.
    rank: PerProblem
    #: A large part that the targets share, which has been taken off b and belongs to the intercept.
    level: Array | None

    def __init__(self, loss: Loss, data: Observations) -> None:
        b, weights, offset, intercept = data
        self.loss, self.b = loss.prepared(b, True if weights is None else weights > 0, intercept=intercept)
        self.offset, self.weights, self.has_intercept, self.m = offset, weights, intercept, self.b.shape[-1]
        if self.coupled:
            checks.require_methods(self, DataFit, "since it is coupled", "hessian_product", "hessian_matrix")
            if loss.has_dual:
                checks.require_methods(self, DataFit, "unless its loss's has_dual is False", "fenchel_gap")
        self.level = None
        if intercept and loss.of_residuals:
            self._take_off_level()
        self.rank = mass = np.float64(self.m)
        if weights is not None:
            self.rank, mass = fetch(count(weights > 0), total(weights))
            self.weights = weights / device_of(b).send(mass) if loss.mean else weights
        self.mean_weight = (np.float64(1.0) if loss.mean else mass) / self.m
        self._mean_weight = device_of(b).send(self.mean_weight)
        self._any_weightless = any_problem(self.rank < self.m)

    @abstractmethod
    def value(self, z: RowValues) -> DevicePerProblem: ...

    @abstractmethod
    def evaluate(self, z: RowValues, intercept: DevicePerProblem) -> Predictions:
        """At predictions z, which include `intercept`, after moving that to its optimum."""

    @abstractmethod
    def moved(self, here: Predictions, dz: RowValues, centring: RowValues | None) -> tuple[Array, ...]:
        """The change of the value under a step dz, accurate even when tiny, and the new z and intercept.

        With `centring` weights the intercept moves too, as it would if they were the curvatures.
        """

    @abstractmethod
    def summary(self, here: Predictions, z_factor: float) -> FitSummary:
        """The squares of z count `z_factor` times."""

    @abstractmethod
    def dloss_errors(self, here: Predictions, terms: RowValues) -> RowValues:
        """In units of rounding, how wrong `dloss` is if A @ x is summed from terms of these sizes."""

    def predict(self, product: RowValues, intercept: DevicePerProblem = 0.0) -> Predictions:
        """`evaluate` where A @ x is `product`, from a guess at the intercept."""
        z = product if self.offset is None else product + self.offset
        return self.evaluate(z + intercept, intercept) if self.has_intercept else self.evaluate(z, 0.0)

    def refined(self, here: Predictions) -> Predictions:
        """With an intercept that is exact enough for a certificate."""
        return here

    def gradient_error(self, here: Predictions) -> PerProblem:
        """The relative error of the gradient beyond its rounding."""
        return 0.0

    def reported_intercept(self, here: Predictions, intercept: DevicePerProblem) -> Array:
        """The intercept as the user gets it."""
        return intercept

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem) -> DevicePerProblem:
        """The data term's share of the duality gap, at the dual point shrink * dloss."""
        raise NotImplementedError

    def hessian_product(self, here: Predictions, dz: RowValues) -> RowValues:
        """The Hessian in z times dz, with the intercept following the step. It may overwrite dz."""
        raise NotImplementedError

    def hessian_matrix(self, here: Predictions, tiles: Iterator[Any], outputs: Indices) -> Array:
        """For one problem, the Hessian on some columns: see `WorkingSet.dense_tiles`.

        `outputs` has the output that each column serves, in rising order.
        """
        raise NotImplementedError

    def hessian_costs(self, size: int, prices: costs.Prices) -> tuple[float, float]:
        """For one problem: of `hessian_product`, and of `hessian_matrix` on this many columns."""
        outputs = math.prod(self.loss.output_shape)
        return costs.COUPLED_ROW * outputs * self.m, prices.coupled_hessian(self.m, size, outputs)

    def _take_off_level(self) -> None:
        rows, weights = self.b.reshape(-1, self.m), self.weights
        if weights is not None and len(weights) > 1:
            weights = times(namespace(rows).ones((1, len(weights))), weights)
        if any_entry((level := _level(rows, weights)) != 0):
            self.b = (rows - level).reshape(self.b.shape)
            self.level = level.reshape(len(self.b), -1) if self.loss.output_shape else level

    def _by_output(self, flat: RowValues) -> Array:
        return flat.reshape(len(flat), -1, self.m)

    def _masked(self, z: Array) -> Array:
        """Rows without weight are free to overflow, and 0 * inf would spoil every sum."""
        if self.weights is None or not self._any_weightless:
            return z
        weights = self.weights[:, None] if self.loss.output_shape else self.weights
        return namespace(z).where(weights > 0, z, 0.0)

    def _sum(self, values: RowValues) -> DevicePerProblem:
        return total(values) * self._mean_weight if self.weights is None else dot(values, self.weights)


@fused
def _level(b: RowValues, weights: RowValues | None) -> DevicePerProblem:
    """The greatest target if all with weight are close to it, which makes subtracting it exact; or zero."""
    where = namespace(b).where
    greatest = largest(b if weights is None else where(weights > 0, b, -math.inf))
    below = greatest - b if weights is None else where(weights > 0, greatest - b, 0.0)
    return choose(largest(below) < NARROW_RANGE * abs(greatest), greatest, 0.0)
