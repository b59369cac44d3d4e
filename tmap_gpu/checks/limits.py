"""Limits on whatever multiplies the work. They are far above real use, and catch a mistake in time."""

from __future__ import annotations

import math
from collections.abc import Sized
from typing import Any

from ..backend import Device
from .caller import caller

MOST_GRID_POINTS = 100_000
MOST_FOLDS = 100_000
MOST_CLASSES = 5_000
#: In one call: targets, or folds times grid points.
MOST_PROBLEMS = 10_000_000
# A multinomial fit holds at least this many numbers for each class and row, and two for each coefficient.
CLASS_ARRAYS = 8
# The same for each of several joint targets.
JOINT_ARRAYS = 3


def entries(values: Any) -> int:
    """How many values there are, found without converting them."""
    if isinstance(shape := getattr(values, "shape", None), tuple):
        return math.prod(length for length in shape if isinstance(length, int))
    return len(values) if isinstance(values, Sized) else 1


def check_grid(points: int, name: str) -> int:
    if points > MOST_GRID_POINTS:
        raise ValueError(
            f"{name} asks for {points:,} grid points, and the limit is {MOST_GRID_POINTS:,}. An integer is "
            "the number of points, and about 100 are enough; give the values themselves as a list"
        )
    return points


def check_folds(folds: int) -> None:
    if folds > MOST_FOLDS:
        raise ValueError(
            f"cv gives more than the limit of {MOST_FOLDS:,} folds. Leaving out each row, or each set of "
            "rows, suits only small data: use 5 or 10 folds"
        )


def check_problems(problems: int, source: str, remedy: str) -> None:
    if problems > MOST_PROBLEMS:
        raise ValueError(
            f"{source} would make {problems:,} problems, and one call's limit is {MOST_PROBLEMS:,}. {remedy}"
        )


def check_targets(b: Any) -> None:
    """For a call with many problems, before anything reads or converts them."""
    shape = getattr(b, "shape", None)
    if isinstance(shape, tuple) and len(shape) > 1 and isinstance(shape[-1], int):
        check_problems(shape[-1], f"The columns of {caller().targets}", "Solve them in several calls")


def check_joint(targets: int, shape: tuple[int, int], device: Device) -> None:
    """`shape` is that of A."""
    subject = f"Fitting the {targets:,} columns of {caller().targets} jointly"
    check_room(targets * (JOINT_ARRAYS * shape[0] + 2 * shape[1]), device, subject, "Fit fewer at a time")


def check_classes(classes: int, shape: tuple[int, int], device: Device | None = None) -> None:
    """`shape` is that of A. With a `device`, the classes must fit its memory too."""
    found = f"{caller().targets} has {classes:,} classes"
    mistake = (
        "Are its values amounts or identifiers, not class labels? Use regression, or merge the rare classes"
    )
    if classes > MOST_CLASSES:
        raise ValueError(f"{found}, and the limit is {MOST_CLASSES:,}. {mistake}")
    if device is not None:
        check_room(classes * (CLASS_ARRAYS * shape[0] + 2 * shape[1]), device, f"{found}, which", mistake)


def check_room(numbers: int, device: Device, subject: str, remedy: str) -> None:
    """Refuse to hold more float64 numbers than a device has memory for."""
    if 8 * numbers > (memory := device.memory()):
        raise ValueError(
            f"{subject} would take {8 * numbers / 1e9:,.1f} GB, and {device} has {memory / 1e9:,.1f} GB. "
            + remedy
        )
