"""The smooth term f(Bx + c) + ridge on the working set B, for any loss."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import EPS, Array, dot, fetch, fused, larger, largest, namespace, safe_norm, total
from ..backend.batch import ALL, Batched, CoordinateSubset, ProblemSubset, anywhere
from ..losses.separable import DataFit, Predictions, Sizes
from ..penalties.term import Penalty
from ..problems.base import NOISE_MARGIN, Hessian, Model, Scales
from ..working_set.base import WorkingSet
from .hessians import BlockHessian
from .tasks import Tasks

# The preconditioner is recomputed when the rows' curvatures have changed by this share.
STALE = 0.25
# Between certificates the value only sets scales. On the host, where it is dear, it is carried along by the
# linesearch's changes while these are below this share of its height.
CARRIED_CHANGE = 0.25


class LinearGauge(NamedTuple):
    value: Array
    ridge: Array | None
    #: The least value of the data term, for losses that know it.
    floor: Array
    sizes: Sizes
    #: Per coordinate: see `WorkingSet`.
    scale: Array
    inverse: Array
    unit_norm: Array
    stored_norm: Array
    #: Factors on the estimates of the gradient's size and rounding error, if they have been measured.
    measured: tuple[Array, Array] | None
    error: float
    quadratic: bool

    def estimates(self, x: Array) -> tuple[Array, Array, Array]:
        """From norms: the gradient's natural size, its error in units of rounding, and the size of z."""
        slope, curvature, z_squares = self.sizes
        terms = x * self.stored_norm
        extent = dot(terms, terms) + z_squares
        from_z = curvature * extent**0.5
        if self.stored_norm is self.unit_norm:
            return slope * self.unit_norm, (slope + from_z) * self.unit_norm, extent
        noise = slope * self.stored_norm + from_z * self.unit_norm
        return slope * self.unit_norm, noise, extent

    def scales(self, x: Array, gradient: Array, penalty_value: Array) -> Scales:
        slope, curvature, _ = self.sizes
        natural, noise, extent = self.estimates(x)
        if self.measured is not None:
            natural, noise = natural * self.measured[0], noise * self.measured[1]
        resolution = self.error**2 * curvature * extent
        height = abs(self.value - self.floor) + penalty_value + resolution
        if not self.quadratic:
            # Where the loss is straight or flat, secants give the scale that its curvature does not.
            steepness = slope * slope + penalty_value * (penalty_value / (dot(x, x) + 1e-300))
            curvature = larger(curvature, steepness / (2 * height + 1e-300))
        if self.ridge is not None:
            curvature = curvature + largest(self.ridge)
            noise = noise + self.ridge * abs(x)
        return Scales(curvature, height, natural, self.error * noise, resolution)

    def user_residual(self, x: Array, gradient: Array, penalty: Penalty) -> Array:
        return penalty.residual(x, gradient, self.scale, self.scale) * self.inverse


