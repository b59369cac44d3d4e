"""Every name and keyword that the stand-in offers exists in the installed CuPy. No GPU is needed."""

import ast
import importlib
import importlib.util
import inspect
import os
from pathlib import Path
from types import ModuleType

import pytest

from . import standin
from .standin import arrays, sparse

# These import only with the CUDA libraries, so they are read as source.
FROM_SOURCE = {"cupyx.scipy.linalg": "scipy/linalg"}


@pytest.fixture(scope="module", autouse=True)
def real_cupy():
    if importlib.util.find_spec("cupy") is None:
        (pytest.fail if os.environ.get("TMAP_REQUIRE_CUPY") else pytest.skip)("CuPy is not installed")


def public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def keywords(function):
    if hasattr(function, "keywords"):
        return set(function.keywords)
    parameters = inspect.signature(function).parameters.values()
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    return {parameter.name for parameter in parameters if parameter.kind in named} - {"self"}


def assert_accepts(real, wanted):
    """Compiled functions have no signature, but start their docstring with it."""
    try:
        accepted = set(inspect.signature(real).parameters)
    except (TypeError, ValueError):
        accepted = set()
    documented = (real.__doc__ or "").split(")")[0]
    assert not {name for name in wanted - accepted if name not in documented}, real


def source_arguments(folder, name):
    package = Path(importlib.util.find_spec("cupyx").origin).parent / folder
    assert name in (package / "__init__.py").read_text()
    nodes = (node for file in package.glob("*.py") for node in ast.parse(file.read_text()).body)
    (function,) = (node for node in nodes if isinstance(node, ast.FunctionDef) and node.name == name)
    return {argument.arg for argument in function.args.args + function.args.kwonlyargs}


OFFERED = [
    (module, name)
    for module, contents in standin.MODULES.items()
    for name in public(contents)
    if not isinstance(getattr(contents, name), ModuleType)
]


@pytest.mark.parametrize(("module", "name"), OFFERED)
def test_module_member(module, name):
    offered = getattr(standin.MODULES[module], name)
    if module in FROM_SOURCE:
        assert keywords(offered) <= source_arguments(FROM_SOURCE[module], name)
        return
    real = getattr(importlib.import_module(module), name)
    if not isinstance(offered, type):
        assert_accepts(real, keywords(offered))
    elif not issubclass(offered, Exception):
        missing = set(public(offered)) - set(dir(real))
        assert all(
            any(f"self.{name} =" in inspect.getsource(base) for base in real.__mro__[:-1]) for name in missing
        )
    else:
        assert issubclass(real, offered.__base__)


def test_array_methods_and_operators():
    real = importlib.import_module("cupy").ndarray
    for name in public(arrays.ndarray):
        if inspect.isfunction(method := getattr(arrays.ndarray, name)):
            assert_accepts(getattr(real, name), set(arrays.METHODS.get(name, keywords(method))))
    assert {name for name in vars(arrays.ndarray) if name.startswith("__")} - set(dir(real)) <= set(
        vars(Plain)
    )


class Plain:
    """Has the special names that any Python class gets."""


@pytest.mark.parametrize("name", ["csr_matrix", "csc_matrix", "coo_matrix"])
def test_sparse_methods(name):
    real, offered = getattr(importlib.import_module("cupyx.scipy.sparse"), name), getattr(sparse, name)
    assert any(keywords(offered.__init__) <= keywords(base.__init__) for base in real.__mro__)
    for method in public(offered):
        if inspect.isfunction(function := getattr(offered, method)):
            assert_accepts(getattr(real, method), keywords(function))


def test_the_check_can_fail():
    with pytest.raises(AssertionError):
        assert_accepts(importlib.import_module("cupy").ndarray.take, {"mode"})
