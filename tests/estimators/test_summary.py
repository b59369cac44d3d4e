"""Seeing a result: tables, probabilities, and a path's predictions."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.special import expit

import tmap_gpu
from tmap_gpu import estimators

from .. import optional, reference, survival

pd = optional.module("pandas")

UNIT = reference.design(80, 6)
X, Y, WEIGHTS = UNIT * np.geomspace(0.1, 10, 6) + 3, reference.targets(UNIT), 1 + np.arange(80) % 3
STDS = np.cov(X.T, fweights=WEIGHTS, ddof=0).diagonal() ** 0.5
NAMES = np.array(list("abcdef"))


@pytest.mark.parametrize("name", [name for name in estimators.__all__ if name[0].isupper()])
@pytest.mark.parametrize("settings", [{}, {"fit_intercept": False}, {"standardize": True}])
def test_every_estimator_has_a_table(name, settings):
    y = {"Cox": survival.times(UNIT), "Log": reference.labels(UNIT, 3), "Mul": np.c_[Y, UNIT[:, 0]]}.get(
        name[:3], Y
    )
    size = {"alphas": [1.0, 0.1], "cv": 2} if name.endswith("CV") else {"alpha": 0.1}
    model = getattr(estimators, name)(**size, **settings).fit(pd.DataFrame(X, columns=NAMES), y, WEIGHTS)
    table, coef = pickle.loads(pickle.dumps(model)).summary(), np.atleast_2d(model.coef_)
    assert list(table) == ["coef", "standardized"] and len(table) == np.count_nonzero(coef) > 0
    for k, j in zip(*coef.nonzero(), strict=True):
        assert_allclose(
            table.loc[NAMES[j] if len(coef) == 1 else (k, NAMES[j])], coef[k, j] * np.r_[1, STDS[j]]
        )
    assert len(coef) > 1 or table["standardized"].abs().is_monotonic_decreasing


@pytest.mark.parametrize("kind", ["C", "csr"])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_tables_of_arrays_and_of_no_coefficients(backend, kind, fit_intercept):
    model = estimators.Lasso(0.1, fit_intercept=fit_intercept).fit(backend.matrix(X, kind), Y, WEIGHTS)
    assert model.sparsify().summary().loc["x5", "standardized"] == pytest.approx(model.coef_[0, 5] * STDS[5])
    assert estimators.Lasso(1e9).fit(backend.matrix(X, kind), Y).summary().shape == (0, 2)


def test_a_model_of_an_earlier_release_has_a_table_without_standard_deviations():
    stored = pickle.loads((Path(__file__).parents[1] / "compatibility/format_3.pickle").read_bytes())
    for model in (entry["model"] for entry in stored["estimators"]):
        table = model.summary()
        assert len(table) == np.count_nonzero(model.coef_) and table["standardized"].isna().all()
    assert stored["records"]["result"][0].gamma is None and stored["records"]["cox"][0] == tmap_gpu.Cox(
        "breslow"
    )
    assert stored["records"]["path"][0].predict(stored["X"]).shape == (5, 40)


@pytest.mark.parametrize("y", [Y > 0, np.sign(Y)], ids=["bits", "signs"])
def test_the_logistic_glm_has_probabilities(backend, y):
    for model in (estimators.SparseGLM("logistic", 0.02), estimators.SparseGLMCV("logistic", alphas=3)):
        z = X @ model.fit(X, y).coef_ + model.intercept_ + 0.5
        assert_allclose(backend.get(model.predict_proba(backend.put(X), offset=0.5)), expit(np.c_[-z, z]))
    assert not hasattr(estimators.SparseGLM("poisson"), "predict_proba")


@pytest.mark.parametrize("kind", ["C", "csr", "operator"])
@pytest.mark.parametrize("form", ["real", "complex", "complex b", "joint", "multinomial"])
def test_a_path_predicts(backend, kind, form):
    A = X + 1j * UNIT[::-1] if form == "complex" else X
    b = {"complex b": Y * (1 + 2j), "joint": np.c_[Y, -Y], "multinomial": reference.labels(UNIT, 3)}.get(
        form, Y
    )
    model = {"joint": form == "joint", "loss": "multinomial" if form == "multinomial" else "squared"}
    path = tmap_gpu.solve_path(backend.put(A), b, n_gammas=3, min_ratio=0.1, fit_intercept=True, **model)
    outputs = path.intercept.shape[1:]
    offset = np.random.default_rng(0).random((7, *outputs))
    expected = [
        A[:7] @ x.reshape(*outputs, 6).T + c + offset
        for x, c in zip(path.x.toarray(), path.intercept, strict=True)
    ]
    assert_allclose(backend.get(path.predict(backend.matrix(A[:7], kind), offset=offset)), expected)


def test_a_batch_predicts_and_bad_input_is_named():
    many = tmap_gpu.solve_many(X, np.c_[Y, -Y], 5.0)
    assert_allclose(many.predict(sp.coo_array(X), offset=X[:, :2]), many.x @ X.T + X[:, :2].T)
    for A, offset, words in (
        (X[:, 1:], None, "A has 5 columns"),
        (X, Y[1:], "offset has shape"),
        (X * np.nan, 0, "NaN"),
    ):
        with pytest.raises(ValueError, match=words):
            many.predict(A, offset=offset)
