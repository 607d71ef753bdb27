"""One time from several columns, such as a date and a clock time, or a year, a month, a day and an hour."""

from __future__ import annotations

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import listed, shown
from memip_torch.io.reading import Reading
from memip_torch.io.table import Table, refuse_rows
from memip_torch.io.times import explicit
from memip_torch.io.times.column import Times, by_format, clock_seconds, dated, days_by_format, parse_times
from memip_torch.io.times.dates import parse_dates
from memip_torch.io.times.numbers import filled, finite_numbers
from memip_torch.io.times.spellings import MONTHS

# A time's columns, by their part: those below, "clock" for a time of day, and "half" for AM or PM.
# A single column that holds it all is {"whole": name}.
Parts = dict[str, str]
CALENDAR_PARTS = ("date", "year", "month", "day", "day of year")
# The seconds in each numeric part of a day, and its bound below a larger part. Catalogues round 59.999 s up to 60.
CLOCK_PARTS = {"hour": (3600.0, 24), "minute": (60.0, 60), "second": (1.0, 61), "millisecond": (1e-3, 1000)}
# What spreadsheets and frames add to a date with no time, and to a time with no date.
MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)? ?(Z|\+00(:?00)?)?|12:00(:00)? ?[Aa][Mm])$"
NO_DATE = r"^(1899-12-3[01]|1900-01-01)[ T]"


def parse_parts(parts: Parts, table: Table, reading: Reading) -> Times:
    if "whole" in parts:
        return parse_times(table.frame[parts["whole"]], table, reading)
    where, form = table.where, reading.time_format
    columns = {part: _as_text(filled(table.frame[name], "time", where)) for part, name in parts.items()}
    if form is not None and explicit.has_clock(form):
        if not explicit.has_date(form) and set(parts) & set(CALENDAR_PARTS):
            raise InputError(
                f"time_format={form!r} has no date. Describe all of {listed([*parts.values()])}, in order."
            )
        return by_format(list(columns.values()), form, where, reading)
    seconds = _seconds(columns, table, reading.notes)
    clock = _clock_text(columns["clock"], reading.notes) if "clock" in columns else None
    if clock is not None and "half" in columns:
        clock = clock + " " + columns["half"]
    elif "half" in columns:
        hour = finite_numbers(columns["hour"], "hour", table, reading.notes)
        seconds = seconds + 43_200 * (columns["half"].str.contains("^[Pp]").to_numpy() - hour // 12)
    calendar = {part: column for part, column in columns.items() if part in CALENDAR_PARTS}
    if form is None and set(calendar) <= {"day"}:
        if calendar:
            reading.notes.append(
                f"Read {shown(parts['day'])} as a count of days. If it is the day of a month, add that."
            )
            seconds = seconds + 86400 * finite_numbers(calendar["day"], "day", table, reading.notes)
        return Times(seconds + (0 if clock is None else clock_seconds(clock, where)), "s")
    days = _day_text(calendar) if form is None else days_by_format(list(calendar.values()), form, where, reading)
    cells = days + " " + ("00:00" if clock is None else clock)
    return dated(parse_dates(cells, where, reading), where, reading, seconds)


def compact_clock_width(cells: pl.Series) -> int | None:
    """The digits of clock times such as 2030, 203041 or 203041250, with their leading zeros. None for other text."""
    digits = cells.str.extract(r"^([0-9]{1,9})(?:[.,][0-9]+)?$").drop_nulls()
    if len(digits) <= len(cells) / 2:
        return None
    width = {3: 4, 4: 4, 5: 6, 6: 6, 8: 9, 9: 9}.get(int(digits.str.len_chars().to_numpy().max()))
    if width is None or (width != 6 and cells.str.contains("[0-9][.,]").any()):
        return None
    return width if digits.str.zfill(width).str.contains(r"^([01]\d|2[0-3])[0-5]\d([0-5]\d(\d{3})?)?$").all() else None


def _as_text(column: pl.Series) -> pl.Series:
    """Whole numbers lose the .0 that a frame may have given them, and a duration becomes a clock time."""
    if column.dtype == pl.Duration:
        within_a_day = column.dt.total_microseconds().is_between(0, 86_400e6, closed="left")
        clocks = column.dt.total_microseconds().cast(pl.Datetime("us")).dt.time().cast(pl.String)
        return clocks.zip_with(within_a_day, column.dt.to_string())
    return column.cast(pl.String).str.replace(r"^([0-9]+)\.0$", "${1}")


def _seconds(columns: dict[str, pl.Series], table: Table, notes: list[str]) -> np.ndarray:
    """`[N]`: the sum of the numeric parts of the day. The largest may run on, as seconds since midnight do."""
    total, bounded = np.zeros(len(table.frame)), "clock" in columns
    for part, (seconds, bound) in CLOCK_PARTS.items():
        if part in columns:
            values = finite_numbers(columns[part], part, table, notes)
            _refuse_outside(values, bound if bounded else 86400 / seconds, columns[part], part, table)
            total, bounded = total + seconds * values, True
    return total


def _refuse_outside(values: np.ndarray, bound: float, column: pl.Series, part: str, table: Table) -> None:
    refuse_rows(
        (values < 0) | (values > bound),
        lambda row: f"{table.where(row)} has the {part} {shown(column[row])}. Give one from 0 to {bound:g}.",
    )


def _clock_text(cells: pl.Series, notes: list[str]) -> pl.Series:
    if cells.head(1).str.contains(NO_DATE).any():
        return cells.str.replace(NO_DATE, "")
    if cells.head(25).str.contains(r":|\..*\.").any():
        return cells
    if (width := compact_clock_width(cells)) is None:
        raise InputError(
            f"{shown(cells.name)} holds numbers such as {shown(cells[0])}, and not all are clock times like 134500. "
            "If they count from midnight, call the column by their unit: hour, minute, second or millisecond."
        )
    whole, fraction = cells.str.extract_groups(r"^([0-9]+)([.,][0-9]+|)$").struct.unnest()
    fields = {4: "${1}:${2}", 6: "${1}:${2}:${3}", 9: "${1}:${2}:${3}.${4}"}[width]
    clocks = (whole.str.zfill(width).str.replace(r"^(..)(..)(.{0,2})(.*)$", fields) + fraction).fill_null(cells)
    notes.append(f"Read numbers such as {shown(cells[0])} in {shown(cells.name)} as clock times: {clocks[0]}.")
    return clocks


def _day_text(columns: dict[str, pl.Series]) -> pl.Series:
    """Dates in a spelling that `parse_dates` knows. A month gets its name, so that the order is not in doubt."""
    if "date" in columns:
        return columns["date"].str.replace(MIDNIGHT, "").str.replace(r"^([0-9]{5})$", "0${1}")
    if "day of year" in columns:
        text = columns["year"].str.zfill(2) + " " + columns["day of year"]
        dates = text.str.to_date("%Y %j" if len(columns["year"][0]) > 2 else "%y %j", strict=False)
        return dates.cast(pl.String).fill_null(text)
    names = {spelling: name for number, name in enumerate(MONTHS, 1) for spelling in (str(number), f"{number:02}")}
    text = columns["day"] + " " + columns["month"].replace(names)
    return text + " " + columns["year"].str.zfill(2) if "year" in columns else text
