"""Whole problems under a group norm. Groups join and leave the working set whole, and have one score each."""

from __future__ import annotations

from typing import cast

from ..backend import Segments, peak, scatter
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Indices, PerProblem
from ..penalties.base import Penalty
from ..penalties.group_norm import GroupNorm
from ..working_set.grouping import Grouping
from .regression import Regression


class GroupedRegression(Regression):
    @property
    def grouping(self) -> Grouping:
        return cast(Grouping, self.shared.grouping)

    @property
    def group_size(self) -> float:
        return self.matrix.shape[1] / self.grouping.count

    def sizes(self) -> Array:
        return self._segments.totals(abs(self.model.x))

    def resize(self, keep: Indices | None, new: Indices) -> None:
        """The groups that stay also keep their order."""
        xp = self.device.xp
        if keep is not None:
            staying = scatter(xp.ones(len(keep), dtype=bool), keep, len(self.working_set))
            keep = xp.flatnonzero(staying[self._segments.labels()])
        self._resize(keep, self.grouping.members(new))

    @property
    def _segments(self) -> Segments:
        return self.working_set.segments

    def _penalty(self) -> Penalty:
        return GroupNorm(self._segments)

    def _allowed_error(self, gamma: PerProblem) -> PerProblem:
        return super()._allowed_error(gamma) / self.grouping.error_growth

    def _scores_outside(
        self, gradient: Coefficients, error: DevicePerProblem | None
    ) -> tuple[Array, Array | None, DevicePerProblem]:
        grouping, size = self.grouping, peak(gradient)
        norms = grouping.norms(gradient if error is None else abs(gradient) + error, -1)
        weights = None if self.weights is None else grouping.per_group(self.weights)
        scores = norms if weights is None else norms / weights
        scores[:, grouping.groups_of(self.working_set.index)] = 0.0
        return scores, weights, size

    def _scores_inside(self) -> tuple[Array, DevicePerProblem]:
        scores, strongest = super()._scores_inside()
        return scores[:, self._segments.starts()], strongest
