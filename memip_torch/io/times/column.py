"""From a column of numbers, clock times or date-times, or from several that hold their parts, to float64 times."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import torch

from memip_torch.errors import InputError
from memip_torch.events.clocks import DAY, zone_offsets
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Table, filled, finite_numbers, is_number, refuse_rows
from memip_torch.io.times.dates import DAY_MICROS, HEAD, has_clock, has_date, joined_for, parse_by_format, parse_dates
from memip_torch.io.times.spellings import MONTHS, Parsed, is_date

_CLOCK = r"^([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?\s?([AaPp][Mm])?$"
_TRAILING_CLOCK = r"[ T_,]+([0-9]{1,2}:[0-9]{2}.*)$"
# A time's columns, by their part: those below, "clock" for a time of day, and "half" for AM or PM.
# A single column that holds it all is {"whole": name}.
Parts = dict[str, str]
CALENDAR_PARTS = ("date", "year", "month", "day", "day of year")
# The seconds in each numeric part of a day, and its bound below a larger part. Catalogues round 59.999 s up to 60.
CLOCK_PARTS = {"hour": (3600.0, 24), "minute": (60.0, 60), "second": (1.0, 61), "millisecond": (1e-3, 1000)}
# What spreadsheets and frames add to a date with no time, and to a time with no date.
MIDNIGHT = r"[ T](0?0:00(:00(\.0+)?)? ?(Z|\+00(:?00)?)?|12:00(:00)? ?[Aa][Mm])$"
NO_DATE = r"^(1899-12-3[01]|1900-01-01)[ T]"


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # [N] float64
    unit: str | None = None  # None for plain numbers
    dated: bool = False


def is_clock(text: str) -> bool:
    return re.match(_CLOCK, text) is not None


def looks_like_time(text: str) -> bool:
    return is_number(text) or is_clock(text) or is_date(text)


def parse_times(column: pl.Series, table: Table, reading: Reading) -> Times:
    """Date-times and clock times come back in seconds, and numbers as they are. Every row must hold a time."""
    if column.dtype == pl.Boolean:
        raise InputError(f"The column {shown(column.name)} holds true and false. Give one number or date-time a row.")
    column = filled(column, "time", table.where)
    where = table.where
    kind = column.dtype
    if kind in (pl.Datetime, pl.Date):
        micros = column.dt.epoch("us").to_numpy().astype(np.float64)
        zoned = getattr(kind, "time_zone", None) is not None
        return Times((micros if zoned else to_utc(micros, where, reading)) / 1e6, "s", dated=True)
    if kind.is_temporal():
        return Times(column.cast(pl.Duration("us")).dt.total_microseconds().to_numpy() / 1e6, "s")
    if reading.time_format is not None:
        return by_format([column], reading.time_format, where, reading)
    if not kind.is_numeric():
        sample = column.head(HEAD).to_list()
        if sum(map(is_clock, sample)) > len(sample) / 2:
            reading.notes.append(
                f"Read times such as {shown(column[0])} as hours:minutes[:seconds] since one midnight, with no date."
            )
            return Times(clock_seconds(column, where), "s")
        if sum(is_date(x) and not is_number(x) for x in sample) > sum(map(is_number, sample)):
            return dated(parse_dates(column, where, reading), where, reading)
    values = finite_numbers(column, "time", table, reading.notes, " or a known spelling of a date (see time_format=)")
    if reading.sampling_rate is not None:
        return Times(values / reading.sampling_rate, "s")
    return _compact_dates(values, where, reading) or Times(values)


def dated(parsed: Parsed, where: Callable[[int], str], reading: Reading, seconds: np.ndarray | float = 0.0) -> Times:
    """Date-times in UTC, after `seconds` are added on their own clock."""
    micros = parsed.micros + np.round(seconds * 1e6)
    if not parsed.zoned[0]:
        if reading.time_zone is None:
            reading.notes.append(
                "The date-times name no zone, and were read as UTC. If they are local, give time_zone=."
            )
        elif reading.zone_is_of_hours:
            reading.notes.append(
                f"The date-times name no zone, and were read in that of the opening hours, {reading.time_zone}. "
                "If they are in another, such as UTC, give time_zone=."
            )
        micros = to_utc(micros, where, reading)
    return Times(micros / 1e6, "s", dated=True)


def by_format(columns: list[pl.Series], form: str, where: Callable[[int], str], reading: Reading) -> Times:
    """A format may describe only the date. A clock time after it is then read as usual."""
    cells = joined_for(columns, form)
    if not has_date(form):
        return Times(parse_by_format(cells, form, where, reading).micros / 1e6, "s")
    if has_clock(form):
        return dated(parse_by_format(cells, form, where, reading), where, reading)
    days = days_by_format([cells.str.replace(_TRAILING_CLOCK, "")], form, where, reading)
    clocks = (" " + cells.str.extract(_TRAILING_CLOCK)).fill_null("")
    return dated(parse_dates(days + clocks, where, reading), where, reading)


def days_by_format(columns: list[pl.Series], form: str, where: Callable[[int], str], reading: Reading) -> pl.Series:
    """Text such as 2024-01-31."""
    micros = parse_by_format(joined_for(columns, form), form, where, reading).micros
    return pl.Series(micros.astype(np.int64)).cast(pl.Datetime("us")).dt.date().cast(pl.String)


def clock_seconds(cells: pl.Series, where: Callable[[int], str]) -> np.ndarray:
    hours, minutes, seconds, half = cells.str.extract_groups(_CLOCK).struct.unnest()
    hours = hours.cast(pl.Float64)
    refuse_rows(
        (hours.is_null() | (half.is_not_null() & ~hours.is_between(1, 12))).fill_null(True),
        lambda row: f"{where(row)} has the time {shown(cells[row])}. Write it like the others, as 13:45:00.",
    )
    afternoon = (half.str.to_uppercase() == "PM").fill_null(False).to_numpy()
    hour = np.where(half.is_null().to_numpy(), hours.to_numpy(), hours.to_numpy() % 12 + 12 * afternoon)
    second = seconds.str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
    return 3600 * hour + 60 * minutes.cast(pl.Float64).to_numpy() + second


def _compact_dates(values: np.ndarray, where: Callable[[int], str], reading: Reading) -> Times | None:
    """20240131 and 20240131134500 are dates. As numbers they would put 70 days between January and February."""
    for form, scale in (("%Y%m%d", 1), ("%Y%m%d%H%M", 1e4), ("%Y%m%d%H%M%S", 1e6)):
        if 19e6 * scale < values.min() and values.max() < 21e6 * scale and not (values % 1).any():
            dates = pl.Series(values).cast(pl.Int64).cast(pl.String).str.to_datetime(form, time_unit="us", strict=False)
            if not dates.has_nulls():
                reading.notes.append(f"Read numbers such as {values[0]:.0f} as dates, year first.")
                micros = dates.dt.epoch("us").to_numpy().astype(np.float64)
                return dated(Parsed(micros, np.zeros(1, dtype=bool)), where, reading)
    return None


def parse_parts(parts: Parts, table: Table, reading: Reading) -> Times:
    if "whole" in parts:
        return parse_times(table.frame[parts["whole"]], table, reading)
    where = table.where
    form = reading.time_format
    columns = {part: _as_text(filled(table.frame[name], "time", where)) for part, name in parts.items()}
    if form is not None and has_clock(form):
        if not has_date(form) and set(parts) & set(CALENDAR_PARTS):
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
        seconds = seconds + DAY / 2 * (columns["half"].str.contains("^[Pp]").to_numpy() - hour // 12)
    calendar = {part: column for part, column in columns.items() if part in CALENDAR_PARTS}
    if form is None and set(calendar) <= {"day"}:
        if calendar:
            reading.notes.append(
                f"Read {shown(parts['day'])} as a count of days. If it is the day of a month, add that."
            )
            seconds = seconds + DAY * finite_numbers(calendar["day"], "day", table, reading.notes)
        return Times(seconds + (0 if clock is None else clock_seconds(clock, where)), "s")
    days = _day_text(calendar) if form is None else days_by_format(list(calendar.values()), form, where, reading)
    cells = days + " " + ("00:00" if clock is None else clock)
    return dated(parse_dates(cells, where, reading), where, reading, seconds)


def parse_like_events(parts: Parts, table: Table, reading: Reading, form: str | None, telling: int) -> Times:
    """Times that go with the events: in their format if the first `telling` rows have it, else in any usual way."""
    first_rows = replace(table, frame=table.frame.head(telling))
    try:
        parse_parts(parts, first_rows, replace(reading, time_format=form, notes=[]))
    except InputError:
        form = None
    return parse_parts(parts, table, replace(reading, time_format=form))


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
        within_a_day = column.dt.total_microseconds().is_between(0, DAY_MICROS, closed="left")
        clocks = column.dt.total_microseconds().cast(pl.Datetime("us")).dt.time().cast(pl.String)
        return clocks.zip_with(within_a_day, column.dt.to_string())
    return column.cast(pl.String).str.replace(r"^([0-9]+)\.0$", "${1}")


def _seconds(columns: dict[str, pl.Series], table: Table, notes: list[str]) -> np.ndarray:
    """`[N]`: the sum of the numeric parts of the day. The largest may run on, as seconds since midnight do."""
    total = np.zeros(len(table.frame))
    bounded = "clock" in columns
    for part, (seconds, bound) in CLOCK_PARTS.items():
        if part in columns:
            values = finite_numbers(columns[part], part, table, notes)
            _refuse_outside(values, bound if bounded else DAY / seconds, columns[part], part, table)
            total = total + seconds * values
            bounded = True
    return total


def _refuse_outside(values: np.ndarray, bound: float, column: pl.Series, part: str, table: Table) -> None:
    refuse_rows(
        (values < 0) | (values > bound),
        lambda row: f"{table.where(row)} has the {part} {shown(column[row])}. Give one from 0 to {bound:g}.",
    )


def _clock_text(cells: pl.Series, notes: list[str]) -> pl.Series:
    if cells.head(1).str.contains(NO_DATE).any():
        return cells.str.replace(NO_DATE, "")
    if cells.head(HEAD).str.contains(r":|\..*\.").any():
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


def to_utc(local: np.ndarray, where: Callable[[int], str], reading: Reading) -> np.ndarray:
    """`[N]` microseconds on the clock of `reading.time_zone`, as microseconds since 1970 UTC."""
    if (zone := reading.time_zone) is None:
        return local
    span = (local.min() - DAY_MICROS) / 1e6, (local.max() + DAY_MICROS) / 1e6
    changes, offsets = (x.numpy() * 1e6 for x in zone_offsets(zone, "s", *span, torch.device("cpu")))
    # The changes that a time has passed, by the clock before each change and by the clock after it.
    early = np.searchsorted(changes + offsets[:-1], local, side="right")
    late = np.searchsorted(changes + offsets[1:], local, side="right")
    skipped = late < early
    # Where the clocks go forward at midnight, a date with no time still means the start of its day.
    refuse_rows(
        skipped & (local % DAY_MICROS != 0),
        lambda row: (
            f"{where(row)} has the time {np.datetime64(int(local[row] // 1e6), 's')}, which the clocks of {zone} "
            "skipped. If the clock that wrote it ignores summer time, give time_zone as an offset such as '+01:00'."
        ),
    )
    chosen = np.minimum(early, late)
    unsure = 0
    twice = (late > early).nonzero()[0]
    in_order = len(twice) and (np.diff(local)[(late == early)[1:]] >= 0).all()
    for change in np.unique(early[twice]):
        rows = twice[early[twice] == change]
        steps_back = (np.diff(local[rows]) < 0).nonzero()[0]
        if in_order and len(steps_back) == 1:
            chosen[rows[steps_back[0] + 1 :]] += 1
        else:
            unsure += len(rows)
    if unsure:
        reading.notes.append(
            f"{unsure:,} time(s) lie in an hour that the clocks of {zone} showed twice, and were put in the first. "
            "To be exact, write the times with their offsets."
        )
    return local - offsets[chosen]
