"""Which factorisation suits a batch's Newton systems, by the cost model."""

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
