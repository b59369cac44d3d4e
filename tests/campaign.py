"""Random problems of every kind, each checked against its optimality conditions.

The test suite runs a few hundred. For a long campaign: python -m tests.campaign FIRST_SEED COUNT [crowded]
With `groups` or `nonconvex` there too the penalty is of that kind, and with `cox` the loss is Cox's.
With `constrained` the problems go to `solve_constrained`.
"""

import sys
from collections import Counter

import numpy as np

import tmap_gpu

from . import constrained, group_campaign, nonconvex, oracle, reference, survival, ways
from .conftest import Backend

STRUCTURES = ("plain", "correlated", "low rank", "duplicates", "sparse", "binary", "offset", "constant")
# Drawn apart from those, so that each seed keeps its problem.
CROWDINGS = ("blur", "copies", "near copies", "one-hot", "large targets")
TWISTS = (None, None, None, "large counts", "outlier", "unexplainable row", "huge coefficient", "strong l2")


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
    crowding = fixed.get("crowding")
    A = _crowded(crowding, np.random.default_rng([seed, 3]), A)
    b = reference.targets(A, loss, seed)
    if crowding == "large targets" and loss == "huber":
        b = b * 10.0 ** (1 + seed % 5)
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
    top = np.abs(A.T @ reference.dloss(np.zeros(m), b, loss, settings.get("sample_weight"))).max()
    gamma = (top or 1.0) * 10.0 ** choose("depth", (0.1, -0.3, -1, -2, -3, -4))
    if rng.random() < 0.25:
        settings["l2"] = 10.0 ** rng.uniform(-5, 0) * np.mean(A**2)
    if (loss == "squared" or settings.get("l2")) and rng.random() < 0.05:
        gamma = 0.0
    if rng.random() < 0.15:
        settings["x0"] = rng.standard_normal(n) * 10.0 ** rng.uniform(-3, 3) / (np.abs(A).max() or 1)
    kind = choose("kind", reference.KINDS)
    A, b, gamma = _twisted(choose("twist", TWISTS), rng, A, b, gamma, settings)
    if fixed.get("extended"):
        b = _extended(choose, rng, A, b, settings)
        _with_later_terms(np.random.default_rng([seed, 10]), A, gamma, settings)
    return A, b, gamma, kind, settings


