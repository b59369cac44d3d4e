"""Benchmark problems, and the accuracy measures that judge every method's answer."""

from __future__ import annotations

import lzma
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.special import entr, expit

import tmap_gpu

PAPER_SETS = ("rcv1.binary", "news20.binary", "real-sim", "rcv1.binary_test")


@dataclass(frozen=True)
class Case:
    name: str
    A: Any
    b: Any
    #: One value, or a falling array for a path.
    gamma: Any
    loss: str = "squared"
    seed: int = 0

    def dloss(self, z: Any) -> Any:
        return z - self.b if self.loss == "squared" else -self.b * expit(-self.b * z) / len(self.b)

    def error(self, x: Any) -> float:
        """The paper's residual; for a path, the worst relative duality gap."""
        if np.ndim(self.gamma):
            return self._worst_gap(x.toarray() if scipy.sparse.issparse(x) else x)
        x = np.asarray(x, dtype=np.float64).ravel()
        v = x - self.A.T @ self.dloss(self.A @ x)
        return float(np.linalg.norm(x - np.sign(v) * np.maximum(np.abs(v) - self.gamma, 0)))

    def _worst_gap(self, solutions: Any) -> float:
        residuals = solutions @ self.A.T - self.b
        primal = (residuals**2).sum(axis=1) / 2 + self.gamma * np.abs(solutions).sum(axis=1)
        theta = residuals / np.maximum(1, np.abs(residuals @ self.A).max(axis=1) / self.gamma)[:, None]
        return float(((primal + (theta * (self.b + theta / 2)).sum(axis=1)) / primal).max())


@dataclass(frozen=True)
class GroupCase(Case):
    """The penalty is over `groups` of columns, or else over each column's targets or complex parts."""

    groups: Any = None

    @property
    def labels(self) -> Any:
        return (
            np.arange(self.A.shape[1])
            if self.groups is None
            else np.unique(self.groups, return_inverse=True)[1]
        )

    @property
    def weights(self) -> Any:
        return np.bincount(self.labels) ** 0.5

    def norms(self, x: Any) -> Any:
        """x has a row for each column of A."""
        return np.bincount(self.labels, (abs(x) ** 2).reshape(len(x), -1).sum(axis=1)) ** 0.5

    def dual_norm(self, theta: Any) -> float:
        return float((self.norms(self.A.T @ theta.conj()) / self.weights).max())

    def at(self, fraction: float) -> GroupCase:
        """At this fraction of gamma_max."""
        return replace(self, gamma=fraction * self.dual_norm(self.dloss(0 * self.b)))

    def error(self, x: Any) -> float:
        """The relative duality gap."""
        z = self.A @ x.T
        theta = self.dloss(z)
        theta /= max(1.0, self.dual_norm(theta) / self.gamma)
        if self.loss == "squared":
            fit, dual = np.vdot(z - self.b, z - self.b).real / 2, -np.vdot(theta, self.b + theta / 2).real
        else:
            p = (-self.b * theta * len(z)).clip(0, 1)
            fit, dual = np.logaddexp(0, -self.b * z).mean(), (entr(p) + entr(1 - p)).mean()
        return float(1 - dual / (fit + self.gamma * self.weights @ self.norms(x.T)))


@dataclass(frozen=True)
class SurvivalCase(Case):
    """Cox regression with Breslow's ties, which every peer has."""

    def dloss(self, z: Any) -> Any:
        order = np.argsort(self.b[:, 0])
        (time, event), z, dloss = self.b[order].T, z[order], np.empty(len(z))
        log_risks = np.logaddexp.accumulate(z[::-1])[::-1][time.searchsorted(time)]
        log_hazards = np.logaddexp.accumulate(np.where(event > 0, -log_risks, -np.inf))
        dloss[order] = np.exp(z + log_hazards[time.searchsorted(time, "right") - 1]) - event
        return dloss / len(z)

    def error(self, x: Any) -> float:
        """The worst violation of a coordinate's optimality condition, over gamma."""
        x, gamma = (
            np.atleast_2d(x.toarray() if scipy.sparse.issparse(x) else x),
            np.reshape(self.gamma, (-1, 1)),
        )
        # Coxnet leaves out the last points of a path if they add little.
        if len(x) < 0.8 * len(gamma):
            return np.inf
        gradient = np.array([self.dloss(z) for z in x @ self.A.T]) @ self.A / gamma[: len(x)]
        return float(np.where(x != 0, abs(gradient + np.sign(x)), abs(gradient) - 1).max(initial=0))


def gaussian(power: int, rho: float, seed: int = 0) -> Case:
    return Case(
        f"n=2^{power} rho={rho}", *tmap_gpu.datasets.gaussian_lasso(2**power, rho, seed=seed), seed=seed
    )


