"""Cox's partial likelihood, and its data term."""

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
from ..backend.batch import any_problem
from ..checks.caller import caller
from ..checks.parameters import Parameters
from ..checks.survival import LAYOUT, numbered_strata, survival_array
from .base import DataFit, FitSummary, Loss, Observations, Predictions
from .ranks import EVENTS, encode
from .risk_sets import RiskSets
from .risks import Chains, OwnShifts, Risks, SharedShift

# With one shift, every risk set must hold this much risk, so that the inverse of its square is finite.
LEAST_RISK = 1e-100
# And the rows that have yet to enter may have this many times the survivors' risk, averaged over the events.
MOST_CANCELLED = 256.0
# The squared rounding error of a running sum, in units of rounding, grows by this with each term.
SUM_ERROR = 1 / 64


@dataclass(frozen=True, eq=False)
class Cox(Parameters, Loss):
    """Minus the log of Cox's partial likelihood, over the sum of the row weights.

    b has two columns: a time, and 1 for an event or 0 for censoring. Or it has three: a start, a stop and the
    event, and a row is then at risk at t if ``start < t <= stop``. There is no intercept. ``loss="cox"``
    means ``Cox()``.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        How events at the same time are treated.
    strata : (m,) array, optional
        A label for each row. Risk sets stay within a stratum, so each has its own baseline hazard.

    Examples
    --------
    >>> import numpy as np, tmap_gpu
    >>> result = tmap_gpu.solve([[1.0], [0.0]], [[1, 1], [2, 0]], 0.1, loss=tmap_gpu.Cox(ties="breslow"))
    >>> np.exp(result.x).round(6)
    array([4.])
    """

    ties: str = "efron"
    strata: Any = None
    mean = self_concordant = ignores_constant = True

    def __post_init__(self) -> None:
        if not (isinstance(self.ties, str) and self.ties in ("efron", "breslow")):
            raise ValueError(f"ties must be 'efron' or 'breslow', not {self.ties!r}")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Cox) and self.ties == other.ties and np.array_equal(self.strata, other.strata)
        )

    def __hash__(self) -> int:
        return hash(self.ties)

    def as_array(self, b: Any) -> Array:
        return survival_array(b, caller().targets)

    def encoded(self, b: Array, *, many: bool) -> Array:
        """As `ranks` has it."""
        name, strata = caller().targets, None
        if b.ndim > 2 and not many:
            raise ValueError(f"{name} has shape {b.shape}, but must have {LAYOUT}")
        if self.strata is not None:
            strata = device_of(b).put(numbered_strata(self.strata, len(b), name)[1])
        with device_of(b).current():
            problems = b.reshape(*b.shape[:2], -1).T
            found = [encode(own[0] if len(own) > 2 else None, own[-2], own[-1], strata) for own in problems]
            return namespace(b).stack(found, axis=1)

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


class _Terms(NamedTuple):
    risks: Risks
    #: For each event time, the risk of its survivors and of its events; and for each term, its whole risk.
    survivors: Array
    events: Array
    whole: Array
    #: The value, less the least that it can come near.
    excess: DevicePerProblem


class _Coupling(NamedTuple):
    """The Hessian is diag(expected) less, for each event time, a quadratic form in two sums of risk * dz."""

    risks: Risks
    excess: DevicePerProblem
    #: Each row's expected number of events, times its weight.
    expected: RowValues
    #: The form's entries: for the survivors' sum squared, for the product, and for the events' sum squared.
    form: tuple[Array, Array, Array]


