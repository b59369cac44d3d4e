"""Imports of optional dependencies."""

import importlib
from typing import Any


def require(module: str, *, extra: str) -> Any:
    """Import a module, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This feature needs {module}. From the tmap-gpu checkout, run: pip install ".[{extra}]"'
        ) from error
