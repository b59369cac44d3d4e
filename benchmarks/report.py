"""Turn the measured rows into Markdown tables."""

from __future__ import annotations

import os
import platform
import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from threadpoolctl import threadpool_info

from tmap_gpu import cpu_kernels
from tmap_gpu.backend import Device, describe_gpus
from tmap_gpu.kernels.threads import thread_limit

from .runner import OURS, Row

PACKAGES = (
    "tmap-gpu",
    "numpy",
    "scipy",
    "scikit-learn",
    "scikit-survival",
    "celer",
    "skglm",
    "adelie",
    "dask",
    "dask-glm",
    "python_glmnet",
    "numba",
)


def environment(device: Device) -> dict[str, Any]:
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    found = {
        "cpu": f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores",
        "threads": thread_limit(),
        "kernels": cpu_kernels(),
        "blas": sorted(
            {
                f"{lib['internal_api']} {lib['version']}, {lib['num_threads']} threads"
                for lib in threadpool_info()
            }
        ),
        "python": platform.python_version(),
        "versions": {name: v for name, v in installed.items() if name in PACKAGES or name.startswith("cuml")},
        "device": str(device),
    }
    return found | ({"gpu": describe_gpus()} if device.is_gpu else {})


def grouped(rows: Iterable[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in rows:
        groups[key(row)].append(row)
    return groups


def mean_seconds(rows: list[Row]) -> float | None:
    """The geometric mean over seeds, or None if any run missed."""
    return geometric_mean(row["seconds"] for row in rows) if all("seconds" in row for row in rows) else None


def _cell(rows: list[Row], ours: list[Row]) -> str:
    if not rows:
        return ""
    if "residuals" in rows[0]:
        return rows[0]["note"]
    seconds = mean_seconds(rows)
    if seconds is None:
        return f"miss: {next(row['note'] for row in rows if 'seconds' not in row)}"
    base = mean_seconds([row for row in ours if row["seed"] in {other["seed"] for other in rows}])
    if rows is ours or base is None:
        return f"{seconds:.3g} s"
    cell = f"{seconds:.3g} s ({seconds / base:.2g}x)"
    if "reached" in rows[0]:
        return f"{cell}, to a gap of {max(row['reached'] for row in rows):.0e}"
    if "objective" not in rows[0]:
        return cell
    theirs, own = (geometric_mean(row["objective"] for row in each) for each in (rows, ours))
    return f"{cell}; our objective is {own / theirs:.3f} of its"


def _table(header: list[str], lines: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *lines]) + "\n"


def _details(rows: list[Row]) -> list[str]:
    """Counts and memory for one of our entries, over its seeds."""
    first = rows[0]
    passes = sorted(row["passes"] for row in rows)
    in_passes = [row["seconds"] / row["pass_seconds"] for row in rows if "pass_seconds" in row]
    peak = max(row.get("peak_bytes", 0) for row in rows)
    share = f" ({peak / first['matrix_bytes']:.1%} of A)" if first.get("matrix_bytes") else ""
    return [
        first["case"],
        first["method"],
        str(first.get("nonzeros", "")),
        f"{passes[0]}" + (f" to {passes[-1]}" if passes[-1] > passes[0] else ""),
        f"{geometric_mean(in_passes):.1f}" if in_passes else "",
        f"{peak / 1e6:.1f} MB{share}" if peak else "",
        f"{first['transfer_seconds']:.3g} s" if first.get("transfer_seconds") else "",
    ]


def markdown(results: dict[str, Any]) -> str:
    parts = [
        "# Benchmark results\n",
        *(f"- {name}: {value}" for name, value in results["environment"].items()),
    ]
    parts.append("\nTimes are geometric means over seeds. In brackets: the time over tmap-gpu's.\n")
    for suite, rows in grouped(results["rows"], lambda row: row["suite"]).items():
        methods, lines = list(dict.fromkeys(row["method"] for row in rows)), []
        for (case, tolerance), entries in grouped(rows, lambda row: (row["case"], row["tolerance"])).items():
            by_method = grouped(entries, lambda row: row["method"])
            lines.append(
                [case, f"{tolerance:g}", *(_cell(by_method[name], by_method[OURS]) for name in methods)]
            )
        tightest = min(row["tolerance"] for row in rows)
        counted = [row for row in rows if "passes" in row and row["tolerance"] == tightest]
        details = [
            _details(group) for group in grouped(counted, lambda row: (row["case"], row["method"])).values()
        ]
        header = ["case", "method", "nonzeros", "passes", "time in passes", "extra memory", "transfer"]
        parts += [f"## {suite}\n", _table(["case", "tolerance", *methods], lines), _table(header, details)]
    return "\n".join(parts)
