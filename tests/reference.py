"""Test problems and optimality measures that share no code with the package."""

import numpy as np
from scipy.special import expit, huber, logsumexp, xlogy

KINDS = ("C", "F", "csr", "csc", "coo", "operator")
LOSSES = ("squared", "logistic", "poisson", "huber")


def design(m, n, *, correlation=0.0, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    for j in range(1, n if correlation else 0):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    return A * (rng.random((m, n)) < density)


def targets(A, loss="squared", seed=0):
    rng = np.random.default_rng([seed, 1])
    m, n = A.shape
    z = A[:, rng.choice(n, min(n, 8), replace=False)] @ rng.standard_normal(min(n, 8))
    z = z / (z.std() or np.abs(z).max() or 1.0)
    if loss == "logistic":
        b = np.where(rng.random(m) < expit(3 * z), 1.0, -1.0)
        b[0] = -b[-1]
        return b
    if loss == "poisson":
        return rng.poisson(np.exp(0.5 + z.clip(-3, 3))).astype(float)
    return 3 * z + 0.5 * rng.standard_normal(m)


def problem(m=60, n=150, loss="squared", fraction=0.1, *, seed=0, **kind):
    """(A, b, gamma), with gamma the given fraction of the smallest that gives x = 0."""
    A = design(m, n, seed=seed, **kind)
    b = targets(A, loss, seed)
    return A, b, fraction * np.abs(A.T @ dloss(np.zeros(m), b, loss)).max()


def labels(A, classes, seed=0):
    """Class numbers. The first and last rows differ."""
    rng = np.random.default_rng([seed, 3])
    z = np.array([targets(A, seed=1000 * seed + k) for k in range(classes)])
    b = (z + rng.gumbel(size=z.shape)).argmax(axis=0)
    b[0] = (b[-1] + 1) % classes
    return b


def averaged(loss):
    return loss not in ("squared", "huber")


def row_weights(b, loss, sample_weight):
    weights = np.ones(len(b)) if sample_weight is None else np.asarray(sample_weight, dtype=float)
    return weights / weights.sum() if averaged(loss) else weights


def penalties(A, *, penalty_weights=None, l2=0.0, l2_weights=1.0, standardize=False, sample_weight=None, **_):
    """Each column's weight in the l1 term, and its factor in the l2 term."""
    w = np.ones(A.shape[1]) if penalty_weights is None else np.asarray(penalty_weights, dtype=float)
    if not standardize:
        return w, np.full(len(w), l2) * l2_weights
    rows = np.ones(len(A)) if sample_weight is None else sample_weight
    A, rows = np.asarray(A, np.longdouble)[rows > 0], rows[rows > 0]
    A = A - A[0]
    sd = np.average((A - np.average(A, 0, rows)) ** 2, 0, rows).astype(float) ** 0.5
    return np.where(sd > 0, w, np.inf) * np.where(sd > 0, sd, 1), l2 * l2_weights * sd**2


def bounds(*, bounds=(-np.inf, np.inf), positive=False, **_):
    return 0.0 if positive else bounds[0], bounds[1]


def dloss(z, b, loss="squared", sample_weight=None):
    weights = row_weights(b, loss, sample_weight)
    z = np.where(weights > 0, z, 0)
    if loss == "logistic":
        return weights * -b * expit(-b * z)
    if loss == "poisson":
        return weights * (np.exp(z) - b)
    return weights * (z - b if loss == "squared" else np.clip(z - b, -1, 1))


def objective(A, b, gamma, x, c=0.0, *, loss="squared", sample_weight=None, offset=0.0, **model):
    weights, (w, ridge) = (
        row_weights(b, loss, sample_weight),
        penalties(A, sample_weight=sample_weight, **model),
    )
    x = x.reshape(-1, A.shape[1]) if loss == "multinomial" else x
    z = np.where(weights > 0, (A @ x.T + c + offset).T, 0)
    terms = {
        "squared": lambda: (z - b) ** 2 / 2,
        "huber": lambda: huber(1.0, z - b),
        "logistic": lambda: b.clip(0) * np.logaddexp(0, -z) + (1 - b.clip(0)) * np.logaddexp(0, z),
        "poisson": lambda: np.exp(z) - b * z,
        "multinomial": lambda: logsumexp(z - z[b.astype(int), np.arange(len(b))], axis=0),
    }.get(
        loss,
        lambda: (
            count_deviance(z, b, loss.theta) if hasattr(loss, "theta") else half_deviance(z, b, loss.power)
        ),
    )()
    return weights @ terms + (gamma * np.where(x == 0, 0, w) * abs(x) + (ridge * x / 2) * x).sum()


def group_penalties(
    A, outputs, *, groups=None, joint=False, penalty_weights=None, standardize=False, **model
):
    """Each coefficient's group, as (output, column); each group's weight; and each column's unit."""
    n = A.shape[1]
    _, labels, sizes = np.unique(
        np.arange(n) if groups is None else groups, return_inverse=True, return_counts=True
    )
    weights = sizes**0.5 if penalty_weights is None else np.asarray(penalty_weights, dtype=float)
    units = np.ones(n)
    if standardize:
        settings = {"l2": 1.0, "standardize": True, "sample_weight": model.get("sample_weight")}
        units = (penalties(A.real, **settings)[1] + penalties(A.imag, **settings)[1]) ** 0.5
    labels = labels + len(sizes) * np.arange(outputs)[:, None] * (not joint)
    return labels, weights if joint else np.tile(weights, outputs), units


def group_norms(values, labels):
    squares = np.zeros(labels.max() + 1, np.longdouble)
    np.add.at(squares, labels, np.asarray(abs(values), np.longdouble) ** 2)
    return squares**0.5


def group_objective(
    A, b, gamma, x, c=0.0, *, loss="squared", sample_weight=None, offset=0.0, l2=0.0, **model
):
    """With `groups`, `joint` or complex data."""
    x = x.reshape(-1, A.shape[1])
    labels, weights, units = group_penalties(A, len(x), sample_weight=sample_weight, **model)
    norms = group_norms(x * units, labels)
    penalty = gamma * np.where(norms == 0, 0, weights) @ norms
    penalty = penalty + l2 / 2 * (model.get("l2_weights", 1.0) * abs(x * units) ** 2).sum()
    if loss != "squared":
        x = x if loss == "multinomial" else x[0]
        return objective(A, b, 0.0, x, c, loss=loss, sample_weight=sample_weight, offset=offset) + penalty
    rows = row_weights(b, loss, sample_weight)
    residuals = A @ x.T + c - (b - offset).reshape(len(b), -1)
    return rows[rows > 0] @ (abs(residuals[rows > 0]) ** 2).sum(axis=1) / 2 + penalty


def half_deviance(z, b, p):
    z, b = np.asarray(z, np.longdouble), np.asarray(b, np.longdouble)
    if p in (1, 2):
        log_b = np.log(b + (b == 0))
        return b * (log_b - z - 1) + np.exp(z) if p == 1 else z - log_b + b * np.exp(-z) - 1
    rest = np.where(b > 0, b * np.exp((1 - p) * np.where(b > 0, z, 0)), 0)
    return (np.exp((2 - p) * z) - b ** (2 - p)) / (2 - p) + (rest - b ** (2 - p)) / (p - 1)


def count_deviance(z, b, theta):
    """Half the negative binomial's."""
    z, b = np.asarray(z, np.longdouble), np.asarray(b, np.longdouble)
    ratio = (np.exp(z) + theta) / (b + theta)
    log_ratio = np.where(ratio < 0.5, np.log(ratio), np.log1p((np.exp(z) - b) / (b + theta)))
    return b * (np.log(b + (b == 0)) - z) + (b + theta) * log_ratio


def violation(
    A, b, gamma, x, c=0.0, *, loss="squared", l2=0.0, positive=False, fit_intercept=False, **weights
):
    """The smallest subgradient's magnitude per coordinate, with the intercept's last if there is one."""
    r = dloss(A @ x + c, b, loss, weights.get("sample_weight"))
    g = A.T @ r + l2 * x
    w = np.ones(len(x)) if weights.get("penalty_weights") is None else weights["penalty_weights"]
    threshold = np.where(np.isinf(w), 1e300, gamma * np.where(np.isinf(w), 0, w))
    at_zero = np.maximum((-g if positive else np.abs(g)) - threshold, 0)
    found = np.where(x == 0, at_zero, np.abs(g + np.sign(x) * threshold))
    return np.append(found, abs(r.sum())) if fit_intercept else found


def residual(A, b, gamma, x, loss="squared"):
    v = x - A.T @ dloss(A @ x, b, loss)
    return np.linalg.norm(x - np.sign(v) * np.maximum(np.abs(v) - gamma, 0))


def relative_gap(A, b, gamma, x, loss="squared"):
    """For the squared and logistic losses, by the textbook rescaled dual point."""
    theta = dloss(A @ x, b, loss)
    theta /= max(1.0, np.abs(A.T @ theta).max() / gamma)
    if loss == "squared":
        dual = -theta @ (b + theta / 2)
    else:
        p = -b * theta * len(b)
        dual = -np.mean(xlogy(p, p) + xlogy(1 - p, 1 - p))
    primal = objective(A, b, gamma, x, loss=loss)
    return (primal - dual) / primal
