"""What all readers share: what the caller asked for, what was found out, progress, and the order of names."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from memip_torch._progress import tally
from memip_torch.errors import InputError

# The columns of one role: None to guess them, False if there are none.
Choice = list[str] | Literal[False] | None
_INTEGER = re.compile(r"-?[0-9]{1,30}")
# How much of the work is done as each stage begins, as timed on large CSV files.
_PERCENT_BEFORE = {"cells": 10, "times": 30, "names": 55, "order": 75, "checks": 90}


@dataclass
class Reading:
    """The fields are `read_events`' arguments. `format` and `day_first` are filled in when the content settles them."""

    time: str | list[str] | None = None  # one name may be joined with its neighbours; a list is taken as it is
    type: Choice = None
    sequence: Choice = None
    marks: Choice = None
    constants: Choice = None
    counts: Choice = None
    clusters: Choice = None
    format: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    day_first: bool | None = None
    time_format: str | None = None
    time_zone: str | None = None
    zone_is_of_hours: bool = False  # none was given, and the opening hours name this one
    year: int | None = None
    sampling_rate: float | None = None
    skip_bad_rows: bool = False
    top_types: int | None = None
    type_names: list[str] | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # signs of a misreading: noted, and warned of too
    where: Callable[[int], str] | None = None  # names a row, if the source was a table
    sequence_columns: list[str] = field(default_factory=list)  # those that were used
    type_columns: list[str] = field(default_factory=list)
    sequence_constants: dict[str, Any] = field(default_factory=dict)  # [S] values by name
    note_percent: Callable[[int], None] = lambda _: None  # of the work that is done

    def begin(self, stage: str) -> None:
        self.note_percent(_PERCENT_BEFORE[stage])

    @property
    def time_names(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time or []


@contextmanager
def progress(total: int, things: str) -> Iterator[Callable[[int], None]]:
    """A function to call with how many of these `things` are done. The tally forgets them when the block ends."""
    try:
        tally.note(0, total, things)
        yield lambda done: tally.note(done, total, things)
    finally:
        tally.note(total, total, things)


def column_names(value: Any, option: str) -> Choice:
    """One name or a list of them, as a list."""
    if value is None or value is False:
        return value
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not names or any(isinstance(name, bool) or not isinstance(name, str | int | float) for name in names):
        raise InputError(f"{option} must be a column's name or a list of names, got {shown(value)}.")
    return [str(name) for name in names]


def shown(value: object) -> str:
    """A user's value, quoted and cut short for a message."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: list[str], most: int = 20) -> str:
    return ", ".join(map(shown, names[:most])) + (", ..." if len(names) > most else "")


def renumber(codes: np.ndarray, labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Sort the distinct `labels`, by value if all are integers, and renumber the `[N]` codes that index them."""
    keys: Sequence = [(int(x), x) for x in labels] if all(map(_INTEGER.fullmatch, labels)) else labels
    order = sorted(range(len(labels)), key=keys.__getitem__)
    rank = np.empty(len(labels), dtype=np.int64)
    rank[order] = np.arange(len(labels))
    return rank[codes], [labels[i] for i in order]


def encode(values: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Codes `[N]` and the sorted names that they index."""
    index: dict[str, int] = {}
    codes = np.fromiter((index.setdefault(x, len(index)) for x in values), np.int64, len(values))
    return renumber(codes, list(index))
