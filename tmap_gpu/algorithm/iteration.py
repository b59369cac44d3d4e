"""One iteration of Algorithm 1, for every loss, penalty, matrix and device, and every problem of a batch."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import fetch
from ..backend.arrays import Array, PerProblem
from ..backend.batch import any_problem
from ..models.base import Model
from ..models.group_hessian import GroupHessian
from .concavity import is_least_squares, smooth_curvature
from .entry import admit
from .face import offer_correction
from .iterate import Iterate
from .linesearch import LineSearch, ProjectionArc, Trial, try_step
from .newton import Direction, FreeSet, NewtonSystem
from .rules import Rules


class Step(NamedTuple):
    #: Zero if no acceptable point was found.
    length: PerProblem
    decrease: PerProblem
    cg_steps: int
    cost: float


def take_step(model: Model, here: Iterate, rules: Rules, sketches: Array | None = None) -> Step:
    """Move the model one step. The comments count the lines of the paper's box.

    `sketches` are those of the model's columns, if some are nearly parallel.
    """
    point, progress = here.point, here.progress
    rules.observe(progress)
    # 3, 4: measuring the iterate has found the residual, epsilon and the index sets.
    split, n_free = admit(here, model.rank, rules, sketches)

    # 5: mu, and the Newton direction on the free set.
    mu = rules.damping(progress)
    free = FreeSet.of(here, split, n_free)
    hessian = model.hessian(free.subset.within(point.subset), mu)
    if free.mask is not None:
        hessian.needed_on(free.mask)
    of_penalty = smooth_curvature(hessian, here, free) if point.term.penalty.has_smooth_part else None
    if of_penalty is not None:
        hessian.add_diagonal(of_penalty)
    if rules.options.adaptive:
        hessian.damp_rare_columns(free.rhs)
    if point.term.penalty.grouped:
        (threshold,) = free.subset.pick(point.term.threshold)
        hessian = GroupHessian(hessian, free.orthant, threshold, model.device.send(progress.curvature))
        free = free._replace(rhs=hessian.directions.times(free.rhs))
    system = NewtonSystem(hessian, free, rules, mu=progress.curvature * mu, curvature=progress.curvature)
    if of_penalty is not None and not is_least_squares(hessian):
        system.may_leave_out(of_penalty)
    newton = system.direction()

    # 6: the projection arc x(t).
    curvature = model.device.send(progress.curvature) if any_problem(progress.n_proximal) else None
    arc = ProjectionArc(point, split, system.step(newton.p), curvature)

    # 7 to 12: try t = 1, and shorten it until the decrease is enough.
    full_step, newton = _fetched(try_step(model, arc, 1.0), newton)
    search = LineSearch(model, arc, full_step, system.newton_term(newton), progress.curvature, rules.options)
    offer_correction(search, system, newton, progress.step_norm)
    search.backtrack()

    # 13
    if any_problem(search.length):
        model.accept()
    rules.learn(search.length)
    system.note_outcome(newton, search.decrease)
    return Step(search.length, search.decrease, system.steps, system.cost)


def _fetched(trial: Trial, newton: Direction) -> tuple[Trial, Direction]:
    """With their numbers on the host, for one wait."""
    numbers = fetch(*trial, *newton[1:])
    return Trial(*numbers[: len(trial)]), Direction(newton.p, *numbers[len(trial) :])
