"""The arguments that the public functions share, as one record, and the checks of each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .. import checks
from ..algorithm.stopping import Tolerance
from ..backend import CPU, Device, all_entries, any_entry, count, fetch, to_host
from ..backend.arrays import Array, Coefficients, Indices, RowValues
from ..checks import columns, containers
from ..checks.caller import caller
from ..losses.base import Loss
from ..options import Options
from ..penalties.base import Penalty
from ..penalties.bounds import Bounds
from ..penalties.capped import Capped
from ..penalties.l1 import L1

MAX_ITER, MIN_RATIO = 1000, 1e-3
# The default `gap_tol`. Rounding x to float32 alone leaves a relative gap of about 1e-7 * gamma_max / gamma.
GAP_TOL, GAP_TOL_FLOAT32 = 1e-8, 1e-4
DEFAULT_OPTIONS = Options()


class Arguments(NamedTuple):
    """Those of `solve` that describe the model and how to solve it, as the user gave them."""

    loss: Any = "squared"
    penalty: Any = None
    groups: Any = None
    joint: Any = False
    l2_weights: Any = None
    penalty_weights: Any = None
    sample_weight: Any = None
    fit_intercept: Any = False
    positive: Any = False
    offset: Any = None
    bounds: Any = None
    standardize: Any = False
    tol: Any = None
    gap_tol: Any = None
    max_iter: Any = MAX_ITER
    device: Any = None
    options: Any = None

    @classmethod
    def among(cls, given: dict[str, Any]) -> Arguments:
        """From a public function's `locals()`."""
        return cls(**{name: given[name] for name in cls._fields if name in given})

    def by_names(self) -> Arguments:
        """With what pandas holds for each column in the order of the matrix's columns, if those have names.

        Under groups the penalty weights are the groups', and go by their labels if they have those.
        """
        names, bounds, weights = caller().columns, self.bounds, self.penalty_weights
        groups = columns.aligned(self.groups, caller().groups, names)
        if groups is None:
            weights = columns.aligned(weights, "penalty_weights", names)
        elif hasattr(type(weights), "iloc"):
            labels = np.unique(to_host(containers.dense(groups, caller().groups))).tolist()
            labelled = set(labels) == set(weights.index)
            weights = columns.aligned(weights, "penalty_weights", labels if labelled else None)
        if isinstance(bounds, tuple | list):
            bounds = [columns.aligned(side, "bounds", names) for side in bounds]
        l2_weights = columns.aligned(self.l2_weights, "l2_weights", names)
        return self._replace(groups=groups, penalty_weights=weights, l2_weights=l2_weights, bounds=bounds)

    def checked_tolerance(self, dtype: Any) -> Tolerance:
        residual = None if self.tol is None else checks.number(self.tol, "tol")
        if self.gap_tol is not None or residual is not None:
            gap = None if self.gap_tol is None else checks.number(self.gap_tol, "gap_tol")
            return Tolerance(residual, gap, gap)
        if dtype == np.float64:
            return Tolerance(None, GAP_TOL, GAP_TOL)
        return Tolerance(None, GAP_TOL_FLOAT32, 1e-6)

    def checked_options(self) -> Options:
        if not (self.options is None or isinstance(self.options, Options)):
            raise TypeError(f"options must be a tmap_gpu.Options, not {type(self.options).__name__}")
        return self.options or DEFAULT_OPTIONS

    def checked_penalty(self, loss: Loss) -> Penalty:
        penalty, name = L1() if self.penalty is None else self.penalty, caller().penalty
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"{name} must be None, for the l1 norm, or tmap_gpu.MCP(), SCAD() or L0(), not {penalty!r}"
            )
        if isinstance(penalty, Capped):
            if penalty.needs_least_squares and not loss.quadratic:
                raise ValueError(
                    f"{name}={penalty} needs loss='squared', not loss={self.loss!r}: use MCP or SCAD"
                )
            self._refuse_bounds(f"{name}={penalty}")
        elif penalty.has_smooth_part:
            checks.require_methods(penalty, Penalty, "since it has_smooth_part", "smooth_part")
        return penalty

    def checked_labels(self, length: int, counted: str) -> Indices | None:
        """On the host: the number of each column's group, in the order of the sorted labels."""
        if self.groups is None:
            return None
        name = caller().groups
        labels = to_host(containers.dense(self.groups, name))
        if labels.dtype.kind not in "iu" or labels.ndim > 1:
            raise TypeError(
                f"{name} must be an integer label for each column, or one size for consecutive groups, but "
                f"holds {labels.dtype} values in the shape {labels.shape}. numpy.unique with return_inverse "
                "turns names into labels"
            )
        if not labels.ndim:
            size = checks.integer(int(labels), name, least=1)
            if length % size:
                raise ValueError(
                    f"{name}={size} is a size, but {counted}, which is no multiple of it: "
                    "give a label for each column"
                )
            return np.arange(length) // size
        if len(labels) != length:
            raise ValueError(f"{name} has {len(labels)} labels but {counted}")
        return np.unique(labels, return_inverse=True)[1]

    def refuse_beside_groups(self, cause: str) -> None:
        """`cause` names the argument that makes the norm one over groups."""
        self._refuse_bounds(cause)
        if self.penalty is not None:
            raise ValueError(f"{cause} cannot be combined with {caller().penalty}")

    def _refuse_bounds(self, cause: str) -> None:
        if self.bounds is not None or checks.flag(self.positive, "positive"):
            raise ValueError(
                f"{cause} cannot be combined with {'positive=True' if self.bounds is None else 'bounds'}"
            )

    def checked_l2_weights(self, length: int, counted: str, device: Device) -> Coefficients | None:
        if self.l2_weights is None:
            return None
        weights = checks.vector(self.l2_weights, "l2_weights", length, counted, device)
        if any_entry(checks.require_finite(weights, "l2_weights") < 0):
            raise ValueError("l2_weights holds negative values; use 0 to free a coordinate from the ridge")
        return weights[None]

    def checked_bounds(self, length: int, counted: str, device: Device, dtype: Any) -> Bounds | None:
        """Moved inwards to numbers of `dtype`; None if there are none."""
        positive = checks.flag(self.positive, "positive")
        if self.bounds is None and not positive:
            return None
        bounds, sides = (None, None) if self.bounds is None else self.bounds, []
        if not (isinstance(bounds, tuple | list) or getattr(bounds, "shape", ()) != ()) or len(bounds) != 2:
            raise TypeError(
                "bounds must be a pair (lower, upper), each a number or an array with an entry per column"
            )
        for given, side, sign in zip(bounds, ("lower", "upper"), (-1, 1), strict=True):
            name = f"the {side} side of bounds"
            array = checks.real_array(sign * np.inf if given is None else given, name)
            array = array if array.ndim else np.full(length, float(array))
            values = checks.vector(array, name, length, counted, CPU)
            if not (sign * values >= 0).all():
                j = np.argmin(sign * values >= 0)
                raise ValueError(
                    f"bounds must have lower <= 0 <= upper, but {side} is {values[j]:g} for column {j}"
                )
            rounded = values.astype(dtype)
            sides.append(np.where(abs(rounded) > abs(values), np.nextafter(rounded, dtype(0)), rounded))
        if positive:
            sides[0] = np.zeros(length)
        return None if np.isinf(sides).all() else Bounds(*(device.put(s[None], np.float64) for s in sides))