class LinearModel(Batched):
    """Keeps the predictions z, and works out all else from them."""

    x: Array
    gradient: Array
    value: Array
    #: The value without the ridge.
    _data_value: Array
    rows: Predictions
    sizes: Sizes
    #: See `LinearGauge`. The factors hold until the working set changes.
    measured: tuple[Array, Array] | None
    #: The last weighted squares of the columns, after the curvatures that they were taken with.
    _squares: tuple[Array, Array] | None
    _trial: tuple[Array, ...]

    def __init__(self, working_set: WorkingSet, tasks: Tasks, task: Array, l2: Array) -> None:
        """`task` and `l2` are host columns. The model has no point until `refresh`."""
        self.working_set, self.tasks, self.task, self.l2 = working_set, tasks, task, l2
        self.device = working_set.device
        self.intercept: Array = 0.0
        #: Whether everything was computed anew at this x, and whether `absorb` has left it behind.
        self.fresh = self._unsettled = False
        self._fit: DataFit | None = None
        #: See `DataFit.damped_curvature`.
        self._dual: Array | None = None
        self._rank = tasks.each(tasks.fit.rank, task)
        self._floor = self.device.send(tasks.each(tasks.floor, task))
        self._describe_columns()

    @property
    def fit(self) -> DataFit:
        if self._fit is None:
            self._fit = self.tasks.each(self.tasks.fit, self.task)
        return self._fit

    @property
    def rank(self) -> Array:
        if self.ridge is None:
            return self._rank
        return larger(self._rank, 3 * len(self.working_set) * (self.l2 > 0))

    @property
    def packs(self) -> bool:
        device, (problems, width) = self.device, self.x.shape
        if not device.is_gpu or (problems > 1 and width > device.largest_stacked / 2):
            return True
        # Packing takes about as many launches as three CG steps, and may halve the traffic of ten.
        return self.working_set.product_cost() > 2 * device.overhead

    @property
    def doubt(self) -> Array:
        """A host column: the relative error of the gradient beyond its rounding."""
        return 0.0

    def smooth(self, factor: float) -> None:
        """Turn to `DataFit.smoothed`; a factor of 1 restores the loss."""
        self._fit = self.tasks.each(self.tasks.fit, self.task).smoothed(factor)
        self._squares, self._unsettled = None, True
        self.settle()

    def levelled(self, penalty: Penalty) -> Array:
        """The usual one of the points that are as good as x for reasons of symmetry."""
        return self.x

    def in_user_units(self) -> tuple[Array, Array, Array]:
        """For a centred block: x, the intercept, and the residual that is left by rounding that."""
        working_set = self.working_set
        return uncentred(
            self.x,
            working_set.scale,
            working_set.mean,
            self.intercept,
            self.sizes.mean_curvature,
            self.tasks.fit.m,
        )

    def resize(self, keep: Array | None, known_gradient: Array | None) -> None:
        """Follow a change of the block. Dropped coordinates are zero, and new ones start there.

        `known_gradient` is the user's gradient at the new columns, if it is known exactly.
        """
        xp, kept = self.device.xp, slice(None) if keep is None else keep
        x = self.x[:, kept]
        self.x = xp.concatenate([x, xp.zeros((len(x), len(self.working_set) - x.shape[1]))], axis=1)
        self._describe_columns()
        if known_gradient is None:
            self.gradient = self._with_ridge(self.working_set.rmatvec(self.rows.slope))
        else:
            new = known_gradient * self.working_set.scale[x.shape[1] :]
            self.gradient = xp.concatenate([self.gradient[:, kept], new], axis=1)

    def refresh(self, x: Array) -> None:
        """Move to x, computing everything anew from the columns."""
        self.x, fit = x, self.fit
        rows = fit.rows_at(self.working_set.matvec(x), self.intercept)
        if fit.has_intercept and fit.linearises:
            # Repeating that step leaves rounding error only.
            rows = fit.rows(rows.z, rows.intercept)
        self._evaluate(rows)
        self.fresh, self._unsettled = True, False

    def gauge(self, subset: CoordinateSubset) -> LinearGauge:
        ridge, *columns = subset.pick(self.ridge, *self._columns)
        measured = self.measured and tuple(subset.pick(*self.measured))
        error, quadratic = NOISE_MARGIN * self.working_set.matrix.eps, self.tasks.fit.quadratic
        return LinearGauge(self.value, ridge, self._floor, self.sizes, *columns, measured, error, quadratic)  # type: ignore[call-arg]

    def hessian(self, subset: CoordinateSubset, damping: Array) -> Hessian:
        self._weights = self.fit.damped_curvature(self.rows, damping, self._dual)
        hessian = BlockHessian(
            self.working_set,
            subset,
            self._weights,
            self.ridge,
            self._diagonal,
            len(self.x),
            self.tasks.recenter,
        )
        hessian.self_concordant = self.fit.loss.self_concordant
        return hessian

    def try_point(self, x: Array, some: ProblemSubset = ALL) -> Array:
        old, ridge = some.take((self.x, self.ridge))
        step = x - old
        weights = some.take(self._weights) if self.tasks.recenter else None
        change, z, intercept = some.take(self.fit).moved(
            some.take(self.rows), self.working_set.matvec(step), weights
        )
        self._note_trial(some, x, z, intercept, change)
        return change if ridge is None else _plus_ridge_change(change, ridge, old, step)

    def accept(self) -> None:
        self.x, z, intercept, change = self._trial
        self.fresh, self._trial = False, ()
        if self.fit.loss.has_straight_parts:
            self._dual = self.rows.slope + self._weights * (z - self.rows.z)
        carried = not self.device.is_gpu and not anywhere(
            ~(abs(change) <= CARRIED_CHANGE * abs(self._data_value - self._floor))
        )
        self._evaluate(self.fit.rows(z, intercept), self._data_value + change if carried else None)

    def value_error(self) -> Array:
        exact = self.device.is_gpu or self.tasks.fit.quadratic
        return 0.0 if exact else self._data_value - self.fit.value(self.rows.z)

    def absorb(self, some: ProblemSubset, part: Model) -> None:
        assert isinstance(part, LinearModel)
        self.x = some.put(self.x, part.x)
        if self.tasks.fit.has_intercept:
            self.intercept = some.put(self.intercept, part.intercept)
        self.fresh, self._unsettled = False, True

    def settle(self) -> None:
        if self._unsettled:
            self.refresh(self.x)
            # It is the certificate that rounds x as it will be returned.
            self.fresh = False

    def _note_trial(self, some: ProblemSubset, *trial: Array) -> None:
        if some is ALL:
            self._trial = trial
        else:
            pairs = zip(self._trial, trial, strict=True)
            self._trial = tuple(
                whole if type(part) is float else some.put(whole, part) for whole, part in pairs
            )

    def _diagonal(self) -> Array | None:
        """The data term's Hessian diagonal, as of a recent point: it only preconditions."""
        if self.tasks.fit.quadratic:
            return None if self.ridge is None else self.sizes.mean_curvature * self.working_set.unit_norm**2
        weights = self._weights
        if self._squares is None or anywhere(
            *fetch(total(abs(weights - self._squares[0])) > STALE * total(weights))
        ):
            self._squares = (weights, self.working_set.squares(weights))
        return self._squares[1]

    def _describe_columns(self) -> None:
        working_set = self.working_set
        unit = working_set.unit_norm[None]
        stored = unit if working_set.stored_norm is working_set.unit_norm else working_set.stored_norm[None]
        self._columns = working_set.scale[None], working_set.inverse[None], unit, stored
        self.ridge = None
        if anywhere(self.l2 > 0):
            scale, stds = working_set.scale[None], self.tasks.stds
            if stds is not None:
                scale = scale * self.tasks.each(stds[:, working_set.index], self.task)
            self.ridge = (self.device.send(self.l2**0.5) * scale) ** 2
        self.measured = self._squares = None

    def _evaluate(self, rows: Predictions, value: Array | None = None) -> None:
        self.rows, self.intercept = rows, rows.intercept
        self.gradient = self._with_ridge(self.working_set.rmatvec(rows.slope))
        self._data_value, self.sizes = self.fit.summary(rows, self._walk, value)
        self.value = self._with_ridge_value(self._data_value)

    @property
    def _walk(self) -> float:
        """Rounding in a sum of k terms walks about sqrt(k / 8) units. This is the square of that."""
        return 1 + len(self.working_set) / 8 * (EPS / self.working_set.matrix.eps) ** 2

    def _with_ridge(self, gradient: Array) -> Array:
        return gradient if self.ridge is None else gradient + self.ridge * self.x

    def _with_ridge_value(self, value: Array) -> Array:
        return value if self.ridge is None else value + 0.5 * dot(self.ridge * self.x, self.x)


@fused
def _plus_ridge_change(change: Array, ridge: Array, x: Array, step: Array) -> Array:
    return change + dot(ridge * step, x + 0.5 * step)


@fused
def uncentred(
    x: Array, scale: Array, mean: Array, intercept: Array, curvature: Array, m: int
) -> tuple[Array, Array, Array]:
    values, mean = x * scale, namespace(x).where(x != 0, mean, 0.0)
    terms = mean * values
    lost = EPS / 4 * (safe_norm(terms) + abs(intercept)) * m * curvature * (1 + safe_norm(mean))
    return values, intercept - total(terms), lost
