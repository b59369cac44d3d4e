"""What the iteration sees of the objective's smooth terms. It knows nothing else of losses or matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend import Device, count, fetch, namespace
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, Mask, PerProblem, RowValues
from ..backend.batch import ALL, Batched, CoordinateSubset, PerBatch, ProblemSubset, batch_max
from ..penalties.base import Penalty
from ..penalties.term import PenaltyTerm
from ..working_set.base import WorkingSet

# Margin over the first-order estimate of a gradient's rounding error.
ROUNDING_MARGIN = 4.0


class Scales(NamedTuple):
    """Sizes at the current points that make the method independent of units."""

    #: A typical diagonal entry of the Hessian.
    curvature: DevicePerProblem
    #: How far the objective could fall at most, or an estimate of that.
    suboptimality_bound: DevicePerProblem
    #: For each entry of the gradient: the size that it would have if nothing cancelled, and its error.
    gradient_scale: Coefficients
    rounding_error: Coefficients
    #: The suboptimality that rounding the predictions alone would cause.
    resolution: DevicePerProblem = 0.0

    def of_groups(self, penalty: Penalty) -> Scales:
        """With each entry's scale and error replaced by its group's. A negative error stays negative."""
        if not penalty.grouped:
            return self
        error, where = penalty.magnitude(self.rounding_error), namespace(self.rounding_error).where
        error = where(penalty.inner(self.rounding_error < 0, 1.0) > 0, -error, error)
        return self._replace(gradient_scale=penalty.magnitude(self.gradient_scale), rounding_error=error)


class ScaleEstimator(Protocol):
    """What a model hands to a `fused` function, so that one kernel finds the `Scales` and uses them."""

    @property
    def value(self) -> DevicePerProblem:
        """Of the smooth terms."""

    @property
    def ridge(self) -> Coefficients | None:
        """The l2 term's share of the Hessian's diagonal."""

    def scales(self, x: Coefficients, gradient: Coefficients, penalty_value: DevicePerProblem) -> Scales: ...

    def user_residual(self, x: Coefficients, gradient: Coefficients, term: PenaltyTerm) -> Coefficients:
        """x - prox(x - gradient) in the user's units."""


class LowRankForm(NamedTuple):
    """Hessians B' diag(weights) B + diag(ridge), where B has far fewer rows than columns."""

    #: B is the `subset` of its columns. If it is centred, B is centred again under the weights.
    working_set: WorkingSet
    subset: CoordinateSubset
    weights: RowValues
    ridge: Coefficients | None
    #: The greatest entry of the l2 term's ridge on the whole working set, if there is one.
    unit: DevicePerProblem | None


class Submatrices(NamedTuple):
    """Hessians of the form matrices[index][positions][:, positions] + diag(ridge)."""

    matrices: Array
    index: PerProblem
    subset: CoordinateSubset
    ridge: Coefficients | None
    #: Each problem's place in its batch, and the size that the batch had at first.
    places: PerProblem
    batch_size: int
    #: Where a solver may keep what holds for as long as these matrices do.
    cache: dict[str, Any]


