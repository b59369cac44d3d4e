"""What the algorithm sees of a batch of problems. It knows nothing else of losses, matrices or devices.

Vectors have a row for each problem, and numbers come as columns (see `backend.rowwise`). A subset
can cut every object here down to some of its problems.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

from ..backend import Array, Device, count, fetch
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset, batch_max
from ..penalties.term import Bounds, Penalty
from ..working_set.base import WorkingSet
from .scores import Scores

# Margin over the first-order estimate of a gradient's rounding error.
NOISE_MARGIN = 4.0
# Without a dual point, a coordinate's violation is measured against its threshold, or against this
# share of the gradient's natural size if that is larger. At the default tolerance an unpenalised
# gradient must so fall to 1e-12 of that size, which ill-conditioned least squares needs.
REFERENCE_FLOOR = 1e-4
# The gap is compared with the whole objective, and so can hide a coordinate that matters little to it.
# Each coordinate's relative violation of optimality must therefore be within this many tolerances too.
COORDINATE_SLACK = 100.0


class Scales(NamedTuple):
    """Sizes at the current point that make the method independent of units. All stay on the device."""

    #: Typical diagonal entry of the Hessian.
    curvature: Array
    #: How far the objective could fall at most, or an estimate of that.
    height: Array
    #: Natural size of each entry of the gradient.
    slope: Array
    #: Rounding error of each entry of the gradient.
    noise: Array
    #: The height that rounding the predictions alone would give.
    resolution: Array = 0.0


class Gauge(Protocol):
    """What a model knows of the sizes at its point, for some of its coordinates."""

    @property
    def value(self) -> Array:
        """Of the smooth term."""

    @property
    def ridge(self) -> Array | None:
        """The l2 term's share of the Hessian diagonal."""

    def scales(self, x: Array, gradient: Array, penalty_value: Array) -> Scales: ...

    def user_residual(self, x: Array, gradient: Array, penalty: Penalty) -> Array:
        """x - prox(x - gradient) in the user's units."""


class Certificate(NamedTuple):
    """Points in the user's units, and host columns from a fresh gradient of the whole problem."""

    #: `values` belong to these columns of A.
    columns: Array
    values: Array
    intercept: Array
    objective: Array
    residual: Array
    #: NaN where there is no dual point.
    gap: Array
    #: The gap over the objective; with no gap, the largest relative violation of optimality.
    error: Array
    #: The largest violation of optimality beyond rounding, over the coordinate's own threshold.
    violation: Array


class LowRankForm(NamedTuple):
    """Hessians B' diag(weights) B + diag(ridge), where B has far fewer rows than columns."""

    #: B is the `subset` of its columns. If `centred`, their weighted means are taken off.
    working_set: WorkingSet
    subset: CoordinateSubset
    weights: Array
    centred: bool
    ridge: Array
    #: A column: the greatest entry of the ridge, on the whole block.
    unit: Array


class Submatrices(NamedTuple):
    """Hessians of the form matrices[group][positions][:, positions] + diag(ridge)."""

    matrices: Array
    #: A host column.
    group: Array
    subset: CoordinateSubset
    ridge: Array | None
    #: A host column with each problem's place in its batch, and the size that the batch had at first.
    places: Array
    batch_size: int
    #: Where a solver may keep what holds for as long as these matrices do.
    cache: dict[str, Any]


class Hessian(Protocol):
    """Each problem's Hessian on a `CoordinateSubset` of its coordinates."""

    def apply(self, v: Array) -> Array:
        """The product, near enough to choose a direction."""

    def restrain(self, slope: Array) -> None:
        """Damp the coordinates that this slope would take far beyond where their curvature holds."""

    def allow_sampling(self) -> None:
        """Many products are to come, so they may be with a sample of the rows."""

    def diagonal(self) -> Array | None:
        """The diagonal, near enough for a preconditioner; None if its entries are all alike."""

    def stack(self) -> Array:
        """The entries for every problem, in a new array."""

    def matrix(self, problem: int, entries: Any) -> Array:
        """The entries for one problem, on a slice or an index of the subset, in a new array."""

    def submatrices(self) -> Submatrices | None:
        """That form, if their entries are stored already."""

    def low_rank_form(self) -> LowRankForm | None:
        """That form, if they have it."""

    def names(self) -> Array | None:
        """The first problem's coordinates, as columns of A; None if earlier steps cannot help CG."""

    def costs(self, size: int) -> tuple[float, float]:
        """The costs of `apply`, and of forming systems of this size, in the unit of `matrices.base`."""


