"""What all the estimators share: input checks, predictions, and the call into the solver.

Estimators are dataclasses, whose generated `__init__` does just what scikit-learn asks of one.
Fitted attributes are NumPy arrays wherever the fit ran, so a pickle never needs CuPy.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import scipy.sparse
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from .. import checks
from ..backend import CPU, all_entries, device_of, to_host, working_on
from ..backend.arrays import Array
from ..checks import columns, containers, limits
from ..checks.caller import Caller, addressing, caller, warn
from ..checks.extras import require
from ..jobs.answers import Answers
from ..jobs.arguments import MAX_ITER, Arguments, answer_dtype, checked_sample_weight
from ..jobs.data import TaskData
from ..jobs.inputs import open_job
from ..jobs.job import Job
from ..jobs.reader import Reader
from ..matrices.placement import Source, as_it_lies, recognise
from ..result import ConvergenceWarning


class EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by filters for either library's warning."""


ESTIMATOR = Caller(
    matrix="X",
    targets="y",
    groups="feature_groups",
    penalty="nonconvex",
    takes_complex=False,
    not_finite="Input X contains NaN or infinity",
    warning=EstimatorConvergenceWarning,
    gap_tol="tol",
    ridge="an l2 term: l1_ratio < 1",
    to_resume="",
    if_stalled=" Rounding error prevents progress. Raise tol, or strengthen the penalty.",
    for_many_columns="",
    for_many_classes="LogisticRegression",
)
# Parameters that count as true or false.
SWITCHES = ("warm_start", "refit", "use_legacy_attributes", "verbose", "dual", "copy_X", "precompute")
# Parameters that are arguments of `solve` as they stand.
PASSED_ON = ("max_iter", "device", "penalty_weights", "l2_weights", "bounds", "standardize")
FORGOTTEN_OFFSET = (
    "This model was fitted with an offset, but is now given none: pass offset, or offset=0 if that is meant. "
    "For GridSearchCV or cross_validate, call sklearn.set_config(enable_metadata_routing=True), and "
    "set_fit_request(offset=True).set_score_request(offset=True) on the model."
)


def as_estimator(X: Any = None) -> AbstractContextManager[None]:
    """Have errors speak of X and y, and the solver warn in a way that scikit-learn's filters know too."""
    return addressing(replace(ESTIMATOR, columns=columns.names_of(X)))


