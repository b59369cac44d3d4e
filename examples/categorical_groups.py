"""Categorical features as groups: each factor's indicator columns enter the model together, or not at all.

Needs two extras: pip install ".[sklearn,plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
from sklearn.preprocessing import OneHotEncoder

from tmap_gpu.estimators import LassoCV

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--output", default="categorical_groups.png", help="picture to write (default: %(default)s)"
)
args = parser.parse_args()

# 20 factors of 3 to 9 levels, of which the first three matter.
rng = np.random.default_rng(0)
levels = rng.integers(3, 10, size=20)
encoder = OneHotEncoder()
X = encoder.fit_transform(rng.integers(levels, size=(600, len(levels))))
factor = np.repeat(np.arange(len(levels)), [len(found) for found in encoder.categories_])
effects = np.where(factor < 3, rng.standard_normal(len(factor)), 0.0)
effects -= (np.bincount(factor, effects) / np.bincount(factor))[factor]
y = X @ effects + rng.normal(0, 1.5, X.shape[0])

figure, axes = plt.subplots(2, sharex=True, sharey=True, figsize=(11, 5), layout="constrained")
for ax, name, labels in zip(axes, ("LASSO", "Group LASSO"), (None, factor), strict=True):
    coef = LassoCV(feature_groups=labels, rule="1se").fit(X, y).coef_
    used, whole = set(factor[coef != 0]), set(factor) - set(factor[coef == 0])
    print(f"{name} uses {len(used)} factors, {len(whole)} of them with all their levels")
    ax.bar(np.arange(len(coef)), coef, label="fitted")
    ax.plot(effects, "k.", markersize=3, label="true")
    for edge in np.flatnonzero(np.diff(factor)):
        ax.axvline(edge + 0.5, color="0.85", linewidth=0.6)
    ax.set(title=name, ylabel="effect")
axes[0].legend()
axes[1].set_xlabel("level, factor by factor")
figure.savefig(args.output)
print(f"Wrote {args.output}")
