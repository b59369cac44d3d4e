"""CoxRegression and CoxRegressionCV."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from datetime import timedelta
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
from ..backend.arrays import Array
from ..checks import containers
from ..checks.survival import duration_type, survival_array
from ..jobs.arguments import checked_sample_weight
from ..jobs.data import TaskData
from ..jobs.job import Job
from ..losses.base import Observations
from ..losses.cox import Cox
from .base import as_estimator, on_host
from .concordance import concordance
from .folds import Fold, Folds
from .regressor import OtherLoss, OtherLossAtAlpha
from .regressor_cv import OtherLossCV, Validation
from .search import Search

STRATIFIED = RepeatedStratifiedKFold, StratifiedGroupKFold, StratifiedKFold, StratifiedShuffleSplit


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

    def predict_cumulative_hazard_function(self, X: Any, times: Any = None, *, offset: Any = None) -> Array:
        """A row for each row of X, and a column for each of `times`, which are `event_times_` by default.

        It is a step function: zero before the first event, and constant after the last.
        """
        self._require_fitted()
        logs = self.log_baseline_hazard_
        if times is not None:
            ticks = self._in_ticks(np.atleast_1d(on_host(times, "times")))
            times = checks.vector(ticks, "times", None, "", CPU)
            if np.isnan(times).any():
                raise ValueError("times holds NaN")
            logs = np.append(-np.inf, logs)[self.event_times_.searchsorted(times, side="right")]
        z = self._exact_scores(X, offset)
        with working_on(device := device_of(z), "the survival curves"):
            return device.xp.exp(z[:, None] + device.put(logs))

    def predict_survival_function(self, X: Any, times: Any = None, *, offset: Any = None) -> Array:
        """The chance of no event up to each time, laid out as in `predict_cumulative_hazard_function`."""
        hazards = self.predict_cumulative_hazard_function(X, times, offset=offset)
        with device_of(hazards).current():
            return namespace(hazards).exp(-hazards)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None) -> float:
        """Harrell's concordance: 1 if every event has a higher score than the rows that outlive it."""
        z, loss = to_host(self._exact_scores(X, offset)), Cox(self.ties)
        with as_estimator():
            ranks = loss.encoded(to_host(loss.as_array(y)), many=False)
            ranks = checks.vector(ranks, "y", len(z), f"X has {len(z)} rows", CPU)
            weights = checked_sample_weight(sample_weight, len(z), CPU)
        return concordance(ranks, z, np.ones(len(z)) if weights is None else weights)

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
        with super()._job(X, y, weights, loss=Cox(self.ties), **model) as (job, data):
            yield job, data
            ranks, weights, _, offset = data.of(slice(0, 1))
            z = job.matrix.matvec(job.device.put(self.coef_[None], np.float64))
            z = z if offset is None else z + offset
            weights = np.ones(len(y)) if weights is None else to_host(weights)[0]
            self._set_baseline(to_host(y)[:, 0], to_host(ranks)[0], to_host(z)[0], weights)

    def _set_baseline(self, time: Array, ranks: Array, z: Array, weights: Array) -> None:
        """Breslow's estimate, in logarithms, since columns with large means put it beyond float64."""
        order = np.argsort(ranks)
        time, ranks, z, weights = (values[order[weights[order] > 0]] for values in (time, ranks, z, weights))
        starts = np.flatnonzero(np.diff(ranks, prepend=-1))
        log_risks = np.logaddexp.accumulate((z + np.log(weights))[::-1])[::-1][starts]
        steps, events = np.log(np.add.reduceat(weights, starts)) - log_risks, ranks[starts] % 2 == 1
        self.event_times_ = time[starts[events]].astype(np.float64)
        self.log_baseline_hazard_ = np.logaddexp.accumulate(steps[events])


@dataclass(repr=False, eq=False)
class CoxRegression(Survival, OtherLossAtAlpha):
    """Minimise the loss of `tmap_gpu.Cox` plus the penalty of `ElasticNet`.

    y is an (m, 2) array or data frame of times and events, or scikit-survival's structured array. `alpha` is
    glmnet's lambda. The other parameters are those of `ElasticNet`, but there is no intercept.

    Attributes
    ----------
    coef_, n_iter_, dual_gap_
        As in `ElasticNet`.
    event_times_, log_baseline_hazard_
        The distinct event times, and at each the log of Breslow's cumulative hazard for a row of zeros.
        Times that were durations are in ticks of their unit.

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

    def _validation(self, job: Job, data: TaskData) -> Validation:
        ranks = data.targets(slice(0, 1))
        active = True if job.weights is None else job.weights > 0
        job.loss.prepared(ranks, active, intercept=self.fit_intercept)
        events = to_host(ranks)[0] % 2
        return Validation(
            _held_out_deviances,
            lambda weights: None if weights @ events else "trains on no event",
            events.astype(int) if isinstance(self.cv, STRATIFIED) else None,
        )

    def _weigh_folds(self, folds: Folds) -> Array:
        self.fold_weights_ = np.zeros(folds.count)
        for fold in folds.usable:
            self.fold_weights_[fold.number] = fold.test_weights.sum()
        return self.fold_weights_


def _held_out_deviances(search: Search, fold: Fold, numbers: Array) -> Array:
    """Of some problems (Verweij and van Houwelingen, 1993)."""
    job, ranks, training = search.job, search.data.targets(slice(0, 1)), search.folds.training_weights(fold)
    whole = training + np.bincount(fold.test, fold.test_weights, len(training))
    fits = [
        cast(Cox, job.loss).fit(Observations(ranks, job.device.put(weights[None])))
        for weights in (whole, training)
    ]
    parts = search.predictions(np.arange(len(whole)), numbers)
    halves = (whole.sum() * fits[0].excess(z) - training.sum() * fits[1].excess(z) for z in parts)
    return 2 * np.concatenate([np.ravel(to_host(half)) for half in halves]) / fold.test_weights.sum()
