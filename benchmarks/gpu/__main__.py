"""Prove the main job on a GPU: judge it, time it beside its peers, and run the GPU tests.

It needs no install and no network, and ends within nine minutes. With no GPU it rehearses its stages on the
emulator, at small sizes and with no times. It exits with 1 if an answer was wrong or a stage failed.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import math
import signal
import sys
import time
from pathlib import Path

from tests import devices

from . import report
from .processes import run_together
from .stages import STAGES, Settings

# With the time that an interrupted stage gets to end, this is under nine minutes.
SECONDS = 510.0
# The emulator is slow, and has to compile every kernel with g++.
REHEARSAL_SLOWNESS = 4.0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("benchmark-results/gpu"),
        help="the folder for the report (default: %(default)s)",
    )
    parser.add_argument(
        "--stage", action="append", choices=STAGES, help="run only this one (may be repeated)"
    )
    parser.add_argument("--seconds", type=float, help=f"for all the stages together (default: {SECONDS:.0f})")
    parser.add_argument("--emulate", action="store_true", help="rehearse even if there is a GPU")
    args = parser.parse_args()
    if args.seconds is not None and not 0 < args.seconds < math.inf:
        parser.error(f"--seconds must be positive and finite, not {args.seconds}")
    rehearsal = args.emulate or not devices.has_hardware()
    if rehearsal and (obstacle := devices.emulator_obstacle()):
        parser.error(f"no GPU is in use, and {obstacle}")
    if importlib.util.find_spec("cupy") is None:
        parser.error("CuPy is not installed: see docs/gpu.md")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        (args.output / "report.md").write_text("")
    except OSError as error:
        parser.error(f"cannot write to --output: {error}")

    # Both then end the running stages too. And a shell's background job would pass on an ignored SIGINT.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    seconds = args.seconds or SECONDS * (REHEARSAL_SLOWNESS if rehearsal else 1)
    settings, deadline = Settings(args.output.resolve(), rehearsal), time.monotonic() + seconds
    chosen = [stage for name, stage in STAGES.items() if name in (args.stage or STAGES) or name == "device"]
    # A stage that takes times has the device to itself. The others share it, and all the time that is left.
    groups = [[stage] for stage in chosen if stage.share] + [[stage for stage in chosen if not stage.share]]
    outcomes = []
    for group in filter(None, groups):
        print("Running", ", ".join(stage.name for stage in group), file=sys.stderr, flush=True)
        limit = min(seconds * (group[0].share or 1), deadline - time.monotonic())
        outcomes += run_together(group, settings, limit)
        whole = {"rehearsal": rehearsal, "stages": [outcome._asdict() for outcome in outcomes]}
        (args.output / "report.json").write_text(json.dumps(whole, indent=1))
        (args.output / "report.md").write_text(report.markdown(outcomes, rehearsal=rehearsal, short=False))
    print(report.markdown(outcomes, rehearsal=rehearsal, short=True))
    print(f"The whole report, and each stage's log, is in {args.output}")
    return int(any(outcome.failed for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())
