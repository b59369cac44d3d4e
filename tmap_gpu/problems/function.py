"""The problem of `minimize`: a user's smooth function plus a penalty."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..backend import HUGE, Segments, device_of
from ..backend.arrays import Array, Coefficients, Indices, PerProblem
from ..models.base import Point
from ..models.function import FunctionModel
from ..penalties.base import Penalty
from ..penalties.bounds import Bounds
from ..penalties.group_norm import GroupNorm
from ..penalties.l1 import L1
from ..penalties.term import PenaltyTerm
from .base import Certificate, Problem, Verdict
from .optimality import Allowances, Optimality


class FunctionProblem(Problem):
    model: FunctionModel

    def __init__(
        self,
        callables: tuple[Callable[..., Any], ...],
        x0: Coefficients,
        dtype: Any,
        weights: Coefficients,
        bounds: Bounds | None,
        labels: Indices | None,
    ) -> None:
        """`labels` is on the host, and numbers the coordinates' groups. With those there are no bounds."""
        self.penalty: Penalty = L1()
        order, put = None, device_of(x0).put
        if labels is not None:
            order = put(np.argsort(labels, kind="stable"))
            self.penalty, x0 = GroupNorm(Segments.of(put(np.sort(labels)))), x0[:, order]
            weights = weights[:, order]
        self.model, self.weights, self.bounds = FunctionModel(callables, x0, dtype, order), weights, bounds

    def term(self, gamma: PerProblem) -> PenaltyTerm:
        threshold = self.model.device.xp.fmin(float(gamma) * self.weights, HUGE)
        return PenaltyTerm(self.penalty, threshold, self.bounds)

    def solution(self) -> Array:
        return self.model.for_user(self.model.x)

    def certify(self, gamma: PerProblem, tolerance: float | None) -> Certificate:
        model, point = self.model, Point.of(self.model, self.term(gamma))
        found = Optimality.of(model.scale_estimator(point.subset), point, Allowances()).fetched()
        error = found.relative_violation if math.isfinite(found.gradient_size + found.objective) else math.inf
        verdict = Verdict(found.objective, found.residual, math.nan, error, found.violation)
        return Certificate(model.device.xp.arange(model.size), self.solution()[None], 0.0, verdict)
