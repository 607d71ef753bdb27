"""From text to date-times: which numbers are the day, the month and the year, by the whole column or by a format."""

from __future__ import annotations

import calendar
import datetime
import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
import polars as pl

from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.events.clocks import DAY, find_zone
from memip_torch.io.reading import Reading, shown
from memip_torch.io.table import refuse_rows
from memip_torch.io.times.spellings import (
    LEAP_YEAR,
    UNCLEAR_ZONES,
    Parsed,
    lacks_year,
    parse_spellings,
    tidy,
    tidy_all,
    with_leap_year,
)

Place = Literal["first", "last"]
HEAD = 25  # cells that show what kind of column this is
_SHORT_DATE = r"^([0-9]{1,2})([-/.])([0-9]{1,2})[-/.]([0-9]{2})([^0-9].*|)$"
_SIX_DIGITS = r"^([0-9]{2})([0-9]{2})([0-9]{2})( .*|)$"
# By the mark between a short date's numbers: where its year usually is, and whether that hardly ever fails.
_CONVENTIONS: dict[str, tuple[Place | None, bool]] = {
    "/": ("last", False),
    ".": ("last", True),
    "-": (None, False),
    "": ("first", True),
}
DAY_MICROS = DAY * 1e6
_COMMON_YEAR = 2001  # stands in for a missing year when no date is the 29th of February
_CLEAR_ODDS = 100  # by which the dates must favour one place of the year to be clear about it

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_EXAMPLE = datetime.datetime(2024, 1, 31, 13, 45, 30, tzinfo=datetime.UTC)


def parse_dates(cells: pl.Series, where: Callable[[int], str], reading: Reading) -> Parsed:
    """Every row must hold a date-time. `reading.day_first` is set if the dates settle it."""
    cells = _with_offsets(cells, reading.time_zone)
    head = cells.head(HEAD).to_list()
    yearless = sum(map(lacks_year, head)) > len(head) / 2
    texts, year_first = (with_leap_year(cells), False) if yearless else _year_last(cells, where, reading.day_first)

    def place(row: int) -> str:
        return f"{where(row)} has the time {shown(cells[row])}"

    given = True if year_first else reading.day_first
    day_first = _order_in_sample(texts, place) if given is None else given
    parsed = parse_spellings(texts, bool(day_first))
    if parsed.needs_order is not None and day_first is None:
        other = parse_spellings(texts, True)
        day_first = _settle_order(texts, place, parsed, other)
        parsed = other if day_first else parsed
    order = f" with the {'year' if year_first else 'day' if day_first else 'month'} first"
    if parsed.needs_order is None:
        order = ""
    elif given is None or year_first:
        reading.notes.append(f"Read dates such as {shown(cells[parsed.needs_order])}{order}.")
        reading.day_first = reading.day_first if year_first else day_first

    def fault(row: int) -> str:
        return (
            f"{place(row)}, which is not a date-time{order}. Write it like 2024-01-31 13:45:00, with any zone as an "
            "offset such as +01:00, or remove the row."
        )

    if (unread := np.isnan(parsed.micros)).any() and parsed.needs_order is not None:
        # A date in the other order is no bad row: it casts doubt on those that could be read in both.
        swapped = ~np.isnan(parse_spellings(texts.filter(pl.Series(unread)), not day_first).micros)
        if swapped.any():
            raise InputError(fault(int(unread.nonzero()[0][swapped.argmax()])))
    if unread.any() and (row := _first(cells.str.contains(rf"\b({UNCLEAR_ZONES})\b").to_numpy() & unread)) is not None:
        raise InputError(
            f"{place(row)}, and that zone's name is ambiguous. Give the time_zone= that uses it, such as "
            "'America/Chicago' for CST or 'Europe/London' for BST, or write offsets such as -06:00."
        )
    refuse_rows(unread, fault)
    if (row := _first(parsed.zoned != parsed.zoned[0])) is not None:
        raise InputError(
            f"{place(row)} and {where(0).lower()} has {shown(cells[0])}: only one names its time zone. "
            "Give a zone to every time, or to none."
        )
    if yearless:
        return replace(parsed, micros=in_their_year(parsed.micros, reading))
    return replace(parsed, micros=in_their_century(parsed.micros, reading.notes)) if parsed.short_years else parsed


