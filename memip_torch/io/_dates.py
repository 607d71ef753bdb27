"""Date-times in the usual spellings. Each spelling is worked out from one value, and polars applies it to the rest."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io._table import on_all_cores
from memip_torch.io._text import shown

# Hours east of UTC. CST, IST, BST and the like each name several zones, and are refused.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_MONTH = r"(?:JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]{0,6}"
_CLOCK = r"(?P<hour>\d\d?)(?P<colon>[:.])\d\d(?P<second>(?P=colon)\d\d(?:\.\d+)?)?(?P<half> ?[AP]M)?"
_ZONE = rf"(?P<gap> ?)(?P<zone>{'|'.join(_ZONES)})?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
# A date's pattern and its format. {first} and {second} stand for the day and the month, in the order being tried.
_DATES = [
    (r"\d{4}(?P<a>[-/.])\d\d?(?P=a)\d\d?", "%Y{a}%m{a}%d"),
    (r"\d\d?(?P<a>[-/.])\d\d?(?P=a)(?P<year>\d{4}|\d\d)", "{first}{a}{second}{a}{year}"),
    (rf"\d\d?(?P<a>[-/ ]|\. |)(?P<month>{_MONTH})(?P<b>[-/ ]|, |)(?P<year>\d{{4}}|\d\d)", "%d{a}{month}{b}{year}"),
    (rf"(?P<month>{_MONTH})(?P<a>[-/ ])\d\d?(?P<b>[-/ ]|, )(?P<year>\d{{4}})", "{month}{a}%d{b}{year}"),
    (rf"\d{{4}}(?P<a>[-/ ])(?P<month>{_MONTH})(?P=a)\d\d?", "%Y{a}{month}{a}%d"),
    (r"(?:19|20)\d{6}", "%Y%m%d"),
]
_SPELLINGS = [
    (re.compile(rf"{date}(?:(?P<joint>[T _:-]|, | AT | - ){_CLOCK})?{_ZONE}", re.ASCII), form) for date, form in _DATES
]
_COMPACT = re.compile(rf"(?:19|20)\d{{6}}(?P<joint>[T _-]?)\d{{4}}(?P<second>\d\d(?:\.\d+)?)?{_ZONE}", re.ASCII)
# Rewritings of upper-case text, in the syntax that Python and polars share.
_TIDYING = [
    (r"\s+", " "),
    (r"^[ '\[]+|[ \]]+$| ?\([A-Z ]+\)$", ""),
    (r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*[.,]? ", ""),
    (r"(:\d\d:\d\d),(\d)", r"\1.\2"),
    (r"(:\d\d:\d\d):(\d{3})", r"\1.\2"),
    (r"([AP])\. ?M\.", r"\1M"),
    (r"(\d)(?:ST|ND|RD|TH)\b", r"\1"),
    (r"\bSEPT\b", "SEP"),
    (r"\b([A-Z]{3})\. ", r"\1 "),
    (r"^([A-Z]{3} \d\d?) (\d\d:\d\d:\d\d(?: [A-Z]+| [-+]\d{4})?) (\d{4})$", r"\1 \3 \2"),  # as `date` prints it
    (r"(UTC|GMT)([-+])(\d)$", r"\1\2 \3"),
    (r"([-+]) (\d)$", r"\g<1>0\2"),
    (r"([-+]\d\d:?\d\d) UTC$", r"\1"),
]
_MOST_SPELLINGS = 50
_YEAR_1000, _YEAR_10000 = -30_610_224_000e6, 253_402_300_800e6  # microseconds


@dataclass(frozen=True)
class _Spelling:
    format: str
    zoned: bool
    hours_east: int


def is_date(text: str) -> bool:
    return len(text) < 80 and _spelling(_tidy(text)) is not None


def parse_dates(
    cells: pl.Series, where: Callable[[int], str], day_first: bool | None, notes: list[str]
) -> tuple[np.ndarray, bool | None]:
    """Microseconds since 1970 UTC `[N]`, and whether the day came first, if that mattered."""
    given = day_first
    if given is None:
        day_first = _order_in_sample(cells, where)
    micros, zoned, needs_order = _parse(cells, bool(day_first))
    if needs_order is not None and day_first is None:
        other, other_zoned, _ = _parse(cells, True)
        day_first = _settle_order(cells, where, micros, other, needs_order)
        micros, zoned = (other, other_zoned) if day_first else (micros, zoned)
    if needs_order is not None and given is None:
        notes.append(
            f"Read dates such as {shown(cells[needs_order])} with the {'day' if day_first else 'month'} first."
        )
    if (row := _first(np.isnan(micros))) is not None:
        order = "" if needs_order is None else f" with the {'day' if day_first else 'month'} first"
        raise InputError(
            f"{where(row)} has the time {shown(cells[row])}, which is not a date-time{order}. "
            "Write it like 2024-01-31 13:45:00, with any zone as an offset such as +01:00, or remove the row."
        )
    if (row := _first(zoned != zoned[0])) is not None:
        raise InputError(
            f"{where(row)} has the time {shown(cells[row])} and {where(0).lower()} has {shown(cells[0])}: only one "
            "names its time zone. Give a zone to every time, or to none."
        )
    if not zoned[0]:
        notes.append("The date-times name no zone, and were read as UTC.")
    return micros, day_first


def _first(flags: np.ndarray) -> int | None:
    return int(flags.argmax()) if flags.any() else None


def _tidy(text: str) -> str:
    text = text.upper()
    for pattern, replacement in _TIDYING:
        text = re.sub(pattern, replacement, text)
    return text


def _tidy_all(cells: pl.Series) -> pl.Series:
    cells = cells.str.to_uppercase()
    for pattern, replacement in _TIDYING:
        cells = cells.str.replace_all(pattern, re.sub(r"\\(?:g<)?(\d)>?", r"${\1}", replacement))
    return cells


def _spelling(text: str) -> _Spelling | None:
    matches = ((pattern.fullmatch(text), date) for pattern, date in _SPELLINGS)
    found, date = next(((m, date) for m, date in matches if m), (_COMPACT.fullmatch(text), "%Y%m%d"))
    if found is None:
        return None
    part = found.groupdict("")
    year = "%y" if len(part.get("year", "")) == 2 else "%Y"
    month = "%b" if len(part.get("month", "")) == 3 else "%B"
    form = date.format_map({**part, "year": year, "month": month, "first": "{first}", "second": "{second}"})
    if found["joint"] is not None:
        colon, half = part.get("colon", ""), part.get("half", "")
        seconds = f"{colon}%S%.f" if part["second"] else ""
        form += f"{part['joint']}{'%I' if half else '%H'}{colon}%M{seconds}{half[:-2]}{'%p' if half else ''}"
    elif part["offset"] or part["zone"]:
        return None
    hours_east = _ZONES.get(part["zone"], 0)
    if part["offset"] and hours_east:
        return None
    form += part["gap"] + part["zone"] + ("%#z" if part["offset"] else "")
    return _Spelling(form, bool(part["zone"] or part["offset"]), hours_east)


def _parse(cells: pl.Series, day_first: bool) -> tuple[np.ndarray, np.ndarray, int | None]:
    """Microseconds `[N]`, NaN from the first unreadable row on; `[N]` zoned; a row where `day_first` mattered."""
    micros, zoned = np.full(len(cells), np.nan), np.zeros(len(cells), dtype=bool)
    pending, needs_order, tidy = np.arange(len(cells)), None, False
    first, second = ("%d", "%m") if day_first else ("%m", "%d")
    for _ in range(_MOST_SPELLINGS):
        read = np.zeros(len(cells), dtype=bool)
        if (spelling := _spelling(cells[0][:80])) is not None:
            if needs_order is None and "{first}" in spelling.format:
                needs_order = int(pending[0])
            form = spelling.format.format(first=first, second=second)
            parsed = on_all_cores(cells, pl.first().str.to_datetime(form, time_unit="us", strict=False, cache=False))
            values = parsed.dt.epoch("us").cast(pl.Float64).to_numpy() - spelling.hours_east * 3600e6
            read = (values >= _YEAR_1000) & (values < _YEAR_10000)  # %Y would take "24" for the year 24
            if read.all() and len(read) == len(micros):
                return values, np.full(len(read), spelling.zoned), needs_order
            micros[pending[read]], zoned[pending[read]] = values[read], spelling.zoned
        if read.all():
            break
        pending, cells = pending[~read], cells.filter(pl.Series(~read))
        if not tidy and _tidy(cells[0][:200]) != cells[0]:  # left until needed: it takes longer than the parsing
            cells, tidy = _tidy_all(cells), True
        elif not read[0]:
            break
    return micros, zoned, needs_order


def _order_in_sample(cells: pl.Series, where: Callable[[int], str]) -> bool | None:
    """A thousand rows usually rule one order out, which saves parsing a long column twice."""
    step = len(cells) // 1000 + 1
    sample = cells.gather_every(step)
    (month_first, _, example), (day_first, _, _) = _parse(sample, False), _parse(sample, True)
    if example is None or np.isnan(month_first).any() == np.isnan(day_first).any():
        return None
    return _settle_order(sample, lambda row: where(row * step), month_first, day_first, example)


def _settle_order(
    cells: pl.Series, where: Callable[[int], str], month_first: np.ndarray, day_first: np.ndarray, example: int
) -> bool:
    """Whether the day comes first. Only the dates themselves can say, or the dots of 31.01.2024."""
    not_month_first, not_day_first = _first(np.isnan(month_first)), _first(np.isnan(day_first))
    text = _tidy(cells[example])
    if re.match(r"\d\d-\d\d?-\d\d\b", text):
        raise InputError(
            f"{where(example)} has the date {shown(cells[example])}, which could start with the day, the month or the "
            "year. Write four-digit years, or give day_first=True or day_first=False."
        )
    if not_month_first is None and not_day_first is None:
        differing = _first(month_first != day_first)
        if differing is None or re.match(r"\d+\.", text):
            return True
        raise InputError(
            f"{where(differing)} has the date {shown(cells[differing])}, and no row shows whether the day or the month "
            "comes first. Give day_first=True or day_first=False."
        )
    if not_month_first is None or not_day_first is None:
        return not_day_first is None
    return not_day_first > not_month_first  # the order that holds for longer names the row at fault
