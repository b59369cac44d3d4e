"""What a data frame's columns say beyond their numbers: their names, and types that numbers misrepresent."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from .caller import caller, warn

# A message lists this many columns at most.
MOST_LISTED = 5
# How pandas, polars and Arrow begin the names of these types.
CATEGORIES, TIMES = ("categor", "enum", "dictionary"), ("date", "time", "duration")


def names_of(frame: Any) -> tuple[Any, ...] | None:
    """None unless it is a table."""
    if not hasattr(type(frame), "columns") or hasattr(type(frame), "collect"):
        return None
    return tuple(frame.column_names if hasattr(type(frame), "column_names") else frame.columns)


def types_of(frame: Any) -> list[str]:
    """Their names in lower case."""
    types = frame.dtypes if hasattr(type(frame), "dtypes") else getattr(frame, "schema", ())
    return [str(getattr(each, "type", each) if hasattr(each, "nullable") else each).lower() for each in types]


def described(columns: Sequence[int]) -> str:
    """Some columns of the call's matrix, by name if they have names."""
    names = caller().columns
    return f"column{'s' * (len(columns) > 1)} {_listed([j if names is None else names[j] for j in columns])}"


def warn_of_coded_columns(frame: Any, name: str) -> None:
    """For a matrix that has been read as numbers."""
    if (names := names_of(frame)) is None:
        return
    typed = list(zip(names, types_of(frame), strict=False))
    if found := [column for column, kind in typed if kind.startswith(CATEGORIES)]:
        warn(
            f"{name} has categories in {_listed(found)}, which are read as numbers and get one slope. For a "
            "coefficient for each level use pandas.get_dummies or OneHotEncoder. If they are amounts, cast "
            "them to numbers."
        )
    if found := [column for column, kind in typed if kind.startswith(TIMES)]:
        warn(
            f"{name} has dates or durations in {_listed(found)}, which are read as ticks of whatever unit "
            "they are stored in. Convert them to numbers, such as days since a date of your choice."
        )


def aligned(value: Any, name: str, labels: Sequence[Any] | None) -> Any:
    """A pandas object with an entry for each of these labels, in their order. Anything else is left as it is.

    Where either side is merely numbered from zero, and they do not match, entries go by position.
    """
    if labels is None or not hasattr(type(value), "iloc"):
        return value
    own, wanted = list(value.index), list(labels)
    if own == wanted:
        return value
    if Counter(own) == Counter(wanted) and len(set(own)) == len(own):
        places = {label: place for place, label in enumerate(own)}
        return value.iloc[[places[label] for label in wanted]]
    if any(side == list(range(len(side))) for side in (own, wanted)):
        return value
    lacking, unknown = (list(Counter(a) - Counter(b)) for a, b in ((wanted, own), (own, wanted)))
    causes = [f"lacks {_listed(lacking)}"] * bool(lacking) + [f"also has {_listed(unknown)}"] * bool(unknown)
    raise ValueError(
        f"The index of {name} does not match the columns of {caller().matrix}: it "
        f"{' and '.join(causes) or 'repeats a name'}. To go by position, pass its to_numpy()"
    )


def _listed(labels: Sequence[Any]) -> str:
    more = f" and {len(labels) - MOST_LISTED} more" * (len(labels) > MOST_LISTED)
    return ", ".join(map(repr, labels[:MOST_LISTED])) + more
