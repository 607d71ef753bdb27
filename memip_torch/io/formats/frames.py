"""Tables from polars and pandas frames, Parquet, JSON records, dicts of columns and NumPy's arrays."""

from __future__ import annotations

import io
import sys
import tokenize
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.io.files import BYTES_PER_CELL, File, require_room
from memip_torch.io.reading import shown
from memip_torch.io.table import MOST_COLUMNS, POLARS_ERRORS, Table, distinct_names

_MOST_MICROS = 8e18  # some 250,000 years. polars 1 panics when it prints a date that is further off.


def from_frame(frame: Any) -> Table:
    """A polars or pandas frame or series. Rows are counted from 0, as `frame[i]` and `frame.iloc[i]` do."""
    if isinstance(frame, pl.LazyFrame):
        with _polars_errors("The lazy frame"):
            frame = frame.collect()
    if not isinstance(frame, pl.DataFrame | pl.Series):
        frame = _from_pandas(frame)
    frame = pl.DataFrame(frame)
    return Table(frame.rename(dict(zip(frame.columns, distinct_names(frame.columns), strict=True))), "Row {:,}".format)


def from_parquet(data: bytes) -> Table:
    with _polars_errors("The Parquet file"):
        scan = pl.scan_parquet(io.BytesIO(data))
        rows = scan.select(pl.len()).collect().item()
        columns = len(scan.collect_schema())
        require_room(BYTES_PER_CELL * rows * columns, f"The Parquet file holds {rows:,} rows of {columns:,} columns")
        return from_frame(scan.collect())


def from_records(value: Any) -> Table:
    """Parsed JSON, or the like in Python: records, rows, or columns, maybe under a key such as "events"."""
    if isinstance(value, Mapping):
        return _from_mapping(value)
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"There are no events in {shown(value)}. Give one record an event.")
    if isinstance(value[0], list | tuple):
        return _from_rows(value, None)
    columns: dict[str, list] = {}
    for row, record in enumerate(tally.over(value, "records")):
        if not isinstance(record, Mapping):
            raise InputError(f"{_record(row)} is {shown(record)}. Write each event as an object with named fields.")
        for name, cell in _flatten(record):
            if name not in columns:
                _check_size(len(columns) + 1, len(value))
                columns[name] = [None] * len(value)
            columns[name][row] = cell
    return from_columns(columns.keys(), columns.values())


def is_vector(value: Any) -> bool:
    """Whether an array has the shape `[N]` or `[N, 1]`."""
    shape: tuple[int, ...] = getattr(value, "shape", ())
    return len(shape) == 1 or (len(shape) == 2 and shape[1] == 1 and not hasattr(value, "columns"))


def _record(row: int) -> str:
    return f"Record {row + 1:,}"


def _check_size(columns: int, rows: int) -> None:
    if columns > MOST_COLUMNS or (columns > 200 and columns * rows > 20_000_000):
        raise InputError(f"The records have over {columns - 1:,} different fields. Keep their time, type and sequence.")


