"""What the user sees of a single problem: its iterations, and its `Result`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .. import checks
from ..algorithm.monitor import Monitor
from ..backend import Device, device_of, scatter, to_host
from ..checks.caller import caller, warn
from ..problems.base import Certificate, Verdict
from ..result import Iteration, Result, Status
from .layout import UserLayout


def monitor_for(callback: Callable[[Iteration], object] | None, verbose: Any) -> Monitor:
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    return Monitor(callback, verbose=checks.switch(verbose, "verbose"))


def report(
    found: Certificate,
    status: Status,
    message: str,
    gamma: float,
    monitor: Monitor,
    passes: int,
    layout: UserLayout,
    home: Device,
) -> Result:
    """With x on the device `home`. It warns unless the solve has converged."""
    verdict, x = Verdict(*map(float, found.verdict)), scatter(found.values, found.columns, layout.size)
    (intercept,) = layout.intercepts(found.intercept, x if layout.column_means is None else to_host(x))
    result = Result(
        x=home.put(layout.solution(x)),
        intercept=home.put(intercept) if intercept.ndim else intercept.item(),
        status=status,
        message=message,
        objective=verdict.objective,
        residual=verdict.residual,
        duality_gap=None if math.isnan(verdict.gap) else verdict.gap,
        n_iter=len(monitor.history),
        n_cg=sum(entry.n_cg for entry in monitor.history),
        n_passes=passes,
        device=str(device_of(x)),
        history=tuple(monitor.history),
        gamma=gamma,
    )
    if monitor.verbose:
        print(message)
    if not result.converged:
        warn(message, caller().warning)
    return result
