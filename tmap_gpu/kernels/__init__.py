"""Compiled linear algebra and proposals for the CPU, built from `source` at install if there is a compiler.

The same source is compiled once for each set of vector instructions, and the best that the processor
can run is chosen at import. The environment variable TMAP_GPU_KERNELS overrides that choice.
"""

from __future__ import annotations

import importlib
import os
from typing import Any


def available() -> dict[str, Any]:
    """The modules that can run here, slowest first. SciPy's is None."""
    found: dict[str, Any] = {"scipy": None}
    try:
        found["portable"] = importlib.import_module(".portable", __name__)
        if found["portable"].has_avx2():
            found["avx2"] = importlib.import_module(".avx2", __name__)
    except ImportError:
        pass
    return found


def _choose() -> Any:
    found, wanted = available(), os.environ.get("TMAP_GPU_KERNELS", "").strip().lower()
    if wanted and wanted not in found:
        raise ImportError(
            f"TMAP_GPU_KERNELS is {wanted!r}, but this installation has only {', '.join(map(repr, found))}. "
            "The compiled kernels are built at install, if there is a C compiler."
        )
    return found[wanted or list(found)[-1]]


#: The module in use, or None. Callers look it up here each time, so that tests can change it.
compiled: Any = _choose()


def cpu_kernels() -> str:
    """Which linear algebra runs on the CPU.

    Returns
    -------
    str
        ``"avx2"`` or ``"portable"`` for the compiled kernels, or ``"scipy"`` if the package was installed
        without a C compiler. All give answers to the same tolerance, but SciPy is slower.

    Examples
    --------
    >>> import tmap_gpu
    >>> tmap_gpu.cpu_kernels() in ("avx2", "portable", "scipy")
    True
    """
    return "scipy" if compiled is None else compiled.__name__.rpartition(".")[2]
