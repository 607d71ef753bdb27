"""From a table to events: choose the columns, parse each, and leave out the bad rows if the caller allows it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.columns.checks import check_outcome, with_midnights_as_dates
from memip_torch.io.columns.choice import Chosen, choose_columns
from memip_torch.io.columns.counts import counts_in
from memip_torch.io.columns.rules import Column
from memip_torch.io.reading import Reading, shown
from memip_torch.io.table import BadRowsError, Table, doubts_about, filled, numbered, numbers_in
from memip_torch.io.times.column import parse_parts

_Result = TypeVar("_Result")
_MOST_LEVELS = 20  # of a constant that is text. With more it is an id, and each level would cost a parameter a type.


def table_events(table: Table, reading: Reading) -> Events:
    """The events. `reading` learns the place of each row, the columns that were used and the constants."""
    table = without_empty_rows(table, reading.notes)
    chosen = choose_columns(table, reading)
    reading.sequence_columns = chosen.sequence
    reading.type_columns = chosen.type
    reading.counts = chosen.counts or reading.counts
    return from_good_rows(table, reading, lambda rows: _events(rows, chosen, reading))


def without_empty_rows(table: Table, notes: list[str]) -> Table:
    if table.frame.width > 1:
        empty = table.frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
        if empty.any():
            notes.append(f"Skipped {empty.sum():,} empty row(s).")
        table = table.without(empty)
    if table.frame.is_empty():
        raise InputError("The table has no rows. Give one row for each event.")
    return table


def from_good_rows(table: Table, reading: Reading, parse: Callable[[Table], _Result]) -> _Result:
    """`parse(table)`, tried again without each kind of bad row that it finds, if `skip_bad_rows` is set."""
    total = len(table.frame)
    earlier_notes = len(reading.notes)
    day_first = reading.day_first
    first_fault = ""
    while True:
        try:
            result = parse(table)
        except BadRowsError as error:
            bad = total - len(table.frame) + int(error.rows.sum())
            if bad > total / 2:  # then it is the column that is wrong
                raise InputError(f"{error} {bad:,} of the {total:,} rows are bad, so check the columns too.") from None
            if not reading.skip_bad_rows:
                raise InputError(f"{error} skip_bad_rows=True leaves out such rows ({bad:,} of {total:,}).") from None
            first_fault = first_fault or str(error).rpartition(". ")[0]
            table = table.without(pl.Series(error.rows))
            reading.day_first = day_first
            del reading.notes[earlier_notes:]
            continue
        if first_fault:
            reading.notes.append(f"Left out {total - len(table.frame):,} bad row(s) of {total:,}. {first_fault}.")
        return result


def _events(table: Table, chosen: Chosen, reading: Reading) -> Events:
    reading.begin("times")
    times = parse_parts(chosen.time, table, reading)
    reading.begin("names")
    types, type_names = numbered(table, chosen.type, "type") if chosen.type else (None, None)
    sequences, names = numbered(table, chosen.sequence, "sequence") if chosen.sequence else (None, None)
    marks = {name: numbers_in(table, name, "mark", reading.notes) for name in chosen.marks}
    marks |= {name: counts_in(table, name, reading.notes) for name in chosen.counts}
    reading.notes += doubts_about(type_names or [], "type") + doubts_about(names or [], "sequence")
    reading.where = table.where
    reading.sequence_constants = {}
    for name in chosen.constants:
        reading.sequence_constants |= _constant(table, name, sequences, names, reading.notes)
    times = with_midnights_as_dates(times, table, chosen, reading)
    reading.begin("order")
    events = Events.from_arrays(
        times.values,
        types,
        sequences,
        start=None,
        num_sequences=len(names) if names else None,
        type_names=type_names,
        time_unit=times.unit,
        marks=marks or None,
    )
    reading.begin("checks")
    for role, columns, codes in (("type", chosen.type, types), ("sequence", chosen.sequence, sequences)):
        guessed = table.origin is not None and columns == [table.origin.column] and getattr(reading, role) is None
        if guessed and codes is not None and _follow_one_another(times.values, codes):
            reading.notes.append(
                f"Each {columns[0]} ends before the next begins, as parts of one record do. If so, give "
                f"{'type=False and ' * (role == 'type')}sequence=False."
            )
    check_outcome(table, chosen, events, reading)
    return replace(events, dated=times.dated, sequence_names=names)


def _follow_one_another(times: np.ndarray, codes: np.ndarray) -> bool:
    frame = pl.DataFrame({"code": codes, "time": times})
    spans = frame.group_by("code").agg(first=pl.min("time"), last=pl.max("time")).sort("first")
    return len(spans) > 1 and bool((spans["last"].head(-1) < spans["first"].tail(-1)).all())


def _constant(
    table: Table, name: str, sequences: np.ndarray | None, sequence_names: list[str] | None, notes: list[str]
) -> dict[str, np.ndarray]:
    """`[S]` values by name. Text gives an indicator, such as "sex=m", for each of its values but the first."""
    if sequences is None or sequence_names is None:
        raise InputError(f"constants={name!r} tells sequences apart, but there is only one. Give sequence=.")
    column = Column(name, table)
    levels = None
    if column.is_numeric_or_boolean:
        values = numbers_in(table, name, "constant", notes)
    else:
        filled(table.frame[name], "constant", table.where)
        values, levels = numbered(table, [name], "constant")
    present, first_rows = np.unique(sequences, return_index=True)
    if len(present) < len(sequence_names):
        absent = sequence_names[np.setdiff1d(np.arange(len(sequence_names)), present)[0]]
        raise InputError(f"The sequence {shown(absent)} has no row, and so no {shown(name)}. Use covariates= for it.")
    if (changed := values != values[first_rows][sequences]).any():
        row = int(changed.argmax())
        raise InputError(
            f"{table.where(row)} has {shown(table.frame[name][row])} in {shown(name)}, unlike the first row of "
            f"the sequence {shown(sequence_names[sequences[row]])}. A constant has one value a sequence. For one that "
            "changes, use covariates= or marks=."
        )
    if levels is None:
        return {name: values[first_rows]}
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"The constant {shown(name)} has {len(levels):,} text(s). Give 2 to {_MOST_LEVELS}, or numbers."
        )
    return {f"{name}={level}": (values[first_rows] == code).astype(float) for code, level in enumerate(levels) if code}
