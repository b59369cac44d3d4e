"""Sparse Cox regression on simulated patients: the path of the coefficients, and survival curves.

Needs two extras: pip install ".[sklearn,plot]"
Strata and start times are not supported.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tmap_gpu
from tmap_gpu import plot
from tmap_gpu.estimators import CoxRegressionCV

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="survival.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

# 100 markers, of which the first four change the hazard. Patients leave the study at random.
rng = np.random.default_rng(0)
X = rng.standard_normal((600, 100))
event, leaving = (
    5 * rng.weibull(1.5, 600) * np.exp(-X[:, :4] @ [0.6, -0.5, 0.4, 0.3]),
    rng.uniform(1, 12, 600),
)
y = np.c_[np.minimum(event, leaving), event < leaving]
train, test = slice(400), slice(400, None)

model = CoxRegressionCV(rule="1se").fit(X[train], y[train])
print(f"Chose the markers {np.flatnonzero(model.coef_).tolist()}")
print(f"Concordance on new patients: {model.score(X[test], y[test]):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.coefficient_path(tmap_gpu.solve_path(X[train], y[train], model.alphas_, loss="cox"), ax=left)
left.axvline(model.alpha_, color="0.3", linestyle="--", label="chosen by cross-validation")
left.legend()

years, by_risk = np.linspace(0, 10, 500), X[test][model.predict(X[test]).argsort()]
curves = model.predict_survival_function(by_risk[[20, 100, 180]], years)
right.plot(years, curves.T, drawstyle="steps-post", label=["low risk", "median risk", "high risk"])
right.set(xlabel="years", ylabel="chance of survival", ylim=(0, 1.02))
right.legend()
figure.savefig(args.output)
print(f"Wrote {args.output}")
