"""From a column of numbers, clock times or date-times to float64 times, and the clock that they are on."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io._dates import is_date, parse_dates
from memip_torch.io._table import is_flat, on_all_cores
from memip_torch.io._text import shown

_NUMBER = re.compile(r"'?[-+−]?(?:\d+(?:[.,'’\s]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
_CLOCK = r"^([0-9]{1,4}):([0-5][0-9])(?::([0-5][0-9](?:[.,][0-9]+)?))?\s?([AaPp][Mm])?$"
# Numbers whose decimal mark is the key, and whose thousands may be grouped by the other mark.
_WITH_MARK = {
    mark: rf"^[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?$"
    for mark, other in (".,", ",.")
}
_GROUPED_BY_DOTS = r"^[1-9][0-9]{0,2}(?:\.[0-9]{3})?$"


@dataclass(frozen=True)
class Times:
    values: np.ndarray  # [N] float64
    unit: str | None = None  # None for plain numbers
    dated: bool = False
    day_first: bool | None = None


def is_number(text: str) -> bool:
    return len(text) < 400 and _NUMBER.fullmatch(text) is not None


def is_clock(text: str) -> bool:
    return re.match(_CLOCK, text) is not None


def looks_like_time(text: str) -> bool:
    return is_number(text) or is_clock(text) or is_date(text)


def parse_times(
    column: pl.Series, where: Callable[[int], str], separator: str | None, day_first: bool | None, notes: list[str]
) -> Times:
    """Date-times and clock times come back in seconds, and numbers as they are. Every row must hold a time."""
    kind = column.dtype
    if not is_flat(column) or kind == pl.Boolean:
        raise InputError(
            f"The column {shown(column.name)} holds {kind}, not times. Give one number or date-time a row."
        )
    if not (kind.is_numeric() or kind.is_temporal()):
        column = on_all_cores(column.cast(pl.String), pl.first().str.strip_chars())
        column = column.set(column == "", None) if (column == "").any() else column
    if column.has_nulls():
        row = column.is_null().arg_true()[0]
        raise InputError(f"{where(row)} has no time in {shown(column.name)}. Fill it in, or remove the row.")
    if kind in (pl.Datetime, pl.Date):
        return Times(column.dt.epoch("us").to_numpy() / 1e6, "s", dated=True)
    if kind.is_temporal():
        return Times(column.cast(pl.Duration("us")).dt.total_microseconds().to_numpy() / 1e6, "s")
    if not kind.is_numeric():
        sample = column.head(25).to_list()
        if sum(map(is_clock, sample)) > len(sample) / 2:
            return Times(_clock_seconds(column, where, notes), "s")
        if sum(is_date(x) and not is_number(x) for x in sample) > sum(map(is_number, sample)):
            micros, day_first = parse_dates(column, where, day_first, notes)
            return Times(micros / 1e6, "s", True, day_first)
    values = column.cast(pl.Float64) if kind.is_numeric() else _numbers(column, where, separator, notes)
    if not (finite := values.is_finite().fill_null(False)).all():
        row = (~finite).arg_true()[0]
        raise InputError(
            f"{where(row)} has the time {shown(column[row])}, which is not a finite number"
            f"{' like the other times' if finite.any() else ' or a known spelling of a date-time'}. "
            "Correct it, or remove the row."
        )
    return _compact_dates(values, notes) or Times(values.to_numpy())


def _numbers(cells: pl.Series, where: Callable[[int], str], separator: str | None, notes: list[str]) -> pl.Series:
    """Floats, null where a cell is no number. The decimal mark is settled for the column as a whole."""

    def unclear(mark: str) -> InputError:
        row = cells.str.contains(mark, literal=True).arg_true()[0]
        return InputError(
            f"{where(row)} has the time {shown(cells[row])}, where {mark!r} could mark decimals or thousands. "
            "Save the times with a decimal point and no thousands separator, or as Parquet."
        )

    values = cells.cast(pl.Float64, strict=False)
    if not values.has_nulls():
        # Where semicolons part the cells, 950 and 1.050 are probably a hundred apart.
        grouped = separator == ";" and cells.str.contains(_GROUPED_BY_DOTS).all()
        if grouped and 0 < cells.str.contains(".", literal=True).sum() < len(cells):
            raise unclear(".")
        return values
    cells = cells.str.replace_all("−", "-").str.strip_prefix("'")
    cells = cells.str.replace_all(r"['’\s]([0-9]{3})\b", "${1}")
    point, comma = (cells.str.contains(_WITH_MARK[mark]) for mark in ".,")
    says_point, says_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if not says_point and not says_comma and separator != ";" and cells.filter(comma).str.contains(",").any():
        raise unclear(",")
    if says_comma > says_point or (says_comma == says_point and separator == ";"):
        notes.append("Read the times with a decimal comma.")
        return (
            cells.set(~comma, None)
            .str.replace_all(".", "", literal=True)
            .str.replace(",", ".")
            .cast(float, strict=False)
        )
    return cells.set(~point, None).str.replace_all(",", "", literal=True).cast(pl.Float64, strict=False)


def _compact_dates(values: pl.Series, notes: list[str]) -> Times | None:
    """20240131 and 20240131134500 are dates. As numbers they would put 70 days between January and February."""
    array = values.to_numpy()
    for form, scale in (("%Y%m%d", 1), ("%Y%m%d%H%M", 1e4), ("%Y%m%d%H%M%S", 1e6)):
        if 19e6 * scale < array.min() and array.max() < 21e6 * scale and not (array % 1).any():
            dates = values.cast(pl.Int64).cast(pl.String).str.to_datetime(form, time_unit="us", strict=False)
            if not dates.has_nulls():
                notes.append(f"Read numbers such as {array[0]:.0f} as dates, year first, in UTC.")
                return Times(dates.dt.epoch("us").to_numpy() / 1e6, "s", dated=True)
    return None


def _clock_seconds(cells: pl.Series, where: Callable[[int], str], notes: list[str]) -> np.ndarray:
    hours, minutes, seconds, half = cells.str.extract_groups(_CLOCK).struct.unnest()
    hours = hours.cast(pl.Float64)
    if (bad := hours.is_null() | (half.is_not_null() & ~hours.is_between(1, 12))).any():
        row = bad.arg_true()[0]
        raise InputError(f"{where(row)} has the time {shown(cells[row])}. Write it like the others, as 13:45:00.")
    afternoon = (half.str.to_uppercase() == "PM").fill_null(False).to_numpy()
    hour = np.where(half.is_null().to_numpy(), hours.to_numpy(), hours.to_numpy() % 12 + 12 * afternoon)
    second = seconds.str.replace(",", ".").cast(pl.Float64).fill_null(0).to_numpy()
    notes.append(
        f"Read times such as {shown(cells[0])} as hours:minutes[:seconds] since one midnight: they have no date."
    )
    return 3600 * hour + 60 * minutes.cast(pl.Float64).to_numpy() + second
