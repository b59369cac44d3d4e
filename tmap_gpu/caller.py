"""How errors and warnings address the caller. The estimators' users know A and b as X and y."""

from __future__ import annotations

import sys
import warnings
from contextvars import ContextVar
from dataclasses import dataclass

from .result import ConvergenceWarning


@dataclass(frozen=True)
class Caller:
    matrix: str = "A"
    targets: str = "b"
    not_finite: str = "A holds NaN or infinity"
    #: The class of warning for a solve that falls short.
    warning: type[Warning] = ConvergenceWarning


CALLER: ContextVar[Caller] = ContextVar("CALLER", default=Caller())  # noqa: B039 (it is frozen)
caller = CALLER.get


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, past any decorator of scikit-learn's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        (f"{__package__}.", "sklearn.callback")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
