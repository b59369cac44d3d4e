"""Stability selection: fit a LASSO to many halves of the rows at once, and keep what most of them choose.

Needs an extra: pip install ".[plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tmap_gpu

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--halves", type=int, default=200, help="subsamples (default: %(default)s)")
parser.add_argument("--output", default="stability.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

rng = np.random.default_rng(0)
m, n, true = 300, 500, np.arange(20, 500, 60)
A = rng.standard_normal((m, n))
b = A[:, true].sum(axis=1) + 2 * rng.standard_normal(m)

# A subsample is a column of row weights, so A is never copied.
halves = rng.permuted(np.tile(np.arange(m)[:, None] < m // 2, args.halves), axis=0)
gamma = 0.3 * tmap_gpu.gamma_max(A, b, fit_intercept=True) / 2
fits = tmap_gpu.solve_many(A, b, gamma, sample_weight=halves, fit_intercept=True, progress=True)

share = np.bincount(fits.x.indices, minlength=n) / args.halves
stable = np.flatnonzero(share >= 0.7)
print(f"One fit keeps {fits.x.nnz / args.halves:.0f} features on average.")
print(f"{len(stable)} are stable, and {np.isin(stable, true).sum()} of them are true, out of {len(true)}.")

figure, ax = plt.subplots(figsize=(8, 3.5), layout="constrained")
ax.vlines(np.arange(n), 0, share, color="0.6", label="other features")
ax.vlines(true, 0, share[true], color="tab:red", label="true features")
ax.axhline(0.7, color="0.2", linestyle="--", label="kept above this")
ax.set(xlabel="feature", ylabel="share of the halves that choose it", ylim=(0, 1.2))
ax.legend(ncols=3, loc="upper center", frameon=False)
figure.savefig(args.output)
print(f"Wrote {args.output}")
