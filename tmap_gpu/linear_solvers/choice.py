"""Which way to solve a batch's Newton systems, by the cost model and by what CG has needed so far."""

from __future__ import annotations

import math
from typing import Any, NamedTuple, cast

from ..backend import Device, costs
from ..backend.arrays import Coefficients, Mask, PerProblem
from ..models.base import Hessian, LowRankForm
from ..models.group_hessian import GroupHessian
from .base import DirectSolver
from .cholesky import cholesky_solver
from .radial import RadialSystems, StackedRadialSystems
from .woodbury import Woodbury

# CG gets at least this many steps, which even an easy system takes.
FEWEST_STEPS = 8
# Several problems share an iteration's fixed cost, so what counts is that an exact step often finishes one.
# That is worth this many CG steps even on a well-conditioned system.
BATCH_STEPS = 20.0
# Among parallel columns CG needs at least this many steps. Fewer would spread the step over all of them.
PARALLEL_STEPS = 200.0
# A sample of the rows repays its cost over this many CG steps. It can miss the few rows that tell two columns
# apart, which is suspected if a step that projection leaves alone gains less than this share of rhs . p.
SAMPLING_STEPS, MISLED = 10, 0.25
# While each step shrinks the residual by this factor or more, it does so steadily enough to foresee the end.
STEADY_RATE = 0.5


class CGHistory:
    """What CG has needed so far, to weigh against a factorisation. A batch shares one, and hands it on."""

    def __init__(self) -> None:
        #: The steps that CG last took.
        self._steps = FEWEST_STEPS
        #: The steps that a batch of several problems would need, to judge by its last direct solves.
        self._batch_steps: float = BATCH_STEPS
        #: Whether many of the free columns, when last compared, were nearly parallel.
        self.many_parallel = False
        #: Whether a sample of the rows may have spoilt a step in this round.
        self.misled = False
        #: The factor by which a step shrank the residual in the last solve, on a device that measures it.
        self.rate = math.inf

    def restart(self) -> None:
        self.misled = False

    def note_cg(self, steps: int) -> None:
        self._steps = max(FEWEST_STEPS, steps)

    def foreseen_steps(self, forcing: float) -> int | None:
        """Those that will shrink the residual by this factor, or None if only tests can tell."""
        if not 0 < self.rate <= STEADY_RATE:
            return None
        return math.ceil(math.log(forcing) / math.log(self.rate))

    def note_direct(self, condition: float) -> None:
        """`condition` is the typical diagonal entry over the curvature along the solution."""
        self._batch_steps = max(BATCH_STEPS * condition**0.5, (BATCH_STEPS + self._batch_steps) / 2)

    @property
    def wants_sample(self) -> bool:
        return self._steps >= SAMPLING_STEPS and not self.misled

    def expected_steps(self, in_batch: bool) -> float:
        return max(self._steps, self._batch_steps * in_batch, PARALLEL_STEPS * self.many_parallel)


class Factoring(NamedTuple):
    """A way to solve the systems directly."""

    cost: float
    #: A solver that works through a smaller system, which may fail; or None to factor the whole one.
    solver: Any = None


def _by_cholesky(hessian: Hessian, forming: float, size: int, device: Device) -> Factoring:
    problems = len(hessian.places)
    if device.has_kernels:
        return Factoring(forming + costs.on_threads(problems * costs.compiled_cholesky(size)))
    calls = (problems - 1) * 2 * device.overhead if size > device.largest_stacked else 0.0
    return Factoring(forming + device.prices.library_cholesky(size, problems) + calls)


def factorings(
    hessian: Hessian, forming: float, size: int, groups: int, most: int, device: Device
) -> list[Factoring]:
    """Those to try in turn, for `size` coordinates in this many groups. No matrix's order is above `most`."""
    ways = [_by_cholesky(hessian, forming, size, device)] if 0 < size <= most else []
    reduced = Factoring(math.inf)
    if isinstance(hessian, GroupHessian) and size:
        reduced = Factoring(RadialSystems.cost(hessian, size, groups, most), RadialSystems)
        stacked = StackedRadialSystems.cost(hessian, size) if len(hessian.places) > 1 and most else math.inf
        reduced = Factoring(stacked, StackedRadialSystems) if stacked < reduced.cost else reduced
    elif ways and size > device.largest_stacked and (form := hessian.low_rank_form()) is not None:
        reduced = Factoring(Woodbury.cost(form, size, len(hessian.places)), Woodbury)
    return [reduced, *ways] if reduced.cost < (ways[0].cost if ways else math.inf) else ways


def direct_solver(
    way: Factoring,
    hessian: Hessian,
    mu: PerProblem,
    rhs: Coefficients,
    sizes: PerProblem,
    scattered: Mask | None,
) -> DirectSolver:
    if way.solver is Woodbury:
        return Woodbury(cast(LowRankForm, hessian.low_rank_form()), mu, rhs)
    return (way.solver or cholesky_solver)(hessian, mu, rhs, sizes, scattered)
