"""Turn the arguments that `solve`, `solve_path` and `gamma_max` share into a problem on a device."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from . import checks
from .algorithm.stopping import Tolerance
from .backend import Array, Device, choose_device, device_of, read, working_on
from .caller import caller
from .matrices.placement import place, recognise
from .options import Options
from .problem.datafit import DataFit
from .problem.losses import as_loss
from .problem.regression import Regression

DEFAULT_OPTIONS = Options()
GAP_TOL = 1e-8
# Rounding x to float32 alone leaves a relative gap of about 1e-7 * gamma_max / gamma.
GAP_TOL_FLOAT32 = 1e-4


def is_float32(dtype: Any) -> bool:
    return bool(dtype.kind == "f" and dtype.itemsize == 4)


def tolerance(tol: float | None, gap_tol: float | None, dtype: Any) -> Tolerance:
    residual = None if tol is None else checks.number(tol, "tol")
    if gap_tol is not None:
        gap = checks.number(gap_tol, "gap_tol")
        return Tolerance(residual, gap, gap)
    if residual is not None:
        return Tolerance(residual, None, None)
    return (
        Tolerance(None, GAP_TOL, GAP_TOL) if dtype == np.float64 else Tolerance(None, GAP_TOL_FLOAT32, 1e-6)
    )


def checked_options(options: Options | None) -> Options:
    if not (options is None or isinstance(options, Options)):
        raise TypeError(f"options must be a tmap_gpu.Options, not {type(options).__name__}")
    return options or DEFAULT_OPTIONS


def checked_penalty_weights(weights: Any, length: int, counted: str, device: Device) -> Array:
    if weights is None:
        return None
    weights = checks.vector(weights, "penalty_weights", length, counted, device)
    if not read((weights >= 0).all())[0]:
        raise ValueError(
            "penalty_weights holds NaN or negative values; use 0 to free a coordinate, inf to drop it"
        )
    return weights


def checked_sample_weight(weights: Any, length: int, device: Device) -> Array:
    if weights is None:
        return None
    weights = checks.vector(weights, "sample_weight", length, f"{caller().matrix} has {length} rows", device)
    checks.require_finite(weights, "sample_weight")
    least, most = read(weights.min(), weights.max())
    if least < 0:
        raise ValueError("sample_weight holds negative values")
    if most == 0:
        raise ValueError("sample_weight is zero in every row: at least one weight must be positive")
    return weights


@contextmanager
def regression(
    A: Any,
    b: Any,
    *,
    loss: Any,
    l2: float,
    penalty_weights: Any,
    sample_weight: Any,
    fit_intercept: bool,
    positive: bool,
    device: str | None,
    options: Options,
    solves: int = 1,
) -> Iterator[tuple[Regression, Device]]:
    """Yield the problem and the device that A came from, with the working device current."""
    loss = as_loss(loss)
    names = caller()
    b = checks.real_array(b, names.targets)
    source = recognise(A, device_of(b))
    # An operator cannot be moved, so its products would cross to the host at every step.
    target = choose_device(None if device == "auto" and source.kind == "operator" else device, source.home)
    single = is_float32(source.dtype) and is_float32(b.dtype)
    dtype = np.float32 if single else np.float64
    m, n = source.shape
    with working_on(target, source):
        b = checks.vector(b, names.targets, m, f"{names.matrix} has {m} rows", target)
        checks.require_finite(b, names.targets)
        weights = checked_sample_weight(sample_weight, m, target)
        fit = DataFit(loss, b, weights, intercept=checks.flag(fit_intercept, "fit_intercept"))
        penalty_weights = checked_penalty_weights(penalty_weights, n, f"A has {n} columns", target)
        problem = Regression(
            place(source, target, dtype),
            fit,
            l2=l2,
            penalty_weights=penalty_weights,
            positive=checks.flag(positive, "positive"),
            dtype=dtype,
            options=options,
            solves=solves,
        )
        yield problem, source.home
