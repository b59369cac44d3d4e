"""Judges answers under MCP, SCAD and l0 in extended precision, and runs the random campaign under them.

The test suite runs a few hundred seeds. For a long one: python -m tests.campaign FIRST_SEED COUNT nonconvex
"""

import numpy as np
import scipy.linalg
import scipy.optimize

import tmap_gpu

from . import oracle, reference, ways


def slope(penalty, t, strength, total):
    """At |x| = t."""
    if isinstance(penalty, tmap_gpu.L0):
        return np.where((t == 0) & (strength > 0), np.inf, 0)
    if isinstance(penalty, tmap_gpu.MCP):
        return np.maximum(strength - total * t / penalty.a, 0)
    return np.minimum(strength, np.maximum(penalty.a * strength - total * t, 0) / (penalty.a - 1))


def value(penalty, t, strength, total):
    """The integral of the slope, by the trapezoid rule between its kinks."""
    if isinstance(penalty, tmap_gpu.L0):
        return strength * (t > 0)
    ends = [0 * t, *(np.minimum(t, factor * strength / total) for factor in (min(1, penalty.a), penalty.a))]
    slopes = [slope(penalty, end, strength, total) for end in ends]
    return sum((ends[k + 1] - ends[k]) * (slopes[k + 1] + slopes[k]) / 2 for k in range(2))


def strengths(A, gamma, **model):
    """For each column: the penalty's slope at zero, and the unit in which it sees the coefficient."""
    w, units = (
        reference.penalties(A, **model)[0],
        reference.penalties(A, **model | {"l2": 1.0, "l2_weights": 1.0})[1] ** 0.5,
    )
    units = units + (units == 0)
    return np.where(np.isinf(w), oracle.WIDE(1e300), gamma * np.where(np.isinf(w), 0, w) / units), units


def judge(A, b, gamma, x, c=0.0, *, penalty, **model):
    """The objective, and the coordinates that are not stationary, or in least squares could lower it."""
    x, loss = np.asarray(x, oracle.WIDE).reshape(-1, A.shape[1]), model.get("loss", "squared")
    (w, ridge), (strength, units) = reference.penalties(A, **model), strengths(A, gamma, **model)
    rows = reference.row_weights(b, loss, model.get("sample_weight")).astype(oracle.WIDE)
    assert not x[:, np.isinf(w)].any()

    def cost(x):
        return value(penalty, abs(x) * units, strength, rows.sum())

    (gradient, error, terms), (sums, sums_error, size) = oracle._gradient(A, b, x, c, **model)
    gradient, error = gradient + ridge * x, error + oracle.LAST_PLACES * ridge * abs(x)
    objective = (
        reference.objective(
            A,
            b,
            0.0,
            x.astype(float).squeeze(0) if len(x) == 1 else x.astype(float),
            c,
            **model | {"penalty_weights": None},
        )
        + cost(x).sum()
    )
    curvature = rows @ (A - model.get("fit_intercept", 0) * np.average(A, 0, rows)) ** 2 + ridge
    threshold = np.sqrt(2 * strength * curvature) if isinstance(penalty, tmap_gpu.L0) else strength * units
    own = slope(penalty, abs(x) * units, strength, rows.sum()) * units
    miss = np.where(x == 0, abs(gradient) - own, abs(gradient + np.copysign(own, x))) - error
    wrong = ~(
        miss
        <= np.where(
            strength > 0, oracle.THRESHOLD_SHARE * threshold, oracle.FREE_SHARE * (terms + ridge * abs(x))
        )
    )
    if loss == "squared":
        free = x - gradient / (curvature + (curvature == 0))
        steps = free * np.linspace(0, 1, 101)[:, None] - x
        changes = steps * (gradient + curvature * steps / 2) + abs(steps) * error + cost(x + steps) - cost(x)
        wrong |= ~(changes.min(axis=0) >= -1e-7 * objective)
    if model.get("fit_intercept"):
        wrong = np.append(wrong, ~(abs(sums) - sums_error <= oracle.FREE_SHARE * size))
    return objective, np.flatnonzero(wrong).tolist()


