"""Which columns hold the time: one alone, or several that each hold a part, from the year down."""

from __future__ import annotations

import re
from itertools import pairwise

import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.columns import rules
from memip_torch.io.columns.rules import Column, preview
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import Table
from memip_torch.io.times.column import CALENDAR_PARTS, CLOCK_PARTS, Parts
from memip_torch.io.times.spellings import lacks_year

_Joined = dict[str, Column]
_FROM_THE_YEAR_DOWN = ("year", "month", "day", *CLOCK_PARTS)
_CALENDARS = [("date",), ("year", "month", "day"), ("year", "day of year"), ("month", "day"), ("day",)]
_SPREADSHEET_DAYS = (20_000, 60_000)  # a spreadsheet counts days from 1900: these are 1954 to 2064
_SIX_DIGIT_DATES = (10_101, 991_231)  # 010101 to 991231, as numbers
_SHORTEST_MONTH = 28  # days
_AS_A_LIST = "A time in several columns is a list of them, from the date down"


def choose_time(table: Table, given: list[str], free: list[Column], reading: Reading) -> Parts:
    """A list is taken as it is. A column that is named alone, or guessed, is joined with the time's other parts."""
    columns = [Column(name, table) for name in given]
    if isinstance(reading.time, list) and columns:
        return _as_listed(columns, reading.time_format is not None)
    return _checked(_with_neighbours(columns[0], free), free) if columns else _guess_time(free)


def _guess_time(free: list[Column]) -> Parts:
    found = rules.candidates("time", free)
    if any(column.is_called(rules.ANY_TIME) for column in found if column.has_dates):
        found = [column for column in found if column.is_called(rules.ANY_TIME)]
    found = _without_ends(_without_parts(found))
    if found:
        joined = _with_neighbours(found[0], free)
        if set(found) <= set(joined.values()) and not ("whole" in joined and rules.is_year_of_a_date(found[0])):
            return _checked(joined, free)
    # Only a column that is a whole time is suggested: a day or a clock time alone would be misread.
    whole = [column.name for column in found or free if column.has_moments]
    advice = f"Choose with time={whole[0]!r}" if len(whole) == 1 else "Choose with time="
    problem = f"The time could be in any of {listed([x.name for x in sorted(found, key=lambda x: x.has_dates)])}"
    raise InputError(
        f"{problem if len(found) > 1 else 'No column looks like a time'}. {advice}. {_AS_A_LIST}. "
        f"The columns begin:{preview([*found, *(column for column in free if column not in found)])}"
    )


def _as_listed(columns: list[Column], has_format: bool) -> Parts:
    """The time of which the caller listed all columns. Those that don't show their part follow the one before."""
    if len(columns) == 1:
        return {"whole": columns[0].name}
    if has_format and len(columns) > len(_FROM_THE_YEAR_DOWN):
        raise InputError(f"time lists {len(columns)} columns, which is more than a time has parts.")
    parts: Parts = {}
    for column in columns:
        last = next(reversed(parts), None)
        if last is None:
            following = "year" if len(columns) > 2 and column.is_within(1000, 9999) else "date"
        elif last in ("date", "day", "day of year"):
            following = "hour" if column is not columns[-1] else "clock"
        else:
            following = dict(pairwise(_FROM_THE_YEAR_DOWN)).get(last, "")
        part = _part(column) or next((x for x in CLOCK_PARTS if column.is_called(rules.PART_NAMES[x])), following)
        parts[part if part not in parts else following if following not in parts else column.name] = column.name
    calendar = {part for part in parts if part in CALENDAR_PARTS}
    known = set(parts) <= {*CALENDAR_PARTS, *CLOCK_PARTS, "clock", "half"} and not {"clock", "hour"} <= set(parts)
    known &= "half" not in parts or bool({"clock", "hour"} & set(parts))
    if not has_format and not (known and (not calendar or calendar in map(set, _CALENDARS))):
        raise InputError(
            f"{listed([x.name for x in columns])} don't make one time. {_AS_A_LIST}; time_format= can say how they "
            f"are written. They begin:{preview(columns)}"
        )
    return parts


def check_not_restarting(parts: Parts, free: list[Column]) -> None:
    """In one sequence, numbers that start again with each date are times of day, whatever their unit."""
    for days in (x for x in free if "whole" in parts and _is_plain(x) and _part(x) in ("date", "year") and x.varies):
        column = Column(parts["whole"], days.table)
        if not column.is_numeric or column.has_days or (_part(days) == "year" and _part(column) != "day"):
            continue
        times = pl.nth(1).cast(pl.String).str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False)
        frame = pl.DataFrame({"day": days.table.frame[days.name], "time": days.table.frame[column.name]})
        ranges = frame.select("day", times).group_by("day").agg(low=pl.min("time"), high=pl.max("time")).sort("low")
        overlapping = (ranges["high"].cum_max().head(-1) > ranges["low"].tail(-1)).mean()
        if not column.has_unix_times and isinstance(overlapping, float) and overlapping > 0.5:
            raise InputError(
                f"{shown(column.name)} starts again on each {shown(days.name)}, so alone it would fold them into "
                "one. If it counts from the start of each, call it by its unit (day of year, hour, second ...) and "
                f"list both in time=. If each is a recording, give sequence={days.name!r}.{preview([days, column])}"
            )


