"""Compare tmap-gpu with the installed peers and the paper's baselines. Writes JSON, Markdown and plots."""

from __future__ import annotations

import argparse
import json
import warnings
from itertools import chain
from pathlib import Path

import numpy as np

import tmap_gpu
from tmap_gpu.backend import CPU, choose_device

from . import plots, report
from .runner import Runner
from .suites import SUITES, Plan


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="two-class LIBSVM files for the logistic suite")
    parser.add_argument(
        "--table",
        action="append",
        type=Path,
        default=[],
        help="a LIBSVM or .npz file to cross-validate on (may be repeated)",
    )
    parser.add_argument("--full", action="store_true", help="the paper's sizes: over an hour and 12 GB")
    parser.add_argument(
        "--suite", action="append", choices=[*SUITES, "shapes"], help="run only this suite (may be repeated)"
    )
    parser.add_argument(
        "--download", action="store_true", help="add the paper's four sets, through libsvmdata"
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda or cuda:N (default: %(default)s)")
    parser.add_argument(
        "--limit", type=float, help="seconds allowed for one run (default: 3, or 10 with --full)"
    )
    parser.add_argument("--repeats", type=int, default=7, help="the most reruns of a quick run (default: 7)")
    parser.add_argument(
        "--output", type=Path, default=Path("benchmark-results"), help="(default: %(default)s)"
    )
    args = parser.parse_args()
    for file in args.files + args.table:
        if not file.is_file():
            parser.error(f"there is no file {file}")
    try:
        device = choose_device(args.device, CPU)
    except (tmap_gpu.DeviceError, ValueError) as error:
        parser.error(str(error))

    runner = Runner(device, args.limit or (10 if args.full else 3), args.repeats)
    plan = Plan(runner, args.full, args.files, args.download, args.table)
    results = {"environment": report.environment(device), "rows": []}
    args.output.mkdir(parents=True, exist_ok=True)
    # A miss is reported in the table.
    warnings.simplefilter("ignore", tmap_gpu.ConvergenceWarning)
    with device.current(), np.errstate(all="ignore"):
        chosen = [("small", "tall") if name == "shapes" else (name,) for name in args.suite or SUITES]
        for suite in chain.from_iterable(chosen):
            for row in SUITES[suite](plan):
                outcome = f"{row['seconds']:.4f} s" if "seconds" in row else row["note"]
                print(
                    "{suite:10} {case:36} {method:24} {tolerance:.0e} ".format(**row),
                    outcome,
                    flush=True,
                )
                results["rows"].append(row)
                (args.output / "results.json").write_text(json.dumps(results, indent=1))
    (args.output / "results.md").write_text(report.markdown(results))
    plots.draw(results["rows"], args.output)
    print(f"Wrote results.json, results.md and the plots to {args.output}")


if __name__ == "__main__":
    main()