def _crowded(crowding, rng, A):
    """Make columns equal, or nearly parallel, in the ways that real data has."""
    m, n = A.shape
    if crowding == "blur":
        widths = (np.linspace(0, 1, m)[:, None] - np.linspace(0, 1, n)) / rng.uniform(0.01, 0.2)
        return np.exp(-0.5 * widths**2) * (abs(widths) < 8)
    if crowding == "one-hot":
        # Levels of a few factors, of which the rare ones share their rows.
        levels = rng.zipf(1.5, (m, n // 10 + 1)) % 10
        return (levels[:, :, None] == np.arange(10)).reshape(m, -1)[:, :n] * 1.0
    if crowding in ("copies", "near copies"):
        A = A[:, np.where(rng.random(n) < 0.3, np.arange(n), rng.zipf(1.5, n) % n)] * rng.choice(
            [-1, 1, 1, 2], n
        )
    if crowding == "near copies":
        A = A * (1 + 10.0 ** rng.uniform(-14, -2) * rng.standard_normal((m, n)))
    return A


def _extended(choose, rng, A, b, settings):
    """Add an offset, bounds or standardising, and turn to a related loss. Returns the new b."""
    (m, n), loss, shape = A.shape, settings["loss"], len(b)
    if choose("standardize", (False, False, True)):
        # This makes the penalties depend less on the size of A, so they are moved to where they bite.
        size = abs(A).max() or 1.0
        settings["standardize"] = True
        settings["penalty_weights"] = settings.get("penalty_weights", np.ones(n)) / size
        settings["l2"] = settings.get("l2", 0.0) / size**2
    if choose("bounded", (False, True)):
        size = (abs(b).std() or 1.0) if loss == "squared" else 1.0
        sizes = size * 10.0 ** rng.uniform(-3, 0) / (abs(A).max(axis=0) + ~A.any(axis=0))
        lower, upper = rng.choice([0.0, 0.3, 1.0, 3.0, np.inf], (2, n)) * sizes
        settings["bounds"] = -lower, upper
    relative = choose("relative", (None, "near", "far"))
    if relative and loss == "poisson":
        settings["loss"] = tmap_gpu.Tweedie(power=rng.choice([1.0, 1.01, 1.5, 1.9, 2.0]))
        b = b + (settings["loss"].power == 2) * rng.uniform(0.01, 1, m)
    elif relative == "near" and loss == "logistic":
        b = np.where(rng.random(m) < 0.5, b > 0, (b + 1 + 3 * rng.random(m)) / 5)
    elif relative and loss != "squared":
        classes = rng.integers(2, 7)
        b = reference.labels(A, classes, rng.integers(1000))
        b[b == classes - 1] = classes - 1 if rng.random() < 0.7 or classes - 1 in b[[0, -1]] else 0
        b = np.unique(b, return_inverse=True)[1]
        if m > 3 and rng.random() < 0.3:
            b[1] = b.max() + 1
        settings["loss"], shape = "multinomial", (m, b.max() + 1)
        if loss == "huber":
            # Its loss was a sum, and its free columns could separate classes.
            given = settings.get("penalty_weights", np.ones(n))
            settings["penalty_weights"] = np.where(given > 0, given, 1 / (abs(A).max() or 1.0)) / m
        if "x0" in settings:
            settings["x0"] = settings["x0"] * rng.standard_normal((shape[1], 1))
    if choose("shifted", (False, False, True)):
        settings["offset"] = rng.standard_normal(shape) * (abs(b).max() if loss == "squared" else 1.0)
    return b


def _with_later_terms(rng, A, gamma, settings):
    """Weights on a ridge, and counts of another law. Drawn apart, so other seeds keep their problems."""
    if settings.get("l2") and rng.random() < 0.6:
        # Under the losses that can fall for ever, a zero beside no l1 term could leave no minimum.
        settings["l2_weights"] = rng.choice([0.0, 0.01, 1.0, 1.0, 30.0], A.shape[1])
        if reference.averaged(settings["loss"]):
            free = settings.get("penalty_weights", np.ones(A.shape[1])) == 0
            settings["l2_weights"][free | (gamma == 0)] += 0.1
    if settings["loss"] == "poisson" and rng.random() < 0.6:
        settings["loss"] = tmap_gpu.NegativeBinomial(10.0 ** rng.uniform(-1, 4))


def _twisted(twist, rng, A, b, gamma, settings):
    """Give the objective a large part that most coordinates cannot change."""
    (m, n), loss, large = A.shape, settings["loss"], 10.0 ** rng.uniform(3, 13)
    size, row, column = abs(b).max() or 1.0, rng.integers(m), rng.integers(n)
    A, b = A.copy(), b.copy()
    if twist == "strong l2":
        settings["l2"] = 10.0 ** rng.uniform(0, 6) * (np.mean(A**2) or 1.0)
    elif twist is None or loss == "logistic":
        pass
    elif twist == "large counts":
        large = min(large, 1e9)
        b, settings["fit_intercept"] = b * large**0.5 + size * large, True
        gamma *= large**0.5 if loss != "huber" else 1
    else:
        b[row] = size * (min(large, 1e9) if loss == "poisson" else large)
        if twist != "outlier":
            entry = abs(A).max()
            A[row] = 0
            if twist == "huge coefficient":
                A[:, column] = entry * (np.arange(m) == row)
    return A, b, gamma


def check(backend, seed, **fixed):
    """Solve one problem, in one of four ways, and return its status. A converged answer must be optimal."""
    A, b, gamma, kind, settings = draw(seed, **fixed)
    rng = np.random.default_rng([seed, 2])
    way, model = ways.choose(rng, fixed), ways.without_start(settings)
    if way == "path":
        moved = {name: backend.put(value) for name, value in model.items()}
        gammas = gamma * np.array([4, 2, 1.5, 1.01, 1.0001, 1])
        with ways.strict_warnings():
            path = tmap_gpu.solve_path(backend.matrix(A, kind), backend.put(b), gammas, **moved)
        points = ways.points_of(path, [b] * 6, [model] * 6)
    elif way == "batch":
        targets, models, columns = _relatives(rng, A, b, model)
        moved = {name: backend.put(value) for name, value in (model | columns).items()}
        gammas = gamma * np.array([1, 3, 1, 0.5, 1])
        with ways.strict_warnings():
            batch = tmap_gpu.solve_many(backend.matrix(A, kind), backend.put(targets.T), gammas, **moved)
        points = ways.points_of(batch, targets, models)
    else:
        nearby = gamma * (1 + 10.0 ** rng.uniform(-6, 0)) if way == "warm" else None
        points = ways.solve_one(backend, A, b, gamma, kind, settings, nearby)
    for point in points:
        _judge(A, *point)
    return ways.worst_status(points), kind


def check_groups(backend, seed, **fixed):
    """`check` under a group norm."""
    rng = np.random.default_rng([seed, 2])
    way = ways.choose(rng, fixed)
    form = fixed.get("form", rng.choice(group_campaign.FORMS))
    problem = group_campaign.regrouped(draw(seed, **fixed), seed, form)
    return group_campaign.check(backend, *problem, way), f"{problem[3]} {form} {way}"


def check_cox(backend, seed, **fixed):
    """`check` under the Cox loss."""
    way = ways.choose(np.random.default_rng([seed, 2]), fixed)
    problem = survival.with_times(draw(seed, loss="logistic", **fixed), seed)
    return survival.check(backend, *problem, way), f"{problem[3]} {way}"


def check_nonconvex(backend, seed, **fixed):
    """`check` under MCP, SCAD or l0."""
    way = ways.choose(np.random.default_rng([seed, 2]), fixed)
    problem = nonconvex.with_penalty(draw(seed, **fixed), seed)
    return nonconvex.check(
        backend, *problem, way
    ), f"{problem[3]} {way} {problem[4]['loss']} {problem[4]['penalty']}"


def check_constrained(backend, seed, **fixed):
    """A least-squares problem, under a group norm or not, with a constraint in place of its gamma."""
    problem = draw(seed, loss="squared", **fixed)
    if seed % 3 == 0:
        forms = np.random.default_rng([seed, 2]).choice(group_campaign.FORMS)
        problem = group_campaign.regrouped(problem, seed, forms)
    return constrained.check(backend, *problem, seed)


def _relatives(rng, A, b, settings):
    """Five problems like the given one: their targets, their settings, and the settings that vary."""
    m, n = A.shape
    # The first and last rows always have weight, and hold both classes or a count.
    orders = [np.concatenate([[0], rng.permutation(m - 2) + 1, [m - 1]]) for _ in range(5)]
    targets, columns = b[np.array(orders)] if rng.random() < 0.5 else np.tile(b, (5, 1)), {}
    if rng.random() < 0.6:
        weights = rng.choice([0.0, 1.0, 1.0, 2.0], (m, 5))
        weights[[0, -1]] = 1.0
        columns["sample_weight"] = weights * settings.get("sample_weight", np.ones(m))[:, None]
    if rng.random() < 0.3:
        weights = rng.choice([0.5, 1.0, 2.0, np.inf], (n, 5))
        given = settings.get("penalty_weights", np.ones(n))[:, None]
        columns["penalty_weights"] = np.where(
            given == 0, 0.0, weights / np.where(settings.get("standardize"), abs(A).max() or 1, 1)
        )
    return (
        targets,
        [settings | {name: value[:, k] for name, value in columns.items()} for k in range(5)],
        columns,
    )


def _judge(A, b, settings, gamma, x, intercept, objective, status):
    assert np.isfinite(x).all()
    lower, upper = reference.bounds(**settings)
    assert ((lower <= x.reshape(-1, A.shape[1])) & (x.reshape(-1, A.shape[1]) <= upper)).all()
    start = reference.objective(A, b, gamma, 0 * x, **settings)
    value = reference.objective(A, b, gamma, x, intercept, **settings)
    assert abs(value - objective) <= 1e-9 * (abs(value) + abs(start))
    if status is tmap_gpu.Status.CONVERGED:
        assert not oracle.wrong_coordinates(A, b, gamma, x, intercept, **settings)
        assert oracle.gain(A, b, gamma, x, intercept, **settings) <= 1e-7 * abs(value)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    families = {"groups": check_groups, "cox": check_cox, "nonconvex": check_nonconvex}
    families["constrained"] = check_constrained
    tally, checked = Counter(), next((families[word] for word in sys.argv[3:] if word in families), check)
    for seed in range(first, first + count):
        crowding = CROWDINGS[seed // 2 % len(CROWDINGS)] if "crowded" in sys.argv[3:] else None
        try:
            status, kind = checked(Backend(np, "cpu"), seed, extended=seed % 2, crowding=crowding)
        except Exception as error:
            status, kind = f"FAILED {type(error).__name__}", ""
        tally[status] += 1
        if status != "converged":
            print(seed, status, kind, flush=True)
    print(dict(tally))
    sys.exit(any(status.startswith("FAILED") for status in tally))
