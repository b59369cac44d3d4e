"""The random campaign under group norms: labelled groups, joint outputs, and complex data.

The test suite runs a few hundred. For a long one: python -m tests.campaign FIRST_SEED COUNT groups
"""

import warnings

import numpy as np

import tmap_gpu

from . import oracle, reference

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
    model = {name: value for name, value in settings.items() if name != "x0"}
    moved = {name: backend.put(value) for name, value in model.items()}
    data, models, rng = (backend.matrix(A, kind), backend.put(b)), [model] * 4, np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tmap_gpu.ConvergenceWarning)
        if way in ("cold", "warm"):
            if way == "warm":
                settings = settings | {"x0": backend.solve(A, b, 1.1 * gamma, kind, **settings)[1]}
            result, x = backend.solve(A, b, gamma, kind, **settings)
            intercept = backend.get(result.intercept) if x.ndim > 1 else result.intercept
            points = [(model, gamma, x, intercept, result.objective, result.status)]
        else:
            if way == "batch" and not (np.iscomplexobj(A) and model["fit_intercept"]):
                weights = rng.choice([0.0, 1.0, 1.0, 2.0], (len(b), 4))
                weights[[0, -1]] = 1.0
                weights = weights * model.get("sample_weight", np.ones(len(b)))[:, None]
                moved["sample_weight"], models = (
                    backend.put(weights),
                    [model | {"sample_weight": w} for w in weights.T],
                )
            solve = tmap_gpu.solve_many if way == "batch" else tmap_gpu.solve_path
            found = solve(*data, gamma * np.array([4, 2, 1.01, 1]), **moved)
            fields = found.gammas, found.x.toarray(), found.intercept, found.objective, found.status
            points = list(zip(models, *fields, strict=True))
    for own, gamma, x, intercept, objective, status in points:
        start = reference.group_objective(A, b, gamma, 0 * x, **own)
        value = reference.group_objective(A, b, gamma, x, intercept, **own)
        assert abs(value - objective) <= 1e-9 * (abs(value) + abs(start))
        if status is tmap_gpu.Status.CONVERGED:
            wrong, gain = oracle.judge_groups(A, b, gamma, x, intercept, **own)
            assert not wrong and gain <= 1e-7 * abs(value)
    return min((point[-1].value for point in points), key="converged".__eq__)
