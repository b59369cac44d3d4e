"""Face correction: what to do with a Newton step that leaves the orthant.

Projection stops the coordinates that cross zero, but leaves the others where they would have gone,
which among correlated columns is far uphill. So the step is shortened until its projection lowers
the quadratic model, the coordinates stopped by then are held at zero, and the system is solved
again for the rest. The model falls with every solve, so the result is a descent step.
A bound stops a coordinate as zero does.

Under a group norm whole groups are held. If the system has been reduced to the groups' norms, the
correction is first tried on that small one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from ..backend import (
    Device,
    any_entry,
    choose,
    count,
    device_of,
    dot,
    fetch,
    fused,
    larger,
    largest,
    namespace,
    smaller,
)
from ..backend.arrays import Array, Coefficients, DevicePerProblem, Mask, PerProblem
from ..backend.batch import ALL, CoordinateSubset, ProblemSubset, any_problem, problems_where
from ..linear_solvers.base import DirectSolver
from ..linear_solvers.elimination import over_targets
from ..linear_solvers.radial import RadialSystem, RadialSystems
from ..penalties.l1 import L1
from ..penalties.orthant import Orthant
from .linesearch import LineSearch, ProjectionArc, try_step
from .newton import Direction, FreeSet, NewtonSystem

# With a factorisation at hand, a projected step is corrected unless it gains this share of rhs . p.
GOOD_ENOUGH = 0.4
# CG pays in full for every solve. So it corrects only a step that fails, and unless progress is slow it
# solves again at most this often.
CG_CORRECTIONS = 2
# Each shortening of the step is by this factor.
SHORTEN = 0.25
# Lengths tried after a solve. The last is the first breakpoint, where the model is sure to be lower.
MOST_TRIALS = 6


def offer_correction(
    search: LineSearch[ProjectionArc], system: NewtonSystem, newton: Direction, step_norm: PerProblem
) -> None:
    """Try a corrected step in place of a full one that projection has spoilt."""
    options = system.rules.options
    if not (options.face_corrections and any_problem(newton.overshoot)):
        return
    poor = search.failing | (search.decrease < GOOD_ENOUGH * system.direct * newton.decrement)
    wanted = (newton.overshoot > 0) & poor
    if system.radial is not None and (chosen := problems_where(wanted)):
        # This way is far cheaper, but not sure to descend.
        _offer(search, chosen, _correct_norms, system, newton, step_norm)
        wanted = wanted & search.failing
    if chosen := problems_where(wanted):
        _offer(search, chosen, _correct_coordinates, system, newton, step_norm)


def _offer(
    search: LineSearch[ProjectionArc],
    chosen: ProblemSubset,
    correct: Callable[[NewtonSystem, Coefficients], Coefficients],
    system: NewtonSystem,
    newton: Direction,
    step_norm: PerProblem,
) -> None:
    system, p, arc, step_norm = chosen.take((system, newton.p, search.arc, step_norm))
    arc = arc._replace(newton=system.step(correct(system, p)))
    trial = try_step(search.model, arc, 1.0, chosen).fetched()
    # Bounded below by the residual, as eq. 37 is, so that short steps cannot stall the method.
    options, floor = system.rules.options, step_norm / (system.curvature + system.mu)
    required = options.sigma * (1 - options.tau) * system.mu * larger(trial.distance, floor * floor)
    search.replace(chosen, trial.decrease, trial.decrease >= required)


def _correct_coordinates(system: NewtonSystem, p: Coefficients) -> Coefficients:
    rules, solves = system.rules, system.rules.options.face_corrections
    solves = solves if system.direct or any_problem(rules.struggling) else min(solves, CG_CORRECTIONS)
    return correct_face(system, p, solves)


class _Face(NamedTuple):
    """The state of the correction, for the problems that are still in it."""

    system: NewtonSystem | _Norms
    #: A step within the orthant, and its value in the quadratic model.
    p: Coefficients
    value: PerProblem
    #: The coordinates that are not held, and the model's minimiser over those.
    movable: Mask
    target: Coefficients


class _Breakpoints(NamedTuple):
    """On the way from p to the target: where each coordinate must stop, and at what step length."""

    stop: Coefficients
    length: Coefficients
    #: How many are there already, and the least length above zero.
    n_blocked: PerProblem
    first: PerProblem


def correct_face(system: NewtonSystem | _Norms, target: Coefficients, solves: int) -> Coefficients:
    """Directions p that keep x - p in the orthant, given the Newton directions `target`."""
    xp = system.device.xp
    movable = xp.ones(target.shape, dtype=bool) if system.free.mask is None else system.free.mask
    answer = xp.zeros(target.shape)
    face, unfinished = _Face(system, answer, np.float64(0.0), movable, target), ALL
    for remaining in range(solves, -1, -1):
        stop, length, *numbers = _breakpoints(face.system.free.orthant, face.p, face.target)
        breaks = _Breakpoints(stop, length, *fetch(*numbers))
        going = (breaks.first < math.inf) | (breaks.n_blocked > 0)
        if (chosen := problems_where(going)) is not ALL:
            answer = unfinished.put(answer, face.target)
            if chosen is None:
                return answer
            unfinished = chosen.within(unfinished)
            face, breaks = chosen.take((face, breaks))
        face = _advance(face, breaks)
        if remaining:
            face = face._replace(target=face.system.solve(face.movable, face.p))
    return unfinished.put(answer, face.p)


def _advance(face: _Face, breaks: _Breakpoints) -> _Face:
    """Go towards the target as far as the projection lowers the model, and hold what has stopped."""
    (system, p, best, movable, target), (_, length, _, first), trying = face, breaks, np.True_
    # A length of zero stops only what is blocked.
    accepted, t, shortest, send = np.float64(0.0), 1.0, smaller(first, 1.0), system.device.send
    for trial in range(1, MOST_TRIALS + 1):
        t = shortest if trial == MOST_TRIALS else larger(t, shortest)
        point = _projected(p, target, breaks, send(t))
        (value,) = fetch(_model_value(point, system.apply(point), system.free.rhs))
        lower = trying & (value < best)
        accepted, best = choose(lower, t, accepted), choose(lower, value, best)
        trying = trying & ~lower & (t > first)
        if not any_problem(trying):
            break
        t = t * SHORTEN
    p = _projected(p, target, breaks, send(accepted)) if any_problem(accepted != t) else point
    return _Face(system, p, best, movable & (length > send(accepted)), target)


@fused
def _breakpoints(orthant: Orthant, p: Coefficients, target: Coefficients) -> _Breakpoints:
    stop, length = orthant.breakpoints(p, target)
    first = -largest(namespace(p).where(length > 0, -length, -math.inf))
    return _Breakpoints(stop, length, count(length <= 0), first)


@fused
def _projected(p: Coefficients, target: Coefficients, breaks: _Breakpoints, t: Array) -> Coefficients:
    return namespace(p).where(breaks.length <= t, breaks.stop, p + t * (target - p))


@fused
def _model_value(p: Coefficients, product: Coefficients, rhs: Coefficients) -> DevicePerProblem:
    return dot(p, 0.5 * product - rhs)


class _Norms(NamedTuple):
    """A `Reduction`, which is the Newton system of an l1 problem in the groups' norms."""

    free: FreeSet
    solver: DirectSolver
    device: Device

    def apply(self, v: Coefficients) -> Coefficients:
        return self.solver.apply(v)

    def solve(self, mask: Mask, guess: Coefficients) -> Coefficients:
        return guess if (solution := self.solver.solve(mask, guess)) is None else solution


