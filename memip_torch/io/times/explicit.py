"""Times in a format that the caller states, with the codes of Python's `strptime`."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import shown
from memip_torch.io.reading import Reading
from memip_torch.io.table import refuse_rows
from memip_torch.io.times import years
from memip_torch.io.times.spellings import LEAP_YEAR, Parsed

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_EXAMPLE = datetime.datetime(2024, 1, 31, 13, 45, 30, tzinfo=datetime.UTC)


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
    values = pl.Series([_micros(year + text, whole_form) for text in distinct], dtype=pl.Float64)
    micros = cells.replace_strict(distinct, values).to_numpy()
    refuse_rows(
        np.isnan(micros),
        lambda row: (
            f"{where(row)} has the time {shown(cells[row])}, but time_format={form!r} asks for one like "
            f"{_EXAMPLE.strftime(form)!r}. Correct the format, or the row."
        ),
    )
    if year and has_date(form):
        micros = years.in_their_year(micros, reading)
    elif "%y" in form:
        micros = years.in_their_century(micros, reading.notes)
    return Parsed(micros, np.full(len(cells), "%z" in form.lower()))


def _micros(text: str, form: str) -> float:
    try:
        moment = datetime.datetime.strptime(text, form)
    except ValueError:
        return np.nan
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH) / datetime.timedelta(microseconds=1)
