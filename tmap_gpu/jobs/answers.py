"""A job's answers, on the host. Solutions are kept by their nonzeros."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from ..algorithm.driver import Outcome
from ..algorithm.stopping import Tolerance
from ..backend import to_host
from ..backend.arrays import Array, Indices
from ..checks.caller import caller, warn
from ..matrices.base import Matrix
from ..path_result import PathResult
from ..problems.base import COORDINATE_SLACK, Verdict
from ..problems.regression import SparsePoints
from ..result import Status
from .layout import UserLayout

R = TypeVar("R", bound=PathResult)

OPENINGS = {
    Status.CONVERGED: "Converged",
    Status.STOPPED: "Stopped by the callback",
    Status.MAX_ITER: "Reached max_iter",
    Status.STALLED: "Stalled",
    Status.NO_MINIMUM: "Found no minimum",
}


def describe(status: Status, n_iter: int, tolerance: Tolerance, verdict: Verdict, gamma: float) -> str:
    """What happened, and what to try."""
    _, residual, gap, error, violation, _ = verdict
    figures = []
    if tolerance.residual is not None:
        figures.append(f"residual {residual:.1e} (tol {tolerance.residual:g})")
    if tolerance.gap is not None:
        measure = "relative violation of optimality" if math.isnan(gap) else "relative duality gap"
        figures.append(f"{measure} {error:.1e} ({caller().gap_tol} {tolerance.gap:g})")
        if violation > COORDINATE_SLACK * tolerance.gap >= COORDINATE_SLACK * error:
            figures.append(f"a coordinate misses its optimality condition by {violation:.1e}")
    # A ridge gives a gap.
    unpenalised = " With no penalty there may be no minimum." * (float(gamma) == 0 and math.isnan(gap))
    advice = {
        Status.STOPPED: caller().to_resume,
        Status.MAX_ITER: f" Raise max_iter.{unpenalised}{caller().to_resume}",
        Status.STALLED: caller().if_stalled,
        Status.NO_MINIMUM: (
            " The objective keeps falling as some coefficients run to infinity: their columns separate the "
            f"classes, or order the events, and their penalty is zero or flat. Add {caller().ridge}."
        ),
    }
    return f"{OPENINGS[status]} after {n_iter} iterations: {' and '.join(figures)}.{advice.get(status, '')}"


class Answers:
    """Problems are numbered as the entries of `gammas`."""

    def __init__(self, gammas: Array, matrix: Matrix, dtype: Any, tolerance: Tolerance) -> None:
        self.gammas, self.matrix, self.tolerance, size = gammas.ravel(), matrix, tolerance, gammas.size
        self._verdicts = np.empty((len(Verdict._fields), size))
        self.objective, self.residual, self.gap = self._verdicts[:3]
        self.intercept, self.width = np.empty((size, *matrix.output_shape)), matrix.shape[1]
        self.n_iter, self.status = np.zeros(size, dtype=int), np.full(size, None)
        #: The damping constant that each problem ended with.
        self.c = np.empty(size)
        self.nonzeros, self._first = np.zeros((2, size), dtype=int)
        self._columns, self._values, self._used = np.empty(0, dtype=int), np.empty(0, dtype), 0

    def record(self, numbers: Indices, outcome: Outcome) -> None:
        certificate, self.status[numbers] = outcome.certificate, outcome.status
        self.intercept.reshape(len(self.gammas), -1)[numbers] = certificate.intercept
        found = *certificate.verdict, outcome.n_iter, outcome.c
        for field, each in zip((*self._verdicts, self.n_iter, self.c), found, strict=True):
            field[numbers] = np.ravel(each)
        values = to_host(certificate.values)
        problems, positions = values.nonzero()
        start, self._used = self._used, self._used + len(problems)
        if self._used > len(self._values):
            length = int(1.5 * self._used)
            self._columns, self._values = np.resize(self._columns, length), np.resize(self._values, length)
        self._columns[start : self._used] = to_host(certificate.columns)[positions]
        self._values[start : self._used] = values[problems, positions]
        self.nonzeros[numbers] = counts = np.bincount(problems, minlength=len(numbers))
        self._first[numbers] = start + counts.cumsum() - counts

    def dense(self, numbers: Indices) -> SparsePoints:
        """These problems' solutions in float64, on the columns that some of them use."""
        entries, counts = self._entries(numbers)
        columns, slots = self._slots(entries)
        values = np.zeros((len(numbers), len(columns)))
        values[np.arange(len(numbers)).repeat(counts), slots] = self._values[entries]
        return SparsePoints(columns, values)

    def mean(self, numbers: Indices) -> SparsePoints:
        """Over the first axis of a matrix of problems."""
        entries, counts = self._entries(numbers.ravel())
        columns, slots = self._slots(entries)
        places = np.tile(np.arange(numbers.shape[1]) * len(columns), len(numbers)).repeat(counts) + slots
        sums = np.bincount(places, self._values[entries], numbers.shape[1] * len(columns))
        return SparsePoints(columns, sums.reshape(numbers.shape[1], len(columns)) / len(numbers))

    def columns_in_use(self) -> Indices:
        """Those of A itself, whatever the output."""
        return np.flatnonzero(np.bincount(self._columns[: self._used] % self.matrix.unrepeated.shape[1]))

    def full(self, numbers: Indices, dtype: Any = np.float64) -> Array:
        """These problems' solutions, whole."""
        entries, counts = self._entries(numbers)
        x = np.zeros((len(numbers), self.width), dtype)
        x[np.arange(len(numbers)).repeat(counts), self._columns[entries]] = self._values[entries]
        return x

    def sparse(self) -> Any:
        entries, counts = self._entries(np.arange(len(self.gammas)))
        layout = self._values[entries], self._columns[entries], np.append(0, counts.cumsum())
        x = scipy.sparse.csr_array(layout, shape=(len(counts), self.width))
        x.sort_indices()
        return x

    def result(self, kind: type[R], layout: UserLayout, stds: Array | None = None) -> R:
        x = self.sparse()
        return kind(
            gammas=self.gammas.copy(),
            x=layout.solutions(x),
            intercept=layout.intercepts(self.intercept, x),
            objective=self.objective.copy(),
            residual=self.residual.copy(),
            duality_gap=self.gap.copy(),
            n_iter=self.n_iter,
            status=tuple(self.status),
            n_passes=self.matrix.passes,
            device=str(self.matrix.device),
            stds=stds,
        )

    def warn(self, noun: str, *, ignoring: Status = Status.CONVERGED) -> None:
        """One warning for all the problems that fell short."""
        (failed,) = ((self.status != Status.CONVERGED) & (self.status != ignoring)).nonzero()
        if not len(failed):
            return
        k = failed[self.gammas[failed].argmax()]
        verdict = Verdict(*self._verdicts[:, k])
        message = describe(self.status[k], self.n_iter[k], self.tolerance, verdict, self.gammas[k])
        if len(self.gammas) > 1:
            where = f"At {self.gammas[k]:.3g}" if noun == "gammas" else f"Number {k}"
            message = f"{len(failed)} of {len(self.gammas)} {noun} did not converge. {where}: {message}"
        warn(message, caller().warning)

    def _slots(self, entries: Indices) -> tuple[Indices, Indices]:
        """The columns that some entries are in, and each entry's place among those."""
        used, slots = np.zeros(self.width, dtype=bool), np.empty(self.width, dtype=int)
        own = self._columns[entries]
        used[own] = True
        (columns,) = used.nonzero()
        slots[columns] = np.arange(len(columns))
        return columns, slots[own]

    def _entries(self, numbers: Indices) -> tuple[Array, Array]:
        counts = self.nonzeros[numbers]
        ends = counts.cumsum()
        return np.arange(ends[-1]) + (self._first[numbers] - ends + counts).repeat(counts), counts