def _with_offsets(cells: pl.Series, time_zone: str | None) -> pl.Series:
    """The zone's own abbreviations, such as CST and CDT, written as offsets, if each has had only one since 2000."""
    if time_zone is None or not cells.head(HEAD).str.contains(" [A-Z]{3}").any():
        return cells
    zone = find_zone(time_zone)
    seasons = (datetime.datetime(year, month, 1, tzinfo=zone) for year in range(2000, 2030) for month in (1, 7))
    offsets = {(f" {moment:%Z}", f" {moment:%z}") for moment in seasons}
    names = [name for name, _ in offsets]
    for name, offset in offsets:
        if names.count(name) == 1 and name[1:].isalpha():
            cells = cells.str.replace(rf"{name}( \d{{4}})?$", offset + "${1}")
    return cells


def _first(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _year_last(cells: pl.Series, where: Callable[[int], str], day_first: bool | None) -> tuple[pl.Series, bool]:
    """Dates such as 21/06/14 and 210614, rewritten as 14/06/21 if they start with the year, and whether they do."""
    head = [tidy(text[:80]) for text in cells.head(HEAD)]
    compact = sum(re.match(_SIX_DIGITS, text) is not None for text in head) > len(head) / 2
    example = next(
        (row for row, text in enumerate(head) if re.match(_SIX_DIGITS if compact else _SHORT_DATE, text)), -1
    )
    if example < 0 or (day_first is not None and not compact):
        return cells, False
    texts = cells.str.replace(_SIX_DIGITS, "${1}/${2}/${3}${4}") if compact else cells
    texts = texts if head[example] == cells[example] else tidy_all(texts)
    if day_first:
        return texts, False
    mark = "" if compact else re.sub(_SHORT_DATE, r"\2", head[example])
    dates = texts.str.head(len("21/06/14 ")).unique()
    dates = dates.filter(dates.str.contains(_SHORT_DATE)).str.replace(_SHORT_DATE, "${1}/${3}/${4}").unique()
    place = place_of_year(dates, *_CONVENTIONS[mark])
    if place is None:
        raise InputError(
            f"{where(example)} has the date {shown(cells[example])}, which could start with the year or end with it. "
            f"Write four-digit years, or say which: time_format='%y{mark}%m{mark}%d' has the year first. If it is "
            "last, give day_first."
        )
    return (texts.str.replace(_SHORT_DATE, "${4}/${3}/${1}${5}"), True) if place == "first" else (texts, False)


def _order_in_sample(cells: pl.Series, place: Callable[[int], str]) -> bool | None:
    """A thousand rows usually rule one order out, which saves parsing a long column twice."""
    step = len(cells) // 1000 + 1
    sample = cells.gather_every(step)
    month_first, day_first = parse_spellings(sample, False), parse_spellings(sample, True)
    if (np.isnan(month_first.micros) == np.isnan(day_first.micros)).all():
        return None
    return _settle_order(sample, lambda row: place(row * step), month_first, day_first)


def _settle_order(cells: pl.Series, place: Callable[[int], str], month_first: Parsed, day_first: Parsed) -> bool:
    """Whether the day comes first. Only the dates themselves can say, or the dots of 31.01.2024."""
    fails = np.isnan(month_first.micros), np.isnan(day_first.micros)
    if (telling := _first(fails[0] != fails[1])) is not None:
        return bool(fails[0][telling])
    differing = _first((month_first.micros != day_first.micros) & ~fails[0])
    if differing is None or re.match(r"\d+\.", tidy(cells[differing])):
        return True
    raise InputError(
        f"{place(differing).replace('has the time', 'has the date', 1)}, and no row shows whether the day or the month "
        "comes first. Give day_first=True or day_first=False."
    )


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
        micros = _shifted(micros, -100 * future)
        years = years - 100 * future
    notes.append(f"Took the two-digit years for {years.min()} to {years.max()}. If they aren't, write four digits.")
    return micros


def in_their_year(micros: np.ndarray, reading: Reading) -> np.ndarray:
    """Dates that were read in `LEAP_YEAR`, moved to `reading.year`. Rows in order may pass one New Year."""
    days = micros // DAY_MICROS
    moments = _moments(micros)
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
    steps = np.diff(days)
    half_a_year = 183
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
    return float(np.ptp(in_their_century(parsed.dt.epoch("us").to_numpy().astype(float), []))) / DAY_MICROS + 1


def _moments(micros: np.ndarray) -> pl.Series:
    return pl.Series(micros.astype(np.int64)).cast(pl.Datetime("us"))


def _shifted(micros: np.ndarray, years: np.ndarray) -> np.ndarray:
    shifted = micros.copy()
    for count in np.unique(years):
        rows = years == count
        shifted[rows] = _moments(micros[rows]).dt.offset_by(f"{count}y").dt.epoch("us").to_numpy()
    return shifted


def has_date(form: str) -> bool:
    return re.search("%[YyGmbBdjcx]", form) is not None


def has_clock(form: str) -> bool:
    return re.search("%[HIMScX]", form) is not None


def check_format(form: str) -> None:
    try:
        if not (isinstance(form, str) and (has_date(form) or has_clock(form))):
            raise ValueError("it has no code of a date or a time")
        if "%I" in form and "%p" not in form:
            raise ValueError("%I needs %p to tell morning from afternoon")
        if set(re.findall("%(.)", form)) - set("aAwdbBmyYHIpMSfzZjUWcxXGuV%"):
            raise ValueError("it has an unknown code")
        datetime.datetime.strptime(_EXAMPLE.strftime(form), form)
    except (ValueError, re.error) as error:
        raise InputError(
            f"time_format={form!r} can't be used: {error}. Use strptime's codes, as in '%d/%m/%Y %H:%M:%S.%f'."
        ) from None


def joined_for(columns: list[pl.Series], form: str) -> pl.Series:
    """The columns as one text. Numbers get back the leading zeros that a spreadsheet or a frame dropped."""
    pieces = form.split() if len(columns) > 1 else [form]
    texts = [column.cast(pl.String) for column in columns]
    for place, piece in enumerate(pieces if len(pieces) == len(columns) else []):
        if (example := _EXAMPLE.strftime(piece)).isdigit() and "%f" not in piece:
            texts[place] = texts[place].str.zfill(len(example))
    # With no spaces in the format, the columns stand side by side, each in its full width.
    if len(pieces) == 1 < len(columns):
        texts = [text.str.zfill(int(text.str.len_chars().to_numpy().max())) for text in texts]
    return pl.select(pl.concat_str(texts, separator=" " * (len(pieces) > 1))).to_series()


def parse_by_format(cells: pl.Series, form: str, where: Callable[[int], str], reading: Reading) -> Parsed:
    """A format with no date gives the time since midnight."""
    distinct = cells.unique()
    year = "" if re.search("%[YyGcx]", form) else f"{LEAP_YEAR if has_date(form) else _EPOCH.year} "
    whole_form = "%Y " * bool(year) + form
    texts = distinct.to_list()
    values = pl.Series([_micros(year + text, whole_form) for text in tally.over(texts, "times")], dtype=pl.Float64)
    micros = cells.replace_strict(distinct, values).to_numpy()
    refuse_rows(
        np.isnan(micros),
        lambda row: (
            f"{where(row)} has the time {shown(cells[row])}, but time_format={form!r} asks for one like "
            f"{_EXAMPLE.strftime(form)!r}. Correct the format, or the row."
        ),
    )
    if year and has_date(form):
        micros = in_their_year(micros, reading)
    elif "%y" in form:
        micros = in_their_century(micros, reading.notes)
    return Parsed(micros, np.full(len(cells), "%z" in form.lower()))


def _micros(text: str, form: str) -> float:
    try:
        moment = datetime.datetime.strptime(text, form)
    except ValueError:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(microseconds=1)
