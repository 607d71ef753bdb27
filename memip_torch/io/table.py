"""One shape for every kind of table, its cells as numbers or as names, and the refusal of its bad rows."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.reading import encode, listed, shown

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
MOST_COLUMNS = 10_000
_NUMBER = re.compile(r"'?[-+−]?(?:\d+(?:[.,'’\s]\d{3})*(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?")
# Numbers whose decimal mark is the key, and whose thousands may be grouped by the other mark.
_WITH_MARK = {
    mark: rf"^[-+]?(?:[0-9]*|[1-9][0-9]{{0,2}}(?:[{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?(?:[eE][-+]?[0-9]+)?$"
    for mark, other in (".,", ",.")
}
THOUSANDS = r",([0-9]{3})\b"
_GROUPED_BY_DOTS = r"^[1-9][0-9]{0,2}(?:\.[0-9]{3})?$"
_NONE = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "inf", "-", "?"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


@dataclass(frozen=True)
class Origin:
    """The column that says which file, or which entry of a dict, each row came from."""

    column: str
    names: list[str]  # of all of them, the empty ones too


@dataclass(frozen=True)
class Table:
    frame: pl.DataFrame
    where: Callable[[int], str]  # a row's place as the user would look it up: "Line 12", "Record 3"
    named: bool = True  # False when the names column_1, column_2 ... are ours
    separator: str | None = None  # of a text file
    origin: Origin | None = None

    def without(self, dropped: pl.Series) -> Table:
        if not dropped.any():
            return self
        rows = (~dropped).arg_true()
        return replace(self, frame=self.frame[rows], where=lambda row: self.where(rows[row]))


class BadRowsError(InputError):
    """Rows that `skip_bad_rows` would leave out. The message describes the first."""

    rows: np.ndarray  # [N] bool


def refuse_rows(bad: np.ndarray | pl.Series, describe: Callable[[int], str]) -> None:
    rows = np.asarray(bad)
    if rows.any():
        error = BadRowsError(describe(int(rows.argmax())))
        error.rows = rows
        raise error


def on_all_cores(column: pl.Series, expression: pl.Expr) -> pl.Series:
    """An `expression` of `pl.first()`. A Series's own methods use one core."""
    return column.to_frame().lazy().select(expression).collect(engine="streaming").to_series()


def is_flat(column: pl.Series) -> bool:
    """Whether each cell is one number, text or time."""
    return not (column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary))


def distinct_names(names: Iterable[object]) -> list[str]:
    """Trimmed column names. An empty one becomes column_3, and a repeat `name (2)`."""
    seen: dict[str, int] = {}
    for place, name in enumerate(names, 1):
        base = name = str(name).strip() or f"column_{place}"
        while name in seen:
            seen[base] += 1
            name = f"{base} ({seen[base]})"
        seen[name] = 1
    return list(seen)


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


def numbers_in(table: Table, name: str, what: str, notes: list[str]) -> np.ndarray:
    """`[N]` finite numbers. True and false count as 1 and 0."""
    column = filled(table.frame[name], what, table.where)
    if column.dtype == pl.String and column[0].lower() in ("true", "false"):
        column = column.str.to_lowercase().replace({"true": "1", "false": "0"})
    return finite_numbers(column, what, table, notes)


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


def numbered(table: Table, columns: list[str], role: str) -> tuple[np.ndarray, list[str]]:
    """Codes `[N]` and the sorted names that they index. Several columns give names such as "limit/buy"."""
    # A neuron that never fired, or a trial with no event, has an empty file.
    known = table.origin.names if table.origin and columns == [table.origin.column] else []
    codes, names = _codes(table.frame[columns[0]], role, table.where, known)
    for column in columns[1:]:
        more_codes, more = _codes(table.frame[column], role, table.where, [])
        pairs, codes = np.unique(codes * len(more) + more_codes, return_inverse=True)
        ranks, names = encode([f"{names[pair // len(more)]}/{more[pair % len(more)]}" for pair in pairs.tolist()])
        if len(names) < len(pairs):
            raise InputError(
                f"Joined by '/', different values of {listed(columns)} give one name. Remove their slashes."
            )
        codes = ranks[codes]
    return codes, names


def _codes(column: pl.Series, role: str, where: Callable[[int], str], known: list[str]) -> tuple[np.ndarray, list[str]]:
    """Codes `[N]` and sorted names. Names are tidied once each, not once a row."""
    if not is_flat(column) or column.dtype == pl.Duration:
        raise InputError(f"The column {shown(column.name)} holds {column.dtype}. Give one {role} a row, as text.")
    if column.dtype.is_float():  # pandas turns whole numbers into floats at the least excuse
        column = column.fill_nan(None)
        if (column.abs() < 2**53).all() and (column % 1 == 0).all():
            column = column.cast(pl.Int64)
    column = column.cast(pl.String).fill_null("")
    spellings = on_all_cores(column, pl.first().unique())
    rows = on_all_cores(column, pl.first().cast(pl.Enum(spellings))).to_physical().to_numpy()
    codes, names = encode([x.strip() if x.isascii() else _tidy(x) for x in [*spellings.to_list(), *known]])
    codes = codes[rows]
    if "" in names:
        refuse_rows(
            codes == names.index(""),
            lambda row: (
                f"{where(row)} has no {role} in {shown(column.name)}. Fill it in, remove the row, or give "
                f"{role}=False to do without this column."
            ),
        )
    return codes, names


def doubts_about(names: list[str], role: str) -> list[str]:
    """Names are never merged or dropped on a guess ("NA" is Namibia), but the suspicious ones are pointed out."""
    doubts = [
        f"{shown(x)} was kept as a {role} of its own. Remove its rows if it means none." for x in names if x in _NONE
    ]
    spellings: dict[str, str] = {}
    for name in names:
        key = unicodedata.normalize("NFKC", name).casefold().removesuffix(".0").rstrip(".")
        if (other := spellings.setdefault(key, name)) != name:
            return [
                *doubts,
                f"{shown(other)} and {shown(name)} were kept as two {role}s. Spell them alike if they are one.",
            ]
    return doubts


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).translate(_INVISIBLE).replace("\xa0", " ").strip()
