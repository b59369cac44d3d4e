"""The benchmark's plots."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from tmap_gpu.checks.extras import require

from .report import grouped, mean_seconds
from .runner import OURS, Row


def draw(rows: list[Row], folder: Path) -> None:
    for plot in (_boxes, _headline, _convergence):
        plot(rows, folder)


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", extra="plot").Figure(figsize=(width, height), layout="constrained")


def _boxes(rows: list[Row], folder: Path) -> None:
    """Over seeds, for each Gaussian tolerance."""
    gaussian = [row for row in rows if row["suite"] == "gaussian"]
    for tolerance, entries in grouped(gaussian, lambda row: row["tolerance"]).items():
        cases = grouped(entries, lambda row: row["case"])
        height = -(-len(cases) // 3)
        figure = _figure(14, 3.6 * height)
        for ax, (case, runs) in zip(
            figure.subplots(height, 3, squeeze=False).flat, cases.items(), strict=False
        ):
            methods = grouped(runs, lambda row: row["method"])
            labels = [name if mean_seconds(runs) else f"{name} (miss)" for name, runs in methods.items()]
            ax.boxplot([[row["seconds"] for row in runs if "seconds" in row] for runs in methods.values()])
            ax.set_xticks(range(1, len(labels) + 1), labels, rotation=40, ha="right", fontsize="small")
            scale = "log" if any("seconds" in row for row in runs) else "linear"
            ax.set(yscale=scale, ylabel="seconds", title=f"{case}, residual {tolerance:g}")
        figure.savefig(folder / f"gaussian-{tolerance:.0e}.png", dpi=90)


def _headline(rows: list[Row], folder: Path) -> None:
    """One large solve against each library, beside the everyday jobs against scikit-learn."""
    large = {
        "Gaussian LASSO": time_ratios(rows, "gaussian"),
        "Logistic regression on text": time_ratios(rows, "logistic"),
    }
    jobs = {
        case: theirs["seconds"] / ours["seconds"]
        for case, (ours, theirs) in grouped(
            (r for r in rows if r["suite"] == "everyday"), lambda r: r["case"]
        ).items()
    }
    if not (jobs or any(large.values())):
        return
    figure = _figure(12, 5)
    axes = figure.subplot_mosaic([[title, "jobs"] for title in large], width_ratios=[2, 3])
    for title, found in large.items():
        _bars(axes[title], {name: ratio for name, ratio in found.items() if name != OURS})
        axes[title].set(title=f"One solve: {title}", xlabel="their time over ours, to 1e-10")
    _bars(axes["jobs"], jobs)
    axes["jobs"].set(title="Everyday jobs", xlabel="scikit-learn's time at its 1e-4, over ours at 1e-8")
    figure.savefig(folder / "headline.png", dpi=90)


def _bars(ax: Any, ratios: dict[str, float]) -> None:
    names = sorted(ratios, key=ratios.get)
    colours = ["tab:blue" if ratios[name] >= 1 else "tab:orange" for name in names]
    ax.bar_label(ax.barh(names, [ratios[name] for name in names], color=colours), fmt="%.2g", padding=3)
    ax.axvline(1, color="0.3", linewidth=0.8)
    ax.margins(x=0.12)
    ax.spines[["top", "right"]].set_visible(False)


def _convergence(rows: list[Row], folder: Path) -> None:
    curves = [row for row in rows if "residuals" in row]
    if not (cases := grouped(curves, lambda row: row["case"])):
        return
    colours = {name: f"C{k}" for k, name in enumerate(grouped(curves, lambda row: row["method"]))}
    figure, lines = _figure(4.2 * len(cases) + 1.5, 3.8), {}
    for ax, (case, runs) in zip(figure.subplots(1, len(cases), squeeze=False)[0], cases.items(), strict=True):
        for row in runs:
            style = (
                {"color": "black", "linewidth": 2}
                if row["method"] == OURS
                else {"color": colours[row["method"]]}
            )
            (lines[row["method"]],) = ax.semilogy(row["residuals"], **style)
        ax.set(title=case, xlabel="iteration", ylabel="residual", xlim=(0, 100), ylim=(1e-11, None))
    figure.legend(lines.values(), lines, loc="outside right center")
    figure.savefig(folder / "convergence.png", dpi=90)


def time_ratios(rows: list[Row], suite: str) -> dict[str, float]:
    """Each library's geometric mean time over ours at 1e-10, taking its faster entry on each case.

    Only cases that more than one other library ran are used, and a library that missed one is left out.
    """
    libraries = (OURS, "scikit-learn", "LIBLINEAR", "celer", "skglm", "adelie", "cuML")
    chosen = [row for row in rows if row["suite"] == suite and row["tolerance"] == 1e-10]
    ratios = defaultdict(list)
    for runs in grouped(chosen, lambda row: (row["case"], row["seed"])).values():
        by_library = grouped(runs, lambda row: row["method"].removesuffix(" 5-point"))
        best = {
            name: min(row.get("seconds", float("inf")) for row in entries)
            for name, entries in by_library.items()
            if name in libraries
        }
        for name in best if len(best) > 2 else ():
            ratios[name].append(best[name] / best[OURS])
    return {name: geometric_mean(found) for name, found in ratios.items() if max(found) < float("inf")}
