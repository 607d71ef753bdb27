"""Which columns hold the time, the type and the sequence: by the caller's word, else by name, else by content."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import Literal

import polars as pl

from memip_torch.errors import InputError
from memip_torch.io._table import Table, is_flat
from memip_torch.io._text import shown
from memip_torch.io._times import is_clock, is_number, looks_like_time

Choice = str | Literal[False] | None

# For each role, patterns on a name's lower-case words, from the surest down. The first that matches any column decides.
_TIME = (
    r"(event )?(t|ts|times?|time ?stamps?|date ?time|date|when)( utc| s| ms| sec| seconds)?",
    r"(.* )?(times?|time ?stamps?|ts|datetime|date|epoch)( .*)?|.* at",
    r"created|occurred|seconds?|minutes?|hours?|days?|zeit|zeitstempel|datum|temps|fecha|tiempo",
)
_TYPE = (
    r"(event ?)?(types?|kind|marks?)( event| id| name)?",
    r"(event|category|label|class|action|activity|node|dim|dimension|component|typ|tipo)( name)?",
    r"(.* )?(type|kind|category)( .*)?",
)
_SEQUENCE = (
    r"(sequences?|seq|reali[sz]ation|cascade) ?(id|idx|index|name)?",
    r"(session|episode|trial|run|case|trace|user|customer|client|patient|subject|account|entity) ?(id|name)?",
)
_SAMPLE = 1000


def words(name: str) -> str:
    """`eventTime`, `Event_Time` and ` EVENT TIME` are all "event time"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def is_time_name(name: str, wanted: str | None) -> bool:
    if wanted is not None and _key(name) == _key(wanted):
        return True
    return len(name) < 60 and any(re.fullmatch(pattern, words(name)) for pattern in _TIME)


def choose_columns(
    table: Table, time: str | None, kind: Choice, sequence: Choice, notes: list[str]
) -> tuple[list[str], str | None, str | None]:
    """The time's columns (one, or a date and a clock time), the type's and the sequence's."""
    frame, asked = table.frame, {"time": time, "type": kind, "sequence": sequence}
    given = {
        role: _find(frame, role, str(name)) for role, name in asked.items() if name is not None and name is not False
    }
    if len(set(given.values())) < len(given):
        raise InputError(f"time, type and sequence must be different columns, got {given}.")
    sample = frame.head(_SAMPLE)
    free = [name for name in frame.columns if name not in given.values() and is_flat(frame[name])]
    times = _with_partner(sample, given.get("time") or _guess_time(sample, free), free)
    free = [name for name in free if name not in times]
    sequence_column, type_column = given.get("sequence"), given.get("type")
    if sequence is None:
        sequence_column = _guess_sequence(frame, free)
        free = [name for name in free if name != sequence_column]
    if kind is None:
        type_column = _guess_type(table, sample, free)
        free = [name for name in free if name != type_column]

    chosen = {"time": " + ".join(times), "type": type_column, "sequence": sequence_column}
    guessed = [f"{role}={name!r}" for role, name in chosen.items() if name and name != given.get(role)]
    if guessed:
        notes.append(f"Guessed the columns {', '.join(guessed)}." + (f" Not used: {_listed(free)}." if free else ""))
    if lacking := [role for role, name in chosen.items() if name is None and asked[role] is None]:
        notes.append(f"Found no {' or '.join(lacking)} column, so there is one {' and one '.join(lacking)}.")
    return times, type_column, sequence_column


def _key(name: str) -> str:
    return words(name).replace(" ", "") or name


def _listed(names: list[str]) -> str:
    return ", ".join(map(shown, names[:20])) + (", ..." if len(names) > 20 else "")


def _find(frame: pl.DataFrame, role: str, name: str) -> str:
    found = [name] if name in frame.columns else [x for x in frame.columns if _key(x) == _key(name)]
    if len(found) != 1:
        raise InputError(f"{role}={name!r} names no single column. Choose among {_listed(frame.columns)}.")
    if f"{found[0]} (2)" in frame.columns and not frame[found[0]].equals(frame[f"{found[0]} (2)"]):
        raise InputError(f"Two different columns are called {shown(found[0])}. Rename one of them.")
    return found[0]


def _only(role: str, candidates: list[str]) -> str | None:
    if len(candidates) > 1:
        none = "" if role == "time" else f", or {role}=False if there is none"
        raise InputError(
            f"The {role} could be in any of {_listed(candidates)}. Choose with {role}={candidates[0]!r}{none}."
        )
    return candidates[0] if candidates else None


