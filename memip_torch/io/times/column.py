"""From a column of numbers, clock times or date-times to float64 times, and the clock that they are on."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import shown
from memip_torch.io.reading import Reading
from memip_torch.io.table import Table, refuse_rows
from memip_torch.io.times import explicit
from memip_torch.io.times.dates import parse_dates
from memip_torch.io.times.numbers import filled, finite_numbers, is_number
from memip_torch.io.times.spellings import Parsed, is_date
from memip_torch.io.times.zones import to_utc

_CLOCK = r"^([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?\s?([AaPp][Mm])?$"
_TRAILING_CLOCK = r"[ T_,]+([0-9]{1,2}:[0-9]{2}.*)$"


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
    column, where = filled(column, "time", table.where), table.where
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
        sample = column.head(25).to_list()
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
    cells = explicit.joined_for(columns, form)
    if not explicit.has_date(form):
        return Times(explicit.parse_by_format(cells, form, where, reading).micros / 1e6, "s")
    if explicit.has_clock(form):
        return dated(explicit.parse_by_format(cells, form, where, reading), where, reading)
    days = days_by_format([cells.str.replace(_TRAILING_CLOCK, "")], form, where, reading)
    clocks = (" " + cells.str.extract(_TRAILING_CLOCK)).fill_null("")
    return dated(parse_dates(days + clocks, where, reading), where, reading)


def days_by_format(columns: list[pl.Series], form: str, where: Callable[[int], str], reading: Reading) -> pl.Series:
    """Text such as 2024-01-31."""
    micros = explicit.parse_by_format(explicit.joined_for(columns, form), form, where, reading).micros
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
