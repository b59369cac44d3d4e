"""Whole problems under a capped penalty, which the iteration sees as in `penalties.capped`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..backend import any_entry, fetch, larger, largest, total
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Mask, PerProblem
from ..models.tasks import least_positive
from ..penalties.capped import Capped, UnitRate
from ..penalties.term import PenaltyTerm
from .base import Certificate, Verdict
from .regression import Regression, SparsePoints
from .shared import SharedState

# Along a coordinate whose slope is below this share of its threshold, the envelope's two ends are tied.
TIED = 1e-6


class CappedRegression(Regression):
    """The gamma that its methods take, and its scores, are the user's to the penalty's `gamma_exponent`."""

    #: For all columns: the root of `Slopes.rate`, `Slopes.straight`, and where the envelope differs.
    _root_rate: Coefficients
    _straight: Coefficients
    _enveloped: Mask

    def __init__(self, shared: SharedState, task: PerProblem, l2: PerProblem, *start: Any) -> None:
        super().__init__(shared, task, l2, *start)
        xp, tasks, self.penalty = self.device.xp, shared.tasks, cast(Capped, shared.settings.penalty)
        weights, stds, total = tasks.each(tasks.capped_terms, task)
        slopes = given = self.penalty.slopes(weights, total)
        if shared.settings.loss.quadratic:
            ridge = self.device.send(l2) * (1.0 if tasks.l2_weights is None else tasks.l2_weights)
            curvature = (tasks.each(shared.norms, task) / stds) ** 2 + ridge
            # A column that changes nothing stays at zero in any case.
            slopes = given.envelope(xp.where(curvature > 0, curvature, 1.0))
        self.gamma_exponent = self.penalty.gamma_exponent
        self.weights, self._straight = slopes.threshold * stds, slopes.straight
        self._root_rate = slopes.rate**0.5 + xp.zeros(weights.shape)
        self._enveloped = self._root_rate < given.rate**0.5
        self._any_enveloped = slopes is not given and any_entry(self._enveloped)
        self._least_weight = least_positive(self.weights)

    def certify(self, gamma: PerProblem, tolerance: float | None) -> Certificate:
        """The verdict is on the penalty itself. Only under its envelope do the two differ."""
        if not self._any_enveloped:
            return super().certify(gamma, tolerance)
        self._settle_ties(gamma)
        certificate, term, x = super().certify(gamma, tolerance), self._true_term(gamma), self.model.x
        points = SparsePoints(self.working_set.index, self._values(self.model.x))
        own = capped_value(self.shared, self.model.task, gamma ** (1 / self.gamma_exponent), points)
        # A coordinate under its envelope is held there by a slope that the penalty does not have.
        slopes = self._under_envelope(term) * term.threshold * self.working_set.inverse_scale
        excess, slope = fetch(own - term.value(x), largest(slopes))
        objective, residual, gap, error, violation, _ = certificate.verdict
        residual, error = np.hypot(residual, slope), larger(error, 1.0 * (slope > 0))
        return replace(certificate, verdict=Verdict(objective + excess, residual, gap, error, violation))

    def _settle_ties(self, gamma: PerProblem) -> None:
        """Move coordinates that rest under their envelope to its inner end, which costs nothing."""
        xp, model, term = self.device.xp, self.model, self._true_term(gamma)
        for _ in range(len(self.working_set)):
            if not any_entry(under := self._under_envelope(term)):
                return
            model.update()
            violation = term.violation(model.x, term.with_smooth_part(model.x, model.gradient))
            tied = under & (violation <= TIED * term.threshold)
            if not any_entry(tied):
                return
            straight, scale = self._straight[:, self.working_set.index], cast(Array, term.scale)
            # Just short of the end, or rounding could leave it under the envelope.
            end = (1 - 1e-12) * straight * term.threshold / scale**2
            model.move_to(xp.where(tied & (tied.cumsum(axis=1) == 1), xp.sign(model.x) * end, model.x))

    def _under_envelope(self, term: PenaltyTerm) -> Mask:
        x = self.model.x
        return self._enveloped[:, self.working_set.index] & (x != 0) & (term.smooth_part(x).curvature < 0)

    def _true_term(self, gamma: PerProblem) -> PenaltyTerm:
        term, index = super()._true_term(gamma), self.working_set.index
        scale = term.scale * self._root_rate[:, index]
        return term._replace(penalty=UnitRate(self._straight[:, index]), scale=scale)


def capped_value(
    shared: SharedState, task: PerProblem, gamma: PerProblem, points: SparsePoints
) -> DevicePerProblem:
    """The penalty at points of these tasks."""
    tasks, xp, (columns, values) = shared.tasks, shared.device.xp, points
    weights, stds, whole = tasks.each(tasks.capped_terms, task)
    strength = shared.device.send(gamma) * weights[:, columns]
    found = cast(Capped, shared.settings.penalty).value(abs(values) * stds[:, columns], strength, whole)
    return total(xp.where(values != 0, found, 0.0))
