"""The random campaign under group norms: labelled groups, joint outputs, and complex data.

The test suite runs a few hundred. For a long one: python -m tests.campaign FIRST_SEED COUNT groups
"""

import numpy as np

import tmap_gpu

from . import oracle, reference, ways

FORMS = ("groups", "groups", "joint", "joint groups", "complex", "complex b", "complex joint groups")


def regrouped(drawn, seed, form):
    """One of `campaign.draw`'s problems in another form: (A, b, gamma, kind, settings)."""
    (A, b, gamma, kind, settings), rng = drawn, np.random.default_rng([seed, 4])
    settings = {name: value for name, value in settings.items() if name not in ("bounds", "positive")}
    (m, n), weights = A.shape, settings.pop("penalty_weights", None)
    if "complex" in form or ("joint" in form and settings["loss"] != "multinomial"):
        b = _more_targets(rng, b, settings, form)
    if "complex" in form and form != "complex b":
        phases = np.exp(2j * np.pi * rng.random((m, n) if rng.random() < 0.5 else n))
        A = A * phases
    count = n
    if "groups" in form:
        size = rng.choice([1, 2, 5, 40])
        labels = [np.arange(n) // size, rng.integers(n // size + 1, size=n), rng.zipf(1.5, n) % n][
            rng.integers(3)
        ]
        settings["groups"], count = 7 * labels - 3, len(set(labels))
    if weights is not None:
        settings["penalty_weights"] = weights[:count]
    return A, b, gamma, kind, settings | {"joint": "joint" in form}


def _more_targets(rng, b, settings, form):
    """Turn to the squared loss, with targets that are like b."""
    shape = (len(b), rng.choice([1, 2, 5])) if "joint" in form else b.shape
    size, settings["loss"] = np.median(abs(b)) or 1.0, "squared"

    def noise(shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if "complex" in form else 0)

    if "offset" in settings:
        settings["offset"] = size * noise(shape)
    if "x0" in settings:
        settings["x0"] = np.atleast_2d(settings["x0"])[0] * noise((*shape[1:], 1))
    return (b.T * noise((*shape[1:], 1))).T + size * noise(shape) * rng.choice([0, 0.5])


def check(backend, A, b, gamma, kind, settings, way):
    """Solve in one of four ways, and return the worst status. A converged answer must be optimal."""
    points = ways.solve(backend, A, b, gamma, kind, settings, way)
    for _, own, gamma, x, intercept, objective, status in points:
        start = reference.group_objective(A, b, gamma, 0 * x, **own)
        value = reference.group_objective(A, b, gamma, x, intercept, **own)
        assert abs(value - objective) <= 1e-9 * (abs(value) + abs(start))
        if status is tmap_gpu.Status.CONVERGED:
            wrong, gain = oracle.judge_groups(A, b, gamma, x, intercept, **own)
            assert not wrong and gain <= 1e-7 * abs(value)
    return ways.worst_status(points)
