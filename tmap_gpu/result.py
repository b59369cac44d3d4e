"""What a solve returns. Users pickle these classes, so each goes by its name in `tmap_gpu`."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from .backend.arrays import Array


class ConvergenceWarning(UserWarning):
    """A solve ended without meeting its tolerance."""


class Status(enum.Enum):
    """Why a solve ended."""

    #: The tolerance holds, on a fresh gradient of the whole problem.
    CONVERGED = "converged"
    #: `max_iter` iterations were not enough.
    MAX_ITER = "max_iter"
    #: Rounding error stopped progress short of the tolerance.
    STALLED = "stalled"
    #: The callback asked to stop.
    STOPPED = "stopped"
    #: The objective keeps falling as some coefficients grow without bound.
    NO_MINIMUM = "no_minimum"
    #: In `solve_constrained`, no x brings the residual down to `sigma`.
    INFEASIBLE = "infeasible"


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """The state after one Newton iteration.

    Attributes
    ----------
    n_iter
        Iterations so far, this one included.
    gamma
        The gamma being solved for, which is above the target during continuation.
    objective, residual
        At that gamma. The residual covers the working set only. While a Huber loss is smoothed, both
        are those of the smoothed loss.
    n_nonzero, n_working
        Sizes of the support and of the working set.
    n_cg
        CG steps in this iteration; 0 if its system was factored.
    step
        The step length that the linesearch accepted.
    x
        The current point. It is given to a callback, and is None in a result's history.
    """

    n_iter: int
    gamma: float
    objective: float
    residual: float
    n_nonzero: int
    n_working: int
    n_cg: int
    step: float
    x: Array | None = None


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`, `solve_constrained` or `minimize`.

    Attributes
    ----------
    x
        The solution, where A lives. Its zeros are exact. Under the multinomial loss, or `joint`, it has
        a row for each class or target.
    intercept
        0.0 unless one was fitted. With several outputs it is an array beside `x`, which under the
        multinomial loss sums to zero.
    status, message
        Why the solve ended, and what to try if it fell short.
    objective
        The objective at `x`.
    residual
        ``norm(x - prox(x - grad f(x)))``.
    duality_gap
        A bound on how far `objective` is above the minimum; None where there is no dual point.
    n_iter, n_cg
        Newton iterations, and CG steps in all of them.
    n_passes
        Products with all of A or its transpose; for `minimize`, gradients. One read of A for many
        problems counts once.
    device
        Where the work ran: "cpu" or "cuda:N".
    history
        One `Iteration` per Newton iteration.
    gamma
        The gamma at which `solve`, or `minimize`, gives this answer. None in a result stored before 0.4.
    """

    x: Array
    intercept: float | Array
    status: Status
    message: str
    objective: float
    residual: float
    duality_gap: float | None
    n_iter: int
    n_cg: int
    n_passes: int
    device: str
    history: tuple[Iteration, ...]
    gamma: float | None = None

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    def __repr__(self) -> str:
        return (
            f"Result({self.status.value}, objective={self.objective:.10g}, residual={self.residual:.1e}, "
            f"n_iter={self.n_iter}, device={self.device!r})"
        )


for _public in (ConvergenceWarning, Status, Iteration, Result):
    _public.__module__ = "tmap_gpu"
