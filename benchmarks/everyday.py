"""Cross-validation, paths and many targets, at the settings that people use."""

from __future__ import annotations

import importlib.util
import lzma
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tmap_gpu

from . import peers, problems
from .runner import OURS, Row, Runner, peak_bytes

GAP, GLMNET_DEFAULT = 1e-8, 1e-7


class Job(NamedTuple):
    name: str
    #: Makes the estimator, given the module to take it from.
    make: Callable[[Any], Any]
    X: Any
    y: Any


def _lasso_cv(module: Any) -> Any:
    return module.LassoCV()


def _elastic_net_cv(module: Any) -> Any:
    return module.ElasticNetCV(l1_ratio=[0.2, 0.6, 1])


def _logistic_cv(module: Any) -> Any:
    return module.LogisticRegressionCV(l1_ratios=[1], solver="liblinear", scoring="neg_log_loss")


def _sparse_coding(m: int, n: int, targets: int, nonzeros: int) -> Job:
    rng = np.random.default_rng(1)
    atoms = rng.standard_normal((m, n)) / m**0.5
    codes = np.where(rng.random((n, targets)) < nonzeros / n, rng.standard_normal((n, targets)), 0.0)
    signals = atoms @ codes + rng.normal(0, 0.02, (m, targets))
    return Job(f"Lasso, {targets} targets", lambda module: module.Lasso(0.1 / m), atoms, signals)


def _table(path: Path) -> tuple[Any, Any]:
    """A LIBSVM file, or an .npz file with X and y, with its columns standardised."""
    from sklearn.datasets import load_svmlight_file
    from sklearn.preprocessing import scale

    if path.suffix == ".npz":
        with np.load(path) as arrays:
            return scale(arrays["X"]), arrays["y"]
    with (lzma.open if path.suffix == ".xz" else open)(path, "rb") as file:
        X, y = load_svmlight_file(file)
    return scale(X.toarray()), y


