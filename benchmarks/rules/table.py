"""The solver's heuristics, as `rules.toml` lists them."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import tomllib


class Rule(NamedTuple):
    section: str
    name: str
    #: The problem, and what is done about it.
    reason: str
    #: The edit to one of the package's files that switches it off.
    file: str
    old: str
    new: str
    #: The kinds of problem that it is meant for: those to time, and those to count on the emulator.
    kinds: tuple[str, ...] = ()
    gpu_kinds: tuple[str, ...] = ()

    def switched_off(self, source: str) -> str:
        if source.count(self.old) != 1:
            raise ValueError(f"{self.name}: {self.file} must have {self.old!r} exactly once")
        return source.replace(self.old, self.new)


def read(path: Path) -> list[Rule]:
    sections = tomllib.loads(path.read_text())
    return [Rule(section, **entry) for section, entries in sections.items() for entry in entries]
