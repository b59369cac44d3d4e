"""The four ways in which a campaign solves a problem: cold, warm, on a path, and in a batch."""

import warnings
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

import tmap_gpu

WORST_FIRST = ["stalled", "max_iter", "no_minimum", "converged"]


class Point(NamedTuple):
    """A problem on the given A, and its answer."""

    b: Any
    model: dict
    gamma: float
    x: Any
    intercept: Any
    objective: float
    status: tmap_gpu.Status


def choose(rng, fixed):
    return fixed.get("way", rng.choice(["cold", "cold", "warm", "path", "batch"]))


def without_start(settings):
    return {name: value for name, value in settings.items() if name != "x0"}


def worst_status(points):
    return min((point.status.value for point in points), key=WORST_FIRST.index)


@contextmanager
def strict_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tmap_gpu.ConvergenceWarning)
        yield


def points_of(result, targets, models):
    """Of a path or a batch."""
    fields = result.gammas, result.x.toarray(), result.intercept, result.objective, result.status
    return [Point(*each) for each in zip(targets, models, *fields, strict=True)]


def solve_one(backend, A, b, gamma, kind, settings, nearby=None):
    """From the answer at the gamma `nearby`, if that is given."""
    with strict_warnings():
        if nearby is not None:
            settings = settings | {"x0": backend.solve(A, b, nearby, kind, **settings)[1]}
        result, x = backend.solve(A, b, gamma, kind, **settings)
    # The campaigns pass only nonconvex penalties, which must never report a gap.
    assert "penalty" not in settings or result.duality_gap is None
    intercept = backend.get(result.intercept) if x.ndim > 1 else result.intercept
    return [Point(b, without_start(settings), gamma, x, intercept, result.objective, result.status)]


def solve(backend, A, b, gamma, kind, settings, way, *, warm_from=1.1, targets=None):
    """A batch varies the row weights, and takes four `targets` in place of b if they are given."""
    if way in ("cold", "warm"):
        return solve_one(backend, A, b, gamma, kind, settings, warm_from * gamma if way == "warm" else None)
    model, function = without_start(settings), tmap_gpu.solve_path
    models, each_b = [model] * 4, [b] * 4
    if way == "batch":
        function = tmap_gpu.solve_many
        # A complex intercept is not built for weights that differ between problems.
        if not (np.iscomplexobj(A) and model["fit_intercept"]):
            weights = np.random.default_rng(0).choice([0.0, 1.0, 1.0, 2.0], (len(b), 4))
            weights[[0, -1]] = 1.0
            weights *= model.get("sample_weight", np.ones(len(b)))[:, None]
            models = [model | {"sample_weight": own} for own in weights.T]
            model = model | {"sample_weight": weights}
        if targets is not None:
            b, each_b = np.stack(targets, axis=-1), targets
    moved = {name: backend.put(value) for name, value in model.items()}
    with strict_warnings():
        result = function(backend.matrix(A, kind), backend.put(b), gamma * np.array([4, 2, 1.01, 1]), **moved)
    return points_of(result, each_b, models)
