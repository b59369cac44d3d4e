"""Programs written against a release keep working, and what they stored opens whole."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import sklearn
from numpy.testing import assert_allclose, assert_equal

import tmap_gpu

HERE = Path(__file__).parent
FIRST_RECORDS = ["result", "unfinished", "iteration", "path", "options", "paper", "huber"]
# What each format version holds.
RECORDS = {1: FIRST_RECORDS, 2: [*FIRST_RECORDS, "batch", "classes", "class path", "tweedie"]}
RECORDS[3] = [
    *RECORDS[2], "groups", "joint", "joint path", "complex", "complex batch", "survival", "nonconvex",
    "nonconvex path", "no minimum", "cox", "mcp", "scad", "l0",
]  # fmt: skip
ESTIMATORS = {1: 9, 2: 18, 3: 30}


def stored(version):
    return pickle.loads((HERE / f"format_{version}.pickle").read_bytes())


@pytest.mark.parametrize("version", RECORDS)
@pytest.mark.slow
def test_a_program_of_each_release_runs(tmp_path, version):
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1]), "MPLBACKEND": "agg"}
    command = [sys.executable, HERE / f"program_{version}.py"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("version", "name"), [(v, name) for v, names in RECORDS.items() for name in names])
def test_records_open_whole(version, name):
    record, fields = stored(version)["records"][name]
    assert type(record) is getattr(tmap_gpu, type(record).__name__) and repr(record)
    for field in record.__dataclass_fields__:
        getattr(record, field)
    for field, value in fields.items():
        found = getattr(record, field)
        assert_equal(*(v.toarray() if scipy.sparse.issparse(v) else v for v in (found, value)))


@pytest.mark.parametrize("version", RECORDS)
def test_stored_records_still_work(version):
    contents = stored(version)
    assert (
        list(contents["records"]) == RECORDS[version] and len(contents["estimators"]) == ESTIMATORS[version]
    )
    X, y, records = contents["X"], contents["y"], {k: v[0] for k, v in contents["records"].items()}
    assert records["result"].converged and records["path"].converged and not records["unfinished"].converged
    assert records["paper"] == tmap_gpu.Options.paper("logistic")
    again = tmap_gpu.solve(X, y, 5.0, fit_intercept=True, options=records["options"])
    assert_allclose(again.x, records["result"].x, atol=1e-7)
    assert tmap_gpu.solve(X, y, 1.0, loss=records["huber"]).converged


def test_stored_penalties_and_the_cox_loss_still_work():
    records = {name: record for name, (record, _) in stored(3)["records"].items()}
    assert records["no minimum"].status is tmap_gpu.Status.NO_MINIMUM
    for name, expected in (("mcp", 1.6), ("scad", 0.8), ("l0", 1.8)):
        assert_allclose(tmap_gpu.solve([[1.0]], [1.8], 1.0, penalty=records[name]).x, expected)
    # Of three rows, the two with an entry of 1 fail at once. Breslow's loss is 2 / 3 * log(2 + exp(-x)).
    tied = tmap_gpu.solve([[1.0], [1.0], [0.0]], [[1, 1], [1, 1], [2, 0]], 2 / 15, loss=records["cox"])
    assert_allclose(tied.x, np.log(2), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Inconsistent values")
@pytest.mark.parametrize(
    ("version", "number"), [(v, k) for v, size in ESTIMATORS.items() for k in range(size)]
)
def test_fitted_estimators_predict_clone_and_refit(version, number):
    contents = stored(version)
    X, entry = contents["X"], contents["estimators"][number]
    model, y = entry["model"], entry["y"]
    assert_equal({name: model.get_params()[name] for name in entry["parameters"]}, entry["parameters"])
    assert repr(model)
    for name, value in entry["attributes"].items():
        assert_equal(getattr(model, name), value)
    for method, value in entry["outputs"].items():
        found = getattr(model, method)(X)
        (assert_allclose if found.dtype.kind == "f" else assert_equal)(found, value)
    assert model.score(X, y) == pytest.approx(entry["score"])
    fresh = sklearn.clone(model).fit(X, y)
    assert all(hasattr(model, name) for name in vars(fresh) if name.endswith("_"))
    for name, value in entry["attributes"].items():
        assert np.shape(getattr(fresh, name)) == np.shape(value), name
    assert_allclose(fresh.coef_, entry["attributes"]["coef_"], atol=1e-6)
    assert_allclose(model.fit(X, y).coef_, fresh.coef_, atol=1e-6)
