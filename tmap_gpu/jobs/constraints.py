"""The two constraints that may take the place of gamma, and what a solve at some gamma proves of each.

Write f for the smooth terms and N for the norm. A certificate at gamma gives a number D, its objective less
its gap, with f(x) + gamma N(x) >= D for every x. That bounds the constrained problem's least objective.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from ..backend import EPS, TINY

# Margin on the rounding error of f, which limits how well a bound that is taken from it can be known.
ROUNDING = 32.0
# A sigma below this share of the residual at x = 0 would take a gamma that is lost in rounding.
NEGLIGIBLE = 1e-12


class Trial(NamedTuple):
    """A solve at one gamma."""

    gamma: float
    #: f and N.
    loss: float
    norm: float
    #: See `Verdict`.
    gap: float
    shrink: float

    @property
    def residual(self) -> float:
        return math.sqrt(2 * self.loss)


class Constraint(ABC):
    #: The argument that it comes from.
    name: str
    #: While the support stays the same, `excess` is linear in gamma to this power.
    exponent: int

    def __init__(self, limit: float, tolerance: float, at_zero: float, eps: float) -> None:
        """`at_zero` is f(0), and `eps` the relative rounding error of a product with A."""
        self.limit, self.tolerance, self.at_zero, self.eps = limit, tolerance, at_zero, eps

    @abstractmethod
    def objective(self, trial: Trial) -> float: ...

    @abstractmethod
    def lower_bound(self, trial: Trial) -> float:
        """On the least objective under the constraint."""

    @abstractmethod
    def violation(self, trial: Trial) -> float:
        """Of the constraint, as a share of its limit."""

    @abstractmethod
    def rounding(self, trial: Trial) -> float:
        """How much of the constrained problem's gap may be rounding error."""

    @abstractmethod
    def excess(self, trial: Trial) -> float:
        """It rises with gamma, and is zero at the answer."""

    @abstractmethod
    def share(self, trial: Trial) -> float:
        """That of the constrained problem's objective in the penalised one."""

    @abstractmethod
    def guess(self, last: Trial, before: Trial | None) -> float | None:
        """The next gamma, if it knows a better one than the secant's."""

    def relative_gap(self, trial: Trial, bound: float) -> float:
        return max(self.objective(trial) - bound - self.rounding(trial), 0.0) / (self.objective(trial) + TINY)


class NoiseLevel(Constraint):
    """Minimise N, with a residual of at most sigma."""

    name, exponent = "sigma", 2

    def objective(self, trial: Trial) -> float:
        return trial.norm

    def lower_bound(self, trial: Trial) -> float:
        # The dual point is a multiple of the residual. Its product with any feasible residual is at most
        # its length times sigma, and this is what is left of weak duality then.
        length = trial.shrink * trial.residual
        left = length * (length / 2 - self.limit) + trial.loss - trial.gap
        return trial.norm + left / trial.gamma

    def violation(self, trial: Trial) -> float:
        return max(trial.residual - self.limit, 0.0) / (self._size + TINY if self._is_zero else self.limit)

    def rounding(self, trial: Trial) -> float:
        return ROUNDING * self.eps * trial.loss / trial.gamma

    def excess(self, trial: Trial) -> float:
        return (trial.residual - self._aim) * (trial.residual + self._aim)

    def share(self, trial: Trial) -> float:
        return trial.gamma * trial.norm / (trial.loss + trial.gamma * trial.norm + TINY)

    def guess(self, last: Trial, before: Trial | None) -> float | None:
        """Across many changes of support the residual goes as a power of gamma, which is 1 at first."""
        if not (self._aim and last.residual and (before is None or before.residual)):
            return None
        slope = 1.0
        if before is not None:
            if abs(distance := math.log(last.gamma / before.gamma)) < 0.1:
                return None
            slope = min(max(math.log(last.residual / before.residual) / distance, TINY), 1.0)
        return last.gamma * math.exp(min(math.log(self._aim / last.residual) / slope, 10.0))

    @property
    def _size(self) -> float:
        return math.sqrt(2 * self.at_zero)

    @property
    def _is_zero(self) -> bool:
        return self.limit <= max(NEGLIGIBLE, ROUNDING * self.eps) * self._size

    @property
    def _aim(self) -> float:
        """A residual that still passes once it is rounded."""
        if self._is_zero:
            return self.tolerance * self._size / 2
        return self.limit - 2 * self.eps * self._size


class Radius(Constraint):
    """Minimise f, with N at most the radius."""

    name, exponent = "radius", 1

    def objective(self, trial: Trial) -> float:
        return trial.loss

    def lower_bound(self, trial: Trial) -> float:
        return trial.loss - trial.gap + trial.gamma * (trial.norm - self.limit)

    def violation(self, trial: Trial) -> float:
        return max(trial.norm - self.limit, 0.0) / (self.limit + TINY)

    def rounding(self, trial: Trial) -> float:
        return ROUNDING * EPS * self.at_zero + min(trial.gap, ROUNDING * self.eps * self.at_zero)

    def excess(self, trial: Trial) -> float:
        return self.limit - trial.norm

    def share(self, trial: Trial) -> float:
        return trial.loss / (trial.loss + trial.gamma * trial.norm + TINY)

    def guess(self, last: Trial, before: Trial | None) -> float | None:
        # At gamma_max the loss falls by gamma for each unit of the norm, and less from there on.
        return (
            None
            if before is not None
            else last.gamma * (1 - last.gamma * self.limit / (2 * last.loss + TINY))
        )