def default_min_ratio(penalty: Any) -> float:
    """The end of a default grid over its start. Under every penalty the thresholds then fall as far."""
    return MIN_RATIO ** (1 / penalty.gamma_exponent) if isinstance(penalty, Capped) else MIN_RATIO


def answer_dtype(*given: Any) -> Any:
    """float32 if all these dtypes are that or complex64."""
    return np.float32 if all(dtype.char in "fF" for dtype in given) else np.float64


def checked_sample_weight(weights: Any, length: int, device: Device) -> Array | None:
    if weights is None:
        return None
    counted = f"{caller().matrix} has {length} rows"
    return valid_sample_weight(checks.vector(weights, "sample_weight", length, counted, device))


def valid_penalty_weights(weights: Coefficients) -> Coefficients:
    if not all_entries(weights >= 0):
        raise ValueError(
            "penalty_weights holds NaN or negative values; use 0 to free a coordinate, inf to drop it"
        )
    return weights


def valid_sample_weight(weights: RowValues) -> RowValues:
    checks.require_finite(weights, "sample_weight")
    if any_entry(weights < 0):
        raise ValueError("sample_weight holds negative values")
    if not np.all(*fetch(count(weights > 0))):
        raise ValueError("sample_weight is zero in every row: at least one weight must be positive")
    return weights