def check_days_are_counted(parts: Parts, table: Table) -> None:
    """In one sequence, days that run to the end of a month and start again are no count of days."""
    if set(parts) & set(CALENDAR_PARTS) == {"day"}:
        days = table.frame[parts["day"]].cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).drop_nulls()
        steps = days.diff().drop_nulls()
        turns = steps.abs() >= _SHORTEST_MONTH - 1
        in_order = (steps.filter(~turns) >= 0).all() or (steps.filter(~turns) <= 0).all()
        if turns.any() and in_order and (days <= 31).all():
            raise InputError(
                f"{shown(parts['day'])} starts again after the end of a month, and no column has the month. "
                "Add one, or count the days from the first."
            )


def _part(column: Column) -> str | None:
    """The part of a time that a column could hold."""
    named = {part for part, pattern in rules.PART_NAMES.items() if column.is_called(pattern)}
    if column.has_days or ("date" in named and _has_yearless_days(column)):
        return "date"
    if column.has_clocks or ("clock" in named and "date" not in named and column.has_compact_clocks):
        return "clock"
    if column.has_month_names:
        return "month"
    if column.mostly(lambda text: text.upper() in ("AM", "PM")):
        return "half"
    if column.is_called("mm"):
        names = column.table.frame.columns
        after_hour = Column(names[names.index(column.name) - 1], column.table).is_called(rules.PART_NAMES["hour"])
        named = {"minute" if after_hour else "month"}
    if column.is_called("h|m") and not column.is_whole:  # a depth and a magnitude
        return None
    for part, (_, bound) in CLOCK_PARTS.items():
        if part in named and len(column.numbers) and 0 <= column.numbers.min() <= column.numbers.max() <= bound:
            return part
    if not column.is_whole:
        return None
    if "date" in named and column.is_within(*_SPREADSHEET_DAYS):
        return "day"
    if "date" in named and column.is_within(*_SIX_DIGIT_DATES) and not column.is_called("day"):
        return "date"
    if column.is_called("date") and column.is_within(1, 31):
        return "day"
    return next((part for part in ("year", "month", "day of year", "day") if part in named), None)


def _with_neighbours(column: Column, free: list[Column]) -> _Joined:
    """`column` and the other parts of its time, or `column` alone."""
    own = _part(column)
    if own is None or own == "half":
        return {"whole": column}
    by_part: dict[str | None, list[Column]] = {}
    for other in _related(column, free):
        by_part.setdefault(_part(other), []).append(other)
    by_part[own] = [column]
    calendars = [x for x in _CALENDARS if set(x) <= set(by_part) and (own in x or own not in CALENDAR_PARTS)]
    if own == "day" and column.numbers.max(initial=0) > 31 and not column.is_within(1, 31):  # the day of a study, say
        calendars = [("day",)]
    joined = {part: _partner(column, by_part[part], part) for part in next(iter(calendars), ())}
    if own == "clock" or (own not in CLOCK_PARTS and (clocks := _clocks(joined, by_part.get("clock", [])))):
        joined["clock"] = column if own == "clock" else _partner(column, clocks, "time of day")
        if not joined["clock"].sample.str.contains(r":\d\d:|\d{5}").any():  # it stops at the minute
            joined.update(("second", x) for x in by_part.get("second", []) if _follows(x, joined["clock"]))
    else:
        for part in CLOCK_PARTS:
            if part not in by_part:
                break
            joined[part] = _partner(column, by_part[part], part)
        if "minute" not in joined and "hour" in joined and joined["hour"].is_called("hours|h"):  # hours worked, say
            del joined["hour"]
    # A clock that passes 12, or says AM itself, has no need of a column that does.
    clock = joined.get("clock") or joined.get("hour")
    if clock and "half" in by_part and not clock.sample.str.contains(r"[Mm]$|^(1[3-9]|2\d)(:|\.|$)").any():
        joined["half"] = _partner(column, by_part["half"], "half")
    # A month or a year that can't be placed makes a day no count of days.
    counts_days = set(joined) & set(CALENDAR_PARTS) == {"day"}
    if counts_days and any(other.varies for part in ("year", "month") for other in by_part.get(part, [])):
        return {"whole": column}
    is_compact_date = own == "date" and column.is_whole and not column.has_days
    return joined if column in joined.values() and (len(joined) > 1 or is_compact_date) else {"whole": column}


def _has_yearless_days(column: Column) -> bool:
    return column.mostly(lambda text: lacks_year(f"{text} 00:00"))


