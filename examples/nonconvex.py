"""Support recovery and bias under MCP, SCAD and l0, beside the LASSO.

Needs two extras: pip install ".[sklearn,plot]"
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import tmap_gpu
from tmap_gpu.estimators import LassoCV

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="nonconvex.png", help="picture to write (default: %(default)s)")
args = parser.parse_args()

# 10 of 500 features matter, and neighbours are correlated.
rng = np.random.default_rng(0)
X = rng.standard_normal((150, 501))
X = (X[:, 1:] + X[:, :-1]) / 2**0.5
truth = np.zeros(500)
truth[::50] = np.linspace(0.6, 2, 10)
y = X @ truth + rng.standard_normal(150)
used = truth != 0

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
penalties = {"LASSO": None, "MCP": tmap_gpu.MCP(), "SCAD": tmap_gpu.SCAD(), "l0": tmap_gpu.L0()}
for (name, penalty), marker in zip(penalties.items(), "os^x", strict=True):
    coef = LassoCV(nonconvex=penalty, alphas=50, eps=0.01, standardize=True).fit(X, y).coef_
    found, false, errors = np.count_nonzero(coef[used]), np.count_nonzero(coef[~used]), (coef - truth)[used]
    print(
        f"{name:5} finds {found} of 10 features and {false} false ones, with a bias of {errors.mean():+.2f}"
    )
    (points,) = right.plot(truth[used], errors, marker, fillstyle="none", label=name)
    left.bar(name, found, color=points.get_color())
    left.bar_label(
        left.bar(name, false, bottom=found, color=points.get_color(), alpha=0.3), [f"{false} false"]
    )
left.axhline(10, color="0.3", linewidth=0.8)
left.margins(y=0.1)
left.set(title="Support, chosen by cross-validation", ylabel="features")
right.axhline(0, color="0.3", linewidth=0.8)
right.set(title="Bias", xlabel="true coefficient", ylabel="estimate less the truth")
right.legend()
figure.savefig(args.output)
print(f"Wrote {args.output}")
