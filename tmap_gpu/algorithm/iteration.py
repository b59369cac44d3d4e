"""One iteration of Algorithm 1, for every loss, matrix and device, and for every problem of a batch."""

from __future__ import annotations

from typing import NamedTuple

from ..backend import Array, fetch
from ..backend.batch import anywhere
from ..problems.base import Model
from .entry import admit
from .linesearch import ProjectionArc, Search, Trial, try_step
from .newton import Direction, FreeSet, NewtonSystem
from .rules import Rules
from .stopping import Survey


class Step(NamedTuple):
    #: Zero if no acceptable point was found.
    length: Array
    decrease: Array
    cg_steps: int
    #: Of its linear algebra, in the unit of `matrices.base`.
    cost: float


def iterate(model: Model, here: Survey, rules: Rules, directions: Array | None = None) -> Step:
    """Move the model one step. The comments count the lines of the paper's box.

    `directions` are those of the model's columns, if some are nearly parallel.
    """
    rules.observe(here)
    # 3, 4: the survey of the point has found the residual, epsilon and the index sets.
    split, sizes = admit(here, model.rank, rules, directions)

    # 5: mu, and the Newton direction on the free set.
    mu = rules.damping(here)
    free = FreeSet.of(here.point, here.slope, split, sizes, pack=model.packs)
    hessian = model.hessian(free.subset.within(here.point.subset), mu)
    if rules.restrains:
        hessian.restrain(free.rhs)
    system = NewtonSystem(hessian, free, mu=here.curvature * mu, curvature=here.curvature, rules=rules)
    newton = system.direction()

    # 6: the projected path x(t).
    curvature = model.device.send(here.curvature) if anywhere(here.strays) else None
    path = ProjectionArc(here.point, split, free.subset.spread(newton.p), curvature)

    # 7 to 12: try t = 1, and shorten it until the decrease is enough.
    full_step, newton = _fetched(try_step(model, path, 1.0), newton)
    search = Search(model, path, full_step, system.newton_term(newton), here.curvature, rules.options)
    corrected = rules.improve(search, here, system, newton)
    search.backtrack()

    # 13
    if anywhere(search.length):
        model.accept()
    rules.learn(search, system, newton, corrected=corrected)
    return Step(search.length, search.decrease, system.steps, system.cost)


def _fetched(trial: Trial, newton: Direction) -> tuple[Trial, Direction]:
    columns = fetch(*trial, *newton[1:])
    return Trial(*columns[: len(trial)]), Direction(newton.p, *columns[len(trial) :])
