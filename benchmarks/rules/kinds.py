"""The kinds of problem on which the rules are judged. Each takes a seed, and a few seconds at most."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.special import expit

import tmap_gpu

from .. import problems, sensing
from ..multinomial import topics

#: Two-class LIBSVM files to use in place of synthetic text.
text_files: list[Path] = []


class Job(NamedTuple):
    """A call of a function of the package, or a fit of one of its estimators."""

    name: str
    data: tuple[Any, ...]
    settings: dict[str, Any]
    kernels: bool = True
    #: If not, a warning that there is none is no failure.
    has_minimum: bool = True

    def run(self, package: Any, device: str = "cpu") -> Any:
        settings = self.settings | {"device": device}
        for keyword in {"penalty", "nonconvex"} & set(settings):
            settings[keyword] = getattr(package, settings[keyword])()
        if "options" in settings:
            settings["options"] = package.Options(**settings["options"])
        with patch.object(package.kernels, "compiled", package.kernels.compiled if self.kernels else None):
            if self.name.islower():
                return getattr(package, self.name)(*self.data, **settings)
            estimators = importlib.import_module(f"{package.__name__}.estimators")
            return getattr(estimators, self.name)(**settings).fit(*self.data)


def dense(m: int, n: int, correlation: float, seed: int, *, loss: str = "squared", targets: int = 0) -> Any:
    """Columns that follow an autoregression, and targets from a tenth of them or at most thirty."""
    rng, A = np.random.default_rng(seed), problems.regression(m, max(n, 20), correlation, 1, seed).A[:, :n]
    A, k = A * m**0.5, max(2, min(30, n // 10))
    z = A[:, rng.choice(n, k, replace=False)] @ rng.standard_normal((k, targets or 1)) / k**0.5
    draws = {
        "squared": lambda: z + 0.3 * rng.standard_normal(z.shape),
        "huber": lambda: 100 * z + 30 * rng.standard_cauchy(z.shape),
        "logistic": lambda: rng.random(z.shape) < expit(3 * z),
        "poisson": lambda: rng.poisson(np.exp(z)),
        "multinomial": lambda: (3 * z + rng.gumbel(size=z.shape)).argmax(axis=1),
        "cox": lambda: np.c_[rng.exponential(np.exp(-z)), rng.random(m) < 0.7],
    }
    return A, draws[loss]().astype(float).squeeze()


def one(data: Any, fraction: float, **settings: Any) -> Job:
    model = {k: v for k, v in settings.items() if k in ("loss", "groups", "joint", "fit_intercept")}
    return Job("solve", (*data, fraction * tmap_gpu.gamma_max(*data, **model)), settings)


def call(name: str, data: Any, **settings: Any) -> Job:
    return Job(name, tuple(data), settings)


def path(m: int, n: int, correlation: float, loss: str, seed: int, **settings: Any) -> Job:
    data = dense(m, n, correlation, seed, loss=loss, targets=4 * (loss == "multinomial"))
    settings = {"loss": loss, "fit_intercept": loss != "cox", "min_ratio": 0.01} | settings
    return call("solve_path", data, **settings)


def of(case: problems.Case) -> tuple[Any, Any]:
    return case.A, case.b


@cache
def text(seed: int) -> tuple[Any, Any]:
    """Nine in ten of the documents, at random."""
    case = problems.libsvm_file(text_files[seed % len(text_files)]) if text_files else None
    A, b = of(case or problems.synthetic_text(20_000))
    rows = np.random.default_rng(seed).random(len(b)) < 0.9
    return A[rows], b[rows]


def synthetic_text(seed: int) -> Job:
    case = problems.synthetic_text(19_000 + 500 * seed, 45_000, 80)
    return call("solve", (case.A, case.b, case.gamma), loss="logistic", tol=1e-10)


@cache
def gaussian(seed: int, power: int = 14) -> tuple[Any, Any, float]:
    return tmap_gpu.datasets.gaussian_lasso(2**power, 0.1, seed=seed)


def indicators(seed: int) -> tuple[Any, Any]:
    """One-hot codes of twenty nested factors."""
    rng, m = np.random.default_rng(seed), 20_000
    levels = (rng.random((m, 1)) + 0.1 * rng.random((m, 20))) * 40 // 1.1 + 40 * np.arange(20)
    A = scipy.sparse.csr_array((np.ones(20 * m), levels.ravel().astype(int), np.arange(0, 20 * m + 1, 20)))
    return A, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(m)


def with_targets(A: Any, count: int, seed: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(seed)
    B = A[:, rng.choice(A.shape[1], 15, replace=False)] @ rng.standard_normal((15, count))
    return A, B + 0.05 * B.std() * rng.standard_normal(B.shape)


def coding(m: int, n: int, count: int, seed: int) -> Job:
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n)) / m**0.5
    B = A @ (rng.standard_normal((n, count)) * (rng.random((n, count)) < 0.1 * min(m, n) / n))
    return call("solve_many", (A, B + 0.01 * rng.standard_normal(B.shape), 0.05))


def repeated_groups(seed: int) -> Job:
    A, b = dense(300, 600, 0.5, seed)
    return one((np.hstack([A, A[:, :300]]), b), 0.003, groups=5)


def operator(seed: int) -> Job:
    A, b, gamma = gaussian(seed, 12)
    return call("solve", (scipy.sparse.linalg.aslinearoperator(A), b, gamma))


def partial_dct(seed: int) -> Job:
    """The seed picks the range of the spikes' sizes."""
    case = problems.partial_dct(128, 20 + 30 * (seed % 3))
    return call("solve", (case.A, case.b, case.gamma), tol=1e-6)


