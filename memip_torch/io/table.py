"""One shape for every kind of table, and the refusal of its bad rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from memip_torch.errors import InputError

POLARS_ERRORS = (pl.exceptions.PolarsError, pl.exceptions.PanicException)
MOST_COLUMNS = 10_000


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
