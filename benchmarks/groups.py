"""Group, multi-task and complex LASSO. Every answer is judged by its relative duality gap."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations, count
from typing import Any

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

import tmap_gpu

from . import problems
from .peers import PEERS, by_columns
from .problems import GroupCase
from .runner import OURS, Row, Runner

GAP = 1e-8


class PartialFourier(LinearOperator):
    """Some rows of the unitary DFT, counting its products."""

    def __init__(self, n: int, rows: Any) -> None:
        super().__init__(np.complex128, (len(rows), n))
        self.rows, self.products = rows, 0

    def _matvec(self, x: Any) -> Any:
        self.products += 1
        return scipy.fft.fft(x, norm="ortho")[self.rows]

    def _rmatvec(self, r: Any) -> Any:
        self.products += 1
        spectrum = np.zeros(self.shape[1], complex)
        spectrum[self.rows] = r
        return scipy.fft.ifft(spectrum, norm="ortho")


def _case(name: str, A: Any, b: Any, fraction: float, **model: Any) -> GroupCase:
    return GroupCase(f"{name} {A.shape[0]}x{A.shape[1]} gamma={fraction:g}", A, b, None, **model).at(fraction)


def grouped_cases(*, full: bool) -> Iterator[GroupCase]:
    from sklearn.datasets import load_breast_cancer, load_diabetes
    from sklearn.preprocessing import OneHotEncoder, SplineTransformer

    rng, (X, y), size = np.random.default_rng(0), load_diabetes(return_X_y=True), 4 if full else 1
    A = SplineTransformer(6).fit_transform(X)
    yield _case("diabetes splines", A - A.mean(axis=0), y - y.mean(), 0.01, groups=np.arange(80) // 8)
    X, y = load_breast_cancer(return_X_y=True)
    A = SplineTransformer(4).fit_transform(X)
    yield _case("cancer splines", A, 2.0 * y - 1, 0.01, loss="logistic", groups=np.arange(180) // 6)
    factors = rng.integers(4, size=(1000 * size, 12)).T
    pairs = np.transpose([4 * first + second for first, second in combinations(factors, 2)])
    A = OneHotEncoder().fit_transform(pairs)
    z = A[:, :80] @ rng.standard_normal(80) + rng.logistic(size=len(pairs))
    yield _case("pairs of factors", A, np.sign(z), 0.03, loss="logistic", groups=np.arange(A.shape[1]) // 16)
    for correlation, fraction in ((0.0, 0.1), (0.0, 0.01), (0.9, 0.1), (0.9, 0.01)):
        drawn = problems.regression(200 * size, 2000 * size, correlation, 1.0)
        yield _case(f"corr={correlation}", drawn.A, drawn.b, fraction, groups=np.arange(2000 * size) // 10)
    text = problems.synthetic_text(4000 * size)
    yield _case("text", text.A, text.b, 0.03, groups=rng.permutation(30_000) // 10)


def multi_task_cases(*, full: bool) -> Iterator[GroupCase]:
    rng, size = np.random.default_rng(0), 3 if full else 1
    for m, n, targets, correlation in ((100, 1000, 10, 0.0), (100, 1000, 30, 0.9), (2000, 200, 20, 0.5)):
        A = problems.regression(m * size, n * size, correlation, 1.0).A
        b = A[:, rng.choice(n, 30)] @ rng.standard_normal((30, targets))
        b += rng.normal(0, 0.3 * b.std(), b.shape)
        for fraction in (0.1, 0.01):
            yield _case(f"{targets} targets corr={correlation}", A, b, fraction)


def fourier_case(n: int, decibels: int, fraction: float) -> GroupCase:
    """n/8 samples of the spectrum of n/40 complex spikes, whose sizes span the given range."""
    rng, signal, spikes = np.random.default_rng(0), np.zeros(n, complex), n // 40
    sizes = 10 ** rng.uniform(0, decibels / 20, spikes)
    signal[rng.choice(n, spikes, replace=False)] = sizes * np.exp(2j * np.pi * rng.random(spikes))
    A = PartialFourier(n, np.sort(rng.choice(n, n // 8, replace=False)))
    return _case(f"{decibels} dB", A, A @ signal + rng.normal(0, 0.02, n // 4).view(complex), fraction)


def _label(suite: str, case: GroupCase, method: str) -> Row:
    return {"suite": suite, "case": case.name, "seed": case.seed, "method": method, "tolerance": GAP}


def ours(runner: Runner, suite: str, case: GroupCase) -> Row:
    model = {
        "loss": case.loss,
        "groups": case.groups,
        "joint": case.b.ndim == 2,
        "device": str(runner.device),
    }
    solve = partial(tmap_gpu.solve, case.A, case.b, case.gamma, **model)
    return runner.judged(_label(suite, case, OURS), case, solve)


def against_peers(runner: Runner, cases: Iterator[GroupCase]) -> Iterator[Row]:
    for case in cases:
        yield ours(runner, "groups", case)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _compile_skglm(case)
        for method in ("adelie", "adelie 5-point", "skglm"):
            yield from runner.rows("groups", case, method, [GAP])


def _compile_skglm(case: GroupCase) -> None:
    """Done here, the forked runs inherit the result."""
    if PEERS["skglm"].installed():
        small = replace(case, A=case.A[:50, :4], b=case.b[:50], groups=np.arange(4) // 2)
        PEERS["skglm"].prepare(small.at(0.5))(1e-6)


def against_scikit_learn(runner: Runner, cases: Iterator[GroupCase]) -> Iterator[Row]:
    """It keeps its default tolerance, which is far looser."""
    from sklearn.linear_model import MultiTaskLasso

    for case in cases:
        yield ours(runner, "multitask", case)
        peer = MultiTaskLasso(case.gamma / len(case.b), fit_intercept=False, copy_X=False)
        fit = partial(peer.fit, by_columns(case.A), case.b)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds = runner.best(fit, runner.timed(fit)[0])
        yield _label("multitask", case, "scikit-learn") | {
            "seconds": seconds,
            "error": case.error(peer.coef_),
        }


def fista(case: GroupCase, iterations: int | None = None) -> int:
    """With restarts and a step of 1. Returns the iterations that reach the gap, or runs these unchecked."""
    x = y = np.zeros(case.A.shape[1], complex)
    t = 1.0
    for done in count():
        if done == iterations or (iterations is None and case.error(x) <= GAP):
            break
        v = y - case.A.rmatvec(case.A.matvec(y) - case.b)
        new = v * (1 - case.gamma / np.maximum(abs(v), case.gamma))
        t = 1.0 if np.vdot(y - new, new - x).real > 0 else t
        t, previous = (1 + (1 + 4 * t * t) ** 0.5) / 2, t
        x, y = new, new + (previous - 1) / t * (new - x)
    return done


def against_fista(runner: Runner, cases: Iterator[GroupCase]) -> Iterator[Row]:
    """FISTA is not charged for its stopping test, nor for finding its step length."""
    for case in cases:
        yield ours(runner, "fourier", case)
        run = partial(fista, case, iterations := fista(case))
        seconds = runner.best(run, runner.timed(run)[0])
        yield _label("fourier", case, "FISTA") | {"seconds": seconds, "passes": 2 * iterations}


def fourier_cases(*, full: bool) -> Iterator[GroupCase]:
    for decibels, fraction in ((0, 0.3), (20, 0.01), (60, 0.001)):
        yield fourier_case(2**15 if full else 2**12, decibels, fraction)
