"""The limits of float64, and a difference that they would spoil."""

from __future__ import annotations

import sys

from .arrays import Array
from .device import namespace

EPS = sys.float_info.epsilon
# These stand in for zero and for infinity, so that 0 / 0 and 0 * inf come to zero.
TINY, HUGE = 1e-300, 1e300


def accurate_change(difference: Array, trapezoid: Array, size: Array, otherwise: Array = None) -> Array:
    """A function's change, given the difference of two values of this size, and the trapezoid rule's.

    Where those agree to within the rounding of the values, the derivatives are the more accurate.
    """
    agree = abs(difference - trapezoid) <= 64 * EPS * size
    return namespace(agree).where(agree, trapezoid, difference if otherwise is None else otherwise)
