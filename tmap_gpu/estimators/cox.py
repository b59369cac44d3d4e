"""CoxRegression and CoxRegressionCV."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
from functools import partial
from typing import Any, cast

import numpy as np
from sklearn.model_selection import (
    RepeatedStratifiedKFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    StratifiedShuffleSplit,
)

from .. import checks
from ..backend import CPU, device_of, namespace, to_host, working_on
from ..backend.arrays import Array, Indices
from ..checks import containers
from ..checks.caller import warn
from ..checks.survival import duration_type, numbered_strata, survival_array
from ..jobs.arguments import checked_sample_weight
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..losses.base import Observations
from ..losses.cox import Cox
from .base import as_estimator, on_host
from .baseline import Baseline, Curves
from .concordance import concordance
from .folds import Fold, Folds
from .regressor import OtherLoss
from .regressor_cv import OtherLossCV, Validation
from .search import Predict

STRATIFIED = RepeatedStratifiedKFold, StratifiedGroupKFold, StratifiedKFold, StratifiedShuffleSplit

FORGOTTEN_STRATA = (
    "This model was fitted with strata, but is now given none, so rows of different strata are compared. "
    "For GridSearchCV or cross_validate, call sklearn.set_config(enable_metadata_routing=True), and "
    "set_fit_request(strata=True).set_score_request(strata=True) on the model."
)


@dataclass(kw_only=True, repr=False, eq=False)
class Survival(OtherLoss):
    ties: str = "efron"
    # Only there to be refused with the reason.
    fit_intercept: bool = False
    # Set by `fit`, if the times were durations.
    _duration_type = None

    def predict(self, X: Any, *, offset: Any = None) -> Array:
        """Risk scores, where X lives: the log of each row's hazard over the baseline's."""
        self._require_fitted()
        return self._linear_scores(X, self._dense_coef(), 0.0, offset)

    def predict_cumulative_hazard_function(
        self, X: Any, times: Any = None, *, offset: Any = None, strata: Any = None
    ) -> Array:
        """A row for each row of X, and a column for each of `times`, which are `event_times_` by default.

        It is a step function: zero before the first event, and constant after the last. A model that was
        fitted with `strata` needs each row's. On the host and with no `times`, a row can also be called.
        """
        return self._as_curves(self._hazards(X, times, offset, strata), times, 0.0)

    def predict_survival_function(
        self, X: Any, times: Any = None, *, offset: Any = None, strata: Any = None
    ) -> Array:
        """The chance of no event up to each time, laid out as in `predict_cumulative_hazard_function`."""
        hazards = self._hazards(X, times, offset, strata)
        with device_of(hazards).current():
            return self._as_curves(namespace(hazards).exp(-hazards), times, 1.0)

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> float:
        """Harrell's concordance: 1 if every event has a higher score than the rows at risk that outlive it.

        Pairs stay within `strata`, which need not be those of the fit.
        """
        z, loss = to_host(self._exact_scores(X, offset)), Cox(self.ties, strata)
        if strata is None and hasattr(self, "strata_"):
            warn(FORGOTTEN_STRATA)
        with as_estimator():
            numbers = loss.encoded(to_host(loss.as_array(y)), many=False)
            numbers = checks.vector(numbers, "y", len(z), f"X has {len(z)} rows", CPU)
            weights = checked_sample_weight(sample_weight, len(z), CPU)
        return concordance(numbers, z, np.ones(len(z)) if weights is None else weights)

    def _hazards(self, X: Any, times: Any, offset: Any, strata: Any) -> Array:
        z = self._exact_scores(X, offset)
        if times is not None:
            times = checks.vector(
                self._in_ticks(np.atleast_1d(on_host(times, "times"))), "times", None, "", CPU
            )
            if np.isnan(times).any():
                raise ValueError("times holds NaN")
        logs = self.log_baseline_hazard_
        steps = getattr(self, "baseline_times_", self.event_times_)
        baseline = Baseline(getattr(self, "baseline_strata_", np.zeros(len(logs), int)), steps, logs)
        known, places = self._known_strata(strata, len(z))
        logs = baseline.at(known, self.event_times_ if times is None else times)
        with working_on(device := device_of(z), "the survival curves"):
            return device.xp.exp(z[:, None] + device.put(logs if len(logs) == 1 else logs[places]))

    def _known_strata(self, strata: Any, m: int) -> tuple[Indices, Indices]:
        """The places in `strata_` of the distinct ones, and each row's place among those."""
        if (strata is not None) != hasattr(self, "strata_"):
            fitted, remedy = ("with", "pass each row's") if strata is None else ("without", "leave them out")
            raise ValueError(f"This model was fitted {fitted} strata, and so were its baselines: {remedy}")
        if strata is None:
            return np.zeros(1, int), np.zeros(m, int)
        labels, places = numbered_strata(strata, m, "X")
        known = {label: place for place, label in enumerate(self.strata_.tolist())}
        if unknown := [label for label in labels.tolist() if label not in known]:
            raise ValueError(
                f"strata has the label {unknown[0]!r}, which the fit did not see and has no baseline for"
            )
        return np.array([known[label] for label in labels.tolist()]), places

    def _as_curves(self, values: Array, times: Any, before: float) -> Array:
        whole = times is None and isinstance(values, np.ndarray)
        return Curves.of(values, self.event_times_, before) if whole else values

    def _exact_scores(self, X: Any, offset: Any) -> Array:
        """In float64. Scores that are large beside their spread would lose their differences in float32."""
        self._require_fitted()
        z = self._linear_scores(X, self._dense_coef(), 0.0, offset, dtype=np.float64)
        return containers.dense(z, "X")

    def _in_ticks(self, times: Array) -> Array:
        """Durations in the unit of `event_times_`. Numbers are in it already."""
        if times.dtype == object and all(isinstance(each, timedelta) for each in times.flat):
            times = times.astype("m8[us]")
        if times.dtype.kind != "m":
            return times
        if self._duration_type is None:
            raise TypeError("times holds durations, but the times that the model was fitted to were numbers")
        return times / np.ones((), self._duration_type)

    def _fitting(self, X: Any, y: Any, sample_weight: Any, *, many_targets: bool = True) -> Any:
        self._duration_type = duration_type(y, "y")
        y = y if y is None else survival_array(y, "y")
        return super()._fitting(X, y, sample_weight, many_targets=True)

    @contextmanager
    def _job(self, X: Any, y: Array, weights: Array | None, **model: Any) -> Iterator[tuple[Job, TaskData]]:
        """Once the coefficients are fitted, the baseline follows."""
        labels, strata = None, model.pop("strata")
        if strata is not None:
            labels, strata = numbered_strata(strata, len(y), "X")
        with super()._job(X, y, weights, loss=Cox(self.ties, strata), **model) as (job, data):
            yield job, data
            numbers, weights, _, offset = data.of(slice(0, 1))
            z = job.matrix.matvec(job.device.put(self.coef_[None], np.float64))
            z = to_host(z if offset is None else z + offset)[0]
            weights = np.ones(len(y)) if weights is None else to_host(weights)[0]
            strata = np.zeros(len(y), int) if strata is None else strata
            self._set_baseline(
                Baseline.fitted(to_host(numbers)[0], to_host(y)[:, -2], strata, z, weights), labels
            )

    def _set_baseline(self, baseline: Baseline, labels: Array | None) -> None:
        self.event_times_, self.log_baseline_hazard_ = np.unique(baseline.times), baseline.logs
        for name in ("strata_", "baseline_strata_", "baseline_times_"):
            self.__dict__.pop(name, None)
        if labels is not None:
            self.strata_, self.baseline_strata_ = labels, baseline.strata
            self.baseline_times_ = baseline.times


