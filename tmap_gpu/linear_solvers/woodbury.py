"""Newton systems of the elastic net with more coordinates than A has rows, by Woodbury's identity.

For (B' W B + D) p = r, the vector y = W B p solves (W^-1 + B D^-1 B') y = B D^-1 r, and p = D^-1 (r - B' y).
With an intercept, B p moves by the constant that makes y sum to zero.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .. import kernels
from ..backend import (
    Array,
    Device,
    add_to_diagonal,
    cholesky,
    costs,
    device_of,
    dot,
    fetch,
    larger,
    namespace,
    slices,
    total,
)
from ..backend.batch import Batched, ProblemSubset, anywhere
from ..kernels.threads import threads_for
from ..problems.base import LowRankForm
from .direct import KEPT_ENTRIES, damped_ridge
from .updated import UpdatedFactors

# r - B' y cancels if D is tiny, so the relative residual must be below this.
ACCURACY = 1e-4
# A system's fixed cost in CG overheads, with the compiled kernels and without.
COMPILED_STEPS, LIBRARY_STEPS = 0.3, 4
# The share of a system's coordinates that the last one lacked.
NEW_SHARE = 0.1
# The cost per entry of copying a system's matrix, and per entry of B for the products with that.
COPYING_COST, PRODUCT_COST = 5.0, 8.0


class Woodbury(Batched):
    """Like the classes of `direct`. `solve` also returns None if a solution is not accurate."""

    def __init__(self, form: LowRankForm, mu: Array, rhs: Array) -> None:
        self.form, self.rhs = form, rhs
        self.diagonal = damped_ridge(form.ridge, device_of(rhs).send(mu))

    @staticmethod
    def cost(rank: int, size: int, problems: int, device: Device) -> float:
        # A system's products with B share their readings of it with up to three others.
        products = PRODUCT_COST * rank * size / min(problems, 4)
        forming = rank**2 * (NEW_SHARE * size / costs.GEMM_SPEED + COPYING_COST) + products
        fixed = (COMPILED_STEPS if UpdatedFactors.handles(device) else LIBRARY_STEPS) * device.overhead
        return problems * (forming + fixed) + UpdatedFactors.cost(rank, problems)

    def apply(self, v: Array) -> Array:
        weights, z = self.form.weights, self._times(v)
        if self.form.centred:
            z = z - dot(z, weights) / larger(total(weights), 1e-300)
        return self._transposed_times(z * weights) + self.diagonal * v

    def solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        """A few problems at a time, since each needs a matrix and its factor."""
        problems, solutions = len(self.rhs), []
        most = max(1, KEPT_ENTRIES // (2 * self.form.weights.shape[1] ** 2))
        if problems <= most:
            return self._solve(mask, guess)
        for some in (ProblemSubset(np.arange(problems)[part], problems) for part in slices(problems, most)):
            if (solution := some.take(self)._solve(*some.take((mask, guess)))) is None:
                return None
            solutions.append(solution)
        return namespace(self.rhs).concatenate(solutions)

    def _solve(self, mask: Array | None, guess: Array | None) -> Array | None:
        form, held = self.form, None if mask is None or guess is None else guess * ~mask
        unknown: Array = 1.0 if mask is None else mask
        rhs = (self.rhs if held is None else self.rhs - self.apply(held)) * unknown
        # In this unit D is the same for all problems, so their matrices differ by a few columns only.
        inverse = unknown * form.unit / self.diagonal
        cores = form.working_set.row_grams(form.subset.spread(inverse))
        solver = _solver(cores, form.unit / form.weights)
        if (y := solver(self._times(inverse * rhs))) is None:
            return None
        if form.centred and (level := solver(namespace(y).ones(y.shape))) is not None:
            y = y - level * (total(y) / larger(total(level), 1e-300))
        found = (rhs - self._transposed_times(y)) * unknown / self.diagonal
        error = (self.apply(found) - rhs) * unknown
        if anywhere(~fetch(dot(error, error) <= ACCURACY**2 * dot(rhs, rhs))[0]):
            return None
        return found if held is None else found + held

    def _times(self, v: Array) -> Array:
        return self.form.working_set.matvec(self.form.subset.spread(v))

    def _transposed_times(self, y: Array) -> Array:
        return self.form.subset.pick(self.form.working_set.rmatvec(y))[0]


def _solver(cores: Array, shifts: Array) -> Callable[[Array], Array | None]:
    """For each core plus a diagonal of shifts. Entries with an infinite shift are zero in a solution."""
    xp, (problems, m, _) = namespace(cores), cores.shape
    shifts = xp.broadcast_to(shifts, (problems, m))
    finite = shifts < np.inf
    if UpdatedFactors.handles(device_of(cores)):
        factors, places = kernels.compiled.Factors(cores, problems, m), np.arange(problems)
        threads = threads_for(2 * UpdatedFactors.cost(m, problems))

        def solve(rhs: Array) -> Array | None:
            solution, solved = factors.solve(places, places, None, shifts, rhs, finite, None, threads)
            return solution if solved.all() else None

        return solve
    cores = add_to_diagonal(cores * (finite[:, :, None] & finite[:, None, :]), xp.where(finite, shifts, 1.0))
    solvers = [solver for core in cores if (solver := cholesky(core))]
    if len(solvers) < problems:
        return lambda _: None
    return lambda rhs: xp.stack([solver(row) for solver, row in zip(solvers, rhs * finite, strict=True)])
