"""Judges each coordinate of an answer in extended precision, with no measure that the solver uses.

There is no gap, norm or estimate here. Every sum is taken term by term, and a coordinate is right if
its optimality condition would hold exactly after moving its threshold by a millionth, and each term
that enters its derivative by a few hundred units in the last place.
"""

import numpy as np

from . import reference

WIDE = np.longdouble
THRESHOLD_SHARE, LAST_PLACES = 1e-6, 1e3 * np.finfo(float).eps
# A coordinate with no threshold is held to this share of the terms of its derivative.
FREE_SHARE = 1e-8


def _derivative(loss, z, b):
    """z has a row for each class, or just one."""
    with np.errstate(over="ignore"):
        if loss == "multinomial":
            powers, own = np.exp(z - z.max(axis=0)), b == np.arange(len(z))[:, None]
            return np.where(own, -(powers * ~own).sum(axis=0), powers) / powers.sum(axis=0)
        if loss == "logistic":
            return (1 - b.clip(0)) / (1 + np.exp(-z)) - b.clip(0) / (1 + np.exp(z))
        if hasattr(loss, "theta"):
            return loss.theta * (np.exp(z) - b) / (np.exp(z) + loss.theta)
        if hasattr(loss, "power"):
            return np.exp((2 - loss.power) * z) - np.where(b > 0, b * np.exp((1 - loss.power) * z), 0)
        return np.exp(z) - b if loss == "poisson" else (z - b).clip(-1, 1) if loss == "huber" else z - b


def wide(values):
    return np.asarray(values, np.clongdouble if np.iscomplexobj(values) else WIDE)


def _gradient(A, b, x, c, *, loss="squared", fit_intercept=False, sample_weight=None, offset=None, **_):
    """The data term's gradient in x, and in the intercepts: each with its rounding and its terms' size."""
    rows = np.ones(len(b), WIDE) if sample_weight is None else np.asarray(sample_weight, WIDE)
    offset = np.atleast_2d(np.zeros(len(b)) if offset is None else offset.T)[:, rows > 0]
    A, b, c = wide(A)[rows > 0], wide(b)[rows > 0].T, np.reshape(c, (-1, 1))
    rows = rows[rows > 0] / (rows.sum() if (averaged := reference.averaged(loss)) else 1)
    entries = abs(A) + fit_intercept * (rows @ abs(A)) / rows.sum()
    z = x @ A.T + c + offset
    rounding = LAST_PLACES * (abs(x) @ entries.T + abs(c) + abs(offset) + averaged)
    dloss, swing = rows * _derivative(loss, z, b), 0
    for moved in np.eye(len(z))[:, :, None] * rounding:
        swing = swing + rows * abs(_derivative(loss, z + moved, b) - _derivative(loss, z - moved, b)) / 2
    terms, size = abs(dloss) @ entries, abs(dloss).sum(axis=1)
    error = LAST_PLACES * terms + swing @ entries
    if fit_intercept and loss == "multinomial":
        # A class that no row has can only be made so unlikely that the others cannot tell.
        absent = ~np.isin(np.arange(len(z)), b)
        size, error[absent] = np.where(absent, 1e-3, size), error[absent] + LAST_PLACES * (rows @ entries)
    return (dloss @ A.conj(), error, terms), (dloss.sum(axis=1), LAST_PLACES * size + swing.sum(axis=1), size)


def _conditions(A, b, gamma, x, c, **model):
    """For each coordinate: its miss beyond rounding, its threshold, and the size of its terms."""
    (w, ridge), (lower, upper) = reference.penalties(np.asarray(A), **model), reference.bounds(**model)
    x = np.asarray(x, WIDE).reshape(-1, np.shape(A)[1])
    (gradient, error, terms), (sums, sums_error, size) = _gradient(A, b, x, c, **model)
    gradient, terms = gradient + ridge * x, terms + ridge * abs(x)
    threshold = np.where(np.isinf(w), WIDE(1e300), gamma * np.where(np.isinf(w), 0, w)) + 0 * x
    # How steeply the objective falls to the right and to the left, where there is room to go.
    right = np.where(x < upper, -gradient - np.where(x < 0, -threshold, threshold), 0)
    left = np.where(x > lower, gradient - np.where(x > 0, -threshold, threshold), 0)
    miss = np.maximum(right, left) - error - LAST_PLACES * ridge * abs(x)
    if model.get("fit_intercept"):
        miss = np.append(miss, abs(sums) - sums_error)
        threshold, terms = np.append(threshold, 0 * size), np.append(terms, size)
    return miss.ravel().clip(0), threshold.ravel(), terms.ravel(), (ridge + 0 * x).ravel()


def wrong_coordinates(A, b, gamma, x, c=0.0, **settings):
    """The coordinates that are not optimal. The intercepts come after the last."""
    miss, threshold, terms, _ = _conditions(A, b, gamma, x, c, **settings)
    allowed = np.where(threshold > 0, THRESHOLD_SHARE * threshold, FREE_SHARE * terms)
    return np.flatnonzero(~(miss <= allowed)).tolist()


def gain(A, b, gamma, x, c=0.0, **settings):
    """What moving the nonzeros could gain: to first order, or exactly under an l2 term."""
    miss, _, _, ridge = _conditions(A, b, gamma, x, c, **settings)
    miss, size = miss[: x.size], abs(x).ravel()
    return miss @ np.where(ridge > 0, np.minimum(size, miss / (2 * ridge + (ridge == 0))), size)


def judge_groups(A, b, gamma, x, c=0.0, *, l2=0.0, **model):
    """Under a group norm: the groups that are not optimal, with the intercepts after the last; and `gain`."""
    x = wide(x).reshape(-1, A.shape[1])
    labels, w, units = reference.group_penalties(A, len(x), **model)
    in_x, (sums, sums_error, size) = _gradient(A, b, x, c, **model)
    assert not x[:, units == 0].any()
    # In the variables whose norm is taken.
    x, (gradient, error, terms) = x * units, (each * (units > 0) / (units + (units == 0)) for each in in_x)
    ridge = l2 * model.get("l2_weights", np.ones(1))
    gradient, norms, pull = gradient + ridge * x, *(reference.group_norms(v, labels) for v in (x, ridge * x))
    threshold = np.where(np.isinf(w), WIDE(1e300), gamma * np.where(np.isinf(w), 0, w))
    slope = reference.group_norms(gradient + (threshold / (norms + (norms == 0)))[labels] * x, labels)
    miss = slope - threshold * (norms == 0) - reference.group_norms(error, labels) - LAST_PLACES * pull
    free = FREE_SHARE * (reference.group_norms(terms, labels) + pull)
    wrong = ~(miss <= np.where(threshold > 0, THRESHOLD_SHARE * threshold, free))
    if model.get("fit_intercept"):
        wrong = np.append(wrong, ~(abs(sums) - sums_error <= FREE_SHARE * size))
    miss, l2 = miss.clip(0), ridge.min()
    return np.flatnonzero(wrong).tolist(), miss @ (np.minimum(norms, miss / (2 * l2)) if l2 else norms)
