"""The aliases of `backend.arrays` say where an array lives. mypy cannot hold that, so this does."""

import ast
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import scipy.sparse

import tmap_gpu
from tmap_gpu.backend import is_device_array
from tmap_gpu.estimators import LassoCV, LogisticRegressionCV

from .. import reference, survival

PACKAGE = str(Path(tmap_gpu.__file__).parent)
ON_HOST, ON_DEVICE = {"PerProblem"}, {"Coefficients", "RowValues", "DevicePerProblem"}


@cache
def annotations(path):
    """For each function, by its first line: the alias of each argument and of the result, as written."""
    found = {}
    for node in ast.walk(ast.parse(Path(path).read_text())):
        if isinstance(node, ast.FunctionDef):
            given = {each.arg: each.annotation for each in node.args.args + node.args.kwonlyargs}
            written = {name: ast.unparse(kind) for name, kind in (given | {"": node.returns}).items() if kind}
            first = min(each.lineno for each in (node, *node.decorator_list))
            found[first, node.name] = {name: kind.removesuffix(" | None") for name, kind in written.items()}
    return found


def misplaced(work):
    """The arguments and results that were on the wrong side during this work, and how many were looked at."""
    wrong, seen = set(), Counter()

    def watch(frame, event, result):
        code = frame.f_code
        if event not in ("call", "return") or not code.co_filename.startswith(PACKAGE):
            return
        kinds = annotations(code.co_filename).get((code.co_firstlineno, code.co_name), {})
        for name, value in frame.f_locals.items() if event == "call" else [("", result)]:
            seen[kind := kinds.get(name)] += 1
            if (kind in ON_HOST and is_device_array(value)) or (
                kind in ON_DEVICE and type(value) is np.ndarray
            ):
                wrong.add(f"{Path(code.co_filename).name}: {code.co_name}({name}) is no {kind}")

    sys.setprofile(watch)
    try:
        work()
    finally:
        sys.setprofile(None)
    return sorted(wrong), seen


def test_every_array_is_where_its_alias_says(gpu):
    A, b, gamma = reference.problem(60, 1200, correlation=0.9, density=0.3)
    dense, sparse, targets = gpu.put(A), gpu.put(scipy.sparse.csr_matrix(A)), gpu.put(b)

    def work():
        tmap_gpu.solve(dense, targets, gamma, bounds=(-1, 1), l2=0.1, standardize=True)
        tmap_gpu.solve(sparse, 100 * targets, gamma, loss="huber", fit_intercept=True)
        tmap_gpu.solve(dense, targets, gamma, penalty=tmap_gpu.MCP())
        tmap_gpu.solve(dense, gpu.put(np.c_[b, b[::-1]]), 3 * gamma, joint=True)
        tmap_gpu.solve_path(dense, targets, groups=4, n_gammas=4, min_ratio=0.3)
        tmap_gpu.solve_path(dense, survival.times(A), loss="cox", n_gammas=4, min_ratio=0.5)
        tmap_gpu.minimize(lambda x: x @ x / 2, lambda x: x, lambda _, v: v, targets, 0.1)
        LassoCV(alphas=4, cv=2).fit(dense[:, :20], targets)
        LogisticRegressionCV(Cs=[0.1, 1], cv=2).fit(dense[:, :20], reference.labels(A, 3))

    wrong, seen = misplaced(work)
    assert not wrong, "\n".join(wrong)
    assert all(seen[kind] > 100 for kind in ON_HOST | ON_DEVICE)


def test_a_host_array_in_a_devices_place_is_noticed(gpu):
    wrong, _ = misplaced(lambda: tmap_gpu.solve(np.eye(2), [3.0, 0.5], 1.0))
    assert any("Coefficients" in each for each in wrong)
