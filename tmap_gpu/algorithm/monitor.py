"""Counts and records iterations, prints them, and asks the callback whether to go on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..problem.protocol import Problem
from ..result import Iteration, Status
from .iteration import Step, Survey

HEADER = " iter      gamma          objective   residual  nonzeros   working    CG     step"


class Monitor:
    def __init__(
        self, max_iter: int, callback: Callable[[Iteration], object] | None = None, *, verbose: bool = False
    ) -> None:
        self.max_iter, self.callback, self.verbose = max_iter, callback, verbose
        self.history: list[Iteration] = []
        #: Why the solve must end, once it must.
        self.halt = None if max_iter else Status.MAX_ITER

    def record(self, problem: Problem, gamma: float, state: Survey, step: Step) -> None:
        entry = Iteration(
            n_iter=len(self.history) + 1,
            gamma=gamma,
            objective=state.objective,
            residual=state.residual,
            n_nonzero=state.nonzeros,
            n_working=len(problem.model.x),
            n_cg=step.cg_steps,
            step=step.length,
        )
        self.history.append(entry)
        if self.verbose:
            if entry.n_iter == 1:
                print(HEADER)
            print(
                f"{entry.n_iter:5d} {gamma:10.3e} {entry.objective:18.11e} {entry.residual:10.2e} "
                f"{entry.n_nonzero:9d} {entry.n_working:9d} {entry.n_cg:5d} {entry.step:8.2g}",
                flush=True,
            )
        if self.callback is not None and self.callback(replace(entry, x=problem.solution())):
            self.halt = Status.STOPPED
        elif entry.n_iter >= self.max_iter:
            self.halt = Status.MAX_ITER