@dataclass(kw_only=True, repr=False, eq=False)
class LinearEstimator(BaseEstimator):
    fit_intercept: bool = True
    max_iter: int = MAX_ITER
    tol: float | None = None
    device: Any = None
    nonconvex: Any = None
    feature_groups: Any = None
    penalty_weights: Any = None
    l2_weights: Any = None
    bounds: Any = None
    standardize: bool = False
    # Accepted so that scikit-learn code runs unchanged. The solver is deterministic.
    random_state: Any = None
    # Set by `fit`. The second has the columns in use, and their standard deviations.
    _had_offset = False
    _stds = cast(Any, ((), ()))

    def summary(self) -> Any:
        """The nonzero coefficients as a pandas frame, by feature name, with the largest effects first.

        `coef` is in the features' own units, and `standardized` is that times the feature's standard
        deviation in the fit. With several targets or classes, the index has those as its first level. There
        are no p-values, since selection makes the usual ones wrong.
        """
        self._require_fitted()
        pandas, coef = require("pandas", extra="pandas"), np.atleast_2d(self._dense_coef())
        stds, (outputs, columns) = np.full(coef.shape[1], np.nan), coef.nonzero()
        stds[np.asarray(self._stds[0], int)] = self._stds[1]
        index = pandas.Index(feature_names(self, columns), name="feature")
        if len(coef) > 1:
            labels = getattr(self, "classes_", np.arange(len(coef)))[outputs]
            names = "class" if hasattr(self, "classes_") else "target", "feature"
            index = pandas.MultiIndex.from_arrays([labels, index], names=names)
        values = coef[outputs, columns]
        table = pandas.DataFrame({"coef": values, "standardized": values * stds[columns]}, index=index)
        return table.iloc[np.lexsort((-abs(values), -abs(table["standardized"].to_numpy()), outputs))]

    def sparsify(self) -> Any:
        """Store `coef_` as a SciPy CSR matrix, with one row if it was a vector."""
        self._require_fitted()
        self.coef_: Array = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Any:
        """Undo `sparsify`."""
        self._require_fitted()
        self.coef_ = self._dense_coef()
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _features(self, X: Any, *, reset: bool) -> Source:
        """X checked but not copied. Whoever multiplies by it finds NaN and infinity."""
        data = containers.unwrap(X, "X")
        if containers.is_operator(data):
            raise TypeError("X is an operator, which the estimators do not support: use tmap_gpu.solve")
        if containers.is_dask(data) and not reset and hasattr(data, "chunks") and np.isnan(data.shape).any():
            data = data.copy().compute_chunk_sizes()
        if isinstance(data, np.ndarray) and (data.ndim != 2 or not data.size or data.dtype.kind == "c"):
            # These have errors in scikit-learn whose wording programs rely on.
            check_array(data, dtype=None, ensure_all_finite=False, estimator=self, input_name="X")
        source = recognise(parsed(data))
        columns.warn_of_coded_columns(X, "X")
        named = hasattr(X, "columns") and not containers.is_dask(X)
        validate_data(self, X if named else source.data, skip_check_array=True, reset=reset)
        return source

    @contextmanager
    def _fitting(
        self, X: Any, y: Any, sample_weight: Any, *, many_targets: bool = False
    ) -> Iterator[tuple[Any, Array, Array | None]]:
        """Yield X, y, and the weights or None, with X's device current and the weights on it."""
        with as_estimator(X):
            check_switches(**{name: value for name, value in vars(self).items() if name in SWITCHES})
            if y is None:
                raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
            source, y = self._features(X, reset=True), containers.dense(y, "y")
            if not (many_targets and y.ndim == 2) and y.ndim != 1:
                y = column_or_1d(to_host(y), warn=True)
            if len(y) != source.shape[0]:
                raise ValueError(
                    "Found input variables with inconsistent numbers of samples: "  # scikit-learn's words
                    f"y has {len(y)} entries but X has {source.shape[0]} rows"
                )
            if isinstance(sample_weight, numbers.Real):
                sample_weight = np.full(len(y), float(sample_weight))
            with source.home.current():
                yield source.data, y, checked_sample_weight(sample_weight, len(y), source.home)

    def _job(
        self, X: Any, y: Array, weights: Array | None, *, many: bool = False, **model: Any
    ) -> AbstractContextManager[tuple[Job, TaskData]]:
        """The one job of a fit. It works at full accuracy, also for float32 data."""
        gap_tol = None if self.tol is None else checks.number(self.tol, "tol")
        model |= {name: getattr(self, name) for name in (*PASSED_ON, "fit_intercept")}
        model |= {"penalty": self.nonconvex, "groups": self.feature_groups}
        arguments = Arguments(sample_weight=weights, gap_tol=gap_tol, **model).by_names()
        if arguments.penalty_weights is not None:
            # Every target has the same weights, so they must be a vector.
            vector = checks.vector(arguments.penalty_weights, "penalty_weights", None, "", CPU)
            arguments = arguments._replace(penalty_weights=vector)
        self._had_offset = arguments.offset is not None
        return open_job(X, y, arguments, many=many, dtype=np.float64, names=caller().columns)

    def _linear_scores(
        self,
        X: Any,
        coef: Array,
        intercept: Array,
        offset: Any = None,
        finish: Any = None,
        *,
        dtype: Any = None,
    ) -> Array:
        """finish(X @ coef.T + intercept + offset), where X lives. A Dask array gives one, computed."""
        with as_estimator(X):
            source = self._features(X, reset=False)
            device, dtype, matrix = source.home, dtype or answer_dtype(source.dtype), as_it_lies(source)
        if offset is None and self._had_offset:
            warn(FORGOTTEN_OFFSET)
        with as_estimator(), working_on(device, source):
            z = matrix.matvec(device.put(coef, dtype)).T + device.put(np.asarray(intercept), dtype)
            # Some BLAS libraries skip zero multipliers, and would miss a NaN in such a column.
            probe = z if coef.all() else matrix.matvec(device.xp.full(source.shape[1], 1e-10, dtype=dtype))
            if not all_entries(device.xp.isfinite(probe)):
                raise ValueError(f"{ESTIMATOR.not_finite}, or values whose products overflow")
            if offset is not None:
                z = z + offset_like(z, offset)
            z = (z if finish is None else finish(z)).astype(dtype, copy=False)
        if source.kind != "dask":
            return z
        return require("dask.array", extra="dask").from_array(z, chunks=(source.data.chunks[0], *z.shape[1:]))

    def _measure_columns(self, job: Job) -> None:
        """For `summary`, once `coef_` is set."""
        columns = np.flatnonzero(np.atleast_2d(self.coef_).any(axis=0))
        self._stds = columns, job.stds_of(columns)

    def _dense_coef(self) -> Array:
        return self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_

    def _start(self) -> Array | None:
        return self._dense_coef() if getattr(self, "warm_start", False) and hasattr(self, "coef_") else None

    def _require_fitted(self) -> None:
        check_is_fitted(self, "coef_")


