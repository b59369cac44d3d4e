"""Every container, through every entry point."""

import tracemalloc
from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import tmap_gpu
from tmap_gpu import estimators
from tmap_gpu.backend import to_host

from . import optional, reference

dask = optional.module("dask")
da = optional.module("dask.array")
pd = optional.module("pandas")
pl = optional.module("polars")
pa = optional.module("pyarrow")
xr = optional.module("xarray")

# Small integers and a column of zeros and ones, which every container holds exactly.
X = np.round(2 * reference.design(30, 6, density=0.5))
X[:, 1] = X[:, 1] > 0
Y = np.round(reference.targets(X))
LABELS = np.where(Y > 0, "yes", "no")
WEIGHTS = 1.0 + np.arange(30) % 2


def chunked(form, meta=None):
    meta = np.empty((0, 0)) if meta is None else meta
    return lambda X: da.from_array(X, chunks=(16, 4)).map_blocks(form, meta=meta, dtype=X.dtype)


def frame(X):
    return pd.DataFrame(X).add_prefix("x")


def alternating(chunk):
    return sp.csr_matrix(chunk) if chunk.shape == (14, 4) else chunk


MATRICES = {
    "xarray": xr.DataArray,
    "xarray over Dask": lambda X: xr.DataArray(da.from_array(X, chunks=(16, 4))),
    "Arrow table": lambda X: pa.Table.from_pandas(frame(X).astype({"x1": bool})),
    "Arrow batch": lambda X: pa.RecordBatch.from_pandas(frame(X)),
    "polars": lambda X: pl.DataFrame(X).cast({"column_1": pl.Boolean}),
    "mixed pandas": lambda X: frame(X).astype({"x1": bool}),
    "nullable pandas": lambda X: frame(X).astype("Float64").astype({"x0": "Int64", "x1": "boolean"}),
    "pandas over Arrow": lambda X: frame(X).astype("float64[pyarrow]"),
    "sparse pandas": lambda X: frame(X).astype(pd.SparseDtype(float, 0.0)),
    "partly sparse pandas": lambda X: frame(X).astype(
        {f"x{j}": pd.SparseDtype(float, float(j == 5)) for j in (0, 2, 3, 5)}
    ),
    "lil": sp.lil_array,
    "dense chunks": chunked(np.asfortranarray),
    "csr chunks": chunked(sp.csr_matrix, sp.csr_matrix((0, 0))),
    "csc chunks": chunked(sp.csc_array),
    "coo chunks": chunked(sp.coo_matrix),
    "mixed chunks": chunked(alternating),
}
VECTORS = {
    "list": np.ndarray.tolist,
    "xarray": xr.DataArray,
    "xarray over Dask": lambda y: xr.DataArray(da.from_array(y, chunks=16)),
    "Dask": lambda y: da.from_array(y, chunks=16),
    "Arrow": pa.array,
    "chunked Arrow": lambda y: pa.chunked_array([y[:7], y[7:]]),
    "polars": pl.Series,
    "nullable pandas": lambda y: pd.Series(y).convert_dtypes(),
    "categorical pandas": lambda y: pd.Series(y, dtype="category"),
    "sparse pandas": lambda y: pd.Series(pd.arrays.SparseArray(y)),
}


def host(array):
    return np.asarray(to_host(array))


def regressor(model):
    def run(X, y, labels, weights):
        model.fit(X, y, weights)
        return [*model.coef_, *host(model.predict(X)), model.score(X, y, weights)]

    return run


def classifier(model):
    def run(X, y, labels, weights):
        model.fit(X, labels, weights)
        outputs = (
            model.decision_function(X),
            model.predict_proba(X),
            host(model.predict(X)) == model.classes_[1],
        )
        return [*np.concatenate([host(out).ravel() for out in outputs]), model.score(X, labels, weights)]

    return run


ENTRIES = {
    "solve": lambda X, y, _, w: host(tmap_gpu.solve(X, y, 5.0, sample_weight=w).x),
    "solve_path": lambda X, y, _, w: tmap_gpu.solve_path(X, y, [9, 5], sample_weight=w).x.toarray(),
    "solve_many": lambda X, y, _, w: tmap_gpu.solve_many(X, y, [9, 5], sample_weight=w).x.toarray(),
    "gamma_max": lambda X, y, _, w: tmap_gpu.gamma_max(X, y, sample_weight=w),
    "Lasso": regressor(estimators.Lasso(0.1)),
    "ElasticNet": regressor(estimators.ElasticNet(0.1)),
    "LassoCV": regressor(estimators.LassoCV(alphas=2, eps=0.1, cv=2)),
    "ElasticNetCV": regressor(estimators.ElasticNetCV(alphas=2, eps=0.1, cv=2)),
    "LogisticRegression": classifier(estimators.LogisticRegression()),
    "LogisticRegressionCV": classifier(estimators.LogisticRegressionCV(Cs=[0.3, 1], cv=2)),
}