@dataclass(repr=False, eq=False)
class CoxRegression(Survival):
    """Minimise the loss of `tmap_gpu.Cox` plus the penalty of `ElasticNet`.

    y is an array or data frame of times and events, or of starts, stops and events, or scikit-survival's
    structured array. `alpha` is glmnet's lambda. The other parameters are those of `ElasticNet`, but there is
    no intercept.

    Attributes
    ----------
    coef_, n_iter_, dual_gap_
        As in `ElasticNet`.
    event_times_, log_baseline_hazard_
        The distinct event times, and at each the log of Breslow's cumulative hazard for a row of zeros.
        Times that were durations are in ticks of their unit.
    strata_, baseline_strata_, baseline_times_
        Only after a fit with strata: their sorted labels. `log_baseline_hazard_` then goes through each
        stratum's own event times in turn, and the other two have each entry's place in `strata_`, and time.

    Examples
    --------
    >>> model = CoxRegression(alpha=0.1).fit([[1.0], [0.0]], [[1, 1], [2, 0]])
    >>> model.predict_cumulative_hazard_function([[1.0], [0.0]], times=[0.5, 1.5]).round(6)
    array([[0. , 0.8],
           [0. , 0.2]])
    """

    alpha: float = 0.01
    l1_ratio: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, strata: Any = None
    ) -> CoxRegression:
        """Fit to X and y. `offset` is added to each row's score, and `strata` has a label for each row."""
        return self._fit_once(X, y, sample_weight, offset=offset, strata=strata)


