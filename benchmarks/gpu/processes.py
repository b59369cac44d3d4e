"""Runs each stage in a process of its own, under a time limit, so that a crash or a hang loses one stage."""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from .stages import Settings, Stage, UnavailableError, rows_file

ROOT = Path(__file__).resolve().parents[2]
# An interrupted stage gets this many seconds to end, in which pytest writes its summary.
GRACE = 10.0
# How pytest and compute-sanitizer report a fault, and sum up. An interrupted one has no exit code to tell.
FAULT = re.compile(r"^\[gw\d+\].* (FAILED|ERROR) |^=+ (Invalid|Error|ERROR SUMMARY: [1-9])", re.MULTILINE)
SUMMARY = re.compile(r"^=+ (\d+ \w+.*) in [\d.]+s|^=+ (\w+ SUMMARY.*)", re.MULTILINE)
# The last line of a traceback, and how much of it the table shows.
ERROR, LONGEST_NOTE = re.compile(r"^[\w.]+Error\b.*", re.MULTILINE), 120


class Outcome(NamedTuple):
    stage: str
    failed: bool
    note: str
    #: What the stage had found by the time that it ended.
    rows: list[dict[str, Any]]


def run_together(stages: list[Stage], settings: Settings, seconds: float) -> list[Outcome]:
    deadline, outcomes, running = time.monotonic() + seconds, {}, {}
    try:
        for stage in stages:
            for stale in (rows_file(stage.name, settings), _log_file(stage, settings)):
                stale.unlink(missing_ok=True)
            try:
                running[stage] = _start(stage, settings, seconds)
            except UnavailableError as reason:
                outcomes[stage] = Outcome(stage.name, False, f"not run: {reason}", [])
        late = _wait(list(running.values()), deadline)
        for process in late:
            _signal(process, signal.SIGINT)
        _wait(late, time.monotonic() + GRACE)
    finally:
        for process in running.values():
            _signal(process, getattr(signal, "SIGKILL", signal.SIGTERM))
    for stage, process in running.items():
        outcomes[stage] = _outcome(stage, settings, None if process in late else process.returncode)
    return [outcomes[stage] for stage in stages]


def _log_file(stage: Stage, settings: Settings) -> Path:
    return settings.folder / f"{stage.name}.log"


def _start(stage: Stage, settings: Settings, seconds: float) -> subprocess.Popen[bytes]:
    command = stage.command(stage.name, settings, seconds)
    paths = filter(None, (str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")))
    # Left to itself, JAX would take most of the device's memory as soon as a test imports it.
    variables = {"PYTHONUNBUFFERED": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    environment = os.environ | variables | {"PYTHONPATH": os.pathsep.join(paths)}
    with _log_file(stage, settings).open("w") as log:
        return subprocess.Popen(
            command, cwd=ROOT, env=environment, stdout=log, stderr=subprocess.STDOUT, start_new_session=True
        )


def _wait(processes: list[subprocess.Popen[bytes]], deadline: float) -> list[subprocess.Popen[bytes]]:
    """Returns those that have not ended by then."""
    for process in processes:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(0.0, deadline - time.monotonic()))
    return [process for process in processes if process.poll() is None]


def _signal(process: subprocess.Popen[bytes], number: int) -> None:
    """The processes that it has started get the signal too."""
    with suppress(ProcessLookupError):
        if os.name == "posix":
            os.killpg(process.pid, number)
        else:
            process.terminate()


def _outcome(stage: Stage, settings: Settings, exit_code: int | None) -> Outcome:
    """There is no exit code if it ran out of time."""
    log, file = _log_file(stage, settings).read_text(errors="replace"), rows_file(stage.name, settings)
    # The last line is empty, or was cut short.
    rows = [json.loads(line) for line in (file.read_text() if file.exists() else "").split("\n")[:-1]]
    wrong = sum(row.get("right") is False for row in rows)
    notes = [f"{wrong} WRONG"] * bool(wrong) + ["".join(found) for found in SUMMARY.findall(log)[-1:]]
    if exit_code is None:
        notes.append("ran out of time")
    elif exit_code:
        notes.append(f"exit code {exit_code}")
        notes += [line[:LONGEST_NOTE].replace("|", "/") for line in ERROR.findall(log)[-1:]]
    ended_badly = not stage.open_ended if exit_code is None else exit_code != 0
    failed = bool(wrong or ended_badly or FAULT.search(log))
    return Outcome(stage.name, failed, "; ".join(notes) or ("see its log" if failed else "done"), rows)
