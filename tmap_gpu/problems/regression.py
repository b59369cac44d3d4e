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
from ..backend.batch import ALL, Batched, ProblemSubset, anywhere, batch_max, batch_min
from ..checks.caller import caller
from ..models.least_squares import LeastSquaresModel
from ..models.linear import LinearModel
from ..penalties.term import FORBIDDEN, Bounds, Penalty, scaled_bounds, thresholds, unscaled_within
from . import duality, rounding, scores
from .base import Certificate, Point
from .scores import Scores
from .shared import SharedState

# A float32 pass may err by this share of a threshold. Columns that it leaves in doubt join the
# working set, where they are computed in float64.
SWEEP_ERROR = 0.05


class Regression(Batched):
    def __init__(
        self, shared: SharedState, task: Array, l2: Array, start: tuple[Array, Array] | None = None
    ) -> None:
        """`task` and `l2` are host columns. `start` is some columns of A, and the values there."""
        self.shared, self.working_set, self.device = shared, shared.working_set, shared.device
        self.weights = shared.tasks.each(shared.tasks.penalty_weights, task)
        for columns in (shared.tasks.unpenalised, start and start[0]):
            if columns is not None:
                shared.admit(columns, batch_min(l2))
        x = self.device.xp.zeros((np.size(task), len(self.working_set)))
        if start is not None:
            x[:, shared.positions(start[0])] = start[1]
            x = self._from_user_units(x)
        self.model = shared.model(task, l2)
        self.model.refresh(x)
        # A given start has yet to be rounded as the answer will be.
        self.model.fresh = start is None or shared.dtype == np.float64
        #: The last pass, while the point has not moved, and a bound on its error.
        self._sweep: Array | None = None
        self._sweep_error: Array = 0.0
        #: `Scores.outside`; and host columns with its largest entry, and the norm of the gradient's excess.
        self._outside: Array | None = None
        self._strongest = self._excess = np.float64(0.0)
        self._holds_copies = True
        shared.redundancy.look_for_copies(self.model)
        if start is not None:
            self._merge_copies()

    # The working set, as the planner sees it.

    @property
    def column_choice(self) -> Regression:
        return self

    @property
    def shape(self) -> tuple[int, int]:
        return self.shared.matrix.shape

    @property
    def classes(self) -> int:
        return self.shared.matrix.outputs

    @property
    def selective(self) -> bool:
        return self.shared.selective

    @property
    def complete(self) -> bool:
        eligible = self.shared.tasks.eligible
        return len(self.working_set) >= (self.shape[1] if eligible is None else len(eligible))

    def scores(self) -> Scores:
        inside, strongest = self._pulls_inside()
        outside, strongest_outside = (
            (None, np.float64(0.0)) if self.complete else (self._outside, self._strongest)
        )
        if outside is not None and (spare := self._spare_copies()) is not None:
            outside, strongest_outside = scores.without(outside, spare)
        return Scores(inside, outside, strongest, *fetch(strongest_outside))

    @property
    def has_parallels(self) -> bool:
        return self.shared.redundancy.has_parallels

    def look_for_parallels(self) -> None:
        if self.shared.redundancy.wants_sample():
            self.shared.redundancy.look_for_parallels(self._pulls_inside()[0][0])

    def directions(self, columns: Array | None = None) -> Array:
        return self.shared.redundancy.directions(self.working_set.index if columns is None else columns)

    def resize(self, keep: Array | None, new: Array) -> None:
        exact = self._sweep is not None and not anywhere(self._sweep_error) and not self.working_set.center
        if keep is not None and self.shared.grams is not None:
            keep = self.shared.grams.ordered(keep)
        self.shared.resize(keep, new, batch_min(self.model.l2))
        self.model.resize(keep, self._sweep[:, new] if exact else None)  # type: ignore[index]
        if self.shared.redundancy.look_for_copies(self.model):
            self._merge_copies()

    def admit_all(self) -> None:
        eligible = self.shared.tasks.eligible
        self.resize(
            None, self.shared.missing(self.device.xp.arange(self.shape[1]) if eligible is None else eligible)
        )

    def costs(self) -> tuple[float, float]:
        problems = len(self.model.x)
        return self.working_set.product_cost(problems), self.shared.matrix.product_cost(problems)

    def holding_copies(self, penalty: Penalty) -> Penalty:
        spare = self._spare_copies()
        if spare is None:
            return penalty
        return penalty._replace(
            threshold=_held(penalty.threshold, self.model.x, spare[:, self.working_set.index])
        )

    def release_copies(self) -> None:
        self._holds_copies = False

    def _pulls_inside(self) -> tuple[Array, Array]:
        model, working_set = self.model, self.working_set
        model.settle()
        found = scores.inside(
            model.x, model.gradient, working_set.inverse, self._block_weights(), self._scaled_bounds()
        )
        spare = self._spare_copies()
        return found if spare is None else scores.without(found[0], spare[:, working_set.index])

    def _spare_copies(self) -> Array | None:
        return self.shared.redundancy.spare_copies(self.model) if self._holds_copies else None

    def _merge_copies(self) -> None:
        """Move the coefficients of spare copies to their leaders, which changes no prediction."""
        shared, model, spare = self.shared, self.model, self._spare_copies()
        if spare is None or not any_true(spare[:, self.working_set.index] & (model.x != 0)):
            return
        values = shared.redundancy.merged(
            scatter(self._values(), self.working_set.index, self.shape[1]), model.task, spare
        )
        shared.admit(marked_columns(values != 0), batch_min(model.l2))
        if len(self.working_set) > model.x.shape[1]:
            model.resize(None, None)
        model.refresh(self._from_user_units(values[:, self.working_set.index]))
        model.fresh = False

    # The problems.

    def penalty(self, gamma: Array) -> Penalty:
        threshold = thresholds(
            self.working_set.penalty_scale[None], self.device.send(gamma), self._block_weights()
        )
        return Penalty(
            threshold,
            self._scaled_bounds(),
            self.shared.tasks.unpenalised is not None or anywhere(gamma == 0),
        )

    def has_dual(self, gamma: Array) -> bool:
        """For every problem. A batch holds problems of one sort."""
        tasks = self.shared.tasks
        return tasks.fit.loss.has_dual and not anywhere(gamma * tasks.penalised + self.model.l2 == 0)

    def straightness(self) -> float:
        model = self.model
        if not self.shared.tasks.fit.loss.has_straight_parts:
            return 1.0
        model.settle()
        # Float64 could not resolve a curved part that is narrower still.
        return min(float(batch_max(*fetch(model.fit.straightness(model.rows.z)))), 1 / EPS**2)

    def smooth(self, factor: float) -> None:
        self.model.smooth(factor)

    def solution(self) -> Array:
        return scatter(self._values()[0], self.working_set.index, self.shape[1]).astype(self.shared.dtype)

    def gamma_max(self) -> Array:
        """The least gamma at which each point, with only unpenalised coordinates fitted, is optimal."""
        self.full_pass(np.float64(0.0))
        return larger(larger(*fetch(*self.scores()[2:])), 0.0)

    def certify(self, gamma: Array, accuracy: float | None) -> Certificate:
        working_set = self.working_set
        self.full_pass(gamma)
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
        values = values.astype(self.shared.dtype, copy=False)
        return Certificate(
            working_set.index, values, intercept, found.objective, residual, gap, error, violation
        )

    def full_pass(self, gamma: Array) -> None:
        """Round the points as they will be returned, and compute the whole gradient there if not yet done."""
        shared, model = self.shared, self.model
        if not model.fresh:
            x = model.x = model.levelled(self.penalty(gamma)) if shared.matrix.outputs > 1 else model.x
            if shared.dtype != np.float64:
                x = self._from_user_units(self._values().astype(shared.dtype).astype(np.float64))
            model.refresh(x)
            self._sweep = None
        if not shared.known_finite and any_true(model.rows.slope == 0):
            shared.check_finite()
        shared.known_finite = True
        shared.matrix.check_products()
        if len(self.working_set) == self.shape[1]:
            self._sweep = self._outside = None
            self._strongest = self._excess = np.float64(0.0)
            if not np.isfinite(*fetch(largest(abs(model.gradient)))).all():
                shared.refuse(model.gradient[:, :0])
            return
        allowed, column = SWEEP_ERROR * gamma * min(shared.tasks.least_weight, FORBIDDEN), self.device.send
        if self._sweep is None or anywhere(self._sweep_error > allowed):
            self._sweep, self._sweep_error = shared.matrix.rmatvec_within(model.rows.slope, allowed)
        error = column(self._sweep_error) if anywhere(self._sweep_error) else None
        outside, size = scores.everywhere(self._sweep, self.weights, error, shared.bounds)
        outside[:, self.working_set.index] = 0.0
        size, self._strongest, self._excess = fetch(
            size, *scores.excess(outside, self.weights, column(gamma))
        )
        self._outside = outside
        if not np.isfinite(size).all():
            shared.refuse(self._sweep)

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
            model.intercept = some.put(model.intercept, part.intercept) if self.working_set.center else 0.0
        return 0.0

    def _with_rows(self) -> Iterator[tuple[ProblemSubset, LinearModel]]:
        """The problems in parts that have their rows, each small enough to hold them."""
        model, size = self.model, len(self.model.x)
        if not isinstance(model, LeastSquaresModel) or model.origin is None:
            yield ALL, model
            return
        for part in slices(size, self.device.batch_entries // self.shape[0]):
            some = ProblemSubset(np.arange(size)[part], size) if part.stop - part.start < size else ALL
            yield some, model.by_rows(some)

    def _measure(self, penalty: Penalty, outside_ratio: Array, accuracy: float | None) -> duality.Measures:
        """Measure the working set. If a verdict could rest on rounding errors, work those out row by row."""
        model, point = self.model, Point.of(self.model, penalty)
        coarseness = max(1.0, float(np.finfo(self.shared.dtype).eps) / self.shared.matrix.eps)
        settings = self.device.send(outside_ratio), accuracy or 0.0, coarseness, float(self.shape[0])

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
        stds = self.shared.tasks.each(self.shared.tasks.stds, model.task)
        if stds is not None and self._outside is not None and anywhere(model.l2 > 0):
            # The l2 term sees that excess in its own units.
            (outside,) = fetch(scores.excess(self._outside, self.weights / stds, self.device.send(gamma))[1])
        elastic = found.elastic_share + outside * outside / (2 * model.l2)
        if not anywhere(model.l2 == 0):
            return elastic
        if self.shared.tasks.fit.quadratic or not anywhere(shrink != 1):
            data = (1 - shrink) ** 2 * found.smooth
        else:
            (data,) = fetch(model.fit.fenchel_gap(model.rows.z, self.device.send(shrink)))
        return choose(model.l2 > 0, elastic, found.lasso_share + data)

    def _block_weights(self) -> Array | None:
        return None if self.weights is None else self.weights[:, self.working_set.index]

    def _scaled_bounds(self) -> Bounds | None:
        bounds = self.shared.bounds
        return bounds and scaled_bounds(bounds.at(self.working_set.index), self.working_set.inverse)

    def _from_user_units(self, values: Array) -> Array:
        bounds = self.shared.bounds
        return (
            values if bounds is None else bounds.at(self.working_set.index).clip(values)
        ) * self.working_set.inverse

    def _values(self) -> Array:
        """x in the user's units."""
        x, working_set, bounds = self.model.x, self.working_set, self.shared.bounds
        return (
            x * working_set.scale
            if bounds is None
            else unscaled_within(x, working_set.scale, working_set.inverse, bounds.at(working_set.index))
        )

    def in_user_units(self) -> tuple[Array, Array, Array]:
        """x, and on the host the intercept and the residual that is left by rounding that."""
        if not self.working_set.center:
            return self._values(), np.float64(0.0), 0.0
        values, *columns = self.model.in_user_units()
        return values if self.shared.bounds is None else self._values(), *fetch(*columns)


@fused
def _held(threshold: Array, x: Array, spare: Array) -> Array:
    return namespace(x).where(spare & (x == 0) & (threshold > 0), FORBIDDEN, threshold)
