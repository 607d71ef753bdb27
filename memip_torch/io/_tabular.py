"""From a table to events: choose the columns, parse the times, and number the types and the sequences."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io._columns import Choice, choose_columns
from memip_torch.io._labels import encode
from memip_torch.io._table import Table, is_flat, on_all_cores
from memip_torch.io._text import shown
from memip_torch.io._times import parse_times

_NONE = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "inf", "-", "?"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def table_events(
    table: Table, time: str | None, kind: Choice, sequence: Choice, day_first: bool | None, notes: list[str]
) -> tuple[Events, Callable[[int], str], bool | None]:
    """The events, the place of each input row, and whether dates had the day first."""
    if table.frame.width > 1:
        empty = table.frame.select(pl.all_horizontal(pl.all().is_null())).to_series()
        if empty.any():
            notes.append(f"Skipped {empty.sum():,} empty row(s).")
        table = table.without(empty)
    frame, where = table.frame, table.where
    if frame.is_empty():
        raise InputError("The table has no rows. Give one row for each event.")
    time_columns, type_column, sequence_column = choose_columns(table, time, kind, sequence, notes)
    column = frame[time_columns[0]]
    if len(time_columns) == 2:
        parts = (pl.nth(frame.columns.index(name)).cast(pl.String).str.strip_chars() for name in time_columns)
        column = frame.select(pl.concat_str(parts, separator=" ")).to_series().alias(" + ".join(time_columns))
    times = parse_times(column, where, table.separator, day_first, notes)
    types, type_names = (None, None) if type_column is None else _codes(frame[type_column], "type", where)
    sequences, names = (None, None) if sequence_column is None else _codes(frame[sequence_column], "sequence", where)
    notes += _doubts(type_names or [], "type") + _doubts(names or [], "sequence")
    events = Events.from_arrays(times.values, types, sequences, None, type_names=type_names, time_unit=times.unit)
    return replace(events, dated=times.dated, sequence_names=names), where, times.day_first


def _codes(column: pl.Series, role: str, where: Callable[[int], str]) -> tuple[np.ndarray, list[str]]:
    """Codes `[N]` and sorted names. Names are tidied once each, not once a row."""
    if not is_flat(column) or column.dtype == pl.Duration:
        raise InputError(f"The column {shown(column.name)} holds {column.dtype}. Give one {role} a row, as text.")
    if column.dtype.is_float():  # pandas turns whole numbers into floats at the least excuse
        column = column.fill_nan(None)
        if (column.abs() < 2**53).all() and (column % 1 == 0).all():
            column = column.cast(pl.Int64)
    column = column.cast(pl.String).fill_null("")
    spellings = on_all_cores(column, pl.first().unique())
    rows = on_all_cores(column, pl.first().cast(pl.Enum(spellings))).to_physical().to_numpy()
    tidy = [x.strip() if x.isascii() else _tidy(x) for x in spellings.to_list()]
    codes, names = encode(tidy)
    codes = codes[rows]
    if "" in names:
        raise InputError(
            f"{where(int((codes == names.index('')).argmax()))} has no {role} in {shown(column.name)}. "
            f"Fill it in, remove the row, or give {role}=False to do without this column."
        )
    return codes, names


def _doubts(names: list[str], role: str) -> list[str]:
    """Names are never merged or dropped on a guess ("NA" is Namibia), but the suspicious ones are pointed out."""
    doubts = [
        f"{shown(x)} was kept as a {role} of its own. Remove its rows if it means none." for x in names if x in _NONE
    ]
    spellings: dict[str, str] = {}
    for name in names if role == "type" else []:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")
        if (other := spellings.setdefault(key, name)) != name:
            return [
                *doubts,
                f"{shown(other)} and {shown(name)} were kept as two types. Spell them alike if they are one.",
            ]
    return doubts


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).translate(_INVISIBLE).replace("\xa0", " ").strip()
