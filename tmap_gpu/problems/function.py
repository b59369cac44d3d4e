"""The problem of `minimize`: a user's smooth function plus a penalty."""

from __future__ import annotations

import math

from ..backend.arrays import Array, Coefficients, PerProblem
from ..models.base import Point
from ..models.function import FunctionModel
from ..penalties.base import Penalty
from ..penalties.bounds import HUGE, Bounds
from ..penalties.term import PenaltyTerm
from .base import Certificate, Problem, Verdict
from .optimality import Allowances, Optimality


class FunctionProblem(Problem):
    model: FunctionModel

    def __init__(
        self, model: FunctionModel, penalty: Penalty, weights: Coefficients, bounds: Bounds | None
    ) -> None:
        """All are in the model's order."""
        self.model, self.penalty, self.weights, self.bounds = model, penalty, weights, bounds

    def term(self, gamma: PerProblem) -> PenaltyTerm:
        return PenaltyTerm(
            self.penalty, self.model.device.xp.fmin(float(gamma) * self.weights, HUGE), self.bounds
        )

    def solution(self) -> Array:
        return self.model.for_user(self.model.x)

    def certify(self, gamma: PerProblem, tolerance: float | None) -> Certificate:
        model, point = self.model, Point.of(self.model, self.term(gamma))
        found = Optimality.of(model.scale_estimator(point.subset), point, Allowances())
        error = found.relative_violation if math.isfinite(found.gradient_size + found.objective) else math.inf
        verdict = Verdict(found.objective, found.residual, math.nan, error, found.violation)
        return Certificate(model.device.xp.arange(model.size), self.solution()[None], 0.0, verdict)