class Model(Protocol):
    """The smooth terms on the working set, at their current points, in the solver's own variables."""

    device: Device
    x: Array
    gradient: Array

    @property
    def rank(self) -> Array:
        """The size from which a free set has a singular Hessian; beyond any free set if none has."""

    @property
    def packs(self) -> bool:
        """Whether the free coordinates are worth packing. On a GPU a mask is often cheaper than an index."""

    def gauge(self, subset: CoordinateSubset) -> Gauge: ...

    def hessian(self, subset: CoordinateSubset, damping: Array) -> Hessian:
        """`damping` is mu over the curvature. A loss with straight parts adds some along its own shape."""

    def try_point(self, x: Array, some: ProblemSubset = ALL) -> Array:
        """f(x) - f(current point), accurate even when tiny. The first trial of a step is for all problems."""

    def accept(self) -> None:
        """Move each problem to the point that it last tried."""

    def value_error(self) -> Array:
        """A host column: how far the gauge's value lies above the true one."""

    def absorb(self, some: ProblemSubset, part: Model) -> None:
        """Move some problems to where a model that was cut from this one has taken them."""

    def settle(self) -> None:
        """Bring the gradient up to date after `absorb`."""


class ColumnChoice(Protocol):
    """What the planner needs to choose columns."""

    @property
    def shape(self) -> tuple[int, int]:
        """Of A."""

    @property
    def classes(self) -> int:
        """How many coefficients each column has. `shape` counts them all."""

    @property
    def complete(self) -> bool:
        """Whether no column is missing."""

    @property
    def selective(self) -> bool:
        """Whether iterating on few columns saves time."""

    @property
    def has_parallels(self) -> bool:
        """Whether A has been found to have nearly parallel columns."""

    def scores(self) -> Scores: ...

    def look_for_parallels(self) -> None:
        """Called once in each round, when its columns have joined."""

    def directions(self, columns: Array | None = None) -> Array:
        """With `has_parallels`: those of `columns.parallel`, for some columns of A or else for the set."""

    def holding_copies(self, penalty: Penalty) -> Penalty:
        """The penalty that also keeps each column at zero while a copy of it can do its work."""

    def release_copies(self) -> None:
        """From now on, treat copies as any other columns."""

    def resize(self, keep: Array | None, new: Array) -> None:
        """Keep these positions (None for all), and append these columns of A."""

    def admit_all(self) -> None: ...

    def costs(self) -> tuple[float, float]:
        """Of a Hessian product with the set, and with all of A."""


class Problem(Protocol):
    """The whole problems, of which the model covers the working set."""

    @property
    def model(self) -> Model: ...

    @property
    def column_choice(self) -> ColumnChoice | None:
        """None if the model is all there is."""

    def penalty(self, gamma: Array) -> Penalty:
        """The penalty in the model's variables."""

    def has_dual(self, gamma: Array) -> bool: ...

    def straightness(self) -> float:
        """How many times wider the curved part of the loss must be to reach a typical row; 1 if it does."""

    def smooth(self, factor: float) -> None:
        """Make that part this many times its true width. Only a factor of 1 allows a certificate."""

    def full_pass(self, gamma: Array) -> None:
        """Compute the whole gradient, which the planner needs. `certify` does this too."""

    def certify(self, gamma: Array, accuracy: float | None) -> Certificate:
        """`accuracy` is the relative tolerance, if any: near it, rounding errors deserve a closer look."""

    def solution(self) -> Array:
        """The first problem's current point, whole and in the user's units."""


class Point(NamedTuple):
    """A model's points, on the coordinates that can move. The rest are zero, and optimal as they are."""

    subset: CoordinateSubset
    x: Array
    gradient: Array
    penalty: Penalty

    @classmethod
    def of(cls, model: Model, penalty: Penalty) -> Point:
        x, gradient = model.x, model.gradient
        if x.size >= model.device.screening_size:
            moving = (x != 0) | ~(abs(gradient) < penalty.threshold)
            size = int(batch_max(*fetch(count(moving))))
            if 0 < size <= x.shape[1] / 2:
                subset = CoordinateSubset.covering(moving, size)
                x, gradient, threshold = subset.pick(x, gradient, penalty.threshold)
                bounds = penalty.bounds and Bounds(*subset.pick(*penalty.bounds))
                return cls(subset, x, gradient, Penalty(threshold, bounds, penalty.any_unpenalised))
        return cls(CoordinateSubset(None, x.shape[1]), x, gradient, penalty)
