"""Packages that only some tests use. A machine with a GPU often lacks them, and has no network.

A test that fails because one of them is not installed counts as skipped (see `conftest.py`). That covers
imports inside the package and in subprocesses too. Test modules get these packages from `module`, so that
their other tests can still be collected.
"""

import importlib
import importlib.util
import os
import re

# PyLops would import CuPy, and fail with the oldest that we allow, or with one that has no cuBLAS.
os.environ["CUPY_PYLOPS"] = "0"

PACKAGES = {
    "dask", "distributed", "glmnet", "hypothesis", "jax", "matplotlib", "pandas", "polars", "pyarrow",
    "pylops", "sksurv", "statsmodels", "torch", "tqdm", "xarray",
}  # fmt: skip


def is_missing(package):
    return package in PACKAGES and importlib.util.find_spec(package) is None


def missing_in(failure):
    """The package whose absence the text of a failure reports, or None."""
    return next(filter(is_missing, re.findall(r"No module named '(\w+)", failure)), None)


def module(name):
    """The module; or if it is not installed, a stand-in that fails once anything in it is called."""
    package = name.partition(".")[0]
    return _Missing(package) if is_missing(package) else importlib.import_module(name)


class _Missing:
    def __init__(self, package):
        self._package = package

    def __getattr__(self, name):
        # pytest asks every object in a test module for private attributes.
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    def __call__(self, *_, **__):
        raise ModuleNotFoundError(f"No module named {self._package!r}", name=self._package)


def property_test(examples, strategies):
    """Have Hypothesis run a test on seeded examples. `strategies(st)` gives a strategy for each argument."""
    if is_missing("hypothesis"):
        return lambda _: lambda: importlib.import_module("hypothesis")
    from hypothesis import HealthCheck, given, settings
    from hypothesis import strategies as st

    seeded = settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    return lambda test: seeded(given(**strategies(st))(test))
