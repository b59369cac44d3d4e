"""Sparse Cox regression on simulated patients in two centres: a path, and survival curves.

Needs two extras: pip install ".[sklearn,plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

from tmap_gpu import plot
from tmap_gpu.estimators import CoxRegressionCV

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="survival.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

# 100 markers, of which the first four change the hazard, and so does the centre. Patients leave at random.
rng = np.random.default_rng(0)
X, centre = rng.standard_normal((600, 100)), rng.choice(["north", "south"], 600)
lifetime = np.where(centre == "north", 6, 4) * rng.weibull(1.5, 600)
event, leaving = lifetime * np.exp(-X[:, :4] @ [0.6, -0.5, 0.4, 0.3]), rng.uniform(1, 12, 600)
y = np.c_[np.minimum(event, leaving), event < leaving]
train, test = slice(400), slice(400, None)

model = CoxRegressionCV(rule="1se").fit(X[train], y[train], strata=centre[train])
print(f"Chose the markers {np.flatnonzero(model.coef_).tolist()}")
print(f"Concordance on new patients: {model.score(X[test], y[test], strata=centre[test]):.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.coefficient_path(model, ax=left)

years, by_risk = np.linspace(0, 10, 500), X[test][model.predict(X[test]).argsort()]
for name, style in (("north", "-"), ("south", "--")):
    low, high = model.predict_survival_function(by_risk[[20, 180]], years, strata=[name, name])
    right.step(years, low, f"C0{style}", where="post", label=f"low risk, {name}")
    right.step(years, high, f"C3{style}", where="post", label=f"high risk, {name}")
right.set(xlabel="years", ylabel="chance of survival", ylim=(0, 1.02))
right.legend()
figure.savefig(args.output)
print(f"Wrote {args.output}")
