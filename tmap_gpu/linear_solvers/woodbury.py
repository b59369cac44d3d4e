"""Newton systems of the elastic net with more coordinates than A has rows, by Woodbury's identity.

For (B' W B + D) p = r, the vector y = W B p solves (W^-1 + B D^-1 B') y = B D^-1 r, and p = D^-1 (r - B' y).
With an intercept, B p moves by the constant that makes y sum to zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import kernels
from ..backend import TINY, add_to_diagonal, cholesky, costs, device_of, namespace, slices
from ..backend.arrays import Array, Coefficients, Mask, PerProblem, RowValues
from ..backend.batch import ProblemSubset, any_problem
from ..backend.per_problem import dot, fetch, larger, total
from ..kernels.threads import threads_for
from ..models.base import LowRankForm
from .base import ACCURACY, KEPT_ENTRIES, DirectSolver


class Woodbury(DirectSolver):
    """`solve` also returns None if a solution is not accurate."""

    form: LowRankForm
    diagonal: Coefficients

    def __init__(self, form: LowRankForm, mu: PerProblem, rhs: Coefficients) -> None:
        self.form, self.rhs = form, rhs
        self.diagonal = form.ridge + device_of(rhs).send(mu)

    @staticmethod
    def cost(form: LowRankForm, size: int, problems: int) -> float:
        device, m = form.working_set.device, form.working_set.matrix.shape[0]
        solving = device.prices.woodbury(m, size, problems, compiled=device.has_kernels)
        return solving + problems * form.working_set.dense_cost(size)

    def apply(self, v: Coefficients) -> Coefficients:
        weights, z = self.form.weights, self._times(v)
        if self.form.working_set.center:
            z = z - dot(z, weights) / larger(total(weights), TINY)
        return self._transposed_times(z * weights) + self.diagonal * v

    def solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        """A few problems at a time, since each needs a matrix and its factor."""
        problems, solutions = len(self.rhs), []
        most = max(1, KEPT_ENTRIES // (2 * self.form.weights.shape[1] ** 2))
        if problems <= most:
            return self._solve(mask, guess)
        for chosen in (ProblemSubset(np.arange(problems)[part], problems) for part in slices(problems, most)):
            if (solution := chosen.take(self)._solve(*chosen.take((mask, guess)))) is None:
                return None
            solutions.append(solution)
        return namespace(self.rhs).concatenate(solutions)

    def _solve(self, mask: Mask | None, guess: Coefficients | None) -> Coefficients | None:
        form, held = self.form, None if mask is None or guess is None else guess * ~mask
        unknown: Array = 1.0 if mask is None else mask
        rhs = (self.rhs if held is None else self.rhs - self.apply(held)) * unknown
        # In this unit D is the same for all problems, so their matrices differ by a few columns only.
        inverse = unknown * form.unit / self.diagonal
        matrices = form.working_set.row_grams(form.subset.spread(inverse))
        solver = _solver(matrices, form.unit / form.weights)
        if (y := solver(self._times(inverse * rhs))) is None:
            return None
        if form.working_set.center and (for_ones := solver(namespace(y).ones(y.shape))) is not None:
            y = y - for_ones * (total(y) / larger(total(for_ones), TINY))
        found = (rhs - self._transposed_times(y)) * unknown / self.diagonal
        error = (self.apply(found) - rhs) * unknown
        if any_problem(~fetch(dot(error, error) <= ACCURACY**2 * dot(rhs, rhs))[0]):
            return None
        return found if held is None else found + held

    def _times(self, v: Coefficients) -> RowValues:
        return self.form.working_set.matvec(self.form.subset.spread(v))

    def _transposed_times(self, y: RowValues) -> Coefficients:
        return self.form.subset.pick(self.form.working_set.rmatvec(y))[0]


def _solver(matrices: Array, shifts: Array) -> Callable[[Array], Array | None]:
    """For each matrix plus a diagonal of shifts. Entries with an infinite shift are zero in a solution."""
    xp, (problems, m, _) = namespace(matrices), matrices.shape
    shifts = xp.broadcast_to(shifts, (problems, m))
    finite = shifts < np.inf
    if device_of(matrices).has_kernels:
        factors, places = kernels.compiled.Factors(matrices, problems, m), np.arange(problems)
        threads = threads_for(2 * costs.on_threads(problems * costs.compiled_cholesky(m)))

        def solve(rhs: Coefficients) -> Coefficients | None:
            solution, solved = factors.solve(places, places, None, shifts, rhs, finite, None, threads)
            return solution if solved.all() else None

        return solve
    matrices = matrices * (finite[:, :, None] & finite[:, None, :])
    matrices = add_to_diagonal(matrices, xp.where(finite, shifts, 1.0))
    solvers = [solver for matrix in matrices if (solver := cholesky(matrix))]
    if len(solvers) < problems:
        return lambda _: None
    return lambda rhs: xp.stack([solver(row) for solver, row in zip(solvers, rhs * finite, strict=True)])
