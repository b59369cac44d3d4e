"""Write what a user of a release would have stored. Run it on that release, never on later code:

    PYTHONPATH=<export of the release> python tests/compatibility/store.py tests/compatibility/format_N.pickle

Use the oldest supported NumPy, SciPy and scikit-learn, since newer ones read their pickles.
Format 1 is commit 7a8beb4.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import tmap_gpu
from tmap_gpu import estimators


def fitted(model, X, y):
    model.fit(X, y)
    methods = [name for name in ("predict", "predict_proba", "decision_function") if hasattr(model, name)]
    return {
        "model": model,
        "y": y,
        "parameters": model.get_params(),
        "attributes": {name: value for name, value in vars(model).items() if name.endswith("_")},
        "outputs": {name: getattr(model, name)(X) for name in methods},
        "score": model.score(X, y),
    }


def contents():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 6))
    y = X[:, 0] - 2 * X[:, 1] + rng.standard_normal(40)
    labels = np.where(y > 0, "yes", "no")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        unfinished = tmap_gpu.solve(X, y, 1.0, loss="huber", max_iter=1)
    result = tmap_gpu.solve(X, y, 5.0, fit_intercept=True)
    records = {
        "result": result,
        "unfinished": unfinished,
        "iteration": result.history[-1],
        "path": tmap_gpu.solve_path(X, y, n_gammas=5),
        "options": tmap_gpu.Options(max_direct=7),
        "paper": tmap_gpu.Options.paper("logistic"),
        "huber": tmap_gpu.Huber(threshold=0.5),
    }
    logistic_cv = {"Cs": [0.1, 1.0], "cv": 2, "scoring": "neg_log_loss"}
    return {
        "X": X,
        "y": y,
        "records": {name: (record, dict(vars(record))) for name, record in records.items()},
        "estimators": [
            fitted(estimators.Lasso(0.1), X, y),
            fitted(estimators.Lasso(0.1, warm_start=True), X, np.column_stack([y, -y])),
            fitted(estimators.ElasticNet(0.1, l1_ratio=0.3), X, y),
            fitted(estimators.LassoCV(alphas=5, cv=3), X, y),
            fitted(estimators.ElasticNetCV(alphas=5, l1_ratio=[0.5, 1.0], cv=3), X, y),
            fitted(estimators.LogisticRegression(C=2.0), X, labels),
            fitted(estimators.LogisticRegression("l2"), X, labels),
            fitted(estimators.LogisticRegressionCV(**logistic_cv), X, labels),
            fitted(estimators.LogisticRegressionCV(**logistic_cv, use_legacy_attributes=False), X, labels),
        ],
    }


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(contents(), protocol=4))