def _flatten(record: Mapping, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, cell in record.items():
        if isinstance(cell, dict) and prefix.count(".") < 3:
            yield from _flatten(cell, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", cell


def _from_mapping(value: Mapping) -> Table:
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):  # pandas' orient="split"
        return _from_rows(value["data"], value["columns"])
    lists = {name: x for name, x in value.items() if isinstance(x, list | tuple) or is_vector(x)}
    lists |= {name: x for name, x in value.items() if isinstance(x, pl.Series)}
    wrapped = [name for name, x in lists.items() if isinstance(x, list) and x and isinstance(x[0], Mapping)]
    if len(wrapped) > 1:
        raise InputError(f"Records lie under both {shown(wrapped[0])} and {shown(wrapped[1])}. Pass one of the lists.")
    if wrapped:
        return from_records(lists[wrapped[0]])
    if lists:
        return from_columns(lists.keys(), lists.values())
    if value and all(isinstance(x, Mapping) for x in value.values()):
        rows = next(iter(value.values())).keys()
        if all(str(row).isdigit() for row in rows) and all(x.keys() == rows for x in value.values()):
            return from_columns(value.keys(), [[x[row] for row in rows] for x in value.values()])  # orient="columns"
        return from_records(list(value.values()))
    return from_records([value])


def _from_rows(rows: list | tuple, names: list | None) -> Table:
    width = len(rows[0] if names is None else names)
    for number, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != width:
            raise InputError(f"{_record(number)} is {shown(row)}. Give every row {width} values.")
    table = from_columns(names or [""] * width, [[row[i] for row in rows] for i in range(width)])
    return Table(table.frame, table.where, named=names is not None)


def from_columns(names: Iterable[object], columns: Iterable[Any]) -> Table:
    names = distinct_names(str(name).encode(errors="replace").decode() for name in names)
    series = [_series(values).alias(name) for name, values in zip(names, columns, strict=True)]
    if odd := [x for x in series if len(x) != len(series[0])]:
        raise InputError(
            f"{shown(series[0].name)} has {len(series[0]):,} values but {shown(odd[0].name)} has {len(odd[0]):,}. "
            "Give one of each for every event."
        )
    return Table(pl.DataFrame(series), _record)


def _series(values: Any) -> pl.Series:
    """Numbers stay numbers. Anything mixed becomes text, where polars would coerce it or make it null."""
    if isinstance(values, pl.Series):
        return values
    if hasattr(values, "iloc"):
        return _from_pandas_column(values)
    if not isinstance(values, list | tuple):
        values = np.asarray(values.detach().cpu() if hasattr(values, "detach") else values).reshape(-1)
        if values.dtype.kind in "iufb":
            # polars takes neither another machine's byte order nor floats wider than 64 bits.
            return pl.Series(values.astype(values.dtype.str[1:] if values.itemsize <= 8 else float, copy=False))
        if values.dtype.kind == "S":
            values = np.char.decode(values, errors="backslashreplace")
        if values.dtype.kind in "Mm":
            micros = values.astype(f"{values.dtype.kind}8[us]")
            micros[np.abs(micros.view(np.int64)) > _MOST_MICROS] = "NaT"
            return pl.Series(micros)
        values = values.tolist()
    kinds = set(map(type, values)) - {type(None)}
    if kinds == {float}:
        return pl.Series(values, dtype=pl.Float64)
    return pl.Series([_text(x) for x in values], dtype=pl.String)


def _text(cell: Any) -> str | None:
    if cell is None or (isinstance(cell, float) and cell != cell):
        return None
    text = str(cell)
    return text if text.isascii() else text.encode(errors="replace").decode()  # JSON allows lone surrogates


def _from_pandas(frame: Any) -> pl.DataFrame:
    """Column by column, since `pl.from_pandas` needs pyarrow and refuses mixed columns."""
    if frame.ndim == 1 and not hasattr(frame, "iloc"):  # an index
        frame = frame.to_frame(index=False)
    frame = frame.to_frame() if frame.ndim == 1 else frame
    columns = [(name, frame.iloc[:, i]) for i, name in enumerate(frame.columns)]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if (name is not None or index.dtype.kind in "Mm") and name not in frame.columns:
            columns.append(("index" if name is None else name, index.to_series()))
    return from_columns([name for name, _ in columns], [column for _, column in columns]).frame


def _from_pandas_column(column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None) is not None:
        moments = _series(column.dt.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        with suppress(*POLARS_ERRORS):  # it knows a zone only by its name
            moments = moments.dt.convert_time_zone(str(column.dtype.tz))
        return moments
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return _series(column.to_numpy())
    return _series(column.astype(object).where(column.notna(), None).tolist())


@contextmanager
def _polars_errors(subject: str) -> Iterator[None]:
    try:
        yield
    except (*POLARS_ERRORS, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"{subject} can't be read ({reason}). Write it again from its source.") from None


def load_array(file: File) -> np.ndarray:
    try:
        array = np.load(io.BytesIO(file.read()), allow_pickle=False)
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, OverflowError, SyntaxError, TypeError, tokenize.TokenError) as error:
        if "pickle" in str(error):
            raise InputError(
                f"{file.name} holds a pickle, which could run code and is never opened. Save plain arrays instead, "
                "such as one for each type with np.savez."
            ) from None
        raise InputError(f"{file.name} is a damaged or cut-off NumPy file ({error}). Save it again.") from None
    if not isinstance(array, np.ndarray):
        raise InputError(f"{file.name} is not a NumPy array. Save it with np.save.")
    texts = [x for x in ([array[name] for name in array.dtype.names or ()] or [array]) if x.dtype.kind == "U"]
    if any(np.frombuffer(x.tobytes(), f"{x.dtype.byteorder}u4").max(initial=0) > sys.maxunicode for x in texts):
        raise InputError(f"{file.name} is a damaged NumPy file: its text is not Unicode. Save it again.")
    require_room(BYTES_PER_CELL * array.size, f"{file.name} holds {array.size:,} values")
    return array


def array_table(array: np.ndarray) -> Table:
    """Rows of events: times `[N]`, a structured array, or `[N, k]` with fewer columns than rows."""
    if array.dtype.names and array.ndim == 1 and all(is_vector(array[name]) for name in array.dtype.names):
        return from_columns(array.dtype.names, [array[name] for name in array.dtype.names])
    if is_vector(array) or (array.ndim == 2 and len(array) == 1):
        return from_columns(["time"], [array])
    if array.ndim != 2 or not 0 < array.shape[1] <= min(len(array), MOST_COLUMNS):
        raise InputError(
            f"An array of shape {array.shape} is not one event a row. Transpose it, or give format='tick' if each row "
            "holds the times of one type."
        )
    return replace(from_columns([""] * array.shape[1], list(array.T)), named=False)