def _is_plain(column: Column) -> bool:
    """Whether a column is about the row itself, as `date` is and `signup_date` isn't."""
    return len(column.words.split()) == 1 or not column.table.named or column.is_called(r"(event|trade|log) \w+|.* utc")


def _stem(column: Column) -> list[str]:
    """What start_date and start_time have in common."""
    patterns = ["date|time", *(rules.PART_NAMES[part] for part in _FROM_THE_YEAR_DOWN)]
    return [word for word in column.words.split() if not re.fullmatch("|".join(patterns), word)]


def _related(column: Column, free: list[Column]) -> list[Column]:
    """Numbers pass for a time of day by chance, so they are joined only with columns that are named like them."""
    if not column.is_numeric or _part(column) != "clock":
        return free
    return [x for x in free if _is_plain(x) or _stem(x) == _stem(column)]


def _clocks(calendar: _Joined, clocks: list[Column]) -> list[Column]:
    """Those that may belong to a date: by their name, or else by following it. A duration doesn't."""
    named = [x for x in clocks if x.is_called(f"{rules.ANY_TIME}|{rules.PART_NAMES['clock']}")]
    stems = [_stem(day) for day in calendar.values()]
    named = [x for x in named if x.has_clocks or _is_plain(x) or _stem(x) in stems or x.is_called(rules.START)]
    following = [x for x in clocks if any(_follows(x, day) for day in calendar.values())]
    return named or [x for x in following if not x.is_called(r"(.* )?(duration|length|elapsed|delay)( .*)?")]


def _follows(column: Column, other: Column) -> bool:
    names = column.table.frame.columns
    return names.index(column.name) == names.index(other.name) + 1


def _partner(column: Column, options: list[Column], part: str) -> Column:
    """Of several columns for one part: the one named like `column` (start_date, start_time), or the plainest."""
    alike = [x for x in options if _stem(x) == _stem(column)]
    plain = [x for x in options if x.is_called("date|day|datum|time")]
    starts = [x for x in options if x.is_called(rules.START) and _follows(x, column)]
    if choice := next((found for found in (options, alike, plain, starts) if len(found) == 1), None):
        return choice[0]
    raise InputError(
        f"The {part} of {shown(column.name)} could be in any of {listed([x.name for x in options])}. Choose with "
        f"time=. {_AS_A_LIST}. They begin:{preview([column, *options])}"
    )


def _checked(joined: _Joined, free: list[Column]) -> Parts:
    """A time of day is never used alone while the date stands beside it."""
    first = next(iter(joined.values()))
    is_time_of_day = first.has_clocks or (len(joined) > 1 and not set(joined) & set(CALENDAR_PARTS))
    if is_time_of_day or _part(first) == "clock":
        names = "|".join([*(rules.PART_NAMES[part] for part in CALENDAR_PARTS), "week ?(day)?|day ?of ?week"])
        beside = [x for x in _related(first, free) if x not in joined.values() and x.cells]
        beside = [
            x
            for x in beside
            if x.is_called(names)
            or _part(x) in CALENDAR_PARTS
            or (is_time_of_day and x.has_moments)
            or _is_unnamed_date(x, first)
        ]
        if beside := [x for x in beside if x.varies or _is_unnamed_date(x, first)]:
            whole = [x.name for x in beside if x.has_moments]
            advice = (
                f"Give time={whole[0]!r}" if len(whole) == 1 else "List the time's columns in time=, from the date down"
            )
            raise InputError(
                f"{shown(first.name)} is only a time of day, and its date can't be made out from "
                f"{listed([x.name for x in beside])}. {advice}; time_format= can say how a date is written. Remove any "
                f"column that isn't about these times. They begin:{preview([*beside, *joined.values()])}"
            )
    return {part: column.name for part, column in joined.items()}


def _is_unnamed_date(column: Column, clock: Column) -> bool:
    """With no header, what stands just before a clock time and could be a day, or the end of a date, may be one."""
    could_be = column.is_within(1, 31) or column.is_within(*_SIX_DIGIT_DATES) or _has_yearless_days(column)
    return not column.table.named and _follows(clock, column) and could_be


def _without_parts(found: list[Column]) -> list[Column]:
    """Logs often have a whole time beside its date and its time of day."""
    whole = [column for column in found if column.has_moments]
    others = [column for column in found if column not in whole]
    redundant = all(_part(x) is not None for x in others) and all(x.is_called(rules.SURE_TIME) for x in whole)
    return whole if whole and redundant else found


def _without_ends(found: list[Column]) -> list[Column]:
    """Of a start and an end, the start is the time if it holds dates, or if the rows are in its order."""
    starts = [x for x in found if x.is_called(rules.START) and (x.has_dates or x.has_unix_times or x.is_sorted)]
    ends = [x for x in found if x.is_called(rules.END)]
    return (
        [x for x in found if x not in ends]
        if starts and all(x.is_called(rules.START) or x in ends for x in found)
        else found
    )
