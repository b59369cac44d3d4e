"""Switch each of the solver's heuristics off in turn, and write what that costs into docs/rules.md.

    PYTHONPATH=tests python -m benchmarks.rules [two-class LIBSVM files of text]
    python -m benchmarks.rules --only "Copies wait" --every-kind --device cpu
    python -m benchmarks.rules --against FOLDER

A rule is switched off by editing a temporary copy of the package, so the package itself has no switches.
The page is written only by a run of all the rules on both devices.
"""

from __future__ import annotations

import argparse
import importlib
import itertools
import math
import multiprocessing
import re
import shutil
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from threadpoolctl import threadpool_limits

import tmap_gpu

from ..against import load
from . import kinds
from .table import Rule, read

PACKAGE, RULES = Path(tmap_gpu.__file__).parent, Path(__file__).with_name("rules.toml")
PAGE, MARK = (
    PACKAGE.parent / "docs" / "rules.md",
    "<!-- python -m benchmarks.rules writes all that follows. -->",
)
# A job without its rule is cut off after this many times as long as it takes with it.
PATIENCE = 10
# Each pair of packages is alternated at least twice, and for about this many seconds.
SECONDS = 0.5
#: For each rule, the factor by which each kind of problem gets worse without it.
Factors = list[dict[str, float]]


@contextmanager
def without(rule: Rule) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copytree(PACKAGE, Path(folder, "tmap_gpu"), ignore=shutil.ignore_patterns("source"))
        (copy / rule.file).write_text(rule.switched_off((PACKAGE / rule.file).read_text()))
        yield load(Path(folder))


@cache
def job(kind: str, seed: int) -> kinds.Job:
    return kinds.KINDS[kind](seed)


def seconds(work: kinds.Job, package: Any, limit: float = 0.0) -> float:
    """Infinity for a job that passes the limit, if there is one, or that does not converge."""

    def cut_off(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGALRM, cut_off)
    signal.setitimer(signal.ITIMER_REAL, limit)
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error" if work.has_minimum else "ignore", package.ConvergenceWarning)
            work.run(package)
        return time.process_time() - start
    except (TimeoutError, package.ConvergenceWarning):
        return math.inf
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def slowdown(work: kinds.Job, other: Any) -> float:
    ours, theirs = [], []
    while len(ours) < 2 or sum(ours) + sum(theirs) < SECONDS:
        ours.append(seconds(work, tmap_gpu))
        if ours[-1] == math.inf:
            raise RuntimeError(f"{work.name} does not converge with all the rules")
        theirs.append(seconds(work, other, 1 + PATIENCE * ours[-1]))
        if theirs[-1] > PATIENCE * ours[-1]:
            return PATIENCE
    return min(theirs) / min(ours)


def on_cpu(rule: Rule, seeds: int) -> dict[str, float]:
    with without(rule) as other:
        return {
            kind: geometric_mean(slowdown(job(kind, s), other) for s in range(seeds)) for kind in rule.kinds
        }


@cache
def counts(kind: str, seed: int, package: Any) -> tuple[int, int]:
    """On the emulator: the launches and library calls, and the waits."""
    found = importlib.import_module("cpucuda").machine.restart_counts()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", package.ConvergenceWarning)
        job(kind, seed).run(package, "cuda")
    return found.kernels.total() + found.library_calls.total(), found.waits


def on_emulator(rule: Rule, seeds: int) -> dict[str, float]:
    """By whichever count grows more."""

    def growth(kind: str) -> float:
        pairs = [(counts(kind, s, other), counts(kind, s, tmap_gpu)) for s in range(seeds)]
        return max(geometric_mean(theirs[i] / ours[i] for theirs, ours in pairs) for i in range(2))

    with without(rule) as other:
        return {kind: growth(kind) for kind in rule.gpu_kinds}


