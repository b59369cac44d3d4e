"""Counts that vary more than Poisson's law allows."""

from __future__ import annotations

from dataclasses import dataclass

from ..backend import namespace
from ..backend.arrays import DevicePerProblem, RowValues
from ..checks import number
from ..checks.parameters import Parameters
from .logistic import Logistic, softplus
from .rates import LogLinked, Poisson


@dataclass(frozen=True)
class NegativeBinomial(Parameters, LogLinked):
    """Half the negative binomial deviance of b from ``mu = exp(z)``, averaged over rows.

    The variance is ``mu + mu**2 / theta``. `theta` must be positive, and a large one gives Poisson's loss.

    Examples
    --------
    >>> import numpy as np, tmap_gpu
    >>> np.exp(tmap_gpu.solve([[1.0]], [7.0], 1.0, loss=tmap_gpu.NegativeBinomial(theta=2)).x).round(6)
    array([4.])
    """

    theta: float

    least_is_zero = True

    # It is the logistic loss of b successes and theta failures, at the log-odds z - log(theta).

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", number(self.theta, "theta", positive=True))

    def value(self, z: RowValues, b: RowValues) -> RowValues:
        return namespace(z).maximum(self.fenchel_gap(z, 0.0, b), 0.0)

    def derivatives(self, z: RowValues, b: RowValues) -> tuple[RowValues, RowValues]:
        odds = namespace(z).exp(self._log_odds(z).clip(-700.0, 600.0))
        failure = 1 / (1 + odds)
        return self.theta * (odds * failure) - b * failure, (b + self.theta) * (odds * failure * failure)

    def change(self, z: RowValues, dz: RowValues, b: RowValues) -> RowValues:
        change, log_odds = Logistic().change, self._log_odds(z)
        return b * change(log_odds, dz, 1.0) + self.theta * change(log_odds, dz, -1.0)

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem, b: RowValues) -> RowValues:
        divergence, log_odds, trials = (
            Poisson().fenchel_gap,
            self._log_odds(z),
            namespace(z).log(b + self.theta),
        )
        successes = divergence(trials - softplus(-log_odds), shrink, b)
        return successes + divergence(trials - softplus(log_odds), shrink, self.theta)

    def _log_odds(self, z: RowValues) -> RowValues:
        return z - namespace(z).log(self.theta)


NegativeBinomial.__module__ = "tmap_gpu"