def jobs(tables: list[Path], *, full: bool) -> Iterator[Job]:
    from sklearn.datasets import load_diabetes, make_classification, make_regression
    from sklearn.preprocessing import PolynomialFeatures, scale

    X, y = load_diabetes(return_X_y=True)
    yield Job("LassoCV diabetes", _lasso_cv, X, y)
    yield Job("ElasticNetCV diabetes", _elastic_net_cv, X, y)
    yield Job(
        "LassoCV diabetes^2", _lasso_cv, scale(PolynomialFeatures(include_bias=False).fit_transform(X)), y
    )
    shapes = [
        (400, 60),
        (1000, 200),
        (200, 1000),
        *([(10_000, 500), (500, 3000), (2000, 1500)] if full else []),
    ]
    for m, n in shapes:
        X, y = make_regression(m, n, n_informative=min(50, m // 10), noise=10, random_state=1)
        yield Job("LassoCV random", _lasso_cv, X, y)
    if full:
        case = problems.regression(200, 2000, 0.9, 1.0)
        yield Job("LassoCV corr=0.9", _lasso_cv, case.A, case.b)
        yield Job("ElasticNetCV random", _elastic_net_cv, *make_regression(100, 400, noise=5, random_state=1))
    yield Job("LogisticRegressionCV random", _logistic_cv, *make_classification(2000, 20, random_state=1))
    yield _sparse_coding(64, 256, 1000, 5)
    yield _sparse_coding(5000 if full else 1000, 300, 200, 30)
    for path in tables:
        (X, y), name = _table(path), path.name.partition(".")[0]
        two = len(np.unique(y)) == 2
        yield Job(
            f"{'LogisticRegressionCV' if two else 'LassoCV'} {name}", _logistic_cv if two else _lasso_cv, X, y
        )


def multi_task_jobs() -> Iterator[Job]:
    from sklearn.datasets import make_regression

    for m, n in ((300, 30), (50, 200)):
        X, y = make_regression(m, n, n_informative=m // 10, n_targets=5, noise=10, random_state=1)
        yield Job("MultiTaskLassoCV random", lambda module: module.MultiTaskLassoCV(), X, y)


def _label(suite: str, name: str, X: Any, method: str) -> Row:
    case = f"{name} {X.shape[0]}x{X.shape[1]}"
    return {"suite": suite, "case": case, "seed": 0, "method": method, "tolerance": GAP}


def _seconds(runner: Runner, function: Callable[[], Any]) -> float:
    if runner.device.is_gpu:
        function()
    return runner.best(function, runner.timed(function)[0])


def at_defaults(runner: Runner, chosen: Iterator[Job], suite: str = "everyday") -> Iterator[Row]:
    """Each library at its own default tolerance, which for scikit-learn is 1e-4."""
    from sklearn import linear_model

    from tmap_gpu import estimators

    for name, make, X, y in chosen:
        ours = make(estimators).set_params(device=str(runner.device))
        yield _label(suite, name, X, OURS) | {"seconds": _seconds(runner, partial(ours.fit, X, y))}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = _seconds(runner, partial(make(linear_model).fit, X, y))
        yield _label(suite, name, X, "scikit-learn") | {"seconds": seconds}


def against_glmnet(runner: Runner, chosen: Iterator[Job]) -> Iterator[Row]:
    """100 points down to 1e-3 of gamma_max on centred data, each to the same relative duality gap.

    glmnet also runs at its default tolerance, and the gap that it then reaches is recorded.
    """
    for name, make, X, y in chosen if importlib.util.find_spec("glmnet") else ():
        if make is _lasso_cv:
            A = np.asfortranarray(X - X.mean(axis=0))
            title = f"{name.removeprefix('LassoCV ')} {A.shape[0]}x{A.shape[1]}"
            case = problems.as_path(problems.Case("", A, y - y.mean(), None), title, 1e-3)
            for method in (OURS, "glmnet"):
                yield from runner.rows("glmnet", case, method, [GAP])
            by_default = partial(peers.glmnet(case), GLMNET_DEFAULT)
            found = {"seconds": _seconds(runner, by_default), "reached": case.error(by_default())}
            yield _label("glmnet", name, X, "glmnet by default") | {"case": case.name} | found


def _logistic_gap(case: problems.Case, gamma: float, x: Any) -> float:
    return problems.GroupCase("", case.A, case.b, gamma, "logistic").error(x)


def text_paths(runner: Runner, files: list[Path]) -> Iterator[Row]:
    """Logistic paths of 100 points down to 0.01, beside glmnet at its default, and its worst gap."""
    for case in map(problems.libsvm_file, files if importlib.util.find_spec("glmnet") else ()):
        peer = importlib.import_module("glmnet").LogitNet(
            n_splits=0, min_lambda_ratio=0.01, standardize=False, fit_intercept=False
        )
        label = partial(_label, "textpath", case.name, case.A)
        ours = partial(tmap_gpu.solve_path, loss="logistic", min_ratio=0.01, device=str(runner.device))
        yield label(OURS) | {"seconds": _seconds(runner, partial(ours, case.A, case.b))}
        seconds = _seconds(runner, partial(peer.fit, case.A, case.b))
        reached = max(map(partial(_logistic_gap, case), peer.lambda_path_, peer.coef_path_[0].T))
        yield label("glmnet") | {"seconds": seconds, "reached": reached}


def small_gammas(runner: Runner, files: list[Path]) -> Iterator[Row]:
    """Text under a weak penalty, beside LIBLINEAR at its default tolerance.

    At C = 10 we also stop at the gap that it reaches.
    """
    from sklearn import linear_model

    from tmap_gpu import estimators

    def one(module: Any) -> Any:
        return module.LogisticRegression(l1_ratio=1, C=10, solver="liblinear", fit_intercept=False)

    def searched(module: Any) -> Any:
        return module.LogisticRegressionCV(Cs=np.logspace(-1, 2, 10), l1_ratios=[1], solver="liblinear")

    def row(case: problems.Case, job: str, method: str, model: Any) -> Row:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            found = {"seconds": _seconds(runner, partial(model.fit, case.A, case.b))}
        if method != OURS and not hasattr(model, "C_"):
            found["reached"] = _logistic_gap(case, 1 / (model.C * len(case.b)), model.coef_[0])
        return _label("textcv", f"{case.name} {job}", case.A, method) | found

    for case in map(problems.libsvm_file, files):
        for job, make in (("at C=10", one), ("cross-validated", searched)):
            ours = make(estimators).set_params(device=str(runner.device))
            yield row(case, job, OURS, ours)
            yield (theirs := row(case, job, "LIBLINEAR", make(linear_model)))
            if "reached" in theirs:
                yield row(case, job, f"{OURS} to its gap", ours.set_params(tol=theirs["reached"]))


def more_targets(runner: Runner, *, full: bool) -> Iterator[Row]:
    """Ten times the targets. Memory includes the answers."""
    for m, n, targets in ((64, 256, 2000), (5000, 300, 200)) if full else ((64, 256, 300),):
        for job in (
            _sparse_coding(m, n, count, m // 16 if m < n else 30) for count in (targets, 10 * targets)
        ):
            solve = partial(tmap_gpu.solve_many, job.X, job.y, 0.1, device=str(runner.device))
            measured = {
                "seconds": _seconds(runner, solve),
                "peak_bytes": peak_bytes(solve),
                "passes": solve().n_passes,
            }
            yield _label("targets", job.name, job.X, OURS) | measured
