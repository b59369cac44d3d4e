"""MCP and l0 least squares beside skglm. There is no one minimum, so each row has its objective too."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import product
from typing import Any

import numpy as np

import tmap_gpu
from tmap_gpu.backend import to_host

from . import problems
from .runner import OURS, Row, Runner

# skglm's tolerance on the violation of optimality, over alpha. Ours is ten times tighter.
TOLERANCE = 1e-7


def data_sets(*, full: bool) -> Iterator[tuple[str, Any, Any, int]]:
    """Centred, with columns of unit variance."""
    from sklearn.datasets import load_diabetes
    from sklearn.preprocessing import PolynomialFeatures, scale

    X, y = load_diabetes(return_X_y=True)
    yield (
        "diabetes^3",
        np.asfortranarray(scale(PolynomialFeatures(3, include_bias=False).fit_transform(scale(X)))),
        y - y.mean(),
        0,
    )
    shapes = [(70, 2000, 0.5), (200, 1000, 0.95)] + full * [
        (500, 3000, 0.6),
        (1000, 5000, 0.0),
        (10_000, 300, 0.8),
    ]
    for (m, n, correlation), seed in product(shapes, range(3 if full else 1)):
        case = problems.regression(m, n, correlation, 1.0, seed)
        yield f"corr={correlation}", np.asfortranarray(scale(case.A)), case.b - case.b.mean(), seed


def objectives(A: Any, b: Any, x: Any, alphas: Any, name: str) -> Any:
    """For each row of x, in skglm's scaling. For l0 a nonzero costs alpha^2 / 2, as it does under MCP(1)."""
    size = np.minimum(abs(x), 3 * alphas[:, None])
    penalties = (x != 0) * alphas[:, None] ** 2 / 2 if name == "l0" else size * (alphas[:, None] - size / 6)
    return ((x @ A.T - b) ** 2).mean(axis=1) / 2 + penalties.sum(axis=1)


def _ours(A: Any, b: Any, alphas: Any, name: str, device: str) -> Any:
    penalty, gammas = (tmap_gpu.L0(), alphas**2 / 2) if name == "l0" else (tmap_gpu.MCP(3), alphas)
    if len(alphas) > 1:
        return tmap_gpu.solve_path(A, b, len(b) * gammas, penalty=penalty, device=device).x.toarray()
    return to_host(tmap_gpu.solve(A, b, len(b) * gammas[0], penalty=penalty, device=device).x)[None]


def _skglm(A: Any, b: Any, alphas: Any, name: str) -> Any:
    from skglm import MCPRegression

    model = MCPRegression(
        alphas[-1], 1.001 if name == "l0" else 3.0, fit_intercept=False, tol=TOLERANCE * alphas[-1]
    )
    return model.path(A, b, alphas)[1].T if len(alphas) > 1 else model.fit(A, b).coef_[None]


def rows(runner: Runner, sets: Iterable[tuple[str, Any, Any, int]]) -> Iterator[Row]:
    methods = {OURS: partial(_ours, device=str(runner.device))} | (
        {"skglm": _skglm} if find_spec("skglm") else {}
    )
    grids = {"gamma=0.1": np.array([0.1]), "gamma=0.02": np.array([0.02]), "path": np.geomspace(1, 0.02, 100)}
    for data, A, b, seed in sets:
        for name, (grid, shares), (method, solve) in product(("MCP", "l0"), grids.items(), methods.items()):
            alphas = shares * abs(A.T @ b).max() / len(b)
            run = partial(solve, A, b, alphas, name)
            # The first run also compiles.
            found = objectives(A, b, run(), alphas, name)
            yield {
                "suite": "nonconvex",
                "case": f"{name} {data} {A.shape[0]}x{A.shape[1]} {grid}",
                "seed": seed,
                "method": method,
                "tolerance": TOLERANCE,
                "seconds": runner.best(run, runner.timed(run)[0]),
                "objective": float(np.exp(np.log(found).mean())),
            }
