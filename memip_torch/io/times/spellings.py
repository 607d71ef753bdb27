"""Date-times in the usual spellings. Each spelling is worked out from one value, and polars applies it to the rest."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from memip_torch.io.table import on_all_cores

# Hours east of UTC.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "JST": 9}
_ZONES |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
# These name several zones, or one whose offset has changed, so only the caller's time zone can settle them.
UNCLEAR_ZONES = "CST|BST|IST|MSK|KST|HKT|SAST|EES?T|WES?T|(?:A|AK|H|N|NZ|A[CEW])[SD]T"
MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_MONTH = rf"(?:{'|'.join(MONTHS)})[A-Z]{{0,6}}"
_CLOCK = r"(?P<hour>\d\d?)(?P<colon>[:.])\d\d(?P<second>(?P=colon)\d\d(?:\.\d+)?)?(?P<half> ?[AP]M)?"
_ZONE = rf"(?P<gap> ?)(?P<zone>{'|'.join(_ZONES)}|{UNCLEAR_ZONES})?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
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
LEAP_YEAR = 2000  # stands in for a missing year, since it has every date
# Dates with no year, and the same with one. Without a clock time after them they could be anything: 06-14, Jun-21.
_ADDING_A_YEAR = [
    (r"^(\d\d?)([-/.])(\d\d?)\.?,?[ T](\d\d?:\d\d)", rf"\1\2\3\g<2>{LEAP_YEAR} \4"),
    (rf"^({_MONTH})[-/ ](\d\d?),? (\d\d?:\d\d)", rf"\2 \1 {LEAP_YEAR} \3"),
    (rf"^(\d\d?)(?:[-/ ]|\. )({_MONTH}),? (\d\d?:\d\d)", rf"\1 \2 {LEAP_YEAR} \3"),
]
_LONGEST = 80  # characters in a date-time
_MOST_SHAPES = 2000  # tried in one column, the commonest first: the rest is free text
_YEAR_1000, _YEAR_10000 = -30_610_224_000e6, 253_402_300_800e6  # microseconds


@dataclass(frozen=True)
class _Spelling:
    format: str
    zoned: bool
    hours_east: float  # NaN if the zone is unclear


@dataclass
class Parsed:
    """A column of date-times, on the clock that they were written in unless they name a zone."""

    micros: np.ndarray  # [N] float64 since 1970; NaN where a cell is no date-time
    zoned: np.ndarray  # [N] bool
    needs_order: int | None = None  # a row whose day and month are both numbers, before the year
    short_years: bool = False  # whether every year had two digits


def is_date(text: str) -> bool:
    return len(text) < _LONGEST and (_spelling(tidy(text)) is not None or lacks_year(text))


def lacks_year(text: str) -> bool:
    if len(text) >= _LONGEST or ":" not in text:
        return False
    text = tidy(text)
    return (completed := _rewritten(text, _ADDING_A_YEAR)) != text and _spelling(completed) is not None


def with_leap_year(cells: pl.Series) -> pl.Series:
    """The cells that lack a year, with `LEAP_YEAR` written in. The others become null."""
    cells = tidy_all(cells)
    completed = _all_rewritten(cells, _ADDING_A_YEAR)
    return completed.set(completed == cells, None)


def tidy(text: str) -> str:
    return _rewritten(text.upper(), _TIDYING)


def tidy_all(cells: pl.Series) -> pl.Series:
    return _all_rewritten(cells.str.to_uppercase(), _TIDYING)


def parse_spellings(cells: pl.Series, day_first: bool) -> Parsed:
    """Nearly all columns have one spelling, so the first cell's is tried on all before any slower work is done."""
    parsed = Parsed(np.full(len(cells), np.nan), np.zeros(len(cells), dtype=bool), short_years=True)
    first, second = ("%d", "%m") if day_first else ("%m", "%d")

    def read(spelling: _Spelling | None, texts: pl.Series, rows: np.ndarray) -> np.ndarray:
        """Fill in those of `rows` that have this spelling, and flag the others."""
        if spelling is None:
            return np.ones(len(rows), dtype=bool)
        if parsed.needs_order is None and "{first}" in spelling.format:
            parsed.needs_order = int(rows[0])
        form = spelling.format.format(first=first, second=second)
        times = on_all_cores(texts, pl.first().str.to_datetime(form, time_unit="us", strict=False, cache=False))
        values = times.dt.epoch("us").cast(pl.Float64).to_numpy() - spelling.hours_east * 3600e6
        good = (values >= _YEAR_1000) & (values < _YEAR_10000)  # %Y would take "24" for the year 24
        parsed.short_years &= "%y" in form or not good.any()
        if len(rows) == len(parsed.micros) and good.all():
            parsed.micros, parsed.zoned[:] = values, spelling.zoned
        else:
            parsed.micros[rows[good]] = values[good]
            parsed.zoned[rows[good]] = spelling.zoned
        return ~good

    cells = cells.fill_null("")
    pending = np.arange(len(cells))
    for prepare in (pl.Series.clone, tidy_all):
        cells = prepare(cells)
        if not (unread := read(_spelling(cells[0][:_LONGEST]), cells, pending)).any():
            return parsed
        pending = pending[unread]
        cells = cells.filter(pl.Series(unread))
    for spelling, rows in _by_spelling(cells).items():
        read(spelling, cells.gather(rows), pending[rows])
    return parsed


def _by_spelling(cells: pl.Series) -> dict[_Spelling, np.ndarray]:
    """The rows of each spelling. Cells that differ only in their digits share one."""
    shapes = cells.str.replace_all("[0-9]", "0").alias("shape").to_frame().with_row_index("rows")
    groups = shapes.group_by("shape", maintain_order=True).agg("rows")
    groups = groups.sort(pl.col("rows").list.len(), descending=True, maintain_order=True).head(_MOST_SHAPES)
    found: dict[_Spelling, list[np.ndarray]] = {}
    for rows in groups["rows"]:
        if (spelling := _spelling(cells[rows[0]][:_LONGEST])) is not None:
            found.setdefault(spelling, []).append(rows.to_numpy())
    return {spelling: np.sort(np.concatenate(rows)) for spelling, rows in found.items()}


def _rewritten(text: str, rules: list[tuple[str, str]]) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def _all_rewritten(cells: pl.Series, rules: list[tuple[str, str]]) -> pl.Series:
    for pattern, replacement in rules:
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
    hours_east = _ZONES.get(part["zone"] or "Z", np.nan)
    if part["offset"] and hours_east:
        return None
    form += part["gap"] + part["zone"] + ("%#z" if part["offset"] else "")
    return _Spelling(form, bool(part["zone"] or part["offset"]), hours_east)
