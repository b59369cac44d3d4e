"""Least squares with several targets, each of which is an output, and its data term.

Vectors over the rows hold one target after another, as `matrices.repeated` lays them out.
"""

from __future__ import annotations

from ..backend import dot, namespace, total
from ..backend.arrays import Array, DevicePerProblem, Mask, RowValues
from .base import DataFit, FitSummary, Loss, Observations, Predictions


class MultiTarget(Loss):
    quadratic = of_residuals = least_is_zero = True

    def __init__(self, targets: int) -> None:
        self.output_shape = (targets,)

    def prepared(self, b: Array, active: Mask | None, *, intercept: bool) -> tuple[MultiTarget, Array]:
        super().prepared(b, active, intercept=intercept)
        return self, b.reshape(len(b), *self.output_shape, -1)

    def fit(self, data: Observations) -> DataFit:
        return MultiTargetFit(self, data)


class MultiTargetFit(DataFit):
    """The curvatures in its `Predictions` are those of one target. Offsets must have been taken off b."""

    def __init__(self, loss: MultiTarget, data: Observations) -> None:
        super().__init__(loss, data)
        (self.targets,) = loss.output_shape
        self.rank = self.targets * self.rank

    def value(self, z: RowValues) -> DevicePerProblem:
        residual = self._residual(self._by_output(z))
        return 0.5 * _dot(residual, self._weigh(residual))

    def predict(self, product: RowValues, intercept: Array = 0.0) -> Predictions:
        return self.evaluate(product, 0.0)

    def evaluate(self, z: RowValues, intercept: Array) -> Predictions:
        z = self._by_output(z)
        # The second step takes off what rounding left of a large mean.
        for _ in range(2 * self.has_intercept):
            shift = self._mean(self._residual(z))
            z, intercept = z - shift[:, :, None], intercept - shift
        dloss = self._weigh(self._residual(z))
        return Predictions(z.reshape(len(z), -1), intercept, dloss.reshape(len(dloss), -1), self.weights)

    def moved(self, here: Predictions, dz: RowValues, centring: RowValues | None) -> tuple[Array, ...]:
        step, intercept = self._masked(self._by_output(dz)), here.intercept
        if centring is not None:
            shift = self._mean(step)
            step, intercept = step - shift[:, :, None], intercept - shift
        change = _dot(step, here.dloss) + 0.5 * _dot(step, self._weigh(step))
        return change, here.z + step.reshape(dz.shape), intercept

    def summary(self, here: Predictions, z_factor: float) -> FitSummary:
        """The norms are those of a typical target."""
        z, mean_weight = self._masked(self._by_output(here.z)), self._mean_weight
        value = 0.5 * (dot(here.dloss, here.dloss) if self.weights is None else _dot(z - self.b, here.dloss))
        z_squares = z_factor * _dot(z, self._weigh(z)) / mean_weight
        if self.has_intercept:
            z_squares = z_squares + self.m * dot(here.intercept, here.intercept)
        dloss_norm = (2 * mean_weight * value / self.targets) ** 0.5
        return FitSummary(value, dloss_norm, mean_weight, z_squares / self.targets)

    def dloss_errors(self, here: Predictions, terms: RowValues) -> RowValues:
        intercept = abs(here.intercept[:, :, None]) if self.has_intercept else 0.0
        extent = namespace(terms).maximum(self._by_output(abs(here.z)) + intercept, self._by_output(terms))
        return self._weigh(self._masked(extent)).reshape(terms.shape)

    def _mean(self, values: Array) -> Array:
        """Over the rows, for each target."""
        sums = total(self._weigh(values)).reshape(-1, self.targets)
        return sums / (self.m * self._mean_weight)

    def _residual(self, z: Array) -> Array:
        return self._masked(z) - self.b

    def _weigh(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights[:, None]


def _dot(left: Array, right: Array) -> DevicePerProblem:
    return dot(left.reshape(len(left), -1), right.reshape(len(right), -1))
