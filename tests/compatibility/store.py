"""Write what a user of a release would have stored. Run it on that release, never on later code:

    PYTHONPATH=<export of the release> python tests/compatibility/store.py N

Use the oldest supported NumPy, SciPy and scikit-learn, since newer ones read their pickles.
Format 1 is commit 7a8beb4, format 2 is d1f1761, and format 3 is ef87863.
"""

import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

import tmap_gpu
from tmap_gpu import estimators

METHODS = "predict", "predict_proba", "decision_function", "predict_survival_function"


def fitted(model, X, y):
    model.fit(X, y)
    methods = [name for name in METHODS if hasattr(model, name)]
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


def third_format():
    contents = second_format()
    X, y = contents["X"], contents["y"]
    Y, classes = np.column_stack([y, X[:, 2] - y]), X[:, :3].argmax(axis=1)
    times = np.column_stack([np.ceil(4 * np.exp(-y / 3)), np.arange(len(y)) % 4 > 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        runaway = tmap_gpu.solve(X, np.sign(X[:, 0]), 0.01, loss="logistic", penalty=tmap_gpu.MCP())
    records = {
        "groups": tmap_gpu.solve(X, y, 5.0, groups=2),
        "joint": tmap_gpu.solve(X, Y, 5.0, joint=True, fit_intercept=True),
        "joint path": tmap_gpu.solve_path(X, Y, n_gammas=3, joint=True),
        "complex": tmap_gpu.solve(X + 1j * X[::-1], Y @ [1, 1j], 5.0, fit_intercept=True),
        "complex batch": tmap_gpu.solve_many(X, Y * [1j, 1], 5.0),
        "survival": tmap_gpu.solve(X, times, 0.05, loss="cox"),
        "nonconvex": tmap_gpu.solve(X, y, 5.0, penalty=tmap_gpu.SCAD(a=3.0)),
        "nonconvex path": tmap_gpu.solve_path(X, y, n_gammas=3, penalty=tmap_gpu.L0()),
        "no minimum": runaway,
        "cox": tmap_gpu.Cox(ties="breslow"),
        "mcp": tmap_gpu.MCP(a=2.0),
        "scad": tmap_gpu.SCAD(a=3.0),
        "l0": tmap_gpu.L0(),
    }
    contents["records"] |= {name: (record, dict(vars(record))) for name, record in records.items()}
    search = {"alphas": 4, "cv": 2}
    contents["estimators"] += [
        fitted(estimators.Lasso(0.1, feature_groups=np.arange(6) % 3), X, y),
        fitted(estimators.ElasticNet(0.3, l1_ratio=0.9, nonconvex=tmap_gpu.MCP(a=4.0)), X, y),
        fitted(estimators.Lasso(0.2, nonconvex=tmap_gpu.L0()), X, y),
        fitted(estimators.LassoCV(nonconvex=tmap_gpu.SCAD(), eps=0.1, **search), X, y),
        fitted(estimators.SparseGLM("poisson", 0.1, feature_groups=2), X, np.round(np.exp(y / 3))),
        fitted(estimators.LogisticRegression(joint=True), X, classes),
        fitted(estimators.MultiTaskLasso(0.1), X, Y),
        fitted(estimators.MultiTaskElasticNet(0.1, l1_ratio=0.3), X, Y),
        fitted(estimators.MultiTaskLassoCV(**search), X, Y),
        fitted(estimators.MultiTaskElasticNetCV(l1_ratio=[0.5, 1.0], **search), X, Y),
        fitted(estimators.CoxRegression(0.05, 0.5, ties="breslow"), X, times),
        fitted(estimators.CoxRegressionCV(l1_ratio=[0.5, 1.0], rule="1se", **search), X, times),
    ]
    return contents


if __name__ == "__main__":
    contents = {"1": first_format, "2": second_format, "3": third_format}[sys.argv[1]]()
    Path(__file__).with_name(f"format_{sys.argv[1]}.pickle").write_bytes(pickle.dumps(contents, protocol=4))
