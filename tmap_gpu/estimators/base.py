"""What all the estimators share: input checks, predictions, and the call into the solver.

Estimators are dataclasses, whose generated `__init__` does just what scikit-learn asks of one.
Fitted attributes are NumPy arrays wherever the fit ran, so a pickle never needs CuPy.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn.exceptions
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .. import checks, inputs
from ..api import MAX_ITER
from ..backend import CPU, Array, device_of, read, to_host
from ..matrices.placement import recognise
from ..result import ConvergenceWarning


class EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by filters for either library's warning."""


@dataclass(kw_only=True, repr=False, eq=False)
class LinearEstimator(BaseEstimator):
    fit_intercept: bool = True
    max_iter: int = MAX_ITER
    tol: float | None = None
    device: str | None = None
    # Accepted so that scikit-learn code runs unchanged. The solver is deterministic.
    random_state: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training_data(self, X: Any, y: Any, sample_weight: Any, **rules: bool) -> tuple[Any, Array, Array]:
        """X checked but not copied, y, and the weights or None, both where X lives."""
        X, y = _from_tensor(X, "X"), _from_tensor(y, "y")
        y = y.compute() if checks.is_dask(y) else y
        if _is_foreign(X):
            X = validate_data(self, recognise(X, CPU).data, skip_check_array=True)
            y = checks.unwrap(y, "y")
            if len(y) != X.shape[0]:
                raise ValueError(f"y has {len(y)} entries but X has {X.shape[0]} rows")
        else:
            # The solver's first pass finds NaN and infinity in X, at no extra cost.
            X, y = validate_data(self, X, to_host(y), accept_sparse=True, ensure_all_finite=False, **rules)
        if isinstance(sample_weight, numbers.Real):
            sample_weight = np.full(X.shape[0], float(sample_weight))
        with device_of(X).current():
            return X, y, inputs.checked_sample_weight(sample_weight, X.shape[0], device_of(X))

    def _solver_settings(self) -> dict[str, Any]:
        gap_tol = None if self.tol is None else checks.number(self.tol, "tol")
        return {
            "fit_intercept": self.fit_intercept,
            "gap_tol": gap_tol,
            "max_iter": self.max_iter,
            "device": self.device,
        }

    def _linear_scores(self, X: Any, coef: Array, intercept: Array) -> Array:
        """X @ coef + intercept, where X lives."""
        X = _from_tensor(X, "X")
        if _is_foreign(X):
            validate_data(self, X, skip_check_array=True, reset=False)
        else:
            X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        device, dtype = device_of(X), output_dtype(X)
        with device.current():
            return X @ device.put(coef, dtype) + device.put(np.asarray(intercept), dtype)

    def _require_fitted(self) -> None:
        check_is_fitted(self, "coef_")


def output_dtype(X: Any) -> Any:
    return np.float32 if inputs.is_float32(X.dtype) else np.float64


def total_weight(weights: Array, X: Any) -> float:
    with device_of(X).current():
        return X.shape[0] if weights is None else read(weights.sum())[0]


def checked_l1_ratio(value: Any) -> float:
    ratio = checks.number(value, "l1_ratio")
    if ratio > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {ratio:g}")
    return ratio


@contextmanager
def as_estimator(X: Any) -> Iterator[None]:
    """Work on X's device, and have the solver warn in a way that scikit-learn's filters know too."""
    token = inputs.WARNING.set(EstimatorConvergenceWarning)
    try:
        with device_of(X).current():
            yield
    finally:
        inputs.WARNING.reset(token)


def _from_tensor(value: Any, name: str) -> Any:
    is_tensor = hasattr(value, "__dlpack__") and not isinstance(value, np.ndarray)
    return checks.unwrap(value, name) if is_tensor else value


def _is_foreign(X: Any) -> bool:
    """Whether scikit-learn's own checks would pull X into host memory."""
    return device_of(X).is_gpu or checks.is_dask(X)
