"""What a column's name and values look like."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from memip_torch.io.files.text import shown
from memip_torch.io.table import Table, is_flat
from memip_torch.io.times.column import is_clock, looks_like_time
from memip_torch.io.times.joined import MIDNIGHT, NO_DATE, compact_clock_width
from memip_torch.io.times.numbers import is_number
from memip_torch.io.times.spellings import MONTHS, is_date
from memip_torch.io.times.window import unix_unit

_CELLS = 50  # that are matched against spellings, in Python
_SAMPLE = 1000  # rows whose numbers are looked at
_COUNTED = 50_000  # rows whose distinct values are counted
_FEW = 20  # in so few rows, or among so few values, nothing need repeat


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
        return self.is_numeric and bool(self.sample.str.contains(r"[.,]\d*[1-9]").any())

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
    def is_nearly_unique(self) -> bool:
        """Whether most rows hold a value that no other row does."""
        unique = int(self.table.frame[self.name].head(_COUNTED).is_unique().sum())
        return unique > max(_FEW, min(len(self.table.frame), _COUNTED) / 2)

    @cached_property
    def repeats(self) -> bool:
        """A name that is new on every row counts rows, not sequences."""
        column = self.table.frame[self.name]
        return len(column) < _FEW or any(part.n_unique() < len(part) for part in (column.head(_COUNTED), column))


def preview(columns: list[Column], most: int = 20) -> str:
    """Each column with a few of its values, one to a line, to end a message."""
    lines = [
        f"\n  {shown(x.name)}: {', '.join(map(shown, [*dict.fromkeys(x.cells)][:3])) or 'empty'}"
        for x in columns[:most]
    ]
    return "".join(lines) + ("\n  ..." if len(columns) > most else "")