def compare(kind: str, folder: Path, seeds: int) -> float:
    """This checkout's time over that of another."""
    other = load(folder)
    return 1 / geometric_mean(slowdown(job(kind, seed), other) for seed in range(seeds))


def against(folder: Path, chosen: list[str], seeds: int, processes: int) -> None:
    ratios = []
    with multiprocessing.get_context("fork").Pool(processes, maxtasksperchild=1) as pool:
        found = pool.imap(partial(compare, folder=folder, seeds=seeds), chosen)
        for kind, ratio in zip(chosen, found, strict=True):
            ratios.append(ratio)
            print(f"{ratio:.2f} {kind}", flush=True)
    print(f"{geometric_mean(ratios):.2f} as a geometric mean, and {max(ratios):.2f} at worst")


def for_each(measure: Callable[[Rule], dict[str, float]], rules: list[Rule], processes: int) -> Factors:
    """Each rule gets a new process, which shares what this one has cached."""
    found = []
    with multiprocessing.get_context("fork").Pool(processes, maxtasksperchild=1) as pool:
        for rule, factors in zip(rules, pool.imap(measure, rules), strict=True):
            found.append(factors)
            if factors:
                print(f"{rule.name}:", "; ".join(f"{k} {v:.2f}" for k, v in factors.items()), flush=True)
    return found


def worst(factors: dict[str, float]) -> str:
    if not factors:
        return ""
    name, factor = max(factors.items(), key=lambda item: item[1])
    return f"{'over ' * (factor > PATIENCE - 0.05)}{factor:.{1 if factor < 9.95 else 0}f}x: {name}"


def write_page(rules: list[Rule], times: Factors, gpu_counts: Factors) -> None:
    lines, section = [PAGE.read_text().partition(MARK)[0] + MARK], None
    for rule, cpu, gpu in zip(rules, times, gpu_counts, strict=True):
        if rule.section != section:
            section = rule.section
            lines += ["", f"## {section}", "", "| Rule | Time without it | A GPU's counts |", "|---|---|---|"]
        reason = " ".join(rule.reason.split())
        lines.append(f"| **{rule.name}.** {reason} (`{rule.file}`) | {worst(cpu)} | {worst(gpu)} |")
    PAGE.write_text("\n".join(lines) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--rules", type=Path, default=RULES, help="another list of them")
    parser.add_argument("--only", help="a pattern for the names of the rules, or kinds, to try")
    parser.add_argument("--every-kind", action="store_true", help="time more than each rule is meant for")
    parser.add_argument("--device", choices=["cpu", "emulator"], help="use only one of the two")
    parser.add_argument("--against", type=Path, help="time every kind beside this export of another commit")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--processes", type=int, default=2)
    args = parser.parse_args()
    kinds.text_files[:], seeds = args.files, range(args.seeds)
    rules = [rule for rule in read(args.rules) if re.search(args.only or "", rule.name)]
    rules = [rule._replace(kinds=tuple(kinds.KINDS)) for rule in rules] if args.every_kind else rules
    with threadpool_limits(1):
        if args.against:
            chosen = [kind for kind in kinds.KINDS if re.search(args.only or "", kind)]
            return against(args.against, chosen, args.seeds, args.processes)
        if args.device != "emulator":
            for kind, seed in itertools.product({kind for rule in rules for kind in rule.kinds}, seeds):
                job(kind, seed)
            times = for_each(partial(on_cpu, seeds=args.seeds), rules, args.processes)
        if args.device != "cpu":
            print("On the emulator")
            importlib.import_module("cpucuda").install()
            for kind, seed in itertools.product({kind for rule in rules for kind in rule.gpu_kinds}, seeds):
                counts(kind, seed, tmap_gpu)
            gpu_counts = for_each(partial(on_emulator, seeds=args.seeds), rules, args.processes)
    if args.rules == RULES and not (args.only or args.device):
        write_page(rules, times, gpu_counts)


if __name__ == "__main__":
    main()
