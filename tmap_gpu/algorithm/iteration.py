"""One iteration of Algorithm 1, for every loss, matrix and device."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..backend import Array, dot, read
from ..problem.penalty import Penalty
from ..problem.protocol import Model
from .control import Control
from .face import correct_face
from .linesearch import Path, backtrack, decrease
from .newton import FreeSet, NewtonSystem, damping
from .partition import limit_entry, orthant_gradient, partition

# With a factorisation at hand, a projected step is corrected unless it gains this share of rhs . p.
# With CG, where each round of correction is another solve, it is corrected only if it fails.
GOOD_ENOUGH = 0.4


@dataclass(frozen=True)
class Survey:
    """The current point, as far as the host needs to know it."""

    objective: float
    #: The residual in the user's units.
    residual: float
    #: x - prox(x - gradient / curvature), in the units of the gradient, and its norm.
    step_residual: Array
    step_norm: float
    curvature: float
    height: float
    nonzeros: int
    #: The factor by which optimality must still improve; at most 1 when the goal is met.
    shortfall: float


@dataclass(frozen=True)
class Step:
    #: Zero if no acceptable point was found.
    length: float
    decrease: float
    cg_steps: int


def iterate(model: Model, penalty: Penalty, state: Survey, control: Control) -> Step:
    """Partition, find the Newton direction, and move the model along the projected path."""
    options, xp = control.options, penalty.xp
    x, gradient, curvature = model.x, model.gradient, state.curvature
    control.observe(state.step_norm)
    # The unit of the gradient; that of x is unit / curvature. The paper takes both as 1.
    unit = curvature**0.5 * state.height**0.5 if options.rescale else 1.0
    split = partition(x, gradient, penalty, min(options.epsilon * unit, state.step_norm) / curvature)
    slope = orthant_gradient(gradient, split, penalty)
    omega = slope - gradient
    mu, free_count, omega_squares = read(
        damping(state.step_residual, slope, split.free, control.c, options.delta),
        xp.count_nonzero(split.free),
        dot(omega, omega),
    )
    if options.rescale:
        # Measured against the thresholds, every stage of continuation starts at about the same residual.
        unit = max(state.step_norm, min(unit, omega_squares**0.5 or unit))
    direction = gradient / curvature
    limit = control.entry_limit(state.nonzeros, model.rank)
    if options.adaptive and free_count > state.nonzeros + limit:
        everyone, split = split, limit_entry(x, slope, split, limit)
        direction = direction * (split.free == everyone.free)
    path = Path(x, direction, split, penalty, curvature)
    index = xp.flatnonzero(split.free)
    if not len(index):
        return Step(*backtrack(model, path, 0.0, options), 0)

    free = FreeSet(index, x[index], split.sign[index], slope[index])
    mu /= unit**options.delta
    system = NewtonSystem(
        model.hessian(index, mu),
        free,
        mu=curvature * mu,
        curvature=curvature,
        forcing=control.forcing(state.shortfall),
        control=control,
    )
    p = system.solve()
    promise, squares, overshoot = read(dot(free.rhs, p), dot(p, p), free.overshoot(p).min())
    if not promise > 0:
        # CG met negative curvature at once, so follow the gradient.
        p = free.rhs / (curvature + system.mu)
        promise, squares, overshoot = *read(dot(free.rhs, p), dot(p, p)), 0.0
    direction[index] = p
    # The first is the smaller for convex f. For other f, the minimum keeps the search finite.
    newton_term = min(system.mu * squares, promise)

    length, gain, corrected = 0.0, 0.0, False
    # Near the rank of the Hessian CG needs very many steps on a face, and backtracking is cheaper.
    affordable = system.direct or control.struggling or 2 * len(index) < model.rank
    if overshoot < 0 and options.face_corrections and affordable:
        required = options.sigma * (1 - options.tau) * newton_term
        (gain,) = read(decrease(model, penalty, path.at(1.0)))
        corrected = not gain >= max(required, GOOD_ENOUGH * promise * system.direct)
        if corrected:
            gain, required = _try_face(model, path, system, p, state)
        if gain >= required:
            model.accept()
            length = 1.0
    if not length:
        length, gain = backtrack(model, path, newton_term, options)
    control.note_step(
        length, gain / (promise or 1.0), direct=system.direct, corrected=corrected, clipped=overshoot < 0
    )
    return Step(length, gain, system.steps)


def _try_face(model: Model, path: Path, system: NewtonSystem, p: Array, state: Survey) -> tuple[float, float]:
    """Try the full step that face correction makes of p. Returns its decrease, and the decrease it needs."""
    direction = path.direction.copy()
    direction[system.free.index] = correct_face(system, p, system.options.face_corrections)
    point = replace(path, direction=direction).at(1.0)
    moved = point - path.x
    gain, squares = read(decrease(model, path.penalty, point), dot(moved, moved))
    # Bounded below by the residual, as eq. 37 is, so that short steps cannot stall the method.
    floor = state.step_norm / (state.curvature + system.mu)
    return gain, system.options.sigma * (1 - system.options.tau) * system.mu * max(squares, floor * floor)
