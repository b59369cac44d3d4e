"""Losses, as functions of the prediction z = Ax + c and the target b."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from .base import Loss
from .cox import Cox
from .logistic import Logistic, softplus
from .multinomial import Multinomial
from .negative_binomial import NegativeBinomial
from .rates import LogLinked, Poisson, Tweedie
from .residuals import Huber, Squared
from .separable import SeparableLoss
from .user import UserLoss

__all__ = [
    "Cox",
    "Huber",
    "LogLinked",
    "Logistic",
    "Loss",
    "NegativeBinomial",
    "SeparableLoss",
    "Tweedie",
    "as_loss",
    "softplus",
]

NAMED: dict[str, Callable[[], Loss]] = {
    "squared": Squared,
    "logistic": Logistic,
    "poisson": Poisson,
    "gamma": partial(Tweedie, power=2),
    "huber": Huber,
    "multinomial": Multinomial,
    "cox": Cox,
}


def as_loss(loss: Any) -> Loss:
    names = ", ".join(map(repr, NAMED))
    if isinstance(loss, str):
        if loss not in NAMED:
            raise ValueError(f"loss must be one of {names} or a loss object, not {loss!r}")
        return NAMED[loss]()
    if isinstance(loss, Loss):
        return loss
    for method in ("value", "derivative", "curvature"):
        if not callable(getattr(loss, method, None)):
            raise TypeError(
                f"loss must be one of {names}, or an object with methods value, derivative and curvature; "
                f"{loss!r} has no {method}"
            )
    return UserLoss(loss)
