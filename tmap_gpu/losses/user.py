"""A loss of the user's own."""

from __future__ import annotations

from typing import Any

from ..backend import any_entry, device_of, namespace
from ..backend.arrays import DevicePerProblem, Mask, RowValues
from ..checks import returned_vector
from .base import Loss
from .separable import SeparableLoss


class UserLoss(SeparableLoss):
    """Completes and checks an object that follows the protocol in docs/models.md."""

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

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        theta = shrink * self.derivative(z, b)
        return self.value(z, b) + self._call("conjugate", theta, b) - theta * z

    def _on_trial(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        return self._call("value", z, b, trial=True), self._call("derivative", z, b, trial=True)

    def _call(self, method: str, z: RowValues, b: RowValues, *, trial: bool = False) -> RowValues:
        # The user's methods take one vector at a time.
        function, device = getattr(self.loss, method), device_of(z)
        pairs = zip(*device.xp.broadcast_arrays(z, b), strict=True)
        rows = [returned_vector(function(*pair), f"loss.{method}", z.shape[1], device) for pair in pairs]
        result = device.xp.stack(rows)
        if not trial and any_entry(namespace(z).isnan(result)):
            raise ValueError(f"loss.{method} returned NaN")
        return result
