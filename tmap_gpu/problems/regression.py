"""A batch of whole problems f(Ax + c) + penalty, and the passes over A that certify their points."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..backend import (
    EPS,
    Array,
    any_true,
    choose,
    fetch,
    fused,
    larger,
    largest,
    marked_columns,
    namespace,
    scatter,
    slices,
)
from ..backend.batch import ALL, Batched, Some, anywhere, least, peak
from ..checks.caller import caller
from ..models.least_squares import LeastSquaresModel
from ..models.linear import LinearModel
from ..penalties.term import FORBIDDEN, Bounds, Penalty, scaled_bounds, thresholds, unscaled_within
from . import duality, rounding
from . import scores as pulls
from .base import Certificate, Point
from .scores import Pulls
from .shared import Workspace

# A float32 pass may err by this share of a threshold. Columns that it leaves in doubt join the
# working set, where they are computed in float64.
SWEEP_ERROR = 0.05


class Regression(Batched):
    def __init__(
        self, space: Workspace, task: Array, l2: Array, start: tuple[Array, Array] | None = None
    ) -> None:
        """`task` and `l2` are host columns. `start` is some columns of A, and the values there."""
        self.space, self.block, self.device = space, space.block, space.device
        self.weights = space.tasks.each(space.tasks.penalty_weights, task)
        for columns in (space.tasks.unpenalised, start and start[0]):
            if columns is not None:
                space.admit(columns, least(l2))
        x = self.device.xp.zeros((np.size(task), len(self.block)))
        if start is not None:
            x[:, space.positions(start[0])] = start[1]
            x = self._from_user_units(x)
        self.model = space.model(task, l2)
        self.model.refresh(x)
        # A given start has yet to be rounded as the answer will be.
        self.model.fresh = start is None or space.dtype == np.float64
        #: The last pass, while the point has not moved, and a bound on its error.
        self._sweep: Array | None = None
        self._sweep_error: Array = 0.0
        #: `Pulls.outside`; and host columns with its largest entry, and the norm of the gradient's excess.
        self._outside: Array | None = None
        self._strongest = self._excess = np.float64(0.0)
        self._holds_copies = True
        space.redundancy.look_for_copies(self.model)
        if start is not None:
            self._merge_copies()

    # The working set, as the planner sees it.

    @property
    def working_set(self) -> Regression:
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return self.space.matrix.shape

    @property
    def classes(self) -> int:
        return self.space.matrix.classes

    @property
    def selective(self) -> bool:
        return self.space.selective

    @property
    def complete(self) -> bool:
        eligible = self.space.tasks.eligible
        return len(self.block) >= (self.shape[1] if eligible is None else len(eligible))

    def pulls(self) -> Pulls:
        inside, strongest = self._pulls_inside()
        outside, strongest_outside = (
            (None, np.float64(0.0)) if self.complete else (self._outside, self._strongest)
        )
        if outside is not None and (spare := self._spare_copies()) is not None:
            outside, strongest_outside = pulls.without(outside, spare)
        return Pulls(inside, outside, strongest, *fetch(strongest_outside))

    @property
    def has_parallels(self) -> bool:
        return self.space.redundancy.has_parallels

    def look_for_parallels(self) -> None:
        if self.space.redundancy.wants_sample():
            self.space.redundancy.look_for_parallels(self._pulls_inside()[0][0])

    def directions(self, columns: Array | None = None) -> Array:
        return self.space.redundancy.directions(self.block.index if columns is None else columns)

    def resize(self, keep: Array | None, new: Array) -> None:
        exact = self._sweep is not None and not anywhere(self._sweep_error) and not self.block.center
        if keep is not None and self.space.grams is not None:
            keep = self.space.grams.ordered(keep)
        self.space.resize(keep, new, least(self.model.l2))
        self.model.resize(keep, self._sweep[:, new] if exact else None)  # type: ignore[index]
        if self.space.redundancy.look_for_copies(self.model):
            self._merge_copies()

    def admit_all(self) -> None:
        eligible = self.space.tasks.eligible
        self.resize(
            None, self.space.missing(self.device.xp.arange(self.shape[1]) if eligible is None else eligible)
        )

    def costs(self) -> tuple[float, float]:
        problems = len(self.model.x)
        return self.block.product_cost(problems), self.space.matrix.batch_cost(problems)

    def holding_copies(self, penalty: Penalty) -> Penalty:
        spare = self._spare_copies()
        if spare is None:
            return penalty
        return penalty._replace(threshold=_held(penalty.threshold, self.model.x, spare[:, self.block.index]))

    def release_copies(self) -> None:
        self._holds_copies = False

    def _pulls_inside(self) -> tuple[Array, Array]:
        model, block = self.model, self.block
        model.settle()
        found = pulls.inside(
            model.x, model.gradient, block.inverse, self._block_weights(), self._scaled_bounds()
        )
        spare = self._spare_copies()
        return found if spare is None else pulls.without(found[0], spare[:, block.index])

    def _spare_copies(self) -> Array | None:
        return self.space.redundancy.spare_copies(self.model) if self._holds_copies else None

    def _merge_copies(self) -> None:
        """Move the coefficients of spare copies to their leaders, which changes no prediction."""
        space, model, spare = self.space, self.model, self._spare_copies()
        if spare is None or not any_true(spare[:, self.block.index] & (model.x != 0)):
            return
        values = space.redundancy.merged(
            scatter(self._values(), self.block.index, self.shape[1]), model.task, spare
        )
        space.admit(marked_columns(values != 0), least(model.l2))
        if len(self.block) > model.x.shape[1]:
            model.resize(None, None)
        model.refresh(self._from_user_units(values[:, self.block.index]))
        model.fresh = False

    # The problems.

    def penalty(self, gamma: Array) -> Penalty:
        threshold = thresholds(
            self.block.penalty_scale[None], self.device.column(gamma), self._block_weights()
        )
        return Penalty(
            threshold, self._scaled_bounds(), self.space.tasks.unpenalised is not None or anywhere(gamma == 0)
        )

    def has_dual(self, gamma: Array) -> bool:
        """For every problem. A batch holds problems of one sort."""
        tasks = self.space.tasks
        return tasks.fit.loss.has_dual and not anywhere(gamma * tasks.penalised + self.model.l2 == 0)

    def straightness(self) -> float:
        model = self.model
        if not self.space.tasks.fit.loss.has_straight_parts:
            return 1.0
        model.settle()
        # Float64 could not resolve a curved part that is narrower still.
        return min(float(peak(*fetch(model.fit.straightness(model.rows.z)))), 1 / EPS**2)

    def smooth(self, factor: float) -> None:
        self.model.smooth(factor)

    def solution(self) -> Array:
        return scatter(self._values()[0], self.block.index, self.shape[1]).astype(self.space.dtype)

    def gamma_max(self) -> Array:
        """The least gamma at which each point, with only unpenalised coordinates fitted, is optimal."""
        self.scan(np.float64(0.0))
        return larger(larger(*fetch(*self.pulls()[2:])), 0.0)

    def certify(self, gamma: Array, accuracy: float | None) -> Certificate:
        block = self.block
        self.scan(gamma)
        penalty = self.penalty(gamma)
        doubt = self._doubt(penalty, accuracy)
        outside, ratio = self._excess, choose(self._strongest > 0, self._strongest / gamma, 0.0)
        found = self._measure(penalty, ratio, accuracy)
        values, intercept, lost = self.in_user_units()
        if anywhere(~np.isfinite(found.objective + found.residual + outside + found.noise)):
            names = f"{caller().matrix} and {caller().targets}"
            raise ValueError(
                f"The objective or its gradient is not finite: rescale {names}, or start elsewhere"
            )
        gap, error = np.float64(math.nan), larger(found.relative, ratio - 1)
        if self.has_dual(gamma):
            gap = self._gap(found, outside, gamma) + 2 * doubt * abs(found.objective)
            # Zero is a feasible dual point too, and its gap is the height.
            gap = larger(np.fmin(gap, found.height), 0.0)
            error = choose(gap > 0, gap / abs(found.objective), 0.0)
        # An exact fit leaves nothing of the objective but rounding error.
        error = choose(found.height <= 2 * found.resolution, 0.0, error)
        residual = np.hypot(np.hypot(found.residual, outside), lost)
        violation = larger(found.violation + doubt, ratio - 1)
        values = values.astype(self.space.dtype, copy=False)
        return Certificate(block.index, values, intercept, found.objective, residual, gap, error, violation)

    def scan(self, gamma: Array) -> None:
        """Round the points as they will be returned, and compute the whole gradient there if not yet done."""
        space, model = self.space, self.model
        if not model.fresh:
            x = model.x = model.levelled(self.penalty(gamma)) if space.matrix.classes > 1 else model.x
            if space.dtype != np.float64:
                x = self._from_user_units(self._values().astype(space.dtype).astype(np.float64))
            model.refresh(x)
            self._sweep = None
        if not space.vetted and any_true(model.rows.slope == 0):
            space.vet()
        space.vetted = True
        space.matrix.verify()
        if len(self.block) == self.shape[1]:
            self._sweep = self._outside = None
            self._strongest = self._excess = np.float64(0.0)
            if not np.isfinite(*fetch(largest(abs(model.gradient)))).all():
                space.refuse(model.gradient[:, :0])
            return
        allowed, column = SWEEP_ERROR * gamma * min(space.tasks.least_weight, FORBIDDEN), self.device.column
        if self._sweep is None or anywhere(self._sweep_error > allowed):
            self._sweep, self._sweep_error = space.matrix.sweep(model.rows.slope, allowed)
        error = column(self._sweep_error) if anywhere(self._sweep_error) else None
        outside, size = pulls.everywhere(self._sweep, self.weights, error, space.bounds)
        outside[:, self.block.index] = 0.0
        size, self._strongest, self._excess = fetch(size, *pulls.excess(outside, self.weights, column(gamma)))
        self._outside = outside
        if not np.isfinite(size).all():
            space.refuse(self._sweep)

    def _doubt(self, penalty: Penalty, accuracy: float | None) -> Array:
        """The relative error of gradients from a Gram matrix. If it is too large, go back to the rows."""
        model = self.model
        if not isinstance(model, LeastSquaresModel) or model.origin is None:
            return model.doubt
        doubt = model.gram_doubt(penalty, accuracy or 0.0)
        if doubt is not None:
            return doubt
        for some, part in self._with_rows():
            model.gradient, model.value = some.put((model.gradient, model.value), (part.gradient, part.value))
            model.intercept = some.put(model.intercept, part.intercept) if self.block.center else 0.0
        return 0.0

    def _with_rows(self) -> Iterator[tuple[Some, LinearModel]]:
        """The problems in parts that have their rows, each small enough to hold them."""
        model, size = self.model, len(self.model.x)
        if not isinstance(model, LeastSquaresModel) or model.origin is None:
            yield ALL, model
            return
        for part in slices(size, self.device.batch_entries // self.shape[0]):
            some = Some(np.arange(size)[part], size) if part.stop - part.start < size else ALL
            yield some, model.by_rows(some)

    def _measure(self, penalty: Penalty, outside_ratio: Array, accuracy: float | None) -> duality.Measures:
        """Measure the working set. If a verdict could rest on rounding errors, work those out row by row."""
        model, point = self.model, Point.of(self.model, penalty)
        coarseness = max(1.0, float(np.finfo(self.space.dtype).eps) / self.space.matrix.eps)
        settings = self.device.column(outside_ratio), accuracy or 0.0, coarseness, float(self.shape[0])

        def measured() -> duality.Measures:
            return duality.Measures(
                *fetch(*duality.measure(model.gauge(point.subset), *point[1:], *settings))
            )

        model.measured = None
        found = measured()
        if accuracy is None or not anywhere((found.far == 0) & (found.unclear > 0)):
            return found
        factors = (self.device.xp.ones(model.x.shape),) * 2
        for some, part in self._with_rows():
            factors = some.put(factors, rounding.corrections(part))
        model.measured = factors
        return measured()

    def _gap(self, found: duality.Measures, outside: Array, gamma: Array) -> Array:
        """`outside` is the norm of the gradient's excess over the thresholds beyond the working set."""
        model, shrink = self.model, found.shrink
        spreads = self.space.tasks.each(self.space.tasks.spreads, model.task)
        if spreads is not None and self._outside is not None and anywhere(model.l2 > 0):
            # The l2 term sees that excess in its own units.
            (outside,) = fetch(
                pulls.excess(self._outside, self.weights / spreads, self.device.column(gamma))[1]
            )
        elastic = found.elastic_share + outside * outside / (2 * model.l2)
        if not anywhere(model.l2 == 0):
            return elastic
        if self.space.tasks.fit.quadratic or not anywhere(shrink != 1):
            data = (1 - shrink) ** 2 * found.smooth
        else:
            (data,) = fetch(model.fit.fenchel_gap(model.rows.z, self.device.column(shrink)))
        return choose(model.l2 > 0, elastic, found.lasso_share + data)

    def _block_weights(self) -> Array | None:
        return None if self.weights is None else self.weights[:, self.block.index]

    def _scaled_bounds(self) -> Bounds | None:
        bounds = self.space.bounds
        return bounds and scaled_bounds(bounds.at(self.block.index), self.block.inverse)

    def _from_user_units(self, values: Array) -> Array:
        bounds = self.space.bounds
        return (values if bounds is None else bounds.at(self.block.index).clip(values)) * self.block.inverse

    def _values(self) -> Array:
        """x in the user's units."""
        x, block, bounds = self.model.x, self.block, self.space.bounds
        return (
            x * block.scale
            if bounds is None
            else unscaled_within(x, block.scale, block.inverse, bounds.at(block.index))
        )

    def in_user_units(self) -> tuple[Array, Array, Array]:
        """x, and on the host the intercept and the residual that is left by rounding that."""
        if not self.block.center:
            return self._values(), np.float64(0.0), 0.0
        values, *columns = self.model.in_user_units()
        return values if self.space.bounds is None else self._values(), *fetch(*columns)


@fused
def _held(threshold: Array, x: Array, spare: Array) -> Array:
    return namespace(x).where(spare & (x == 0) & (threshold > 0), FORBIDDEN, threshold)
