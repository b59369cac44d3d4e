"""What every loss provides. Its methods work entry by entry."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..backend import Array, fetch, largest
from ..caller import caller

# Outside this range the squares of the targets overflow or vanish.
TARGET_RANGE = (1e-140, 1e140)


class Loss(ABC):
    #: Whether rows are averaged, not summed.
    mean = False
    #: Whether `fenchel_gap` exists, and with it a duality gap.
    has_dual = True
    #: Whether `secant` exists.
    has_straight_parts = False
    #: Whether this is least squares, whose Hessian is constant.
    quadratic = False
    #: Whether the least value in every row is zero.
    least_is_zero = True

    def targets(self, b: Array, active: Array, *, intercept: bool) -> Array:
        """Check b, and return it as the other methods expect it. `active` marks rows with weight."""
        for peak in np.ravel(*fetch(largest(abs(b)))):
            if not peak or TARGET_RANGE[0] < peak < TARGET_RANGE[1]:
                continue
            name = caller().targets
            raise ValueError(
                f"{name} has entries of size {peak:.0e}, whose squares float64 cannot hold: rescale {name}"
            )
        return b

    @abstractmethod
    def value(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def derivative(self, z: Array, b: Array) -> Array: ...

    @abstractmethod
    def curvature(self, z: Array, b: Array) -> Array: ...

    def derivatives(self, z: Array, b: Array) -> tuple[Array, Array]:
        """Both, for losses that can share the work."""
        return self.derivative(z, b), self.curvature(z, b)

    def secant(self, z: Array, b: Array) -> Array:
        """For a loss with straight parts, a curvature to damp with there."""
        raise NotImplementedError

    @abstractmethod
    def change(self, z: Array, dz: Array, b: Array) -> Array:
        """value(z + dz) - value(z), accurate even when far smaller than either."""

    @abstractmethod
    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        """value(z) + conjugate(theta) - theta z, for theta = shrink * derivative(z) and shrink in [0, 1]."""
