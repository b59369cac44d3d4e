"""The residual after each iteration of every method, as in the paper's Figure 1."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

import tmap_gpu

from .baselines import BASELINES, COMPILED, HAS_NUMBA, Objective, baselines_for
from .peers import liblinear
from .problems import Case
from .runner import OURS, Row

TARGET, MOST_ITERATIONS = 1e-10, 200


def rows(case: Case, seconds: float) -> Iterator[Row]:
    """A curve ends at the target, at the most iterations, or after about this many seconds."""
    curves = {OURS: _ours(case, None), "Options.paper": _ours(case, tmap_gpu.Options.paper(case.loss))}
    objective = Objective(case.A, case.b, case.gamma, case.loss, np)
    for name in baselines_for(case.loss):
        if HAS_NUMBA or name not in COMPILED:
            curves[name] = (objective.residual(*step) for step in BASELINES[name](objective))
    if case.loss == "logistic":
        curves["LIBLINEAR"] = _liblinear(case)
    for method, curve in curves.items():
        residuals, deadline = [], time.perf_counter() + seconds
        for residual in curve:
            residuals.append(residual)
            if residual <= TARGET or len(residuals) > MOST_ITERATIONS or time.perf_counter() > deadline:
                break
        label = {"suite": "convergence", "case": case.name, "seed": case.seed, "method": method}
        note = f"{residuals[-1]:.0e} after {len(residuals) - 1} iterations"
        yield label | {"tolerance": TARGET, "residuals": residuals, "note": note}


def _ours(case: Case, options: Any) -> list[float]:
    """The whole problem's residual, which a history has only for the working set."""
    found = [case.error(np.zeros(case.A.shape[1]))]
    settings = {"loss": case.loss, "tol": TARGET, "max_iter": MOST_ITERATIONS, "options": options}
    tmap_gpu.solve(
        case.A, case.b, case.gamma, callback=lambda step: found.append(case.error(step.x)), **settings
    )
    return found


def _liblinear(case: Case) -> Iterator[float]:
    """It does not show its iterates, so it is run again for each."""
    yield case.error(np.zeros(case.A.shape[1]))
    for iterations in count(1):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            x = liblinear(case, iterations)(1e-12)
        yield case.error(x)