class Hessian(Batched, ABC):
    """Each problem's Hessian on a subset of its coordinates."""

    subset: CoordinateSubset
    #: Each problem's place in the batch that the Hessian was made for.
    places: Indices

    #: If it repeats one matrix for several outputs: their number, and whether each column is a group.
    outputs, single_columns = 1, False

    def __init__(self, subset: CoordinateSubset, problems: int) -> None:
        self.subset, self.places = subset, np.arange(problems)[:, None]

    @abstractmethod
    def apply(self, v: Coefficients) -> Coefficients:
        """The product, near enough to choose a direction."""

    @abstractmethod
    def matrix(self, problem: int, entries: Indices | slice) -> Array:
        """The entries for one problem, on part of the subset, in a new array."""

    @abstractmethod
    def costs(self, size: int) -> tuple[float, float]:
        """Of `apply`, and of forming systems of this size."""

    def in_parts(self) -> tuple[Callable[[Coefficients], Coefficients], Coefficients | None]:
        """A product and a diagonal that add up to it. CG applies the diagonal together with its damping."""
        return self.apply, None

    def stack(self) -> Array:
        """The entries for every problem, in a new array."""
        matrices = [self.matrix(k, slice(None)) for k in range(len(self.places))]
        return namespace(matrices[0]).stack(matrices)

    def diagonal(self) -> Coefficients | None:
        """Near enough for a preconditioner; None if its entries are all alike."""
        return None

    def step(self, solution: Coefficients) -> Coefficients:
        """The step in x that a solution of its system stands for."""
        return solution

    def repeated(self, times: int) -> Hessian:
        """For a batch in which each problem stands this many times in a row."""
        each = ProblemSubset(np.arange(len(self.places)).repeat(times), len(self.places)).take(self)
        if self.subset.positions is not None:
            each.subset = self.subset._replace(positions=self.subset.positions.repeat(times, axis=0))
        return each

    def for_one_output(self) -> Hessian:
        """The matrix that it repeats."""
        return self

    def in_one_output(self, entries: Indices | slice) -> Indices | slice:
        """The entries of that matrix, for some that cover all the outputs."""
        return entries

    def product_cost(self, vectors: int) -> float:
        """Of `apply`, were there this many problems."""
        raise NotImplementedError

    def submatrices(self) -> Submatrices | None:
        """That form, if the entries are stored already."""
        return None

    def low_rank_form(self) -> LowRankForm | None:
        return None

    def columns(self) -> Indices | None:
        """The first problem's coordinates as columns of A, if earlier CG steps can help with this system."""
        return None

    def needed_on(self, free: Mask) -> None:
        """Products will be read only on the free coordinates."""

    def add_diagonal(self, values: Coefficients) -> None:
        raise NotImplementedError

    def damp_rare_columns(self, gradient: Coefficients) -> None:
        """Damp the coordinates that this gradient would take far beyond where their curvature holds."""

    def allow_sampling(self) -> None:
        """Many products are to come, so they may be with a sample of the rows."""


class Model(Batched, ABC):
    """The smooth terms on the working set, at their current points, in the solver's own variables."""

    device: PerBatch[Device]
    x: Coefficients
    gradient: Coefficients
    #: The size from which a free set has a singular Hessian; beyond any free set if none has.
    rank: PerProblem

    @property
    def gathers(self) -> bool:
        """Whether to gather the free coordinates into short vectors. On a GPU a mask is often cheaper."""
        return True

    @abstractmethod
    def scale_estimator(self, subset: CoordinateSubset) -> ScaleEstimator: ...

    @abstractmethod
    def hessian(self, subset: CoordinateSubset, damping: PerProblem) -> Hessian:
        """`damping` is mu over the curvature. A loss with straight parts adds some along its own shape."""

    @abstractmethod
    def try_point(self, x: Coefficients, step: Coefficients, chosen: ProblemSubset = ALL) -> DevicePerProblem:
        """f(x) - f(current point), accurate even when tiny. `step` is the difference of the two points.

        The first trial of an iteration is for all problems.
        """

    @abstractmethod
    def accept(self) -> None:
        """Move each problem to the point that it last tried."""

    def merge(self, chosen: ProblemSubset, part: Any) -> None:
        """Move some problems to where a model that was taken from this one has gone."""
        raise NotImplementedError

    def update(self) -> None:
        """Bring the gradient up to date after `merge`."""


class Point(NamedTuple):
    """A model's points, on the coordinates that can move. The rest are zero, and optimal as they are."""

    subset: CoordinateSubset
    x: Coefficients
    #: Of all but the penalty's norm.
    gradient: Coefficients
    term: PenaltyTerm

    @classmethod
    def of(cls, model: Model, term: PenaltyTerm) -> Point:
        x, gradient = model.x, term.with_smooth_part(model.x, model.gradient)
        if x.size >= model.device.screening_size:
            moving = term.may_move(x, gradient)
            size = int(batch_max(*fetch(count(moving))))
            if 0 < size <= x.shape[1] / 2:
                subset = CoordinateSubset.covering(moving, size)
                x, gradient = subset.pick(x, gradient)
                return cls(subset, x, gradient, term.pick(subset))
        return cls(CoordinateSubset(None, x.shape[1]), x, gradient, term)
