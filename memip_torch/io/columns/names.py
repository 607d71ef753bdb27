"""From columns of text to numbered types and sequences."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.files.text import listed, shown
from memip_torch.io.labels import encode
from memip_torch.io.table import Table, is_flat, on_all_cores, refuse_rows

_NONE = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "<NA>", "inf", "-", "?"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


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
