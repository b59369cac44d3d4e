"""What every penalty provides.

A penalty is a weighted norm, whose kink at zero makes solutions sparse, plus an optional smooth part. The
norm adds up the sizes of groups of coordinates; under l1 each coordinate is a group. A method that measures
groups gives every coordinate the result for its group.

The methods run inside `fused` functions, so code that is written against `namespace` serves both devices.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from ..backend import Traceable
from ..backend.arrays import Array, Coefficients, DevicePerProblem
from ..backend.batch import CoordinateSubset
from ..working_set.base import WorkingSet


class SmoothPart(NamedTuple):
    """A smooth function of each coordinate, with its first and second derivatives."""

    value: Coefficients
    derivative: Coefficients
    curvature: Coefficients


class Penalty(ABC, Traceable):
    #: Defining `smooth_part` sets this. Then there is no duality gap.
    has_smooth_part = False
    #: Whether a group may have several coordinates. Then the norm has curvature, and there are no bounds.
    grouped = False
    #: Whether its slope falls at a constant rate to zero, as that of MCP does: see `penalties.capped`.
    capped = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.has_smooth_part |= "smooth_part" in vars(cls)

    def on(self, working_set: WorkingSet) -> Penalty:
        """The penalty on these columns of A."""
        return self

    def pick(self, subset: CoordinateSubset) -> Penalty:
        """The penalty on some whole groups."""
        return self

    def once(self, values: Array) -> Array:
        """Values that each group's coordinates share, with zeros for all but one of them: for a sum."""
        return values

    @abstractmethod
    def norm(self, x: Coefficients, weights: Coefficients) -> DevicePerProblem:
        """The weighted sum of the groups' sizes."""

    @abstractmethod
    def norm_change(self, x: Coefficients, new: Coefficients, weights: Coefficients) -> DevicePerProblem:
        """norm(new) - norm(x), accurate even when far smaller than either."""

    @abstractmethod
    def magnitude(self, v: Coefficients) -> Coefficients:
        """The size of each group."""

    @abstractmethod
    def sign(self, v: Coefficients) -> Coefficients:
        """v over its magnitude, or zero."""

    @abstractmethod
    def inner(self, u: Coefficients, v: Coefficients) -> Coefficients:
        """The inner product within each group."""

    @abstractmethod
    def clip(self, v: Coefficients, radius: Coefficients) -> Coefficients:
        """The nearest point with no magnitude above `radius`: a subgradient of the norm at zero."""

    def smooth_part(self, x: Coefficients, strength: Coefficients) -> SmoothPart:
        """What is added to the norm, where `strength` is gamma * w. It is zero, and flat, at x = 0."""
        raise NotImplementedError