def feature_names(estimator: Any, columns: Iterable[int]) -> list[str]:
    """As scikit-learn gives them."""
    names = getattr(estimator, "feature_names_in_", None)
    return [f"x{j}" if names is None else names[j] for j in columns]


def within_bounds(coef: Array, bounds: Any, dtype: Any) -> Array:
    """Coefficients in `dtype`, with none rounded past a bound. The last axis is that of the columns of X."""
    limit = Arguments(bounds=bounds).by_names().checked_bounds(coef.shape[-1], "", CPU, dtype)
    return (coef if limit is None else limit.clip(coef).reshape(coef.shape)).astype(dtype, copy=False)


def offset_like(z: Array, offset: Any) -> Array:
    """A checked offset, in the shape and on the device of predictions with one row for each row of X."""
    m, classes = len(z), z[0].size
    reader = Reader(m, f"X has {m} rows", device_of(z), many=False)
    vectors, _ = reader.read_offset(offset, z.shape[1:] if classes > 1 else ())
    assert vectors is not None
    return vectors(slice(0, 1)).reshape(classes, m).T.reshape(z.shape)


def check_switches(**given: Any) -> None:
    """Refuse text where a flag is meant."""
    for name, value in given.items():
        if isinstance(value, str | bytes) and not is_unset(value) and (name, value) != ("precompute", "auto"):
            checks.switch(value, name)


def gamma_of_alpha(job: Job, alpha: Array = 1.0, total_weight: Array = None) -> Array:
    """For a regressor, whose loss is a mean. The sum of the row weights is the job's unless it is given."""
    total_weight = job.total_weight if total_weight is None else total_weight
    return alpha * total_weight ** (not job.loss.mean)


def reported_gap(job: Job, answers: Answers) -> Array:
    """With no penalty it is the squared gradient, as in scikit-learn, and with a nonconvex one NaN."""
    missing = np.isnan(answers.gap) & (not job.settings.penalty.has_smooth_part)
    return np.where(missing, answers.residual**2, answers.gap)


def checked_share(value: Any, name: str) -> float:
    ratio = checks.number(value, name)
    if ratio > 1:
        raise ValueError(f"{name} must be between 0 and 1, not {ratio:g}")
    return ratio


def parsed(data: Any) -> Any:
    """Like scikit-learn, read numbers that an array of objects holds as text."""
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim:
        with suppress(TypeError, ValueError):
            return data.astype(np.float64)
    return data


def on_host(value: Any, name: str) -> Any:
    """Targets, labels or weights in any container, as a NumPy array. None stays None."""
    return None if value is None else to_host(containers.dense(value, name))


def is_unset(value: Any) -> bool:
    """Whether a parameter is None, or one of the words that scikit-learn uses for a default in transition."""
    return value is None or (isinstance(value, str) and value in ("deprecated", "warn"))


def number_list(values: Any, name: str, check: Callable[[Any, str], float] = checks.number) -> list[float]:
    """One number or several, each checked."""
    limits.check_grid(limits.entries(values), name)
    entries = to_host(containers.dense(values, name)).ravel().tolist()
    if not entries:
        raise ValueError(f"{name} is empty")
    # A single word makes NumPy turn every number into text, so the words are sought in the original.
    entries = values if isinstance(values, list | tuple) and isinstance(entries[0], str) else entries
    return [check(entry, f"{name}[{i}]") for i, entry in enumerate(entries)]
