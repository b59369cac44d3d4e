"""The ways in which scikit-learn 1.6 to 1.10 spell a logistic penalty, read as one strength and l1 ratio."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import sklearn

from .. import checks
from ..backend.arrays import Array
from ..checks import limits
from ..checks.caller import warn
from ..checks.extras import version_of
from .base import checked_share, is_unset, number_list

# The values of `penalty` that fix the l1 ratio, and those that leave it to its own parameter.
FIXED_RATIOS = {"l1": 1.0, "l2": 0.0, None: 1.0}
FREE_RATIOS = ("elasticnet", "deprecated")
L2_SOLVERS = ("lbfgs", "newton-cg", "newton-cholesky", "sag")
# Each of a pair has this default in scikit-learn, which `get_params` passes on as if it had been given.
DEFAULTS = {"C": 1.0, "alpha": 1.0, "Cs": 10, "alphas": 10}


def resolve(given: dict[str, Any], inverse: str, direct: str, ratio: str) -> tuple[Array, Array]:
    """The values of alpha and of the l1 ratio, from the parameters with these names and `penalty`."""
    penalty, name = given["penalty"], direct if uses_alpha(given, inverse, direct) else inverse
    if not (penalty is None or isinstance(penalty, str)) or penalty not in (*FIXED_RATIOS, *FREE_RATIOS):
        raise ValueError(f"penalty must be 'l1', 'l2', 'elasticnet' or None, not {penalty!r}")
    alphas, ratios = _alphas(given[name], name), _ratios(given[ratio], ratio)
    if penalty is None and inverse == "C":
        if alphas[0] not in (0, 1):
            _warn(f"Setting penalty=None will ignore the {name} of {given[name]}")
        alphas = 0 * alphas
    if penalty in ("l1", "l2") and not is_unset(given[ratio]) and (ratios != FIXED_RATIOS[penalty]).any():
        _warn(
            f"Inconsistent values: penalty={penalty} with {ratio}={given[ratio]}. The {ratio} parameter is "
            f"only used when penalty is 'elasticnet'. Got (penalty={penalty}), so it is ignored"
        )
    if penalty is None and not is_unset(given[ratio]) and ratios.any():
        _warn(f"Setting penalty=None will ignore the {ratio} of {given[ratio]}")
    if penalty in FREE_RATIOS and given[ratio] is None and alphas.any() and given["solver"] in L2_SOLVERS:
        _warn(
            f"solver={given['solver']!r} means an l2 penalty in scikit-learn, but the default here is l1 and "
            f"solver is ignored. Pass {ratio} to choose: 0 for l2, or 1 for l1"
        )
    return alphas, ratios if penalty in FREE_RATIOS else np.full(len(ratios), FIXED_RATIOS[penalty])


def uses_alpha(given: dict[str, Any], inverse: str, direct: str) -> bool:
    """Whether the strength was given as alpha, not as C."""
    if is_unset(given[direct]) or is_unset(given[inverse]):
        return not is_unset(given[direct])
    changed = [not (np.isscalar(given[name]) and given[name] == DEFAULTS[name]) for name in (inverse, direct)]
    if all(changed):
        raise ValueError(f"Set either {direct} or {inverse}, but not both: {direct} is 1 / {inverse}")
    return not changed[0]


def given_Cs(given: dict[str, Any], alphas: Array) -> Array:
    """1 / alphas, to the last digit if the grid was given that way."""
    with np.errstate(divide="ignore"):
        return 1 / alphas if uses_alpha(given, "Cs", "alphas") else _grid(given["Cs"], "Cs")


def _grid(value: Any, name: str) -> Array:
    check = checks.number if name.startswith("alpha") else _checked_C
    value = DEFAULTS[name] if isinstance(value, str) and is_unset(value) else value
    if name in ("C", "alpha"):
        return np.array([check(value, name)])
    if isinstance(value, numbers.Integral):
        decades = 4 if name == "Cs" else -4
        return np.logspace(-decades, decades, limits.check_grid(checks.integer(value, name, least=1), name))
    return np.array(number_list(value, name, check))


def _alphas(value: Any, name: str) -> Array:
    return _grid(value, name) if name.startswith("alpha") else 1 / _grid(value, name)


def _ratios(value: Any, name: str) -> Array:
    if is_unset(value):
        # "warn" comes from scikit-learn's `get_params`, where it stands for l2.
        return np.array([float(value is None)])
    single = name == "l1_ratio"
    return np.array([checked_share(value, "l1_ratio")] if single else number_list(value, name, checked_share))


def _checked_C(value: Any, name: str) -> float:
    return math.inf if np.isscalar(value) and value == math.inf else checks.number(value, name, positive=True)


def _warn(message: str) -> None:
    warn(f"{message}.")


class InForce:
    """A parameter that reads as the value in force, while `get_params` and pickles keep the one given.

    `SelectFromModel` picks its threshold by reading `l1_ratio`, or before scikit-learn 1.8 `penalty`.
    """

    def __init__(self, name: str, report: Callable[[dict[str, Any]], Any]) -> None:
        self.name, self.report = name, report

    def __get__(self, model: Any, owner: type) -> Any:
        return self if model is None else self.report(vars(model))

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)[self.name] = value


def report_in_force(estimator: Any) -> None:
    if "l1_ratio" in estimator.__dataclass_fields__:
        estimator.l1_ratio = InForce("l1_ratio", _ratio_in_force)
    if version_of(sklearn) < (1, 8):
        estimator.penalty = InForce("penalty", _penalty_in_force)


def _ratio_in_force(state: dict[str, Any]) -> Any:
    penalty, ratio = state["penalty"], state.get("l1_ratio")
    if penalty is None or (isinstance(penalty, str) and penalty in FIXED_RATIOS):
        return float(penalty == "l1")
    return 1.0 if ratio is None else ratio


def _penalty_in_force(state: dict[str, Any]) -> Any:
    if "coef_" not in state or state["penalty"] not in FREE_RATIOS:
        return state["penalty"]
    ratio = state["l1_ratio_"] if "l1_ratio_" in state else _ratio_in_force(state)
    return "l1" if np.all(ratio == 1) else state["penalty"]
