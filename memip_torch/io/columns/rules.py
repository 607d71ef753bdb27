"""What a column looks like, and the rules that guess its role. docs/data.md shows `RULES`; a test keeps them alike."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from memip_torch.io.reading import shown
from memip_torch.io.table import THOUSANDS, Table, is_flat, is_number
from memip_torch.io.times.column import MIDNIGHT, NO_DATE, compact_clock_width, is_clock, looks_like_time
from memip_torch.io.times.spellings import MONTHS, is_date
from memip_torch.io.times.window import unix_unit

_FRACTION = r"[.,]\d*[1-9]"
_CELLS = 50  # that are matched against spellings, in Python
_SAMPLE = 1000  # rows whose numbers are looked at
_COUNTED = 50_000  # rows whose distinct values are counted
_FEW = 20  # in so few rows, or among so few values, nothing need repeat
# Patterns on a name's lower-case words.
SURE_TIME = r"(event |time )?(t|ts|times?|time ?stamps?|date ?time|date|when)( utc| s| ms| sec| seconds)?"
_TIME_WORD = r"(.* )?(times?|time ?stamps?|ts|datetime|date|epoch|unix ?(time|ts))( .*)?|.* at|y+ ?mm ?dd|hh ?mm.*"
_TIME_HINT = r"created|occurred|seconds?|minutes?|hours?|days?|zeit|zeitstempel|datum|temps|fecha|tiempo"
ANY_TIME = f"{SURE_TIME}|{_TIME_WORD}|{_TIME_HINT}"
START = r"(.* )?(start|begin|onset)( .*)?"
END = r"(.* )?(end|stop|offset|finish|complete)( .*)?"
_SEQUENCE = r"(sequences?|seq|reali[sz]ation|cascade) ?(id|idx|index|name)?|case concept name"
UNIT_OF_STUDY = r"session|episode|trial|run|case|trace|user|customer|client|patient|subject|account|entity"
SURE_TYPE = r"(event ?)?(types?|kind|marks?)( event| id| name)?|concept name"
_TYPE_HINT = r"(event|category|label|class|action|activity|node|dim(ension)?|component|behaviou?r|typ|tipo)( name)?"
_TYPE_WORD = r"(?!case )(.* )?(type|kind|category)( .*)?"
_SOURCE = r"(spike )?(neuron|unit|cluster|cell|alarm|alert)( ?(id|index|number|code))?|spike clusters|(neuron|cluster)s"
_CODE = r"(channel|electrode|sender)( id)?|(event|error) ?(id|code)"
_SIZE = r"(.* )?(mag|magnitude|size|volume|amount|quantity|qty|amplitude)( .*)?"
SCALE_OF_A_SIZE = r"(mag|magnitude) ?(type|author|source)"  # says how a size was measured, not what happened
LIFECYCLE = r"life ?cycle( transition)?"
COUNT = r"(.* )?(n|num|counts?|cases|deaths|events|incidence|freq|frequency)( .*)?"
CLOCK_LIKE = f"{ANY_TIME}|{START}"
ANY_LABEL = "|".join([_SEQUENCE, rf"({UNIT_OF_STUDY}) ?(id|name)?", SURE_TYPE, _TYPE_HINT, _TYPE_WORD, _SOURCE, _CODE])
# The parts of a time that only a name can tell apart.
PART_NAMES = {
    "year": r"years?|yr|yy|yyyy|jahr",
    "month": r"months?|mon?|mth|monat",
    "day of year": r"doy|day ?of ?year|(julian|year) ?day|[jy] ?day",
    "day": r"days?|da|dy|dd|day of month|tag",
    "date": r"(.* )?(date|datum|fecha)( .*)?|day|y+ ?mm ?dd",
    "hour": r"hours?|ho|hr|hh|hour of day|stunde|h",
    "minute": r"minutes?|min?|mn|m",
    "second": r"seconds?|secs?|s[es]?",
    "millisecond": r"milliseconds?|millis|msec",
    "clock": r"(.* )?(time|clock|zeit|uhrzeit|heure|hora)( .*)?|hh ?mm.*|hr ?mn",
}


def words(name: str) -> str:
    """`eventTime`, `Event_Time` and ` EVENT TIME` are all "event time"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def name_key(name: str) -> str:
    return words(name).replace(" ", "") or name


