"""Records a single problem's iterations, prints them, and asks the callback whether to go on."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from ..backend.arrays import Array, PerProblem
from ..problems.base import Problem
from ..result import Iteration
from .iterate import Iterate
from .iteration import Step

HEADER = " iter      gamma          objective   residual  nonzeros   working    CG     step"


class Monitor:
    def __init__(self, callback: Callable[[Iteration], object] | None = None, *, verbose: bool) -> None:
        self.callback, self.verbose = callback, verbose
        #: Gives x in the form that the callback gets; and the solver's coordinates for each entry of that.
        self.for_user: Callable[[Array], Array] = lambda x: x
        self.parts = 1
        self.history: list[Iteration] = []

    def record(self, problem: Problem, gamma: PerProblem, here: Iterate, step: Step) -> bool:
        """Returns whether the callback asks to stop."""
        entry = Iteration(
            n_iter=len(self.history) + 1,
            # An infinite gamma is for fitting the unpenalised coordinates alone.
            gamma=float(gamma ** (1 / problem.power)) if gamma < math.inf else 0.0,
            objective=float(here.progress.objective - problem.model.value_error()),
            residual=float(here.progress.residual),
            n_nonzero=math.ceil(here.progress.n_nonzero / self.parts),
            n_working=here.point.subset.width // self.parts,
            n_cg=step.cg_steps,
            step=float(step.length),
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
        return bool(self.callback(replace(entry, x=self.for_user(problem.solution()))))