def transform(name: str, factor: float, seed: int, **settings: Any) -> Job:
    case = next(case for case in sensing.cases(seed) if case.name == name)
    return call("solve", (case.A, case.b, factor * case.gamma), **settings)


def dense_start(seed: int) -> Job:
    A, b = dense(300, 3000, 0.5, seed)
    return one((A, b), 0.02, x0=np.linalg.lstsq(A, b, rcond=None)[0] * 1e-2)


def blur(n: int, width: float, seed: int, **settings: Any) -> Job:
    return one(of(problems.blur(n, width, seed)), 0.01, **settings)


def nearly_square(seed: int) -> Job:
    return path(150, 120, 0.0, "poisson", seed, penalty="MCP", min_ratio=1e-3)._replace(has_minimum=False)


def without_kernels(make: Callable[[int], Job], seed: int) -> Job:
    return make(seed)._replace(kernels=False)


KINDS: dict[str, Callable[[int], Job]] = {
    "large Gaussian": lambda s: call("solve", gaussian(s)),
    "Gaussian": lambda s: call("solve", gaussian(s, 12)),
    "large Gaussian in float32": lambda s: call("solve", (gaussian(s)[0].astype("f"), *gaussian(s)[1:])),
    "Gaussian path": lambda s: call("solve_path", gaussian(s, 12)[:2], min_ratio=0.01),
    "an operator": operator,
    "partial DCT": partial_dct,
    "MRI, to a gap of 0.1": partial(transform, "MRI", 1.0, gap_tol=0.1),
    "seismic traces": partial(transform, "seismic", 0.4),
    "seismic traces, to a gap of 0.1": partial(transform, "seismic", 1.0, gap_tol=0.1),
    "wide, at a small gamma": lambda s: one(dense(1000, 4000, 0.3, s), 0.003),
    "wide logistic": lambda s: one(dense(800, 3000, 0.5, s, loss="logistic"), 0.01, loss="logistic"),
    "correlated": lambda s: one(dense(900, 2000, 0.95, s), 0.0002),
    "correlated, by CG alone": lambda s: one(dense(100, 400, 0.99, s), 0.001, options={"max_direct": 0}),
    "spectra, by CG alone": lambda s: one(dense(60, 400, 0.9995, s), 1e-4, options={"max_direct": 0}),
    "tight bounds": lambda s: one(dense(1000, 2000, 0.3, s), 0.01, bounds=(-0.005, 0.005)),
    "few rows, tight bounds": lambda s: one(dense(40, 3000, 0.0, s), 0.01, bounds=(-0.001, 0.001)),
    "a dense start": dense_start,
    "deconvolution": partial(blur, 1500, 20),
    "robust deconvolution": partial(blur, 1000, 10, loss="huber"),
    "repeated columns": lambda s: call("solve_path", of(problems.repeated_columns(150, 400, 1200, seed=s))),
    "tall indicators": lambda s: one(indicators(s), 0.001, fit_intercept=True),
    "tall logistic": lambda s: one(dense(50_000, 100, 0.3, s, loss="logistic"), 0.01, loss="logistic"),
    "far outliers": lambda s: one(dense(2000, 300, 0.3, s, loss="huber"), 0.03, loss="huber"),
    "synthetic text": synthetic_text,
    "text": lambda s: call("solve", (*text(s), 1 / len(text(s)[1])), loss="logistic"),
    "text, at a small gamma": lambda s: call("solve", (*text(s), 0.1 / len(text(s)[1])), loss="logistic"),
    "text, at a tiny gamma": lambda s: call("solve", (*text(s), 0.01 / len(text(s)[1])), loss="logistic"),
    "text path": lambda s: call("solve_path", text(s), loss="logistic", min_ratio=0.03, n_gammas=50),
    "least-squares text path": lambda s: call("solve_path", text(s), min_ratio=0.03, n_gammas=50),
    "text CV": lambda s: call("LogisticRegressionCV", text(s), Cs=np.geomspace(0.1, 1, 4)),
    "text CV, to a weak penalty": lambda s: call(
        "LogisticRegressionCV", tuple(each[::3] for each in text(s)), Cs=np.geomspace(0.1, 100, 10)
    ),
    "multinomial text": lambda s: one(topics(4000 + s, 20_000, 10), 0.02, loss="multinomial"),
    "multinomial path": partial(path, 500, 50, 0.5, "multinomial"),
    "logistic path": partial(path, 300, 1000, 0.5, "logistic"),
    "Poisson path": partial(path, 2000, 200, 0.9, "poisson"),
    "Huber path": partial(path, 300, 80, 0.7, "huber", n_gammas=50),
    "Cox path": partial(path, 500, 200, 0.5, "cox"),
    "tall Cox": lambda s: one(dense(100_000, 40, 0.7, s, loss="cox"), 0.01, loss="cox"),
    "correlated LassoCV": lambda s: call("LassoCV", dense(400, 60, 0.9, s)),
    "small LassoCV": lambda s: call("LassoCV", dense(400, 60, 0.3, s)),
    "wide LassoCV": lambda s: call("LassoCV", dense(200, 1000, 0.3, s)),
    "very wide LassoCV": lambda s: call("LassoCV", dense(300, 4000, 0.3, s)),
    "tall LassoCV": lambda s: call("LassoCV", dense(10_000, 400, 0.3, s)),
    "wide ElasticNetCV": lambda s: call("ElasticNetCV", dense(100, 400, 0.3, s)),
    "very wide elastic net": lambda s: call(
        "ElasticNet", dense(200, 12_000, 0.7, s), alpha=0.1, l1_ratio=0.02
    ),
    "wide logistic elastic net": partial(path, 60, 2000, 0.7, "logistic", l2=0.1),
    "wide ridge and LASSO": lambda s: call("ElasticNetCV", dense(60, 1000, 0.5, s), l1_ratio=[0.1, 1.0]),
    "narrow logistic CV": lambda s: call("LogisticRegressionCV", dense(2000, 20, 0.5, s, loss="logistic")),
    "narrow Poisson CV": lambda s: call(
        "SparseGLMCV", dense(500, 10, 0.5, s, loss="poisson"), loss="poisson"
    ),
    "many targets": partial(coding, 64, 256, 1000),
    "many large targets": partial(coding, 600, 3000, 30),
    "groups": lambda s: one(dense(600, 3000, 0.7, s), 0.005, groups=5),
    "logistic groups": partial(path, 300, 200, 0.7, "logistic", groups=4),
    "repeated groups": repeated_groups,
    "joint targets": lambda s: one(dense(300, 2000, 0.5, s, targets=10), 0.01, joint=True),
    "joint targets on spectra": lambda s: one(dense(60, 400, 0.999, s, targets=4), 1e-4, joint=True),
    "joint targets on a blur": lambda s: one(with_targets(problems.blur(600, 8).A, 4, s), 0.003, joint=True),
    "joint targets on copies": lambda s: one(
        with_targets(problems.repeated_columns(100, 200, 1000, seed=s).A, 4, s), 0.003, joint=True
    ),
    "MultiTaskLassoCV": lambda s: call("MultiTaskLassoCV", dense(300, 30, 0.7, s, targets=4)),
    "nearly square MCP path": nearly_square,
    "MCP path": partial(path, 200, 1000, 0.7, "squared", penalty="MCP"),
    "MCP on Gaussian": lambda s: call(
        "solve", tmap_gpu.datasets.gaussian_lasso(2**13, 0.01, seed=s), penalty="MCP"
    ),
    "MCP Poisson path": partial(path, 200, 100, 0.5, "poisson", penalty="MCP", n_gammas=30),
}
# Without the compiled kernels the loop takes every step itself, as it does on a GPU.
KINDS |= {f"{name}, without kernels": partial(without_kernels, make) for name, make in KINDS.items()}
