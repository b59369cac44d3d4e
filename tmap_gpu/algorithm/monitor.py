"""Records a single problem's iterations, prints them, and asks the callback whether to go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ..backend.arrays import Array, PerProblem
from ..problems.base import Problem
from ..result import Iteration

HEADER = " iter      gamma          objective   residual  nonzeros   working    CG     step"


class Figures(NamedTuple):
    """An `Iteration` as the solver sees it, which counts a complex coefficient as two."""

    objective: float
    residual: float
    n_nonzero: int
    n_working: int
    n_cg: int
    step: float


class Monitor:
    def __init__(self, callback: Callable[[Iteration], object] | None = None, *, verbose: bool) -> None:
        self.callback, self.verbose = callback, verbose
        #: Gives x in the form that the callback gets; and the solver's coordinates for each entry of that.
        self._for_user: Callable[[Array], Array] = lambda x: x
        self._parts = 1
        self.history: list[Iteration] = []
        #: Whether the problem must be at each iterate when that is recorded, and may be stopped there.
        self.sees_points = callback is not None

    def report_as(self, for_user: Callable[[Array], Array], parts: int) -> None:
        self._for_user, self._parts = for_user, parts

    def record(self, problem: Problem, gamma: PerProblem, figures: Figures) -> bool:
        """Returns whether the callback asks to stop."""
        entry = Iteration(
            n_iter=len(self.history) + 1,
            # An infinite gamma is for fitting the unpenalised coordinates alone.
            gamma=float(gamma ** (1 / problem.gamma_exponent)) if gamma < math.inf else 0.0,
            objective=float(figures.objective),
            residual=float(figures.residual),
            n_nonzero=math.ceil(figures.n_nonzero / self._parts),
            n_working=figures.n_working // self._parts,
            n_cg=figures.n_cg,
            step=float(figures.step),
        )
        self.history.append(entry)
        if self.verbose:
            if entry.n_iter == 1:
                print(HEADER)
            print(
                f"{entry.n_iter:5d} {entry.gamma:10.3e} {entry.objective:18.11e} {entry.residual:10.2e} "
                f"{entry.n_nonzero:9d} {entry.n_working:9d} {entry.n_cg:5d} {entry.step:8.2g}",
                flush=True,
            )
        if self.callback is None:
            return False
        return bool(self.callback(replace(entry, x=self._for_user(problem.solution()))))
