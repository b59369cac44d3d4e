"""Compressed sensing: products at loose tolerances beside FISTA's, and a noise level beside spgl1.

python -m benchmarks.sensing [loose] [constrained]
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

import tmap_gpu

from . import problems

SIDE, GAPS = 128, (1e-1, 1e-2, 1e-3, 1e-8)
# FISTA is given up after this many steps.
MOST_STEPS = 3000


class Transform:
    """An operator that counts its products."""

    def __init__(
        self, shape: tuple[int, int], forward: Callable, adjoint: Callable, dtype: Any = float
    ) -> None:
        self.shape, self.dtype, self.products = shape, np.dtype(dtype), 0
        self._forward, self._adjoint = forward, adjoint

    def matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return self._forward(x).ravel()

    def rmatvec(self, r: np.ndarray) -> np.ndarray:
        self.products += 1
        return self._adjoint(r).ravel()


class Case(NamedTuple):
    name: str
    A: Transform
    b: np.ndarray
    gamma: float
    #: The square of A's norm.
    lipschitz: float = 1.0

    def gap(self, x: np.ndarray) -> float:
        """The textbook's, over the objective."""
        r = self.b - self.A.matvec(x)
        theta = r * min(1.0, self.gamma / abs(self.A.rmatvec(r)).max())
        dual = np.vdot(theta, self.b).real - np.vdot(theta, theta).real / 2
        return 1 - dual / (np.vdot(r, r).real / 2 + self.gamma * abs(x).sum())


