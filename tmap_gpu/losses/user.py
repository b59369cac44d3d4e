"""A loss of the user's own."""

from __future__ import annotations

from typing import Any

from ..backend import EPS, any_true, device_of, largest, namespace
from ..backend.arrays import DevicePerProblem, Mask, RowValues
from ..checks import returned_vector
from .base import Loss
from .separable import SeparableLoss

# The search for a row's least value goes this many powers of two outwards, and at least this many inwards.
DOUBLINGS, HALVINGS = 30, 60


class UserLoss(SeparableLoss):
    """Completes and checks an object that follows the protocol in docs/models.md."""

    least_is_zero = False

    def __init__(self, loss: Any) -> None:
        self.loss = loss
        self.mean = bool(getattr(loss, "mean", False))
        self.has_dual = hasattr(loss, "conjugate")

    def prepared(self, b: RowValues, active: Mask | None, *, intercept: bool) -> tuple[Loss, RowValues]:
        return self, b

    def expected(self, z: RowValues) -> RowValues:
        return self.loss.inverse_link(z) if hasattr(self.loss, "inverse_link") else z

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return self._call("value", z, b)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        return self._call("derivative", z, b), namespace(z).maximum(self._call("curvature", z, b), 0.0)

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        before, (dloss, curvature) = self.value(z, b), self.derivatives(z, b)
        difference = self._call("value", z + dz, b, trial=True) - before
        trapezoid = 0.5 * dz * (dloss + self._call("derivative", z + dz, b, trial=True))
        # Where the two agree to within the rounding of the values, the derivatives are the more accurate.
        rounding = 64 * EPS * (abs(before) + abs(z) * (abs(dloss) + abs(z) * curvature))
        rounding = rounding + 64 * EPS * largest(abs(before))
        return namespace(z).where(abs(difference - trapezoid) <= rounding, trapezoid, difference)

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        theta = shrink * self.derivative(z, b)
        return self.value(z, b) + self._call("conjugate", theta, b) - theta * z

    def deviance(self, z: RowValues, b: RowValues) -> RowValues:
        if self.has_dual:
            return super().deviance(z, b)
        return 2 * namespace(z).maximum(self.value(z, b) - self._least(z[: len(b)], b), 0.0)

    def _least(self, z: RowValues, b: RowValues) -> RowValues:
        """Each row's infimum: from z, steps downhill are doubled until one goes too far, and then halved."""
        xp, value, size = namespace(z), self.value(z, b), abs(z) + abs(b)
        downhill = -xp.sign(self._call("derivative", z, b))
        step, passed = downhill * xp.where(size > 0, size, 1.0), xp.zeros(z.shape, dtype=bool)
        for turn in range(DOUBLINGS + HALVINGS):
            there, slope = (self._call(method, z + step, b, trial=True) for method in ("value", "derivative"))
            falling = (there < value) & xp.isfinite(there) & (slope * downhill <= 0)
            z, value = xp.where(falling, z + step, z), xp.where(falling, there, value)
            passed = passed | ~falling | (turn >= DOUBLINGS)
            step = step * xp.where(passed, 0.5, 2.0)
        return value

    def _call(self, method: str, z: RowValues, b: RowValues, *, trial: bool = False) -> RowValues:
        # The user's methods take one vector at a time.
        function, device = getattr(self.loss, method), device_of(z)
        pairs = zip(*device.xp.broadcast_arrays(z, b), strict=True)
        rows = [returned_vector(function(*pair), f"loss.{method}", z.shape[1], device) for pair in pairs]
        result = device.xp.stack(rows)
        if not trial and any_true(namespace(z).isnan(result)):
            raise ValueError(f"loss.{method} returned NaN")
        return result