def _correct_norms(systems: NewtonSystem, _: Coefficients) -> Coefficients:
    """`correct_face` on each problem's `Reduction`."""
    x, solves = systems.free.orthant.x, systems.rules.options.face_corrections
    out = namespace(x).zeros(x.shape)
    for k, system in cast(RadialSystems, systems.radial).each():
        own = x[k][system.entries]
        p = _on_norms(system, own.reshape(system.shape), solves)
        out[k][system.entries] = namespace(x).where(p.reshape(-1) == own, own, system.in_q(p))
    return out


def _on_norms(system: RadialSystem, x: Array, solves: int) -> Array:
    """A reduction still lets a held group move a little, so it is made once more without those."""
    device, reduction, p = device_of(x), system.whole, x.copy()
    columns, u = device.xp.arange(len(x)), system.directions.along.reshape(x.shape)
    radial, penalised = over_targets(u, x).T, over_targets(u, u).T
    for again in (True, False):
        if reduction is None:
            break
        solver, rho, segments, step = reduction
        norms, sign = segments.totals(radial[:, columns]), 1.0 * (segments.totals(penalised[:, columns]) > 0)
        whole = CoordinateSubset(None, rho.size)
        free = FreeSet(whole, rho.size, None, Orthant(L1(), norms, sign), solver.rhs)
        rho = correct_face(_Norms(free, solver, device), rho, solves)
        stopped = (rho == norms) & (sign > 0)
        moving = ~stopped[0][segments.labels()]
        p[columns] = device.xp.where(moving[:, None], step(rho), x[columns])
        if not (again and any_entry(stopped & (norms > 0)) and len(columns := columns[moving])):
            break
        held = x.copy()
        held[columns] = 0.0
        reduction = system.reduced(columns, held)
    return p