def wavelets(side: int) -> np.ndarray:
    """The rows of Haar's orthonormal basis."""
    if side == 1:
        return np.ones((1, 1))
    return np.vstack([np.kron(wavelets(side // 2), [1, 1]), np.kron(np.eye(side // 2), [1, -1])]) / 2**0.5


def picture(rng: np.random.Generator) -> np.ndarray:
    """Overlapping ellipses."""
    down, across = np.mgrid[:SIDE, :SIDE] / SIDE
    shapes = rng.uniform([0.2, 0.2, 0.03, 0.03, -0.3], [0.8, 0.8, 0.3, 0.3, 0.5], (20, 5))
    return sum(tone * (((down - y) / h) ** 2 + ((across - x) / w) ** 2 < 1) for y, x, h, w, tone in shapes)


def cases(seed: int = 0) -> Iterator[Case]:
    rng, W, n = np.random.default_rng(seed), wavelets(SIDE), SIDE**2
    image, frequency = picture(rng), np.hypot(*np.meshgrid(fft.fftfreq(SIDE), fft.fftfreq(SIDE)))

    def to_spectrum(x: np.ndarray) -> np.ndarray:
        return fft.fft2(W.T @ x.reshape(SIDE, SIDE) @ W, norm="ortho")

    def from_spectrum(spectrum: np.ndarray) -> np.ndarray:
        return W @ fft.ifft2(spectrum, norm="ortho") @ W.T

    def filled(values: np.ndarray) -> np.ndarray:
        spectrum = np.zeros((SIDE, SIDE), complex)
        spectrum[sampled] = values
        return spectrum

    def noisy(A: Transform, x: np.ndarray, size: float) -> np.ndarray:
        parts = rng.normal(0, size, (2, A.shape[0]))
        return A.matvec(x) + (parts[0] + 1j * parts[1] if A.dtype.kind == "c" else parts[0])

    truth, sampled = (W @ image @ W.T).ravel(), rng.random((SIDE, SIDE)) < 0.15 + (frequency < 0.08)
    A = Transform(
        (sampled.sum(), n), lambda x: to_spectrum(x)[sampled], lambda r: from_spectrum(filled(r)), complex
    )
    yield Case("MRI", A, noisy(A, truth, 0.01), 0.01)

    gain = np.exp(-((frequency / 0.12) ** 2))
    A = Transform(
        (n, n),
        lambda x: fft.ifft2(gain * to_spectrum(x), norm="ortho").real,
        lambda r: from_spectrum(gain * fft.fft2(r.reshape(SIDE, SIDE), norm="ortho")).real,
    )
    yield Case("deblurring", A, noisy(A, truth, 0.005), 1e-3)

    # The spectrum of Ricker's wavelet, on 50 traces of 400 samples.
    ricker = (fft.rfftfreq(400) / 0.08) ** 2 * np.exp(1 - (fft.rfftfreq(400) / 0.08) ** 2)
    A = Transform((20_000, 20_000), *[lambda v: fft.irfft(ricker * fft.rfft(v.reshape(50, 400)))] * 2)
    yield Case(
        "seismic", A, noisy(A, rng.standard_normal(20_000) * (rng.random(20_000) < 0.04), 0.005), 0.006
    )

    dct = problems.partial_dct(SIDE, 40)
    yield Case("partial DCT", Transform(dct.A.shape, dct.A.matvec, dct.A.rmatvec), dct.b, dct.gamma)


def fista_products(case: Case, gaps: tuple[float, ...]) -> list[int]:
    """For each gap that it reaches, with restarts and the exact step. Its tests are not counted."""
    A, found, run = case.A, [], 0
    x = ahead = np.zeros(A.shape[1], A.dtype)
    for steps in range(1, MOST_STEPS + 1):
        moved = ahead - A.rmatvec(A.matvec(ahead) - case.b) / case.lipschitz
        new = moved - moved / np.maximum(abs(moved) * (case.lipschitz / case.gamma), 1.0)
        run = 0 if np.vdot(new - ahead, new - x).real < 0 else run + 1
        x, ahead = new, new + max(run - 1, 0) / (run + 2) * (new - x)
        if steps % 5 == 0:
            gap = case.gap(x)
            found += [2 * steps for wanted in gaps[len(found) :] if gap <= wanted]
        if len(found) == len(gaps):
            break
    return found


def loose() -> None:
    print("| Products, ours / FISTA's |", " | ".join(f"gap {gap:g}" for gap in GAPS), "|")
    print("|---" * (1 + len(GAPS)) + "|")
    for case in cases():
        theirs, cells = fista_products(case, GAPS[:-1]), []
        for k, gap in enumerate(GAPS):
            case.A.products = 0
            x, ours = tmap_gpu.solve(case.A, case.b, case.gamma, gap_tol=gap).x, case.A.products
            cells.append(f"{ours:,}" + (f" / {theirs[k]:,}" if k < len(theirs) else ""))
            cells[-1] += " (missed)" * bool(case.gap(x) > 1.01 * gap)
        print(f"| {case.name} |", " | ".join(cells), "|", flush=True)


def constrained() -> None:
    import spgl1

    print("| Nonzeros | Noise | Ours, ms | spgl1's time over ours | Its residual's miss | Ours |")
    print("|---" * 6 + "|")
    for nonzeros, noise in ((50, 0.01), (100, 0.001), (100, 0.01), (100, 0.05), (200, 0.01), (100, 0.0)):
        rows = np.array([_beside(spgl1.spgl1, nonzeros, noise, seed) for seed in range(3)])
        seconds, ratio, misses = np.median(rows[:, 0]), geometric_mean(rows[:, 1]), rows[:, 2:].max(axis=0)
        cells = nonzeros, noise, f"{1e3 * seconds:.0f}", f"{ratio:.1f}x", *(f"{miss:.0e}" for miss in misses)
        print("|", " | ".join(map(str, cells)), "|")


def _beside(peer: Callable, nonzeros: int, noise: float, seed: int) -> tuple[float, ...]:
    """On a 1,024 x 4,096 Gaussian A. A miss is over sigma, or with no noise over the norm of b."""
    rng = np.random.default_rng(seed)
    A, error = rng.standard_normal((1024, 4096)) / 32, noise * rng.standard_normal(1024)
    b, sigma = A[:, :nonzeros] @ rng.standard_normal(nonzeros) + error, np.linalg.norm(error)
    calls = (lambda: peer(A, b, sigma=sigma)[0], lambda: tmap_gpu.solve_constrained(A, b, sigma=sigma).x)
    seconds, misses = np.full(2, np.inf), np.zeros(2)
    for k in (0, 1) * 3:
        start, x = time.perf_counter(), calls[k]()
        seconds[k] = min(seconds[k], time.perf_counter() - start)
        misses[k] = abs(np.linalg.norm(A @ x - b) - sigma) / (sigma or np.linalg.norm(b))
    return seconds[1], seconds[0] / seconds[1], *misses


if __name__ == "__main__":
    parts = {"loose": loose, "constrained": constrained}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"any of {', '.join(parts)} (default: all)")
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in chosen or parts:
        parts[name]()
