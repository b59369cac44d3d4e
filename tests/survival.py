"""Cox's partial likelihood as loops in extended precision, and the random campaign under it.

The test suite runs a few hundred seeds. For a long campaign: python -m tests.campaign FIRST_SEED COUNT cox
"""

import numpy as np
import scipy.optimize

import tmap_gpu

from . import oracle, reference, ways


def times(A, seed=0, *, per_unit=None, censoring=2.0):
    """Rounded up to this many for each unit of time, if given. The first row has an event."""
    rng = np.random.default_rng([seed, 5])
    end, censored = (
        rng.exponential(np.exp(-reference.targets(A, seed=seed).clip(-30, 30) / 3)),
        rng.exponential(censoring, len(A)),
    )
    censored[0], time = np.inf, np.minimum(end, censored)
    return np.c_[time if per_unit is None else np.ceil(per_unit * time), end < censored]


def risk_sets(b, strata=None, rows=True):
    """For each event time of each stratum, among some rows: those with an event then, and those at risk."""
    start, time, event = np.transpose(b if np.shape(b)[1] == 3 else np.c_[np.full(len(b), -np.inf), b])
    strata, happened = np.zeros(len(b)) if strata is None else np.asarray(strata), (event > 0) & rows
    for moment, stratum in sorted(set(zip(time[happened], strata[happened], strict=True))):
        at_risk = rows & (strata == stratum) & (start < moment) & (time >= moment)
        yield at_risk & happened & (time == moment), at_risk


def likelihood(z, b, ties="efron", weights=None, strata=None):
    """The loss; each row's expected events, times its share of the weight; and those that it had."""
    weights = np.asarray(np.ones(len(z)) if weights is None else weights, oracle.WIDE)
    z = np.where(weights > 0, z, 0).astype(oracle.WIDE)
    value, expected, observed = 0, 0 * weights, weights * np.asarray(b)[:, -1]
    for ending, at_risk in risk_sets(b, strata, weights > 0):
        shifted = np.minimum(z - z[at_risk].max(), 0)
        risks, count, mass = weights * at_risk * np.exp(shifted), ending.sum(), weights[ending].mean()
        value -= weights[ending] @ shifted[ending]
        for j in range(count if ties == "efron" else 1):
            left, repeats = risks * (1 - ending * oracle.WIDE(j) / count), 1 if ties == "efron" else count
            value += repeats * mass * np.log(left.sum())
            expected += repeats * mass * left / left.sum()
    return value / weights.sum(), expected / weights.sum(), observed / weights.sum()


def judge(A, b, gamma, x, *, loss="cox", sample_weight=None, offset=0.0, **model):
    """The objective, and the columns whose coordinates or groups are not optimal, as `oracle` judges."""
    rows = np.ones(len(A)) if sample_weight is None else sample_weight
    wide = np.asarray(A, oracle.WIDE)
    z = (wide - np.average(wide, 0, rows)) @ x + offset
    ties, strata = getattr(loss, "ties", "efron"), getattr(loss, "strata", None)
    value, expected, observed = likelihood(z, b, ties, sample_weight, strata)
    entries = abs(wide) + np.average(abs(wide), 0, rows)
    terms = (expected + observed) @ entries
    error = oracle.LAST_PLACES * terms * (1 + (entries @ abs(x) + abs(offset))[rows > 0].max())
    labels, w, units = reference.group_penalties(A, 1, sample_weight=sample_weight, **model)
    assert not x[units == 0].any()
    inverse, l2, (lower, upper) = (
        (units > 0) / (units + (units == 0)),
        model.get("l2", 0.0) * model.get("l2_weights", 1.0),
        reference.bounds(**model),
    )
    assert ((lower <= x) & (x <= upper)).all()

    def norms(values):
        return reference.group_norms(values[None], labels)[labels[0]]

    u, threshold = (
        x * units,
        np.where(np.isinf(w), oracle.WIDE(1e300), gamma * np.where(np.isinf(w), 0, w))[labels[0]],
    )
    gradient = (expected - observed) @ wide * inverse + l2 * u + threshold * u / (norms(u) + (norms(u) == 0))
    blocked = ((x >= upper) & (gradient < 0)) | ((x <= lower) & (gradient > 0))
    miss = norms(gradient * ~blocked) - threshold * (norms(u) == 0) - norms(error * inverse)
    allowed = np.where(
        threshold > 0,
        oracle.THRESHOLD_SHARE * threshold,
        oracle.FREE_SHARE * norms(terms * inverse + l2 * abs(u)),
    )
    value += (threshold * norms(u) / np.bincount(labels[0])[labels[0]]).sum() + (l2 / 2 * u) @ u
    return value, np.flatnonzero(~(miss <= allowed)).tolist()


