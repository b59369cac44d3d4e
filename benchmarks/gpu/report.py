"""The report, as Markdown. Its short form is what the command prints."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from .processes import Outcome
from .worker import Row

REHEARSAL = "**This is a rehearsal on the emulator. No GPU ran, so there are no times.**"
MAIN_JOB = (
    "Times are medians in ms, with the device synchronised. Every method stops at the same residual: "
    "1e-10 in float64 and 1e-4 in float32. BB is proximal gradient with Barzilai-Borwein steps."
)


def markdown(outcomes: list[Outcome], *, rehearsal: bool, short: bool) -> str:
    tables: dict[str, list[Row]] = defaultdict(list)
    for outcome in outcomes:
        for row in outcome.rows:
            cells = {name: value for name, value in row.items() if name not in ("table", "timed")}
            tables[row["table"]].append(cells | row.get("timed", {}))
    machine = tables["machine"][0] if tables["machine"] else {}
    shown = [name for name in machine if not short or name in ("GPU", "CUDA", "cpu", "kernels")]
    stages = [{"stage": each.stage, "outcome": "FAILED: " * each.failed + each.note} for each in outcomes]
    parts = [
        "# tmap-gpu on a GPU",
        REHEARSAL * rehearsal,
        "\n".join(f"- {name}: {machine[name]}" for name in shown),
        MAIN_JOB * bool(tables["gaussian"] and not rehearsal),
        _table(_main_job(tables["gaussian"])),
        " ".join(row["note"] for row in tables["notes"]),
        _table(tables["jobs"]),
        _table(stages),
    ]
    if not short:
        parts += ["## Every Gaussian run", _table(tables["gaussian"])]
        parts += ["## Dense products, with A in C order", _table(tables["products"])]
        parts += ["## Prices, in the cost model's unit", _table(tables["prices"])]
    return "\n\n".join(filter(None, parts)) + "\n"


def _main_job(rows: list[Row]) -> list[Row]:
    """A line for each instance, with A in C order. cuML takes it in Fortran order."""
    lines: dict[tuple[Any, ...], Row] = {}
    for row in rows:
        method, key = row["method"], (row["dtype"], f"2^{row['power']}", row["rho"])
        line = lines.setdefault(key, dict(zip(("dtype", "n", "rho"), key, strict=True)))
        if "right" in row:
            line["right"] = line.get("right", True) and row["right"]
        if row["order"] != "C" and method != "cuML":
            continue
        if method == "tmap-gpu":
            line |= {"residual": row["residual"], "passes": row["passes"]}
        if "seconds" in row:
            miss = "" if row.get("reached", True) else f" (to {row['residual']:.0e})"
            line[method] = _cell(1e3 * row["seconds"]) + miss
    return list(lines.values())


def _table(rows: list[Row]) -> str:
    names = list({name: None for row in rows for name in row})
    lines: Iterable[list[str]] = (
        [name.replace("_", " ") for name in names],
        ["---"] * len(names),
        *([_cell(row.get(name)) for name in names] for row in rows),
    )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= value < 1e5 else f"{value:.3g}"
    return "" if value is None else str(value)
