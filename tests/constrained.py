"""The random campaign for `solve_constrained`.

For a long one: python -m tests.campaign FIRST_SEED COUNT constrained
"""

import numpy as np

import tmap_gpu

from . import oracle, reference, ways


def measures(A, b, x, c=0.0, *, sample_weight=None, offset=0.0, l2=0.0, **model):
    """In extended precision: the loss with any ridge, and the penalty's norm."""
    x = oracle.wide(x).reshape(-1, A.shape[1])
    labels, weights, units = reference.group_penalties(A, len(x), sample_weight=sample_weight, **model)
    norms, rows = reference.group_norms(x * units, labels), reference.row_weights(b, "squared", sample_weight)
    residuals = (oracle.wide(A) @ x.T + c - (oracle.wide(b) - offset).reshape(len(b), -1))[rows > 0]
    loss = rows[rows > 0] @ (abs(residuals) ** 2).sum(axis=1) / 2
    loss = loss + l2 / 2 * (model.get("l2_weights", 1.0) * abs(x * units) ** 2).sum()
    return loss, np.where(norms == 0, 0, weights) @ norms


def check(backend, A, b, gamma, kind, settings, seed):
    """Any point meets the constraint that is made from it, so a converged answer must be as good."""
    rng = np.random.default_rng([seed, 7])
    name, tolerance = rng.choice(["sigma", "radius"]), rng.choice([1e-8, 1e-8, 1e-2])
    settings = settings | {"l2": settings.get("l2", 0.0) * (name == "radius")}
    (rival,) = ways.solve_one(backend, A, b, gamma, kind, settings)
    loss, norm = measures(A, b, rival.x, rival.intercept, **settings)
    limit = float(norm if name == "radius" else (2 * loss) ** 0.5)
    given = {key: backend.put(value) for key, value in settings.items()} | {name: limit, "gap_tol": tolerance}
    with ways.strict_warnings():
        result = tmap_gpu.solve_constrained(backend.matrix(A, kind), backend.put(b), **given)
    x = backend.get(result.x)
    intercept = backend.get(result.intercept) if x.ndim > 1 else result.intercept
    own_loss, own_norm = measures(A, b, x, intercept, **settings)
    # The predictions are sums of terms of this size, and round as those do.
    terms = abs(A) @ abs(x).T.reshape(A.shape[1], -1) + abs(intercept) + abs(b).reshape(len(b), -1)
    noise = 100 * np.finfo(float).eps * np.linalg.norm(terms)
    assert result.status is not tmap_gpu.Status.INFEASIBLE or loss**0.5 <= 1e3 * noise
    if result.converged and name == "sigma":
        # A sigma that is lost in rounding counts as zero.
        size = (2 * measures(A, b, 0 * x, **settings)[0]) ** 0.5
        assert (2 * own_loss) ** 0.5 <= limit + noise + tolerance * (limit if limit > 1e-12 * size else size)
        assert result.gamma * (own_norm * (1 - tolerance) - norm) <= noise * (limit + noise)
    elif result.converged:
        assert own_norm <= limit * (1 + 1.01 * tolerance)
        assert own_loss * (1 - tolerance) <= loss + noise * np.linalg.norm(terms)
    return result.status.value, f"{kind} {name} {tolerance}"
