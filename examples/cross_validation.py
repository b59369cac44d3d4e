"""From scikit-learn's diabetes data to a cross-validated LASSO and its plots.

Needs two extras: pip install ".[sklearn,plot]"
"""

import argparse

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import tmap_gpu
from tmap_gpu import plot
from tmap_gpu.estimators import LassoCV

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--output", default="cross_validation.png", help="picture to write (default: %(default)s)"
)
args = parser.parse_args()

data = load_diabetes()
X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
model = LassoCV().fit(X, y)
kept = [name for name, coef in zip(data.feature_names, model.coef_, strict=True) if coef]
print(f"alpha = {model.alpha_:.4f} keeps {', '.join(kept)}")
print(f"R^2 on held-out rows: {model.score(X_test, y_test):.3f}")

# scikit-learn's alpha is gamma over the number of rows.
gamma = model.alpha_ * len(y)
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
plot.cv_curve(model, ax=left)
plot.coefficient_path(model, feature_names=data.feature_names, ax=middle)
plot.convergence(tmap_gpu.solve(X, y, gamma, fit_intercept=True), ax=right)
figure.savefig(args.output)
print(f"Wrote {args.output}")
