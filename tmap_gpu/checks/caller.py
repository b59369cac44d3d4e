"""How errors and warnings address the caller. The estimators' users know other names and remedies."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from ..result import ConvergenceWarning


@dataclass(frozen=True)
class Caller:
    matrix: str = "A"
    targets: str = "b"
    groups: str = "groups"
    penalty: str = "penalty"
    #: The names of the matrix's columns, if it has any.
    columns: tuple[Any, ...] | None = None
    takes_complex: bool = True
    not_finite: str = "A holds NaN or infinity"
    #: The class of warning for a solve that falls short.
    warning: type[Warning] = ConvergenceWarning
    gap_tol: str = "gap_tol"
    ridge: str = "an l2 term: l2 > 0"
    #: Advice, in terms of the arguments that this caller has. Each ends a message.
    to_resume: str = " To go on from here, pass x0=result.x."
    if_stalled: str = (
        " Rounding error, or a wrong derivative or rmatvec if you supplied one, prevents progress."
        " Loosen the tolerance, raise gamma, or use float64."
    )
    for_many_columns: str = (
        ": tmap_gpu.solve_many takes a column for each problem, and joint=True one for each target"
    )
    for_many_classes: str = "loss='multinomial'"


CALLER: ContextVar[Caller] = ContextVar("CALLER", default=Caller())  # noqa: B039 (it is frozen)
caller = CALLER.get


@contextmanager
def addressing(whom: Caller) -> Iterator[None]:
    token = CALLER.set(whom)
    try:
        yield
    finally:
        CALLER.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, past any decorator of scikit-learn's."""
    frame, level, ours = sys._getframe(), 1, ("tmap_gpu.", "sklearn.callback", "contextlib")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
