"""Numbers as people write them, with either decimal mark and with grouped thousands."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import shown
from memip_torch.io.table import Table, is_flat, on_all_cores, refuse_rows

_NUMBER = re.compile(r"'?[-+−]?(?:\d+(?:[.,'’\s]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
# Numbers whose decimal mark is the key, and whose thousands may be grouped by the other mark.
_WITH_MARK = {
    mark: rf"^[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?$"
    for mark, other in (".,", ",.")
}
_GROUPED_BY_DOTS = r"^[1-9][0-9]{0,2}(?:\.[0-9]{3})?$"


def is_number(text: str) -> bool:
    return len(text) < 400 and _NUMBER.fullmatch(text) is not None


def filled(column: pl.Series, what: str, where: Callable[[int], str]) -> pl.Series:
    """The column with its text trimmed, if every row has a value. `what` is a value's role, such as "time"."""
    if not is_flat(column):
        raise InputError(f"The column {shown(column.name)} holds {column.dtype}. Give one {what} a row.")
    empty = column.is_null()
    if not (column.dtype.is_numeric() or column.dtype.is_temporal() or column.dtype == pl.Boolean):
        column = on_all_cores(column.cast(pl.String), pl.first().str.strip_chars())
        empty = (column == "").fill_null(True)
    refuse_rows(
        empty, lambda row: f"{where(row)} has no {what} in {shown(column.name)}. Fill it in, or remove the row."
    )
    return column


def finite_numbers(column: pl.Series, what: str, table: Table, notes: list[str], otherwise: str = "") -> np.ndarray:
    """`[N]` float64 from a `filled` column. `otherwise` goes into the message when no row is a number."""
    if column.dtype.is_temporal():
        raise InputError(f"The column {shown(column.name)} holds {column.dtype}. Give each {what} as a number.")
    values = _from_text(column, table.where, table.separator, notes) if column.dtype == pl.String else column
    values = values.cast(pl.Float64)
    finite = values.is_finite().fill_null(False)
    refuse_rows(
        ~finite,
        lambda row: (
            f"{table.where(row)} has the {what} {shown(column[row])} in {shown(column.name)}, which is not a finite "
            f"number{' like the others' if finite.any() else otherwise}. Correct it, or remove the row."
        ),
    )
    return values.to_numpy()


def _from_text(cells: pl.Series, where: Callable[[int], str], separator: str | None, notes: list[str]) -> pl.Series:
    """Floats, null where a cell is no number. The decimal mark is settled for the column as a whole."""

    def unclear(mark: str) -> InputError:
        row = cells.str.contains(mark, literal=True).arg_true()[0]
        return InputError(
            f"{where(row)} has {shown(cells[row])} in {shown(cells.name)}, where {mark!r} could mark decimals or "
            "thousands. Save the numbers with a decimal point and no thousands separator, or as Parquet."
        )

    values = cells.cast(pl.Float64, strict=False)
    if not values.has_nulls():
        # Where semicolons part the cells, 950 and 1.050 are probably a hundred apart.
        grouped = separator == ";" and cells.str.contains(_GROUPED_BY_DOTS).all()
        if grouped and 0 < cells.str.contains(".", literal=True).sum() < len(cells):
            raise unclear(".")
        return values
    cells = cells.str.replace_all("−", "-").str.strip_prefix("'")
    cells = cells.str.replace_all(r"['’\s]([0-9]{3})\b", "${1}")
    point, comma = (cells.str.contains(_WITH_MARK[mark]) for mark in ".,")
    says_point, says_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if not says_point and not says_comma and separator != ";" and cells.filter(comma).str.contains(",").any():
        raise unclear(",")
    if says_comma > says_point or (says_comma == says_point and separator == ";"):
        notes.append(f"Read {shown(cells.name)} with a decimal comma.")
        return (
            cells.set(~comma, None)
            .str.replace_all(".", "", literal=True)
            .str.replace(",", ".")
            .cast(float, strict=False)
        )
    return cells.set(~point, None).str.replace_all(",", "", literal=True).cast(pl.Float64, strict=False)
