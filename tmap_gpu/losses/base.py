"""What every loss provides."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..backend import Array, fetch, largest
from ..checks.caller import caller

# Outside this range the squares of the targets overflow or vanish.
TARGET_RANGE = (1e-140, 1e140)


class Loss:
    """What is asked of a loss whether a row has one prediction or several."""

    #: Whether rows are averaged, not summed.
    mean = False
    #: Whether `fenchel_gap` exists, and with it a duality gap.
    has_dual = True
    #: Whether `secant` exists.
    has_straight_parts = False
    #: Whether this is least squares, whose Hessian is constant.
    quadratic = False
    #: Whether the third derivative is never larger in size than the second.
    self_concordant = False
    #: Whether the least value in every row is zero.
    least_is_zero = True

    def prepared(self, b: Array, active: Array | None, *, intercept: bool) -> tuple[Any, Array]:
        """Check b. Returns the form of this loss that suits it, and b as that form expects it.

        `active` marks the rows with weight. If it is None, b is only to be scored, and need not allow a fit.
        """
        for peak in np.ravel(*fetch(largest(abs(b)))):
            if not peak or TARGET_RANGE[0] < peak < TARGET_RANGE[1]:
                continue
            name = caller().targets
            raise ValueError(
                f"{name} has entries of size {peak:.0e}, whose squares float64 cannot hold: rescale {name}"
            )
        return self, b


class SeparableLoss(Loss, ABC):
    """A loss of one prediction for each row. Its methods work entry by entry."""

    def expected(self, z: Array) -> Array:
        """The b that a prediction stands for: the inverse of the link."""
        return z

    def deviance(self, z: Array, b: Array) -> Array:
        """Twice the value's height above the least that each row allows, or above zero if that is unknown."""
        known = self.has_dual and not self.least_is_zero
        return 2 * (self.fenchel_gap(z, 0.0, b) if known else self.value(z, b))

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

    def smoothed(self, factor: float) -> SeparableLoss:
        """For a loss with straight parts: one with their slopes, and a curved part this much wider."""
        raise NotImplementedError

    @abstractmethod
    def change(self, z: Array, dz: Array, b: Array) -> Array:
        """value(z + dz) - value(z), accurate even when far smaller than either."""

    @abstractmethod
    def fenchel_gap(self, z: Array, shrink: Array, b: Array) -> Array:
        """value(z) + conjugate(theta) - theta z, for theta = shrink * derivative(z) and shrink in [0, 1].

        An upper bound will do, if it vanishes as fast when shrink nears 1.
        """
