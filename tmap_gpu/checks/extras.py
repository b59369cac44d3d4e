"""Imports of optional dependencies."""

from __future__ import annotations

import importlib
import re
from typing import Any


def require(module: str, *, extra: str, at_least: tuple[int, int] | None = None) -> Any:
    """Import a module, or say which extra brings it."""
    remedy = f'From the tmap-gpu checkout, run: pip install ".[{extra}]"'
    try:
        imported = importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This feature needs {module}. {remedy}") from error
    if at_least and version_of(imported) < at_least:
        raise ImportError(f"This feature needs {module} {at_least[0]}.{at_least[1]} or later. {remedy}")
    return imported


def version_of(module: Any) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", module.__version__)[:2]))
