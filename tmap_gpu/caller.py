"""How errors and warnings address the caller. The estimators' users know A and b as X and y."""

from __future__ import annotations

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
