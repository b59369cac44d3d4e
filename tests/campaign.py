"""Random problems of every kind, each checked against its optimality conditions.

The test suite runs a few hundred. For a long campaign: python -m tests.campaign FIRST_SEED COUNT
"""

import sys
import warnings
from collections import Counter

import numpy as np

import tmap_gpu

from . import reference
from .conftest import Backend

STRUCTURES = ("plain", "correlated", "low rank", "duplicates", "sparse", "binary", "offset", "constant")


def draw(seed, **fixed):
    """(A, b, gamma, matrix kind, settings). Any choice named below can be fixed."""
    rng = np.random.default_rng(seed)

    def choose(name, values):
        value = values[rng.integers(len(values))]
        return fixed.get(name, value)

    m, n = choose("m", (2, 3, 8, 30, 30, 100, 250)), choose("n", (1, 2, 7, 30, 30, 120, 700))
    loss, structure = choose("loss", reference.LOSSES), choose("structure", STRUCTURES)
    correlation = rng.choice([0.9, 0.999]) if structure == "correlated" else 0.0
    A = reference.design(
        m, n, correlation=correlation, density=0.1 if structure == "sparse" else 1, seed=seed
    )
    if structure == "low rank":
        rank = rng.integers(1, min(m, n) + 1)
        A = A[:, :rank] @ rng.standard_normal((rank, n))
    elif structure == "duplicates":
        A = A[:, rng.integers(max(1, n // 2), size=n)] * rng.choice([-1, 1, 1], n)
    elif structure == "binary":
        A = (A > 0.5).astype(float)
    elif structure == "offset":
        A = A + 10 * rng.standard_normal(n)
    elif structure == "constant":
        A[:, rng.random(n) < 0.3] = rng.choice([0.0, 0.7])
    b = reference.targets(A, loss, seed)
    A = A * 10.0 ** (choose("spread", (0, 0, 2, 8)) * (rng.random(n) - 0.5))
    A = A * 10.0 ** choose("scale", (0, 0, -12, -3, 4, 12))
    if loss == "squared":
        b = b * 10.0 ** choose("b_scale", (0, 0, -12, 12))
    b[0] += loss == "poisson"
    settings = {"loss": loss, "fit_intercept": rng.random() < 0.4, "positive": rng.random() < 0.2}
    if rng.random() < 0.3:
        settings["sample_weight"] = rng.choice([0.0, 0.5, 1.0, 3.0], m)
        settings["sample_weight"][[0, -1]] = 1.0
    if rng.random() < 0.3:
        settings["penalty_weights"] = rng.choice([0.1, 1.0, 1.0, 5.0, np.inf], n)
        # Free columns can separate classes or zero counts, and then there is no minimum.
        if loss in ("squared", "huber"):
            settings["penalty_weights"][rng.random(n) < 2 / n] = 0.0
    top = np.abs(A.T @ reference.slope(np.zeros(m), b, loss, settings.get("sample_weight"))).max()
    gamma = (top or 1.0) * 10.0 ** choose("depth", (0.1, -0.3, -1, -2, -3, -4))
    if rng.random() < 0.25:
        settings["l2"] = 10.0 ** rng.uniform(-5, 0) * np.mean(A**2)
    if (loss == "squared" or settings.get("l2")) and rng.random() < 0.05:
        gamma = 0.0
    if rng.random() < 0.15:
        settings["x0"] = rng.standard_normal(n) * 10.0 ** rng.uniform(-3, 3) / (np.abs(A).max() or 1)
    return A, b, gamma, choose("kind", reference.KINDS), settings


def check(backend, seed, **fixed):
    """Solve one problem and return its status. A converged answer must be optimal."""
    A, b, gamma, kind, settings = draw(seed, **fixed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tmap_gpu.ConvergenceWarning)
        result, x = backend.solve(A, b, gamma, kind, **settings)
    settings.pop("x0", None)
    assert np.isfinite(x).all()
    assert not settings["positive"] or (x >= 0).all()
    start = reference.objective(A, b, gamma, 0 * x, **settings)
    value = reference.objective(A, b, gamma, x, result.intercept, **settings)
    assert abs(value - result.objective) <= 1e-9 * (abs(value) + abs(start))
    if result.converged:
        found = reference.violation(A, b, gamma, x, result.intercept, **settings)[: len(x)]
        # Along each coordinate, the violation must be tiny beside its threshold or its natural size.
        weights = reference.row_weights(b, settings["loss"], settings.get("sample_weight"))
        natural = np.sqrt(
            weights @ A**2 * (weights @ (1 + b**2) if settings["loss"] != "squared" else 2 * start)
        )
        # A relative gap of 1e-8 allows its square root, of gamma or of the l2 term's scale.
        l2 = settings.get("l2", 0)
        assert (found <= 2e-4 * (gamma + np.sqrt(l2 * abs(value))) + 1e-9 * natural).all()
        # What moving each coordinate could gain, to first order, or exactly under the l2 term.
        gain = found * (np.minimum(abs(x), found / (2 * l2)) if l2 else abs(x))
        assert gain.sum() <= 1e-7 * abs(value) + 1e-13 * natural @ abs(x)
    return result.status.value, kind


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    tally = Counter()
    for seed in range(first, first + count):
        try:
            status, kind = check(Backend(np, "cpu"), seed)
        except Exception as error:
            status, kind = f"FAILED {type(error).__name__}", ""
        tally[status] += 1
        if status != "converged":
            print(seed, status, kind, flush=True)
    print(dict(tally))
    sys.exit(any(status.startswith("FAILED") for status in tally))