class CoxFit(DataFit):
    coupled = True
    sets: RiskSets
    _least: DevicePerProblem
    _chains: Chains | None = None

    def __init__(self, loss: Cox, data: Observations) -> None:
        super().__init__(loss, data)
        xp = namespace(self.b)
        weights = xp.full((1, self.m), 1 / self.m) if self.weights is None else self.weights
        self.sets = sets = RiskSets(self.b, weights, efron=loss.ties == "efron")
        # A constant within a segment changes nothing.
        (rows,) = fetch(count(sets.weights > 0))
        self.rank = larger(rows - smaller(rows // 2, len(sets.timeline.starts)), 1.0)
        whole = self.m if data.weights is None else total(data.weights)
        self._least = sets.saturated + total(sets.mass) * namespace(whole).log(whole)
        #: The last evaluation. A trial step makes one, and the step is then usually taken.
        self._last: list[Predictions] = []

    def value(self, z: RowValues) -> DevicePerProblem:
        return self.excess(z) + self._least

    def excess(self, z: RowValues) -> DevicePerProblem:
        """The value less the saturated model's, which is its infimum: half of the mean deviance."""
        return (self._last[0].coupling if self._is_last(z) else self._terms(z)).excess

    def log_hazards(self, z: RowValues) -> Array:
        """Of a row whose prediction is zero, at each event time, by Breslow's estimate."""
        (risks, survivors, events, *_), log = self._terms(z), namespace(z).log
        return log(self.sets.over_terms(self.sets.mass)) - log(survivors + events) - risks.shift

    def evaluate(self, z: RowValues, intercept: DevicePerProblem) -> Predictions:
        if self._is_last(z):
            return self._last[0]
        sets, terms = self.sets, self._terms(z)
        hazard = sets.mass / terms.whole
        squared = hazard / terms.whole
        if sets.times is None:
            own_hazard, form = hazard, [squared] * 3
        else:
            crossed = squared * sets.share
            parts = hazard, hazard * sets.share, squared, crossed, crossed * sets.share
            hazard, own_hazard, *form = map(sets.over_terms, parts)
        # An untied event's chance less 1 would cancel, so the survivors' chance stands for it.
        missed, *at_events = _own_time(sets.untied, terms.survivors, terms.events, own_hazard)
        observed = namespace(z).zeros((len(missed), sets.timeline.ranks.count))
        observed[EVENTS] = missed
        by_row = *terms.risks.spread(hazard, *at_events), sets.timeline.ranks.spread(observed)
        dloss, curvature, expected = _derivatives(sets.event_weights, *by_row)
        coupling = _Coupling(terms.risks, terms.excess, expected, tuple(form))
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
        risks, _, expected, form = here.coupling
        return _product_less(expected, dz, *risks.spread(*_form_times(form, *risks.sums(dz))))

    def hessian_matrix(self, here: Predictions, tiles: Iterator[Any], outputs: Indices) -> Array:
        sets, (risks, _, expected, (first, crossed, last)) = self.sets, here.coupling
        xp, size, times = namespace(expected), len(outputs), first.shape[1]
        hessian, sums = xp.zeros((size, size)), xp.zeros((size, risks.width))
        for rows, tile in tiles:
            hessian += weighted_gram(tile.T, expected[0, rows], 0)
            risks.store(sums, tile, rows)
        # What follows cancels where events are nearly certain, and must leave no negative eigenvalue.
        hessian = add_to_diagonal(hessian, 4 * EPS * (size**0.5 + self._sum_error) * hessian.diagonal())
        share, tied = None, ()
        if sets.times is not None:
            # Complete the square in Efron's form.
            share = xp.where(first > 0, crossed / first, 0.0)
            tied = xp.flatnonzero((rest := last - share * crossed)[0] * ~sets.untied[0] > 0)
        of_ties = xp.empty((size, len(tied)))
        for part in slices(size, device_of(expected).tile_entries // times):
            survivors, events = risks.stored_sums(sums[part])
            if len(tied):
                of_ties[part] = events.take(tied, axis=1)
            sums[part, :times] = survivors + (events if share is None else share * events)
        if len(tied):
            hessian -= weighted_gram(of_ties.T, rest[0, tied], 0)
        return hessian - weighted_gram(sums[:, :times].T, first[0], 0)

    def hessian_costs(self, size: int, prices: costs.Prices) -> tuple[float, float]:
        return prices.risk_set_hessian(self.m, self.sets.timeline.ranks.count, size)

    @property
    def _sum_error(self) -> float:
        """The errors of a difference of running sums have random signs, so they grow as a root."""
        return (
            (1 + SUM_ERROR * self.m) * (1.0 if self.sets.timeline.late is None else MOST_CANCELLED)
        ) ** 0.5

    def _is_last(self, z: RowValues) -> bool:
        return bool(self._last) and self._last[0].z is z

    def _terms(self, z: RowValues) -> _Terms:
        sets = self.sets
        z = namespace(z).where(sets.weights > 0, z, -HUGE)
        terms = self._terms_of(risks := SharedShift(sets, z))
        accurate = all_entries(terms.whole >= LEAST_RISK)
        if accurate and sets.timeline.late is not None:
            margins = sets.for_each_term(MOST_CANCELLED * terms.survivors - risks.with_late_rows())
            accurate = not any_problem(*fetch(dot(sets.mass, margins / terms.whole) < 0))
        if accurate:
            return terms
        self._chains = self._chains or Chains(sets.timeline)
        return self._terms_of(OwnShifts(sets, z, self._chains))

    def _terms_of(self, risks: Risks) -> _Terms:
        sets, (survivors, events) = self.sets, risks.sums()
        if sets.timeline.late is not None:
            survivors = namespace(events).maximum(survivors, 0.0)
        by_term = sets.for_each_term(survivors), sets.for_each_term(events)
        whole, logs = _term_risks(*by_term, sets.share, sets.mass)
        return _Terms(risks, survivors, events, whole, logs - risks.linear - sets.saturated)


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
    event_weights: RowValues, rising: RowValues, curvature: RowValues, observed: Array
) -> tuple[RowValues, ...]:
    """dloss; a bound on the Hessian's diagonal, which leaves out other times' squared chances; `expected`."""
    # A difference of running sums may round to just below zero.
    rising, curvature = (namespace(rising).maximum(each, 0.0) for each in (rising, curvature))
    return rising - event_weights * observed, curvature, rising + event_weights * (1 - observed)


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
def _product_less(a: RowValues, b: RowValues, c: RowValues) -> RowValues:
    return a * b - c