def _by_name(patterns: tuple[str, ...], names: list[str]) -> list[str]:
    spelled = {name: words(re.sub(r" \(\d+\)$", "", name)) for name in names}
    matches = ([name for name in names if re.fullmatch(pattern, spelled[name])] for pattern in patterns)
    return next(filter(None, matches), [])


def _mostly(column: pl.Series, test: Callable[[str], bool]) -> bool:
    cells = [text for x in column.drop_nulls().head(50) if (text := str(x).strip())]
    return sum(map(test, cells)) > len(cells) / 2


def _is_date(text: str) -> bool:
    return looks_like_time(text) and not is_number(text) and not is_clock(text)


def _has_fractions(column: pl.Series) -> bool:
    return _mostly(column, is_number) and any(re.search(r"[.,]\d*[1-9]", str(x)) for x in column.drop_nulls())


def _guess_time(sample: pl.DataFrame, free: list[str]) -> str:
    timelike = [name for name in free if _mostly(sample[name], looks_like_time)]
    dates = [name for name in timelike if _mostly(sample[name], _is_date)]
    candidates = _by_name(_TIME[:1], [x for x in free if sample[x].null_count() < len(sample)])
    candidates = [x for x in candidates if x in timelike] or candidates
    if not candidates:
        named = _by_name(_TIME[:2], timelike)  # response_time is no better a candidate than a column of dates
        candidates = named if set(named) & set(dates) else named + dates or _by_name(_TIME, timelike)
    if not candidates:
        unnamed = [name for name in timelike if not _by_name(_TYPE + _SEQUENCE, [name])]
        fractional = [name for name in unnamed if _has_fractions(sample[name])]
        # In a wide table, a lone column of numbers is as likely a price as a time.
        candidates = (fractional or unnamed) if sample.width <= 3 else unnamed if len(unnamed) > 1 else []
    if len(candidates) == 2 and set(_with_partner(sample, candidates[0], candidates)) == set(candidates):
        return candidates[0]
    if (name := _only("time", candidates)) is None:
        raise InputError(f"No column looks like a time. Choose with time=, among {_listed(sample.columns)}.")
    return name


def _with_partner(sample: pl.DataFrame, name: str, free: list[str]) -> list[str]:
    """A column of days and a column of clock times are one time."""
    clocks = [x for x in dict.fromkeys([name, *free]) if _mostly(sample[x], is_clock)]
    days = [x for x in dict.fromkeys([name, *free]) if _mostly(sample[x], _is_day)]
    if name in clocks and days:
        days = _by_name((r"date|day|datum",), days) or days
        if len(days) > 1:
            raise InputError(f"The day of {shown(name)} could be in any of {_listed(days)}. Choose it with time=.")
        return [days[0], name]
    if name in days and len(partners := _by_name(_TIME, clocks)) == 1:
        return [name, partners[0]]
    return [name]


def _is_day(text: str) -> bool:
    return (_is_date(text) and ":" not in text) or bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d", text))


def _repeats(column: pl.Series) -> bool:
    return any(part.n_unique() < len(part) for part in (column.head(50_000), column))  # the head is quick, and enough


def _guess_sequence(frame: pl.DataFrame, free: list[str]) -> str | None:
    """A name that is new on every row counts rows, not sequences."""
    named = [x for x in free if _by_name(_SEQUENCE, [x]) and (len(frame) < 20 or _repeats(frame[x]))]
    plain_id = [x for x in free if words(x) == "id" and frame[x].n_unique() <= len(frame) / 2]
    return _only("sequence", _by_name(_SEQUENCE, named) or plain_id)


def _guess_type(table: Table, sample: pl.DataFrame, free: list[str]) -> str | None:
    if named := _by_name(_TYPE, free):
        return _only("type", named)
    # Under a name that we don't know, numbers are more often amounts than codes.
    labels = [
        x for x in free if not _mostly(sample[x], looks_like_time) or not (table.named or _has_fractions(sample[x]))
    ]
    labels = [
        x for x in labels if sample[x].null_count() < len(sample) and sample[x].n_unique() <= max(20, 0.9 * len(sample))
    ]
    return _only("type", [x for x in labels if sample[x].n_unique() > 1] or (labels if len(labels) == 1 else []))
