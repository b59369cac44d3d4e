"""What it costs to round a point as it will be returned.

Rounding x to float32 leaves an unpenalised coordinate with a gradient that no float32 could remove, and no
dual point is feasible there. So that much of the gradient is forgiven, and the objective's rise is added to
the gap. An intercept that takes back the targets' large level is rounded at that level, and charged likewise.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backend import EPS, choose, dot, fetch
from ..backend.arrays import Coefficients, PerProblem
from ..models.linear import LinearModel

# A fit is exact if its objective is within this factor of what rounding the targets would leave.
EXACT_FIT = 256.0


class Rounded(NamedTuple):
    """How rounding x has changed it, and the gradient."""

    step: Coefficients
    gradient: Coefficients


class Rise(NamedTuple):
    """How far rounding the answer has raised the objective."""

    value: PerProblem
    #: An objective below this is an exact fit, which is not held to its relative error.
    exact: PerProblem

    @classmethod
    def of(cls, model: LinearModel, rounded: Rounded | None, dtype: Any) -> Rise:
        value = exact = 0.0
        curvature, z_squares = model.summary.mean_curvature, model.summary.z_squares
        if rounded is not None:
            value, size = fetch(abs(dot(*rounded)) / 2, curvature * z_squares)
            exact = model.loss.of_residuals * float(np.finfo(dtype).eps) ** 2 * size
        if (level := model.level) is not None:
            squares = dot(level, level) if model.loss.output_shape else level * level
            (size,) = fetch(EPS**2 * model.tasks.fit.m * curvature * squares)
            value, exact = value + size / 8, exact + size
        return cls(value, EXACT_FIT * exact)

    def counted(self, suboptimality_bound: PerProblem) -> PerProblem:
        return choose(suboptimality_bound > self.exact, self.value, 0.0)