@dataclass(eq=False)
class Column:
    """A column of a table. Each property is worked out when it is first asked for."""

    name: str
    table: Table

    def is_called(self, pattern: str) -> bool:
        return re.fullmatch(pattern, self.words) is not None

    def mostly(self, test: Callable[[str], bool]) -> bool:
        return sum(map(test, self.cells)) > len(self.cells) / 2

    @cached_property
    def words(self) -> str:
        return words(re.sub(r" \(\d+\)$", "", self.name))

    @cached_property
    def sample(self) -> pl.Series:
        """The first rows as trimmed text, without the empty ones."""
        column = self.table.frame[self.name].head(_SAMPLE).drop_nulls()
        if column.dtype == pl.Duration or not is_flat(column):
            column = pl.Series([str(cell) for cell in column.to_list()], dtype=pl.String)
        texts = column.cast(pl.String).str.strip_chars()
        return texts.filter(texts != "")

    @cached_property
    def cells(self) -> list[str]:
        return self.sample.head(_CELLS).to_list()

    @cached_property
    def numbers(self) -> np.ndarray:
        """The sample's finite numbers, if it mostly holds numbers."""
        values = self.sample.str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
        return values[np.isfinite(values)] if self.is_numeric else values[:0]

    @cached_property
    def is_numeric(self) -> bool:
        return self.mostly(is_number)

    @property
    def is_numeric_or_boolean(self) -> bool:
        return self.is_numeric or self.mostly(lambda text: text.lower() in ("true", "false"))

    @cached_property
    def has_fractions(self) -> bool:
        return self.is_numeric and bool(self.sample.str.contains(_FRACTION).any())

    @property
    def is_whole(self) -> bool:
        return self.is_numeric and not self.has_fractions

    def is_within(self, low: float, high: float) -> bool:
        """Whether most values are numbers in this range."""
        return 2 * int(((self.numbers >= low) & (self.numbers <= high)).sum()) > len(self.sample)

    @cached_property
    def is_timelike(self) -> bool:
        return self.mostly(looks_like_time)

    @cached_property
    def has_dates(self) -> bool:
        return not self.is_numeric and self.mostly(lambda text: is_date(text) and not is_number(text))

    @cached_property
    def has_days(self) -> bool:
        """Dates with no time of day."""
        if self.is_numeric:
            return self.mostly(lambda text: bool(re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\.0)?", text)))
        return (
            self.has_dates and not self.sample.str.replace(MIDNIGHT, "").str.contains(r":\d\d|\d\.\d\d\.\d\d\.").any()
        )

    @cached_property
    def has_clocks(self) -> bool:
        """Times of day with no date."""

        def is_one(text: str) -> bool:
            return is_clock(re.sub(NO_DATE, "", text)) or (":" in text and is_date(f"2000-01-01 {text}"))

        return not self.is_numeric and self.mostly(is_one)

    @property
    def has_compact_clocks(self) -> bool:
        return self.is_numeric and compact_clock_width(self.sample.str.strip_suffix(".0")) is not None

    @cached_property
    def has_month_names(self) -> bool:
        return self.mostly(lambda text: text[:3].upper() in MONTHS and is_date(f"1 {text} 2000"))

    @cached_property
    def has_unix_times(self) -> bool:
        """Ids can be as large, but they count up by one or say so in their name."""
        values = self.numbers
        if not len(values) or self.is_called(r"(.* )?(id|no|number|phone)") or (len(values) > 2 and self._counts_rows):
            return False
        units = {unix_unit(float(x)) for x in np.quantile(values, [0.1, 0.9], method="nearest")}
        return len(units) == 1 and None not in units

    @property
    def has_moments(self) -> bool:
        """Whether each value is a date with its time of day, and so needs no other column."""
        return self.has_unix_times or (self.has_dates and not self.has_days and not self.has_clocks)

    @property
    def _counts_rows(self) -> bool:
        return bool((np.diff(self.numbers) == 1).all())

    @cached_property
    def is_sorted(self) -> bool:
        """Numbers by value, and anything else as text, which suits ISO dates."""
        values = pl.Series(self.numbers) if self.is_numeric else self.sample
        return self.varies and (values.is_sorted() or values.is_sorted(descending=True))

    @cached_property
    def varies(self) -> bool:
        return self.sample.n_unique() > 1 or self.table.frame[self.name].drop_nulls().n_unique() > 1

    @cached_property
    def is_empty(self) -> bool:
        first = self.table.frame[self.name].drop_nulls().head(1)
        return all(str(cell).strip() in ("", "nan") for cell in first) and not self.varies

    @cached_property
    def changes(self) -> np.ndarray:
        """`[N - 1]` bool: whether each row differs from the one before."""
        values = self.table.frame[self.name]
        return values.ne_missing(values.shift()).to_numpy()[1:]

    @cached_property
    def rises(self) -> np.ndarray:
        """`[N - 1]` bool: whether each row is above the one before, as a number or as a clock time's digits."""
        digits = self.table.frame[self.name].cast(pl.String).str.replace_all("[: ]", "").str.replace(",", ".")
        return np.diff(digits.cast(pl.Float64, strict=False).to_numpy()) > 0

    @cached_property
    def is_nearly_unique(self) -> bool:
        """Whether most rows hold a value that no other row does."""
        unique = int(self.table.frame[self.name].head(_COUNTED).is_unique().sum())
        return unique > max(_FEW, min(len(self.table.frame), _COUNTED) / 2)

    @cached_property
    def repeats(self) -> bool:
        """A name that is new on every row counts rows, not sequences."""
        column = self.table.frame[self.name]
        return len(column) < _FEW or any(part.n_unique() < len(part) for part in (column.head(_COUNTED), column))


def free_columns(table: Table, used: list[str]) -> list[Column]:
    taken = {*used, table.origin and table.origin.column}
    return [Column(name, table) for name in table.frame.columns if name not in taken and is_flat(table.frame[name])]


def preview(columns: list[Column], most: int = 20) -> str:
    """Each column with a few of its values, one to a line, to end a message."""
    lines = [
        f"\n  {shown(x.name)}: {', '.join(map(shown, [*dict.fromkeys(x.cells)][:3])) or 'empty'}"
        for x in columns[:most]
    ]
    return "".join(lines) + ("\n  ..." if len(columns) > most else "")


class Rule(NamedTuple):
    role: str
    names: str  # the pattern of a name
    test: Callable[[Column], bool]  # of the values


def _named_time_or_dates(column: Column) -> bool:
    named = column.is_called(_TIME_WORD) and column.is_timelike  # response_time is no better than a column of dates
    return named or column.has_dates or (_unix_times(column) and column.is_sorted)


def _unix_times(column: Column) -> bool:
    return column.has_unix_times and not column.is_called(f"{ANY_LABEL}|{_SIZE}")


def is_year_of_a_date(column: Column) -> bool:
    pattern = f"{PART_NAMES['day']}|{PART_NAMES['day of year']}"
    beside_a_day = any(re.fullmatch(pattern, words(name)) for name in column.table.frame.columns)
    return column.is_called(PART_NAMES["year"]) and column.is_whole and beside_a_day


def could_be_counts(column: Column) -> bool:
    """Numbers from 0 that are called counts, or are whole and neither ids, parts of a date nor the rows' numbers."""
    if not column.is_numeric or column.numbers.min(initial=0) < 0 or column.is_called(COUNT):
        return column.is_numeric and column.is_called(COUNT)
    other = "|".join([ANY_LABEL, ANY_TIME, r"(.* )?(id|index|code|week)", *PART_NAMES.values()])
    has_fractions = column.sample.str.replace_all(THOUSANDS, "${1}").str.contains(_FRACTION).any()
    return not (has_fractions or column.is_called(other) or column.has_unix_times or column._counts_rows)


def _bare_numbers(column: Column) -> bool:
    # In a wide table, a lone column of numbers is as likely a price as a time.
    narrow = column.table.frame.width - (column.table.origin is not None) <= 3
    return narrow and column.is_timelike and not column.is_called(ANY_LABEL)


def _codes(column: Column) -> bool:
    return column.is_whole and column.varies and not column.is_nearly_unique


def _labels(column: Column) -> bool:
    """Under a name that we don't know, numbers are more often amounts than codes."""
    labels = not column.is_timelike or (not column.table.named and column.is_whole)
    return labels and bool(column.cells) and not column.is_nearly_unique


def _often_repeated(column: Column) -> bool:
    values = column.table.frame[column.name]
    return values.n_unique() <= len(values) / 2


_ANY = ".*"
RULES = (
    Rule("time", SURE_TIME, lambda x: x.is_timelike),
    Rule("time", SURE_TIME, lambda x: bool(x.cells)),
    Rule("time", _ANY, _named_time_or_dates),
    Rule("time", _TIME_HINT, lambda x: x.is_timelike),
    Rule("time", PART_NAMES["year"], is_year_of_a_date),
    Rule("time", _ANY, _unix_times),
    Rule("time", _ANY, lambda x: _bare_numbers(x) and x.has_fractions),
    Rule("time", _ANY, _bare_numbers),
    Rule("sequence", _SEQUENCE, lambda x: x.repeats),
    Rule("sequence", rf"({UNIT_OF_STUDY}) ?(id|name)?", lambda x: x.repeats),
    Rule("sequence", r"device ?id|(trial|sweep) ?(number|no|num|index|idx)|sweep", lambda x: x.repeats),
    Rule("sequence", "id", _often_repeated),
    Rule("type", SURE_TYPE, lambda _: True),
    Rule("type", _TYPE_HINT, lambda x: not x.is_nearly_unique),
    Rule("type", _TYPE_WORD, lambda x: not x.is_nearly_unique),
    Rule("type", _SOURCE, _codes),
    Rule("type", _ANY, lambda x: _labels(x) and x.sample.n_unique() > 1),
    Rule("type", _CODE, lambda x: _codes(x) and _often_repeated(x)),
    Rule("type", _ANY, _labels),
    Rule("mark", _SIZE, lambda x: x.is_numeric and x.varies),
)


def candidates(role: str, columns: Iterable[Column]) -> list[Column]:
    """The columns that match the first of the role's rules to match any."""
    columns = list(columns)
    matches = ([x for x in columns if x.is_called(rule.names) and rule.test(x)] for rule in RULES if rule.role == role)
    return next(filter(None, matches), [])


def is_time_name(name: str, wanted: Iterable[str] = ()) -> bool:
    return name_key(name) in map(name_key, wanted) or (len(name) < 60 and bool(re.fullmatch(ANY_TIME, words(name))))


def is_known_name(name: str) -> bool:
    """Whether any rule knows this name."""
    known = "|".join([ANY_TIME, START, END, ANY_LABEL, _SIZE, *PART_NAMES.values()])
    return len(name) < 60 and re.fullmatch(known, words(name)) is not None