def has_minimum(A, b, gamma, *, sample_weight=None, l2=0.0, **model):
    """By a linear programme: no unpenalised direction puts every event at the top of its risk set."""
    rows = np.ones(len(A), bool) if sample_weight is None else sample_weight > 0
    labels, w, _ = reference.group_penalties(A, 1, sample_weight=sample_weight, **model)
    free = ((w == 0) | ((gamma == 0) & (w < np.inf)))[labels[0]] & (l2 * model.get("l2_weights", 1.0) == 0)
    sets = risk_sets(b, getattr(model.get("loss"), "strata", None), rows)
    A, (earlier, later) = A[:, free], sum(np.outer(ending, at_risk) for ending, at_risk in sets).nonzero()
    margins = A[earlier] - A[later]
    if not margins.any():
        return True
    margins = margins / (abs(margins).max(axis=0) + ~margins.any(axis=0))
    sides = np.transpose([np.broadcast_to(side, len(free))[free] for side in reference.bounds(**model)])
    limits = np.where(np.isinf(sides), np.sign(sides), 0.0)
    return scipy.optimize.linprog(-margins.sum(axis=0), -margins, 0 * earlier, bounds=limits).fun > -1e-6


def with_times(drawn, seed):
    """One of `campaign.draw`'s logistic problems, with survival data instead."""
    (A, _, gamma, kind, settings), rng = drawn, np.random.default_rng([seed, 6])
    settings = {name: value for name, value in settings.items() if name not in ("fit_intercept", "x0")}
    b = times(A, seed, per_unit=rng.choice([None, None, 20, 1]), censoring=rng.choice([0.1, 2.0, 1e9]))
    settings["loss"], n = tmap_gpu.Cox(ties=str(rng.choice(["efron", "breslow"]))), A.shape[1]
    if np.ndim(settings.get("offset")) > 1:
        settings["offset"] = settings["offset"][:, 0] * rng.choice([1, 300])
    weights = settings.pop("penalty_weights", np.ones(n)).copy()
    if rng.random() < 0.3:
        weights[rng.random(n) < 2 / n] = 0.0
    if rng.random() < 0.25 and "bounds" not in settings and not settings["positive"]:
        settings["groups"] = rng.integers(n // 3 + 1, size=n)
        weights = weights[: len(set(settings["groups"]))]
    # Drawn apart from the rest, so that two seeds in five keep their problem.
    rng, form = np.random.default_rng([seed, 8]), seed // 2 % 5
    if form in (2, 4):
        strata = rng.integers(rng.choice([2, 5, len(A) // 2 + 1]), size=len(A))
        settings["loss"] = tmap_gpu.Cox(settings["loss"].ties, strata)
    if form in (3, 4):
        b = with_starts(b, seed, late=rng.choice([0.3, 1.0]), shortest=rng.choice([0.0, 0.9]))
    return A, b, gamma, kind, settings | {"penalty_weights": weights}


def with_starts(b, seed=0, *, late=1.0, shortest=0.0):
    """A share of the rows enters `late`, after at least the `shortest` share of its time."""
    rng = np.random.default_rng([seed, 9])
    return np.c_[b[:, 0] * rng.uniform(shortest, 0.999, len(b)) * (rng.random(len(b)) < late), b]


def check(backend, A, b, gamma, kind, settings, way):
    """Solve in one of four ways, and return the worst status. Each status must be borne out."""
    targets = None if len(b) % 2 else [times(A, k, per_unit=5 * k or None) for k in range(4)]
    if targets and b.shape[1] == 3:
        targets = [with_starts(own, k) for k, own in enumerate(targets)]
    points = ways.solve(backend, A, b, gamma, kind, settings, way, targets=targets)
    for b, model, gamma, x, _, objective, status in points:
        value, wrong = judge(A, b, gamma, x, **model)
        if status is tmap_gpu.Status.NO_MINIMUM:
            assert not has_minimum(A, b, gamma, **model)
        elif status is tmap_gpu.Status.CONVERGED:
            assert abs(value - objective) <= 1e-9 * (1 + abs(value))
            assert not wrong
            assert has_minimum(A, b, gamma, **model)
    return ways.worst_status(points)