def falls_for_ever(A, b, gamma, x, *, penalty, **model):
    """Whether the coefficients of x that cost nothing to grow can lower the loss without end.

    They can if they have a direction that is worse for no row and better for some: a linear programme.
    """
    loss, intercept = model["loss"], bool(model.get("fit_intercept"))
    ridge = model.get("l2", 0.0) * model.get("l2_weights", np.ones(1))
    if not reference.averaged(loss) or ridge.all():
        return False
    x, (strength, units) = x.reshape(-1, A.shape[1]), strengths(A, gamma, **model)
    flat = np.c_[
        (slope(penalty, abs(x) * units, strength, 1.0) == 0) & (ridge == 0), np.full(len(x), intercept)
    ]
    rows = reference.row_weights(b, loss, model.get("sample_weight")) > 0
    columns, b = np.c_[A[rows] - intercept * A[rows].mean(axis=0), np.ones(rows.sum())], b[rows]
    # Each margin is a linear function of the direction, which must not be negative.
    if loss == "multinomial":
        # The intercept of a class that no row has falls for ever under any penalty, and is no reason.
        classes, rivals = np.eye(len(x)), np.unique(b).astype(int) if intercept else np.arange(len(x))
        signs = classes[b.astype(int)][:, None] - classes[rivals]
        margins = (signs[..., None] * columns[:, None, None]).reshape(-1, flat.size)
    else:
        # Nothing may raise the prediction of a row that could be lower, nor lower one that could be higher.
        margins = np.r_[columns[b > 0], -columns[b < 1 if loss == "logistic" else slice(None)]]
    margins = margins[:, flat.ravel() & margins.any(axis=0)]
    if not margins.size:
        return False
    basis = scipy.linalg.orth(margins / abs(margins).max(axis=0))
    return scipy.optimize.linprog(-basis.sum(axis=0), -basis, np.zeros(len(basis)), bounds=(-1, 1)).fun < -0.5


def with_penalty(drawn, seed):
    """One of `campaign.draw`'s problems, under a nonconvex penalty."""
    (A, b, gamma, kind, settings), rng = drawn, np.random.default_rng([seed, 7])
    settings = {name: value for name, value in settings.items() if name not in ("bounds", "positive")}
    # In half of the problems the penalty's curvature is like the loss's, whatever the size of A.
    size = 1.0 if settings.get("standardize") or rng.random() < 0.5 else np.mean(A**2) or 1.0
    choices = [
        tmap_gpu.MCP(rng.choice([0.5, 1, 3, 30]) / size),
        tmap_gpu.SCAD(2 + rng.choice([0.1, 1.7, 30]) / min(size, 1)),
    ]
    penalty = [*choices, tmap_gpu.L0(), tmap_gpu.L0()][
        rng.integers(4 if settings["loss"] == "squared" else 2)
    ]
    if isinstance(penalty, tmap_gpu.L0):
        gamma = gamma**2 / (2 * len(A) * (np.mean(A**2) or 1.0))
    return A, b, gamma, kind, settings | {"penalty": penalty}


def check(backend, A, b, gamma, kind, settings, way):
    """Solve in one of four ways, and return the worst status. Each status must be borne out."""
    points = ways.solve(backend, A, b, gamma, kind, settings, way, warm_from=2)
    for _, own, gamma, x, intercept, objective, status in points:
        if status is tmap_gpu.Status.NO_MINIMUM:
            assert falls_for_ever(A, b, gamma, x, **own)
        elif status is tmap_gpu.Status.CONVERGED:
            true, wrong = judge(A, b, gamma, x, intercept, **own)
            assert not wrong
            assert abs(true - objective) <= 1e-9 * (abs(true) + abs(judge(A, b, gamma, 0 * x, **own)[0]))
    return ways.worst_status(points)