def regression(m: int, n: int, correlation: float, fraction: float, seed: int = 0) -> Case:
    """Columns that follow an autoregression, 20 true features, and gamma = fraction * gamma_max."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, m)).T
    for j in range(1, n if correlation else 0):
        A[:, j] = correlation * A[:, j - 1] + (1 - correlation**2) ** 0.5 * A[:, j]
    A /= m**0.5
    b = A[:, rng.choice(n, 20, replace=False)] @ rng.standard_normal(20) + rng.standard_normal(m) / m**0.5
    name = f"{m}x{n} corr={correlation} gamma={fraction:g}"
    return Case(name, A, b, fraction * np.abs(A.T @ b).max(), seed=seed)


def blur(n: int, width: float, seed: int = 0) -> Case:
    """n / 50 spikes under a Gaussian blur of this width, in columns."""
    rng, places = np.random.default_rng(seed), np.arange(n)
    A = np.exp(-0.5 * ((places[:, None] - places) / width) ** 2).T
    b = A[:, rng.integers(n, size=n // 50)] @ rng.uniform(1, 5, n // 50) + rng.normal(0, 0.05, n)
    return Case(f"blur n={n} width={width:g}", A, b, 0.01 * np.abs(A.T @ b).max(), seed=seed)


def repeated_columns(m: int, distinct: int, repeats: int, noise: float = 0.0, seed: int = 0) -> Case:
    """Standardised binary columns, then repeats of them with this much noise. A few have most of them."""
    rng = np.random.default_rng(seed)
    A = rng.random((m, distinct)) < rng.uniform(0.05, 0.5, distinct)
    A = (A - A.mean(axis=0)) / np.maximum(A.std(axis=0), 1e-9)
    b = A[:, : distinct // 10] @ rng.standard_normal(distinct // 10) + rng.standard_normal(m)
    again = A[:, rng.zipf(1.3, repeats) % distinct] + rng.normal(0, noise, (m, repeats))
    name = f"{m}x{distinct}" + f" and {repeats} {'near ' * bool(noise)}copies" * bool(repeats)
    return Case(name, np.asfortranarray(np.hstack([A, again])), b, 0.01 * np.abs(A.T @ b).max(), seed=seed)


def as_path(case: Case, name: str, ratio: float) -> Case:
    top = np.abs(case.A.T @ case.b).max()
    return Case(f"{name}, to {ratio:g}", case.A, case.b, np.geomspace(top, ratio * top, 100))


def classification(name: str, A: Any, labels: Any) -> Case:
    A = scipy.sparse.csr_matrix(A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return Case(name, A, np.where(labels == labels.max(), 1.0, -1.0), 1 / len(labels), "logistic")


def libsvm_file(path: Path) -> Case:
    from sklearn.datasets import load_svmlight_file

    if path.suffix != ".xz":
        return classification(path.name, *load_svmlight_file(path))
    with lzma.open(path) as file:
        return classification(path.name.removesuffix(".xz").removesuffix(".svm"), *load_svmlight_file(file))


def paper_set(name: str) -> Case:
    from libsvmdata import fetch_libsvm

    return classification(name, *fetch_libsvm(name))


def synthetic_text(m: int, n: int = 30_000, words: int = 60) -> Case:
    """Unit rows of Zipf-distributed words, 200 of which decide the label."""
    rng = np.random.default_rng(0)
    frequency = 1 / np.arange(5, n + 5)
    truth = np.zeros(n)
    truth[rng.choice(1000, 200, replace=False)] = 8 * rng.choice([-1.0, 1.0], 200)
    columns = rng.choice(n, m * words, p=frequency / frequency.sum())
    A = scipy.sparse.csr_matrix(
        (np.full(m * words, words**-0.5), (np.arange(m).repeat(words), columns)), (m, n)
    )
    return classification(f"synthetic text {m}x{n}", A, rng.random(m) < expit(A @ truth))


class PartialDCT:
    """Some rows of the orthonormal DCT, counting its products."""

    dtype = np.dtype(np.float64)

    def __init__(self, n: int, rows: Any, *, transposed: bool = False) -> None:
        self.rows, self.shape, self.transposed, self.products = rows, (len(rows), n), transposed, 0

    def matvec(self, x: Any) -> Any:
        self.products += 1
        return scipy.fft.dct(x, norm="ortho")[self.rows]

    def rmatvec(self, r: Any) -> Any:
        self.products += 1
        spectrum = np.zeros(self.shape[1])
        spectrum[self.rows] = r
        return scipy.fft.idct(spectrum, norm="ortho")

    def __matmul__(self, vector: Any) -> Any:
        return self.rmatvec(vector) if self.transposed else self.matvec(vector)

    @property
    def T(self) -> PartialDCT:
        return PartialDCT(self.shape[1], self.rows, transposed=True)


def partial_dct(side: int, decibels: int) -> Case:
    """n/8 measurements of n/40 spikes, whose sizes span the given range."""
    rng, n = np.random.default_rng(0), side**2
    signal = np.zeros(n)
    sizes = 10 ** rng.uniform(0, decibels / 20, n // 40)
    signal[rng.choice(n, n // 40, replace=False)] = sizes * rng.choice([-1.0, 1.0], n // 40)
    A = PartialDCT(n, np.sort(rng.choice(n, n // 8, replace=False)))
    return Case(f"n={side}^2 {decibels} dB", A, A @ signal + 0.1 * rng.standard_normal(n // 8), 0.07)
