"""Years that are written with two digits, or not at all."""

from __future__ import annotations

import calendar
import datetime
import math
from typing import Literal

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.reading import Reading
from memip_torch.io.times.spellings import LEAP_YEAR

DAY = 86_400e6  # microseconds
_COMMON_YEAR = 2001  # stands in for a missing year when no date is the 29th of February
_CLEAR_ODDS = 100  # by which the dates must favour one place of the year to be clear about it
Place = Literal["first", "last"]


def place_of_year(dates: pl.Series, usual: Place | None, strong: bool) -> Place | None:
    """Where the year is in distinct dates such as 21/06/14, or None if they could be read either way.

    If both readings are dates, the `usual` one holds only if it packs the days closer together: read wrongly,
    successive days become successive years. A `strong` convention holds unless the dates are clearly against it.
    """
    first = _span(dates, "%y/%m/%d") if dates.str.contains(r"^\d\d/").all() else math.inf
    last = min(_span(dates, "%d/%m/%y"), _span(dates, "%m/%d/%y"))
    if math.isinf(first) or math.isinf(last):
        return "last" if math.isinf(first) else "first"
    # The likelihood of days that are spread evenly over their span.
    log_odds = (len(dates) - 1) * math.log(last / first if usual == "first" else first / last)
    return usual if log_odds >= (-1 if strong else 1) * math.log(_CLEAR_ODDS) else None


def in_their_century(micros: np.ndarray, notes: list[str]) -> np.ndarray:
    """Two-digit years were read as 1970 to 2069. Those to come go back a century if they are then nearer the rest."""
    years = _moments(micros).dt.year().to_numpy()
    future = years > datetime.date.today().year + 1
    if not future.any():
        return micros
    if np.ptp(years - 100 * future) < np.ptp(years):
        micros, years = _shifted(micros, -100 * future), years - 100 * future
    notes.append(f"Took the two-digit years for {years.min()} to {years.max()}. If they aren't, write four digits.")
    return micros


def in_their_year(micros: np.ndarray, reading: Reading) -> np.ndarray:
    """Dates that were read in `LEAP_YEAR`, moved to `reading.year`. Rows in order may pass one New Year."""
    days, moments = micros // DAY, _moments(micros)
    later = _after_new_year(days)
    if later is None and reading.year is None:
        raise InputError(
            "The dates have no year, and their order doesn't show whether they pass a New Year. Write the years, or "
            "give year= if they all lie in one."
        )
    later = np.zeros(len(days), dtype=np.int64) if later is None else later
    leap_days = later[((moments.dt.month() == 2) & (moments.dt.day() == 29)).to_numpy()]
    year = reading.year
    if year is None:
        year = LEAP_YEAR - int(leap_days[0]) if len(leap_days) else _COMMON_YEAR
        reading.notes.append(
            f"The dates have no year, and were taken to start in {year}. Give year=, so that weekdays, leap days and "
            "summer time are right."
        )
    elif len(leap_days) and not calendar.isleap(year + int(leap_days[0])):
        raise InputError(f"The dates include the 29th of February, which {year + leap_days[0]} lacks. Check year=.")
    if later.any():
        reading.notes.append(f"The dates pass a New Year, so {later.sum():,} of them were put in {year + 1}.")
    return _shifted(micros, year - LEAP_YEAR + later)


def _after_new_year(days: np.ndarray) -> np.ndarray | None:
    """`[N]` 0 or 1, or None if the days could be in one year or in two."""
    steps, half_a_year = np.diff(days), 183
    for direction in (1, -1):  # the oldest row first, or the newest
        turns = direction * steps < -half_a_year
        in_order = (direction * steps[~turns] >= -1).all()  # logs from several threads are out by a little
        if in_order and turns.sum() == 1 and direction * (days[0] - days[-1]) > 0:
            passed = np.concatenate([[0], turns.cumsum()])
            # Two rows that are far apart are in order in either direction. Other steps must show which it is.
            if (direction * steps[~turns]).sum() > 0 or 366 - abs(steps[turns][0]) <= 31:
                return passed if direction == 1 else 1 - passed
    distinct = np.unique(days)
    longest_silence_is_at_new_year = 366 - np.ptp(distinct) >= np.diff(distinct).max(initial=0)
    one_year = (steps >= -1).all() or (steps <= 1).all() or (longest_silence_is_at_new_year and np.ptp(days) < 335)
    return np.zeros(len(days), dtype=np.int64) if one_year else None


def _span(dates: pl.Series, form: str) -> float:
    """The days from the first date to the last, both counted. Infinite if one is no date in this format."""
    parsed = dates.str.to_datetime(form, time_unit="us", strict=False)
    if parsed.has_nulls():
        return math.inf
    return float(np.ptp(in_their_century(parsed.dt.epoch("us").to_numpy().astype(float), []))) / DAY + 1


def _moments(micros: np.ndarray) -> pl.Series:
    return pl.Series(micros.astype(np.int64)).cast(pl.Datetime("us"))


def _shifted(micros: np.ndarray, years: np.ndarray) -> np.ndarray:
    shifted = micros.copy()
    for count in np.unique(years):
        rows = years == count
        shifted[rows] = _moments(micros[rows]).dt.offset_by(f"{count}y").dt.epoch("us").to_numpy()
    return shifted
