"""Cox's partial likelihood, and its data term.

A row's *risk* is its weight times exp(z - shift). One shift usually serves all rows. If late risk sets would
then underflow, each has its own, and running sums decay from one to the next.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from ..backend import (
    EPS,
    HUGE,
    TINY,
    accurate_change,
    add_to_diagonal,
    all_entries,
    costs,
    count,
    device_of,
    dot,
    fetch,
    fused,
    larger,
    largest,
    namespace,
    slices,
    smaller,
    total,
    weighted_gram,
)
from ..backend.arrays import Array, DevicePerProblem, Indices, Mask, RowValues
from ..checks.caller import caller
from ..checks.parameters import Parameters
from ..checks.survival import LAYOUT, survival_array
from .base import DataFit, FitSummary, Loss, Observations, Predictions
from .risk_sets import EVENTS, RiskSets, time_ranks

# With one shift, every risk set must hold this much risk, so that the inverse of its square is finite.
LEAST_RISK = 1e-100
# The squared rounding error of a running sum, in units of rounding, grows by this with each term.
SUM_ERROR = 1 / 64


@dataclass(frozen=True)
class Cox(Parameters, Loss):
    """Minus the log of Cox's partial likelihood, over the sum of the row weights.

    b has two columns: a time, and 1 for an event or 0 for censoring. `ties` is "efron" or "breslow", and
    says how events at the same time are treated. There is no intercept. ``loss="cox"`` means ``Cox()``.

    Examples
    --------
    >>> import numpy as np, tmap_gpu
    >>> result = tmap_gpu.solve([[1.0], [0.0]], [[1, 1], [2, 0]], 0.1, loss=tmap_gpu.Cox(ties="breslow"))
    >>> np.exp(result.x).round(6)
    array([4.])
    """

    ties: str = "efron"
    mean = self_concordant = ignores_constant = True

    def __post_init__(self) -> None:
        if not (isinstance(self.ties, str) and self.ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}")

    def as_array(self, b: Any) -> Array:
        return survival_array(b, caller().targets)

    def encoded(self, b: Array, *, many: bool) -> Array:
        """The ranks of `risk_sets`."""
        if b.ndim > 2 and not many:
            raise ValueError(f"{caller().targets} has shape {b.shape}, but must have {LAYOUT}")
        with device_of(b).current():
            problems = b.reshape(len(b), 2, -1).T
            return namespace(b).stack([time_ranks(*problem) for problem in problems], axis=1)

    def prepared(self, b: RowValues, active: Mask | None, *, intercept: bool) -> tuple[Cox, RowValues]:
        if intercept:
            raise ValueError(
                "fit_intercept=True cannot be used with the Cox loss: the baseline hazard absorbs a constant"
            )
        if active is not None and not np.all(*fetch(count((b % 2 == 1) & active))):
            raise ValueError(
                f"{caller().targets} has no events: every row with weight is censored, so there is no "
                "partial likelihood"
            )
        return self, b

    def fit(self, data: Observations) -> CoxFit:
        return CoxFit(self, data)


Cox.__module__ = "tmap_gpu"


class _Risks(NamedTuple):
    rows: RowValues
    #: For each event time, the risk of its survivors and of its events; and for each term, its whole risk.
    survivors: Array
    events: Array
    terms: Array
    #: Between the ranks' shifts, if they differ.
    decay: Array | None
    #: The value, less the least that it can come near.
    excess: DevicePerProblem


class _Coupling(NamedTuple):
    """The Hessian is diag(expected) less, for each event time, a quadratic form in two sums of risk * dz."""

    risks: RowValues
    decay: Array | None
    excess: DevicePerProblem
    #: Each row's expected number of events, times its weight.
    expected: RowValues
    #: The form's entries: for the survivors' sum squared, for the product, and for the events' sum squared.
    form: tuple[Array, Array, Array]


class CoxFit(DataFit):
    coupled = True
    sets: RiskSets
    _least: DevicePerProblem

    def __init__(self, loss: Cox, data: Observations) -> None:
        super().__init__(loss, data)
        xp = namespace(self.b)
        weights = xp.full((1, self.m), 1 / self.m) if self.weights is None else self.weights
        self.sets = sets = RiskSets(self.b, weights, efron=loss.ties == "efron")
        self.rank = larger(fetch(count(sets.weights > 0))[0] - 1, 1.0)
        whole = self.m if data.weights is None else total(data.weights)
        self._least = sets.saturated + total(sets.mass) * namespace(whole).log(whole)
        #: The last evaluation. A trial step makes one, and the step is then usually taken.
        self._last: list[Predictions] = []

    def value(self, z: RowValues) -> DevicePerProblem:
        return self.excess(z) + self._least

    def excess(self, z: RowValues) -> DevicePerProblem:
        """The value less the saturated model's, which is its infimum: half of the mean deviance."""
        return (self._last[0].coupling if self._is_last(z) else self._risks(z)).excess

    def evaluate(self, z: RowValues, intercept: DevicePerProblem) -> Predictions:
        if self._is_last(z):
            return self._last[0]
        sets, risks, xp = self.sets, self._risks(z), namespace(z)
        hazard = sets.mass / risks.terms
        squared = hazard / risks.terms
        if sets.times is None:
            own_hazard, form = hazard, [squared] * 3
        else:
            crossed = squared * sets.share
            parts = hazard, hazard * sets.share, squared, crossed, crossed * sets.share
            hazard, own_hazard, *form = map(sets.over_terms, parts)
        # An untied event's chance less 1 would cancel, so the survivors' chance stands for it.
        missed, in_dloss, in_curvature = _own_time(sets.untied, risks.survivors, risks.events, own_hazard)
        for_dloss = sets.over_survived(hazard, risks.decay)
        for_curvature, observed = for_dloss.copy(), xp.zeros(for_dloss.shape)
        for_dloss[EVENTS] += in_dloss
        for_curvature[EVENTS] += in_curvature
        observed[EVENTS] = missed
        by_row = map(sets.ranks.spread, (for_dloss, for_curvature, observed))
        dloss, curvature, expected = _derivatives(risks.rows, sets.event_weights, *by_row)
        coupling = _Coupling(risks.rows, risks.decay, risks.excess, expected, tuple(form))
        self._last[:] = [Predictions(z, intercept, dloss, curvature, coupling)]
        return self._last[0]

    def moved(self, here: Predictions, dz: RowValues, centring: RowValues | None) -> tuple[Array, ...]:
        there, sets = self.evaluate(here.z + dz, here.intercept), self.sets
        excesses = here.coupling.excess, there.coupling.excess
        change = _change(here[:3], there.dloss, dz, excesses, sets.weights, self._sum_error)
        return change, there.z, here.intercept

    def summary(self, here: Predictions, z_factor: float) -> FitSummary:
        dloss_squares, curvature, z_squares = _sizes(here.z, here.dloss, here.curvature, self.sets.weights)
        return FitSummary(
            here.coupling.excess + self._least,
            (dloss_squares / self.m) ** 0.5,
            curvature / self.m,
            self.m * (z_factor * z_squares + self._sum_error**2),
        )

    def dloss_errors(self, here: Predictions, terms: RowValues) -> RowValues:
        xp, curvature = namespace(terms), cast(RowValues, here.curvature)
        own = xp.where(curvature > 0, curvature * xp.maximum(abs(here.z), terms), 0.0)
        # The other rows' errors come in through the sums over the risk sets.
        shared = total(own) / (total(curvature) + TINY) + self._sum_error
        return own + (curvature + abs(here.dloss)) * shared

    def fenchel_gap(self, z: RowValues, shrink: DevicePerProblem) -> DevicePerProblem:
        # The conjugate is convex, and is known at dloss and at zero, where it is minus the infimum.
        return (1 - shrink) * larger(self.excess(z), 0.0)

    def hessian_product(self, here: Predictions, dz: RowValues) -> RowValues:
        sets, (risks, decay, _, expected, form) = self.sets, here.coupling
        for_survivors, for_events = _form_times(form, *sets.sums(sets.ranks.sums(risks * dz), decay))
        by_rank = sets.over_survived(for_survivors, decay)
        by_rank[EVENTS] += for_events
        return _difference(expected, dz, risks, sets.ranks.spread(by_rank))

    def hessian_matrix(self, here: Predictions, tiles: Iterator[Any], outputs: Indices) -> Array:
        sets, (risks, decay, _, expected, (first, crossed, last)) = self.sets, here.coupling
        xp, size, times = namespace(risks), len(outputs), first.shape[1]
        hessian, sums = xp.zeros((size, size)), xp.zeros((size, sets.ranks.count))
        for rows, tile in tiles:
            hessian += weighted_gram(tile.T, expected[0, rows], 0)
            tile *= risks[:, rows]
            sets.ranks.add_to(sums, tile, rows)
        # What follows cancels where events are nearly certain, and must leave no negative eigenvalue.
        hessian = add_to_diagonal(hessian, 4 * EPS * (size**0.5 + self._sum_error) * hessian.diagonal())
        share = None
        if sets.times is not None:
            # Complete the square in Efron's form.
            share = xp.where(first > 0, crossed / first, 0.0)
            if len(tied := xp.flatnonzero((rest := last - share * crossed)[0] * ~sets.untied[0] > 0)):
                hessian -= weighted_gram(sums.take(2 * tied + 1, axis=1).T, rest[0, tied], 0)
        for part in slices(size, device_of(risks).tile_entries // times):
            survivors, events = sets.sums(sums[part], decay)
            sums[part, :times] = survivors + (events if share is None else share * events)
        return hessian - weighted_gram(sums[:, :times].T, first[0], 0)

    def hessian_costs(self, size: int, prices: costs.Prices) -> tuple[float, float]:
        return prices.risk_set_hessian(self.m, self.sets.ranks.count, size)

    @property
    def _sum_error(self) -> float:
        return (1 + SUM_ERROR * self.m) ** 0.5

    def _is_last(self, z: RowValues) -> bool:
        return bool(self._last) and self._last[0].z is z

    def _risks(self, z: RowValues) -> _Risks:
        sets, xp = self.sets, namespace(z)
        z = xp.where(sets.weights > 0, z, -HUGE)
        risks = self._shifted_risks(z - largest(z), None)
        if all_entries(risks.terms >= LEAST_RISK):
            return risks
        shifts = sets.shifts(z)
        return self._shifted_risks(z - sets.ranks.spread(shifts), xp.exp(shifts[:, 1:] - shifts[:, :-1]))

    def _shifted_risks(self, z: RowValues, decay: Array | None) -> _Risks:
        sets = self.sets
        rows, linear = _row_risks(z, sets.weights, sets.event_weights)
        survivors, events = sets.sums(sets.ranks.sums(rows), decay)
        by_term = sets.for_each_term(survivors), sets.for_each_term(events)
        terms, logs = _term_risks(*by_term, sets.share, sets.mass)
        return _Risks(rows, survivors, events, terms, decay, logs - linear - sets.saturated)


@fused
def _row_risks(z: RowValues, weights: RowValues, event_weights: RowValues) -> tuple[Array, Array]:
    return weights * namespace(z).exp(z), dot(event_weights, z)


@fused
def _term_risks(survivors: Array, events: Array, share: Array, mass: Array) -> tuple[Array, Array]:
    xp = namespace(survivors)
    risks = xp.where(mass > 0, survivors + share * events, 1.0)
    return risks, dot(mass, xp.log(risks))


@fused
def _own_time(untied: Mask, survivors: Array, events: Array, hazard: Array) -> tuple[Array, ...]:
    """For the events at each time: the factor on their weights in dloss, and those on their risks."""
    missed = namespace(hazard).where(untied, survivors / (survivors + events), 1.0)
    return missed, hazard * ~untied, hazard * missed


@fused
def _derivatives(
    risks: RowValues, event_weights: RowValues, for_dloss: Array, for_curvature: Array, observed: Array
) -> tuple[RowValues, ...]:
    """dloss; a bound on the Hessian's diagonal, which leaves out other times' squared chances; `expected`."""
    rising = risks * for_dloss
    return rising - event_weights * observed, risks * for_curvature, rising + event_weights * (1 - observed)


@fused
def _change(
    here: tuple[Array, ...],
    dloss: RowValues,
    dz: RowValues,
    excesses: tuple[Array, Array],
    weights: RowValues,
    sum_error: float,
) -> DevicePerProblem:
    (z, _, old_dloss), where = here, namespace(dz).where
    difference = excesses[1] - excesses[0]
    trapezoid = total(where(weights > 0, dz * (old_dloss + dloss), 0.0)) / 2
    size = largest(where(weights > 0, abs(z), 0.0)) + abs(excesses[0]) + sum_error
    # Long sums of equal risks round worse than that. But the third derivative along the step is at most its
    # range times the second, which bounds the trapezoid's error: any more is noise.
    second_order = abs(total(where(weights > 0, dz * (dloss - old_dloss), 0.0)))
    bound = largest(where(weights > 0, abs(dz), 0.0)) * second_order / 4
    within = smaller(larger(difference, trapezoid - bound), trapezoid + bound)
    return accurate_change(difference, trapezoid, size, within)


@fused
def _sizes(z: RowValues, dloss: RowValues, curvature: RowValues, weights: RowValues) -> tuple[Array, ...]:
    xp = namespace(z)
    z = xp.where(weights > 0, z, 0.0)
    return dot(dloss, dloss / xp.maximum(weights, TINY)), total(curvature), dot(z, z * weights)


@fused
def _form_times(form: tuple[Array, Array, Array], survivors: Array, events: Array) -> tuple[Array, Array]:
    return form[0] * survivors + form[1] * events, form[1] * survivors + form[2] * events


@fused
def _difference(a: RowValues, b: RowValues, c: RowValues, d: RowValues) -> RowValues:
    return a * b - c * d
