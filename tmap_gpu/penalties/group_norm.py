"""The sum of the groups' Euclidean norms, sum(w_g |x_g|), for group, multi-task and complex LASSO."""

from __future__ import annotations

from ..backend import TINY, Segments, dot, namespace
from ..backend.arrays import Array, Coefficients, DevicePerProblem
from ..backend.batch import Batched, CoordinateSubset
from ..working_set.base import WorkingSet
from .base import Penalty


class GroupNorm(Penalty, Batched):
    """Each group is a segment of the vectors, and its coordinates all carry its weight."""

    grouped = True
    segments: Segments

    def __init__(self, segments: Segments) -> None:
        self.segments = segments

    def on(self, working_set: WorkingSet) -> GroupNorm:
        return GroupNorm(working_set.segments)

    def pick(self, subset: CoordinateSubset) -> GroupNorm:
        return GroupNorm(self.segments.pick(subset))

    def once(self, values: Array) -> Array:
        return namespace(values).where(self.segments.first, values, 0.0)

    def norm(self, x: Coefficients, weights: Coefficients) -> DevicePerProblem:
        return dot(weights, self.once(self.magnitude(x)))

    def norm_change(self, x: Coefficients, new: Coefficients, weights: Coefficients) -> DevicePerProblem:
        # The difference of the squared norms, over the sum of the norms.
        return dot(weights, (new - x) * (new + x) / (self.magnitude(new) + self.magnitude(x) + TINY))

    def magnitude(self, v: Coefficients) -> Coefficients:
        return self.segments.norms(v)

    def sign(self, v: Coefficients) -> Coefficients:
        size = self.magnitude(v)
        return v / (size + (size == 0))

    def inner(self, u: Coefficients, v: Coefficients) -> Coefficients:
        return self.segments.sums(u * v)

    def clip(self, v: Coefficients, radius: Coefficients) -> Coefficients:
        return v * namespace(v).fmin(radius / self.magnitude(v), 1.0)
