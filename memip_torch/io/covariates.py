"""A second table, of outside signals: a time, perhaps a sequence, and a column of numbers for each signal."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.columns import rules
from memip_torch.io.columns.choice import find
from memip_torch.io.columns.events import from_good_rows, without_empty_rows
from memip_torch.io.columns.rules import Column, free_columns, name_key, preview
from memip_torch.io.columns.time_parts import choose_time
from memip_torch.io.reading import Reading, listed
from memip_torch.io.sources import load
from memip_torch.io.table import Table, numbered, numbers_in
from memip_torch.io.times.column import Parts, Times, parse_like_events
from memip_torch.io.times.window import on_clock_of


def with_covariates_from(source: Any, events: Events, of_events: Reading) -> Events:
    """Dates are read as those of the events were, and plain numbers count the events' unit."""
    reading = Reading(
        encoding=of_events.encoding,
        day_first=of_events.day_first,
        time_zone=of_events.time_zone,
        year=of_events.year,
        skip_bad_rows=of_events.skip_bad_rows,
    )
    try:
        events = _added(_table(source, reading), events, reading, of_events)
    except InputError as error:
        name = f" {source}" if isinstance(source, str | os.PathLike) and str(source) not in str(error) else ""
        # time= and sequence= choose among the events' columns, so here the remedy is a name.
        text = str(error).replace("Choose with time=", "Call the right one 'time'")
        raise type(error)(f"In the covariates{name}: {text}") from None
    notes = [f"Covariates: {note}" for note in reading.notes if note not in events.notes]
    return replace(events, notes=[*events.notes, *notes])


def _table(source: Any, reading: Reading) -> Table:
    if isinstance(source, np.ndarray) and source.ndim == 2:
        reading.time = "column_1"
    table = load(source, reading)
    if not isinstance(table, Table) or table.origin is not None:
        raise InputError("Give one table, with a column called 'time' and one of numbers for each signal.")
    return without_empty_rows(table, reading.notes)


def _added(table: Table, events: Events, reading: Reading, of_events: Reading) -> Events:
    sequence = _sequence_columns(table, events, of_events)
    time = _time_columns(table, free_columns(table, sequence), reading, of_events)
    free = [column for column in free_columns(table, [*sequence, *time.values()]) if column.cells]
    # An unnamed first column under a header is a frame's index.
    names = [x.name for x in free if x.is_numeric_or_boolean and not (table.named and x.name == "column_1")]
    if not names:
        raise InputError(
            f"No column beside the time holds numbers. The columns begin:{preview(free_columns(table, []))}"
        )

    def parse(rows: Table) -> tuple[Times, dict[str, np.ndarray], tuple[np.ndarray, list[str]] | None]:
        values = {name: numbers_in(rows, name, "value", reading.notes) for name in names}
        times = parse_like_events(time, rows, reading, of_events.time_format, telling=1)
        return times, values, numbered(rows, sequence, "sequence") if sequence else None

    parsed, values, labels = from_good_rows(table, reading, parse)
    times = on_clock_of(events, torch.tensor(parsed.values), parsed.unit, parsed.dated)
    if times is None or (len(times.unique()) > 1 and times.max() < events.start.min()):
        kind = "dates" if events.dated else f"numbers from {float(events.start.min()):g}"
        raise InputError(
            f"The times are on another clock than those of the events, which are {kind}, or end before them."
        )
    rows = np.ones(len(times), dtype=bool)
    sequences = None
    if labels is not None:  # a file may serve more sequences than these
        index = {name: code for code, name in enumerate(events.sequence_names or [])}
        sequences = np.array([index.get(name, -1) for name in labels[1]])[labels[0]]
        rows = sequences >= 0
    _check_one_row_a_time(
        times.numpy()[rows], None if sequences is None else sequences[rows], [x[rows] for x in values.values()]
    )
    unused = [name for name in table.frame.columns if name not in (*names, *sequence, *time.values())]
    reading.notes.append(
        f"Read {listed(names)}, timed by {listed([*time.values()])}"
        + (f", for each {listed(sequence)}." if sequence else ".")
        + (f" Not used: {listed(unused)}." if unused else "")
    )
    kept = {name: x[rows] for name, x in values.items()}
    return events.with_covariates(times[torch.from_numpy(rows)], kept, None if sequences is None else sequences[rows])


def _namesakes(table: Table, role: str, names: list[str]) -> list[str]:
    """The table's columns with these `names`, if it has them all."""
    has_all = set(map(name_key, names)) <= set(map(name_key, table.frame.columns))
    return [find(table, role, name) for name in names] if has_all else []


def _sequence_columns(table: Table, events: Events, of_events: Reading) -> list[str]:
    """Those of the events, or else one that the rules know."""
    if same := _namesakes(table, "sequence", of_events.sequence_columns):
        return same
    found = rules.candidates("sequence", free_columns(table, []))
    if found and (len(found) > 1 or events.sequence_names is None):
        raise InputError(
            f"{listed([x.name for x in found])} would tell sequences apart, but the events have no such sequences. "
            "Give the events' column as sequence=, and call it the same in both."
        )
    return [column.name for column in found]


def _time_columns(table: Table, free: list[Column], reading: Reading, of_events: Reading) -> Parts:
    """Those of the events, or else by the rules. With no name and no dates to go by, the time is the first column."""
    given = _namesakes(table, "time", of_events.time_names) if table.named else []
    if given:
        reading.time = of_events.time
    elif free and not any(x.is_called(rules.ANY_TIME) or x.has_dates or x.has_clocks or x.has_unix_times for x in free):
        if not (free[0].is_numeric and (free[0].is_sorted or not table.named)):
            raise InputError(f"No column looks like a time. Call one 'time'. The columns begin:{preview(free)}")
        return {"whole": free[0].name}
    return choose_time(table, given, [column for column in free if column.name not in given], reading)


def _check_one_row_a_time(times: np.ndarray, sequences: np.ndarray | None, values: list[np.ndarray]) -> None:
    """Where most times have several different values, a column that tells sequences or signals apart was missed."""
    keys = [times] if sequences is None else [times, sequences]
    order = np.lexsort(keys)
    same = np.logical_and.reduce([np.diff(key[order]) == 0 for key in keys])
    clashing = same & np.logical_or.reduce([np.diff(x[order]) != 0 for x in values])
    if clashing.sum() > (~same).sum() / 2:
        raise InputError(
            "Most times have several rows with different values. Give each signal its own column, and call any column "
            "of sequences as it is called among the events."
        )
