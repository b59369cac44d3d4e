"""Judges each coordinate of an answer in extended precision, with no measure that the solver uses.

There is no gap, norm or estimate here. Every sum is taken term by term, and a coordinate is right if
its optimality condition would hold exactly after moving its threshold by a millionth, and each term
that enters its derivative by a few hundred units in the last place.
"""

import numpy as np

WIDE = np.longdouble
THRESHOLD_SHARE, LAST_PLACES = 1e-6, 1e3 * np.finfo(float).eps
# A coordinate with no threshold is held to this share of the terms of its derivative.
FREE_SHARE = 1e-8


def _conditions(A, b, gamma, x, c, *, loss="squared", l2=0.0, positive=False, fit_intercept=False, **weights):
    """For each coordinate: its miss beyond rounding, its threshold, and the size of its terms."""
    rows = weights.get("sample_weight")
    rows = np.ones(len(b), WIDE) if rows is None else np.asarray(rows, WIDE)
    A, b, x = np.asarray(A, WIDE)[rows > 0], np.asarray(b, WIDE)[rows > 0], np.asarray(x, WIDE)
    rows = rows[rows > 0] / (rows.sum() if loss in ("logistic", "poisson") else 1)
    entries = abs(A) + fit_intercept * (rows @ abs(A)) / rows.sum()

    def derivative(z):
        with np.errstate(over="ignore"):
            if loss == "logistic":
                return -b / (1 + np.exp(b * z))
            return np.exp(z) - b if loss == "poisson" else (z - b).clip(-1, 1) if loss == "huber" else z - b

    z = A @ x + c
    doubt = LAST_PLACES * (entries @ abs(x) + abs(c) + (loss in ("logistic", "poisson")))
    slope, swing = rows * derivative(z), rows * (derivative(z + doubt) - derivative(z - doubt)) / 2
    gradient, terms = slope @ A + l2 * x, abs(slope) @ entries + l2 * abs(x)
    w = np.ones(len(x)) if weights.get("penalty_weights") is None else np.asarray(weights["penalty_weights"])
    threshold = np.where(np.isinf(w), WIDE(1e300), gamma * np.where(np.isinf(w), 0, w))
    pull = -gradient if positive else abs(gradient)
    miss = np.where(x == 0, pull - threshold, abs(gradient + np.sign(x) * threshold))
    miss = miss - LAST_PLACES * terms - swing @ entries
    if fit_intercept:
        size = abs(slope).sum()
        miss = np.append(miss, abs(slope.sum()) - LAST_PLACES * size - swing.sum())
        threshold, terms = np.append(threshold, 0), np.append(terms, size)
    return miss.clip(0), threshold, terms


def wrong_coordinates(A, b, gamma, x, c=0.0, **settings):
    """The coordinates that are not optimal. The intercept comes after the last."""
    miss, threshold, terms = _conditions(A, b, gamma, x, c, **settings)
    allowed = np.where(threshold > 0, THRESHOLD_SHARE * threshold, FREE_SHARE * terms)
    return np.flatnonzero(~(miss <= allowed)).tolist()


def gain(A, b, gamma, x, c=0.0, **settings):
    """What moving the nonzeros could gain: to first order, or exactly under an l2 term."""
    miss, l2 = _conditions(A, b, gamma, x, c, **settings)[0][: len(x)], settings.get("l2", 0)
    return miss @ (np.minimum(abs(x), miss / (2 * l2)) if l2 else abs(x))
