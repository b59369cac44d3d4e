"""The package's layers, and the records that a batch is cut by."""

import ast
import graphlib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import tmap_gpu
from tmap_gpu.backend.batch import Batched, ProblemSubset

from . import reference, survival

PACKAGE = Path(tmap_gpu.__file__).parent
#: From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    "kernels", "backend", "result", "checks", "options", "matrices", "path_result", "working_set", "losses",
    "penalties", "models", "problems", "linear_solvers", "algorithm", "jobs", "api", "many",
    "constrained", "torch", "datasets", "estimators", "plot", "", "__main__",
]  # fmt: skip


def sources():
    """By dotted name within the package. A folder's `__init__` has the folder's name."""
    paths = (path for path in PACKAGE.rglob("*.py") if "source" not in path.relative_to(PACKAGE).parts)
    return {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix("__init__").rstrip("."): path
        for path in paths
    }


def imports(path, modules):
    """Those inside functions and behind TYPE_CHECKING count too."""
    folder = list(path.relative_to(PACKAGE).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            assert not any(alias.name.startswith("tmap_gpu") for alias in node.names), path
        elif isinstance(node, ast.ImportFrom):
            assert node.level or not node.module.startswith("tmap_gpu"), path
            base = folder[: len(folder) + 1 - node.level] + ([node.module] if node.module else [])
            for alias in node.names if node.level else ():
                yield member if (member := ".".join([*base, alias.name])) in modules else ".".join(base)


@pytest.fixture(scope="module")
def graph():
    modules = sources()
    return {name: set(imports(path, modules)) for name, path in modules.items()}


def test_imports_go_down_the_layers(graph):
    def layer(module):
        return LAYERS.index(module.partition(".")[0])

    assert "models.base" in graph["algorithm.iteration"]
    assert not [(name, used) for name, found in graph.items() for used in found if layer(used) > layer(name)]


def test_there_is_no_import_cycle(graph):
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_no_private_function_threads_many_values():
    for path in sources().values():
        for node in ast.walk(ast.parse(path.read_text())):
            public = path.stem in ("api", "many", "constrained") or path.parent.name == "estimators"
            if isinstance(node, ast.FunctionDef) and (node.name.startswith("_") or not public):
                assert len(node.args.args + node.args.kwonlyargs) < 10, (path.name, node.name)


def test_state_is_written_only_where_it_is_defined():
    """The estimators and the tracer are left out: they set attributes on what they have just made."""
    for name, path in sources().items():
        nodes = list(ast.walk(ast.parse(path.read_text())))
        stores = [node for node in nodes if isinstance(node, ast.Attribute) and type(node.ctx) is ast.Store]
        own = {node.attr for node in stores if ast.unparse(node.value) in ("self", "cls")}
        own |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        # Those of arrays, of CuPy's matrices, and of a fit's copy of itself.
        own |= {"__module__", "real", "imag", "data", "has_canonical_format", "weights", "_mean_weight"}
        # PyTorch hands its context over to be written to.
        own |= {"positive"} if name == "torch" else set()
        if not name.startswith(("estimators", "backend.tracing")):
            assert not {ast.unparse(node) for node in stores if node.attr not in own}, name


def is_per_problem(value, problems):
    if isinstance(value, tuple):
        return any(is_per_problem(entry, problems) for entry in value)
    return isinstance(value, np.ndarray) and value.ndim > 1 and len(value) == problems


@pytest.mark.parametrize(
    "loss", ["squared", "logistic", "huber", "multinomial", "cox", "groups", "joint", "MCP"]
)
@pytest.mark.parametrize("max_direct", [0, 6000])
@pytest.mark.parametrize(("form", "shape"), [(np.asarray, (40, 150)), (sp.csr_matrix, (200, 400))])
def test_records_declare_all_that_they_hold_for_each_problem(
    monkeypatch, no_proposals, loss, max_direct, form, shape
):
    cut, undeclared, take = set(), set(), ProblemSubset._take

    def watching(subset, value, done):
        if isinstance(value, Batched) and subset.size > 1:
            cut.add(type(value).__name__)
            names = set(vars(value)) - set(value.per_problem_fields)
            undeclared.update(
                (type(value), name) for name in names if is_per_problem(vars(value)[name], subset.size)
            )
        return take(subset, value, done)

    monkeypatch.setattr(ProblemSubset, "_take", watching)
    monkeypatch.setattr("tmap_gpu.jobs.sizing.tasks_per_batch", lambda _, most, __: most)
    rng, A = np.random.default_rng(0), reference.design(*shape, density=0.3)
    norm = {"groups": {"groups": 5}, "joint": {"joint": True}, "MCP": {"penalty": tmap_gpu.MCP()}}.get(
        loss, {}
    )
    loss = "squared" if norm else loss
    b = reference.labels(A, 3) if loss == "multinomial" else reference.targets(A, loss)
    b = np.c_[b, np.roll(b, 1)] if "joint" in norm else survival.times(A, per_unit=9) if loss == "cox" else b
    gammas = tmap_gpu.gamma_max(A, b, loss=loss, **norm) * np.geomspace(0.5, 0.02, 7)
    weights = {
        "sample_weight": 1 + rng.random((shape[0], 7)),
        "penalty_weights": 1 + rng.random((shape[1] // norm.get("groups", 1), 7)),
    }
    options = tmap_gpu.Options(max_direct=max_direct)
    tmap_gpu.solve_many(
        form(A),
        b,
        gammas,
        l2=gammas,
        loss=loss,
        fit_intercept=loss != "cox",
        options=options,
        **weights,
        **norm,
    )
    assert "AdaptiveRules" in cut and not undeclared
