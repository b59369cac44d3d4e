"""Write what a user of a release would have stored. Run it on that release, never on later code:

    PYTHONPATH=<export of the release> python tests/compatibility/store.py N

Use the oldest supported NumPy, SciPy and scikit-learn, since newer ones read their pickles.
Format 1 is commit 7a8beb4, and format 2 is commit d1f1761.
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


def first_format():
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


def second_format():
    contents = first_format()
    X, y = contents["X"], contents["y"]
    classes, counts = X[:, :3].argmax(axis=1), np.round(np.exp(y / 3))
    labels, terms = np.array(["a", "b", "c"])[classes], {"bounds": (-1, 2), "standardize": True}
    records = {
        "batch": tmap_gpu.solve_many(X, np.column_stack([y, -y]), [1.0, 2.0], fit_intercept=True),
        "classes": tmap_gpu.solve(X, classes, 0.05, loss="multinomial", fit_intercept=True),
        "class path": tmap_gpu.solve_path(X, classes, [0.1, 0.05], loss="multinomial"),
        "tweedie": tmap_gpu.Tweedie(power=1.2),
    }
    contents["records"] |= {name: (record, dict(vars(record))) for name, record in records.items()}
    search = {"alphas": [10.0, 1.0], "cv": 2, "scoring": "neg_log_loss", "rule": "1se"}
    contents["estimators"] += [
        fitted(estimators.Lasso(0.1, penalty_weights=np.arange(6.0), **terms), X, y),
        fitted(estimators.LassoCV(alphas=5, cv=3, rule="1se"), X, y),
        fitted(estimators.SparseGLM("poisson", 0.1, 0.5, **terms), X, counts),
        fitted(estimators.SparseGLM("logistic", 0.02), X, np.sign(y)),
        fitted(estimators.SparseGLM(tmap_gpu.Huber(threshold=0.5), 0.1), X, y),
        fitted(estimators.SparseGLMCV(tmap_gpu.Tweedie(), l1_ratio=[0.5, 1], alphas=4, cv=2), X, counts),
        fitted(estimators.LogisticRegression(alpha=2.0, class_weight="balanced", **terms), X, labels),
        fitted(estimators.LogisticRegressionCV(**search), X, labels),
        fitted(estimators.LogisticRegressionCV(**search, use_legacy_attributes=False), X, labels),
    ]
    return contents


if __name__ == "__main__":
    contents = {"1": first_format, "2": second_format}[sys.argv[1]]()
    Path(__file__).with_name(f"format_{sys.argv[1]}.pickle").write_bytes(pickle.dumps(contents, protocol=4))
