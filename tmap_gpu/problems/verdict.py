"""The verdict on a linear model's points, from the working set and from a pass over the other columns."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..backend import choose, fetch, larger
from ..backend.arrays import DevicePerProblem, PerProblem
from ..backend.batch import any_problem
from ..checks.caller import caller
from ..models.base import Point
from ..models.linear import LinearModel
from ..penalties.term import PenaltyTerm
from .answer_rounding import Rise, Rounded
from .base import Verdict
from .optimality import Allowances, Optimality
from .rounding import rounding_corrections


class Outside(NamedTuple):
    """What a pass found beyond the working set."""

    #: The strongest score over gamma.
    ratio: PerProblem
    #: The norm of the gradient's excess over its thresholds: in the user's units, and in the l2 term's.
    excess: PerProblem
    excess_for_ridge: PerProblem


class Judge:
    """It queues its measurements behind the pass, so that one wait can bring the numbers of both."""

    def __init__(
        self,
        model: LinearModel,
        term: PenaltyTerm,
        strongest: DevicePerProblem,
        gamma: PerProblem,
        tolerance: float | None,
        dtype: Any,
        rounded: Rounded | None,
    ) -> None:
        """`strongest` is the pass's strongest score, and `dtype` is that of the answers."""
        self._model, self._tolerance, matrix = model, tolerance, model.working_set.matrix
        self._gradient_error = model.gradient_error(term, tolerance or 0.0)
        coarseness = max(1.0, float(np.finfo(dtype).eps) / matrix.eps)
        outside = strongest, model.device.send(gamma)
        rows, moved = float(matrix.shape[0]), rounded and rounded.gradient
        self._allowances = Allowances(*outside, tolerance or 0.0, coarseness, rows, moved)
        self._rise = None if rounded is None and model.level is None else Rise.of(model, rounded, dtype)
        self._point = Point.of(model, term)
        model.use_corrections(None)

    def measure(self) -> Optimality:
        return Optimality.of(self._model.scale_estimator(self._point.subset), self._point, self._allowances)

    def verdict(self, found: Optimality, outside: Outside, *, has_dual: bool) -> Verdict:
        """From the measurements and the pass, on the host."""
        model, gradient_error = self._model, self._gradient_error
        if self._tolerance is not None and any_problem((found.n_far == 0) & (found.n_unclear > 0)):
            # The verdict could rest on rounding errors, so those are worked out row by row.
            model.use_corrections(rounding_corrections(model))
            found = self.measure().fetched()
        if any_problem(~np.isfinite(found.objective + found.residual + outside.excess + found.gradient_size)):
            names = f"{caller().matrix} and {caller().targets}"
            raise ValueError(
                f"The objective or its gradient is not finite: rescale {names}, or start elsewhere"
            )
        gap, error = np.float64(math.nan), larger(found.relative_violation, outside.ratio - 1)
        if has_dual:
            gap = _duality_gap(model, found, outside) + 2 * gradient_error * abs(found.objective)
            # Zero is a feasible dual point too, and the bound is its gap.
            gap = larger(np.fmin(gap, found.suboptimality_bound), 0.0)
            error = choose(gap > 0, gap / abs(found.objective), 0.0)
        if self._rise is not None:
            whole = abs(found.objective) if has_dual else found.suboptimality_bound
            counted = self._rise.counted(found.suboptimality_bound)
            gap, error = gap + self._rise.value, error + choose(counted > 0, counted / whole, 0.0)
        # An exact fit leaves nothing of the objective but rounding error.
        error = choose(found.suboptimality_bound <= 2 * found.resolution, 0.0, error)
        violation = larger(found.violation + gradient_error, outside.ratio - 1)
        residual, shrink = (
            np.hypot(found.residual, outside.excess),
            found.shrink * (gap < found.suboptimality_bound),
        )
        return Verdict(found.objective, residual, gap, error, violation, shrink)


def _duality_gap(model: LinearModel, found: Optimality, outside: Outside) -> PerProblem:
    with_ridge = found.gap_with_ridge + outside.excess_for_ridge * outside.excess_for_ridge / (2 * model.l2)
    if not any_problem(model.lacks_ridge):
        return with_ridge
    # Here any ridge counts as further rows of least squares, whose dual point shrinks with the rest.
    uneven = model.tasks.l2_weights is not None and model.ridge is not None
    if model.loss.quadratic or not any_problem(found.shrink != 1):
        data_share = (1 - found.shrink) ** 2 * found.smooth_value
    else:
        (data_share,) = fetch(model.fit.fenchel_gap(model.predictions.z, model.device.send(found.shrink)))
        if uneven:
            data_share = data_share + (1 - found.shrink) ** 2 * fetch(model.value - model.summary.value)[0]
    if uneven:
        # The other bound then holds only if no column outside wants to join.
        with_ridge = np.fmin(
            choose(outside.excess > 0, math.inf, found.gap_with_ridge), found.gap + data_share
        )
    return choose(model.l2 > 0, with_ridge, found.gap + data_share)