@dataclass(kw_only=True, repr=False, eq=False)
class CoxRegressionCV(Survival, OtherLossCV):
    """`CoxRegression` with `alpha`, and `l1_ratio` if it is a list, chosen by the held-out deviance.

    As in `cv.glmnet`, a fold's deviance is that of all the rows less that of its training rows, so it needs
    no events of its own. `deviance_path_` has that over the fold's weight, and the folds are averaged under
    those weights, `fold_weights_`. A stratified splitter stratifies by event. The other parameters and
    attributes are those of `ElasticNetCV` and `CoxRegression`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((300, 3))
    >>> y = np.c_[rng.exponential(np.exp(-X[:, 0])), rng.random(300) < 0.7]
    >>> CoxRegressionCV(rule="1se").fit(X, y).coef_ != 0
    array([ True, False, False])
    """

    l1_ratio: Any = 1.0
    eps: float = 1e-2

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        strata: Any = None,
        groups: Any = None,
        **params: Any,
    ) -> CoxRegressionCV:
        """Choose the penalty, then fit to all rows. `offset` and `strata` are as in `CoxRegression.fit`."""
        return self._search(X, y, sample_weight, groups, params, offset=offset, strata=strata)

    def _validation(self, job: Job, data: TaskData) -> Validation:
        numbers = data.targets(slice(0, 1))
        active = True if job.weights is None else job.weights > 0
        job.loss.prepared(numbers, active, intercept=self.fit_intercept)
        events, deviances = to_host(numbers)[0] % 2, partial(_deviances, cast(Cox, job.loss), numbers)
        return Validation(
            partial(_held_out_deviances, deviances),
            lambda weights: None if weights @ events else "trains on no event",
            events.astype(int) if isinstance(self.cv, STRATIFIED) else None,
            lambda folds, _, predict: deviances(predict, folds.weights)[0] / folds.weights.sum(),
        )

    def _weigh_folds(self, folds: Folds) -> Array:
        self.fold_weights_ = np.zeros(folds.count)
        for fold in folds.usable:
            self.fold_weights_[fold.number] = fold.test_weights.sum()
        return self.fold_weights_


def _deviances(loss: Cox, numbers: Array, predict: Predict, *weights: Array) -> Array:
    """Of a fold's fits, with a row for each vector of weights."""
    fits = [loss.fit(Observations(numbers, device_of(numbers).put(own[None]))) for own in weights]
    parts = [[np.ravel(to_host(fit.excess(z))) for fit in fits] for z in predict(np.arange(numbers.size))]
    return 2 * np.sum(weights, axis=1, keepdims=True) * np.concatenate(parts, axis=1)


def _held_out_deviances(deviances: Callable[..., Array], folds: Folds, fold: Fold, predict: Predict) -> Array:
    """Those of all the rows less those of the training rows (Verweij and van Houwelingen, 1993)."""
    training = folds.training_weights(fold)
    whole = training + np.bincount(fold.test, fold.test_weights, len(training))
    return np.subtract(*deviances(predict, whole, training)) / fold.test_weights.sum()