@cache
def expected(entry):
    return ENTRIES[entry](X, Y, LABELS, WEIGHTS)


@pytest.fixture(autouse=True)
def one_thread():
    with nullcontext() if optional.is_missing("dask") else dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("container", MATRICES)
def test_matrices(container, entry):
    assert_allclose(ENTRIES[entry](MATRICES[container](X), Y, LABELS, WEIGHTS), expected(entry), atol=1e-6)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("kind", ["C", "csr", "coo"])
def test_gpu_chunks(gpu, kind, entry):
    matrix = chunked(lambda chunk: gpu.matrix(chunk, kind))(X)
    assert_allclose(ENTRIES[entry](matrix, Y, LABELS, WEIGHTS), expected(entry), atol=1e-6)


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("container", VECTORS)
@pytest.mark.parametrize("labels", [LABELS, LABELS == "yes"], ids=["text", "boolean"])
def test_vectors(container, labels, entry):
    vectors = map(VECTORS[container], (Y, labels, WEIGHTS))
    assert_allclose(ENTRIES[entry](X, *vectors), expected(entry), atol=1e-6)


def with_nan(X):
    return np.where(np.arange(X.size).reshape(X.shape) == 100, np.nan, X)


REFUSED = {
    "masked array": chunked(lambda chunk: np.ma.masked_equal(chunk, 2)),
    "complex": chunked(lambda chunk: chunk + 0j),
    "xarray Dataset": lambda X: xr.Dataset({"x": (("row", "column"), X)}),
    "polars LazyFrame": lambda X: pl.DataFrame(X).lazy(),
    "dict": lambda X: dict(enumerate(X)),
    "generator": lambda X: (row for row in X),
    "text": lambda X: pa.Table.from_pandas(frame(X).assign(x0="word")),
    **{
        f"NaN|{name}": lambda X, name=name: MATRICES[name](with_nan(X))
        for name in ("xarray", "polars", "nullable pandas", "sparse pandas", "dense chunks", "csr chunks")
    },
}


@pytest.mark.parametrize("fault", REFUSED)
@pytest.mark.parametrize("entry", [*ENTRIES, "predict", "predict_proba", "score"])
def test_what_is_not_supported_is_named(entry, fault):
    # Every coefficient of these is zero, so no product carries a NaN through.
    lasso, logistic = estimators.Lasso(1e9).fit(X, Y), estimators.LogisticRegression(C=1e-9).fit(X, LABELS)
    calls = ENTRIES | {
        "predict": lambda X, *_: lasso.predict(X),
        "predict_proba": lambda X, *_: logistic.predict_proba(X),
        "score": lambda X, y, *_: lasso.score(X, y),
    }
    name = "A" if entry.startswith(("solve", "gamma")) else "X"
    with pytest.raises((TypeError, ValueError), match=rf"\b{name}\b.*{fault.partition('|')[0]}"):
        calls[entry](REFUSED[fault](X), Y, LABELS, WEIGHTS)


@pytest.mark.parametrize("missing", ["null", "NaN"])
def test_missing_labels_are_refused(missing):
    labels = pa.array([None, *LABELS[1:].tolist()]) if missing == "null" else np.append(np.nan, Y[1:] > 0)
    with pytest.raises(ValueError, match=r"y (has missing|contains NaN)"):
        estimators.LogisticRegression().fit(X, labels)


@pytest.mark.parametrize("dense_columns", [0, 3])
def test_a_sparse_frame_stays_sparse(dense_columns):
    A = sp.random(5000, 1000, density=0.002, random_state=0, format="csc")
    table = pd.DataFrame.sparse.from_spmatrix(A).astype(pd.SparseDtype(float, 0.0))
    for j in range(dense_columns):
        table[j] = table[j].sparse.to_dense()
    tracemalloc.start()
    result = tmap_gpu.solve(table, np.ones(5000), 8.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7 and reference.relative_gap(A, np.ones(5000), 8.0, result.x) <= 1e-8


def test_estimators_keep_column_names_and_read_numbers_held_as_text():
    for container in ("nullable pandas", "sparse pandas"):
        assert len(estimators.Lasso().fit(MATRICES[container](X), Y).feature_names_in_) == 6
    model = estimators.Lasso(0.1).fit(frame(X).astype(str), Y.astype(str).astype(object))
    assert_allclose(model.coef_, estimators.Lasso(0.1).fit(X, Y).coef_)
