"""Whether a point is on its way to infinity, because the objective has no minimum along some direction.

A loss of exponentials can fall for ever, and a coordinate whose penalty is flat does nothing to stop it. The
gradient vanishes on the way, so such a point meets any tolerance in the end, and there the Hessian has next
to no curvature in that direction. So the direction sought is the part of x that the Hessian does not see.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..backend import EPS, add_to_diagonal, cholesky, fetch, largest, smaller, to_host
from ..backend.arrays import Coefficients, Mask, PerProblem
from ..backend.batch import CoordinateSubset, ProblemSubset, any_problem, as_flat, as_per_problem, batch_max
from ..checks.caller import caller, warn
from ..checks.columns import described
from ..matrices.base import MOST_ENTRIES
from ..models.linear import LinearModel
from ..penalties.term import PenaltyTerm
from .settings import Settings

# A point that has run away has moved some prediction at least this far.
LEAST_MOVE = 4.0
# One that has also met its tolerance under l1 has moved further, which spares most fits the test. Columns
# with this share of the largest part in its direction are named.
REPORTED_MOVE, LEAST_SHARE = 6.0, 1e-3
# The objective must not rise by this share of its fall from zero, this many times further on.
RISE, FURTHER = 1e-8, 20.0
# Below this excess, separation is worth testing for. The losses are means, of about 1 at zero.
NEARLY_SEPARATED = 1e-2
# Curvatures that count as none, as shares of a unit column's at zero. The tolerance decides which fits.
NO_CURVATURE = (1e-8, 1e-5)
# Each solve with the damped Hessian takes off more of what it does see.
SOLVES = 4


class Watch:
    """Which of a job's problems may have no minimum, and how that is told."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._warned = settings, False
        # Under l1, programs rely on getting a large finite fit from the losses of the first releases.
        self._as_status = settings.penalty.capped or settings.loss.ignores_constant or settings.strict
        #: With class labels the data term nears zero only at infinity. Counts can be fitted exactly.
        self.separable = settings.loss.least_is_zero or self._as_status

    def applies(self, model: LinearModel, any_unpenalised: bool) -> bool:
        """Whether the loss could fall for ever along coordinates that no penalty holds back."""
        flat = self._settings.penalty.capped or any_unpenalised
        return self._settings.loss.self_concordant and flat and any_problem(model.lacks_ridge)

    def without_minimum(self, model: LinearModel, term: PenaltyTerm, tested: PerProblem) -> PerProblem:
        """Of the `tested` problems, whose iterations have ended, those that get that status."""
        found = np.zeros(len(model.x), dtype=bool)
        if self._as_status:
            found[[k for k, _ in _escapes(model, term, tested, LEAST_MOVE)]] = True
        else:
            self._warned = self._warned or _report(model, term, tested)
        return as_per_problem(found)


def separated(model: LinearModel, term: PenaltyTerm) -> PerProblem:
    """Whether growing the flat coordinates takes the whole data term to its infimum, at any point of a solve.

    Then nothing is left to fit, and no tolerance that is relative to the data term could ever be met.
    """
    (excess,) = fetch(model.summary.value - model.least_value)
    if not any_problem(near := (excess < NEARLY_SEPARATED) & model.lacks_ridge):
        return np.False_
    least = fetch(model.least_value)[0]
    further = _value(model, term, model.x + FURTHER * model.x * _flat(model, term)) - least
    return near & (further <= smaller(RISE, 1e-3 * excess)) & (excess > 100 * EPS * abs(least))


def _flat(model: LinearModel, term: PenaltyTerm) -> Mask:
    flat = term.flat(model.x)
    return flat if model.ridge is None else flat & (model.ridge == 0)


def _report(model: LinearModel, term: PenaltyTerm, tested: PerProblem) -> bool:
    """Warn of the first such problem, naming its columns. Returns whether there is one."""
    working_set = model.working_set
    for _, direction in _escapes(model, term, tested, REPORTED_MOVE):
        sizes = to_host(abs(direction[0]) * working_set.scaled_norm)
        columns = to_host(working_set.index)[sizes > LEAST_SHARE * sizes.max()]
        named = described(np.unique(columns % working_set.matrix.unrepeated.shape[1]).tolist())
        warn(
            f"There is no minimum along {named} of {caller().matrix}. With no penalty there, rows such as "
            "those of a level with no events are fitted ever better as the coefficients grow, so their size "
            f"says only where the solver stopped. Merge such levels, or add {caller().ridge}."
        )
        return True
    return False


def _escapes(
    model: LinearModel, term: PenaltyTerm, tested: PerProblem, least_move: float
) -> Iterator[tuple[int, Coefficients]]:
    """Each problem that is running away, with its direction."""
    size, tested = len(model.x), tested & model.lacks_ridge
    if not (any_problem(tested) and model.x.size):
        return
    flat = _flat(model, term)
    (move,) = fetch(largest(abs(model.working_set.matvec(model.x * flat))))
    for k in np.flatnonzero(as_flat(tested & (move > least_move), size)).tolist():
        if (direction := _escape(*ProblemSubset(np.array([k]), size).take((model, term, flat)))) is not None:
            yield k, direction


def _escape(model: LinearModel, term: PenaltyTerm, flat: Mask) -> Coefficients | None:
    value = partial(_value, model, term)
    here = value(model.x)
    level = here + RISE * abs(value(0 * model.x) - here)
    # Along a direction that changes nothing, the way back would not rise either.
    falling = (
        d for d in _directions(model, flat) if value(model.x + FURTHER * d) <= level < value(model.x - d)
    )
    return next(falling, None)


def _value(model: LinearModel, term: PenaltyTerm, x: Coefficients) -> PerProblem:
    """Of the data term."""
    product = model.working_set.matvec(x if term.bounds is None else term.bounds.clip(x))
    return fetch(model.fit.value(model.fit.predict(product, model.intercept).z))[0]


def _directions(model: LinearModel, flat: Mask) -> Iterator[Coefficients]:
    yield model.x * flat
    subset = CoordinateSubset.covering(flat, 0)
    if not 1 < subset.size**2 <= MOST_ENTRIES:
        return
    hessian = model.hessian(subset, 0.0)
    if hessian.costs(subset.size)[1] == math.inf:
        return
    matrix = hessian.matrix(0, slice(None))
    (lengths,), (x,) = subset.pick(model.working_set.scaled_norm[None], model.x)
    at_zero = float(batch_max(model.fit.mean_weight)) * (lengths**2 + (lengths == 0))
    for share in NO_CURVATURE:
        damping, d = share * at_zero, x
        if solve := cholesky(add_to_diagonal(matrix.copy(), damping)):
            for _ in range(SOLVES):
                d = solve(damping * d)
            yield subset.spread(d[None])
