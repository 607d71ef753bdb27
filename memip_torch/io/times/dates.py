"""From text to date-times, settling for the whole column which numbers are the day, the month and the year."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import shown
from memip_torch.io.reading import Reading
from memip_torch.io.table import refuse_rows
from memip_torch.io.times import years
from memip_torch.io.times.spellings import Parsed, lacks_year, parse_spellings, tidy, tidy_all, with_leap_year

_HEAD = 25  # cells that show what kind of column this is
_SHORT_DATE = r"^([0-9]{1,2})([-/.])([0-9]{1,2})[-/.]([0-9]{2})([^0-9].*|)$"
_SIX_DIGITS = r"^([0-9]{2})([0-9]{2})([0-9]{2})( .*|)$"
# By the mark between a short date's numbers: where its year usually is, and whether that hardly ever fails.
_CONVENTIONS: dict[str, tuple[years.Place | None, bool]] = {
    "/": ("last", False),
    ".": ("last", True),
    "-": (None, False),
    "": ("first", True),
}


def parse_dates(cells: pl.Series, where: Callable[[int], str], reading: Reading) -> Parsed:
    """Every row must hold a date-time. `reading.day_first` is set if the dates settle it."""
    head = cells.head(_HEAD).to_list()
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
    refuse_rows(unread, fault)
    if (row := _first(parsed.zoned != parsed.zoned[0])) is not None:
        raise InputError(
            f"{place(row)} and {where(0).lower()} has {shown(cells[0])}: only one names its time zone. "
            "Give a zone to every time, or to none."
        )
    if yearless:
        return replace(parsed, micros=years.in_their_year(parsed.micros, reading))
    return (
        replace(parsed, micros=years.in_their_century(parsed.micros, reading.notes)) if parsed.short_years else parsed
    )


def _first(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _year_last(cells: pl.Series, where: Callable[[int], str], day_first: bool | None) -> tuple[pl.Series, bool]:
    """Dates such as 21/06/14 and 210614, rewritten as 14/06/21 if they start with the year, and whether they do."""
    head = [tidy(text[:80]) for text in cells.head(_HEAD)]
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
    place = years.place_of_year(dates, *_CONVENTIONS[mark])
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
