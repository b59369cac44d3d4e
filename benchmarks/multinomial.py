"""Multinomial regression with an l1 penalty and an intercept, at C = 1."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
from scipy.special import logsumexp

from tmap_gpu import gamma_max

from .peers import MANY, l1_settings
from .runner import OURS, Row, Runner

# glmnet is tightened until its objective is within this share of ours.
ACCURACY = 1e-8


def topics(m: int, n: int, classes: int, words: int = 50) -> tuple[Any, Any]:
    """Unit rows of Zipf-distributed words, 40 of which speak for or against each class."""
    rng, frequency = np.random.default_rng(0), 1 / np.arange(5, n + 5)
    columns = rng.choice(n, m * words, p=frequency / frequency.sum()).astype(np.int32)
    rows = np.arange(m, dtype=np.int32).repeat(words)
    X = scipy.sparse.csr_matrix((np.full(m * words, words**-0.5), (rows, columns)), (m, n))
    truth = np.zeros((classes, n))
    for row in truth:
        row[rng.choice(min(n, 1000), 40, replace=False)] = 12 * rng.choice([-1.0, 1.0, 1.0], 40)
    return X, (X @ truth.T + rng.gumbel(size=(m, classes))).argmax(axis=1)


def objective(X: Any, y: Any, coef: Any, intercept: Any) -> float:
    z = X @ coef.T + intercept
    return float((logsumexp(z, axis=1) - z[np.arange(len(y)), y]).sum() + abs(coef).sum())


def rows(runner: Runner, *, full: bool) -> Iterator[Row]:
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import scale

    digits, labels = load_digits(return_X_y=True)
    cases = {
        "digits": (scale(digits), labels),
        "20 topics": topics(*((10_000, 20_000) if full else (1000, 2000)), 20),
    }
    for name, (X, y) in cases.items():
        label = {"suite": "multinomial", "case": f"{name} {X.shape[0]}x{X.shape[1]}", "seed": 0}
        yield from (label | {"tolerance": ACCURACY} | row for row in compare(runner, X, y))


def compare(runner: Runner, X: Any, y: Any) -> Iterator[Row]:
    """Ours and saga at their defaults, and glmnet at our accuracy. `error` is the excess objective."""
    from sklearn import linear_model

    from tmap_gpu import estimators

    def timed(fit: Callable[[], Any]) -> tuple[float, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first, model = runner.timed(fit)
            return runner.best(fit, first), model

    ours = estimators.LogisticRegression(device=str(runner.device))
    seconds, _ = timed(partial(ours.fit, X, y))
    best = objective(X, y, ours.coef_, ours.intercept_)
    yield {"method": OURS, "seconds": seconds, "error": 0.0}
    seconds, saga = timed(
        partial(linear_model.LogisticRegression(solver="saga", random_state=0, **l1_settings()).fit, X, y)
    )
    yield {
        "method": "saga",
        "seconds": seconds,
        "error": objective(X, y, saga.coef_, saga.intercept_) / best - 1,
    }
    if not find_spec("glmnet"):
        return
    from glmnet import LogitNet

    # glmnet needs a path from where nothing is in the model, and is fastest along a short one.
    top = gamma_max(X, y, loss="multinomial", fit_intercept=True)
    make = partial(
        LogitNet,
        lambda_path=np.geomspace(top, 1 / len(y), 8),
        standardize=False,
        n_splits=0,
        max_iter=100 * MANY,
    )
    for tol in 10.0 ** np.arange(-7, -20, -1):
        seconds, peer = runner.timed(partial(make(tol=tol).fit, X, y))
        error = objective(X, y, peer.coef_path_[..., -1], peer.intercept_path_[:, -1]) / best - 1
        if error <= ACCURACY:
            yield {
                "method": "glmnet",
                "seconds": runner.best(partial(make(tol=tol).fit, X, y), seconds),
                "error": error,
            }
            return
        if seconds > runner.limit:
            break
    yield {"method": "glmnet", "note": f"reached {error:.0e} in {seconds:.0f} s"}
