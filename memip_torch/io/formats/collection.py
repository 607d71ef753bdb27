"""Several files, or a dict from name to times, as one table with a column that says where each row came from."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np
import polars as pl

from memip_torch.errors import InputError
from memip_torch.io.columns import rules
from memip_torch.io.columns.profile import Column, name_key, words
from memip_torch.io.files.text import listed, shown
from memip_torch.io.formats.frames import from_columns, is_vector
from memip_torch.io.reading import Reading
from memip_torch.io.table import POLARS_ERRORS, Origin, Table, distinct_names


def stems(paths: Sequence[str]) -> list[str]:
    """What tells the files apart: their paths without the shared folders, and without endings if those needn't."""
    parts = [PurePath(path).parts for path in paths]
    shared = next((depth for depth, level in enumerate(zip(*parts, strict=False)) if len(set(level)) > 1), 0)
    names = ["/".join(part[shared:]) for part in parts]
    short = [re.sub(r"(?<=.)(\.[A-Za-z]\w{0,6})?(\.(gz|bz2|xz|zip))?$", "", name, count=1) for name in names]
    return short if len(set(short)) == len(short) else names


def stacked(tables: Mapping[str, Table | None], column: str) -> Table:
    """The rows of all `tables`, with their names in a new `column`. None stands for one with no rows."""
    parts = {name: table for name, table in tables.items() if table is not None and len(table.frame)}
    if not parts:
        raise InputError(f"No {column} holds an event. Give at least one time.")
    (first_name, first), frames = next(iter(parts.items())), []
    own = {name_key(name): name for name in first.frame.columns}
    for name, table in parts.items():
        if table.frame.width == 1 == first.frame.width:
            frames.append(table.frame.rename({table.frame.columns[0]: first.frame.columns[0]}))
        elif table.frame.columns == first.frame.columns:
            frames.append(table.frame)
        elif sorted(map(name_key, table.frame.columns)) == sorted(own) and len(own) == first.frame.width:
            frames.append(table.frame.rename(lambda x: own[name_key(x)]).select(first.frame.columns))
        else:
            raise InputError(
                f"{shown(name)} has the columns {listed(table.frame.columns)}, but {shown(first_name)} has "
                f"{listed(first.frame.columns)}. Give a list of only the files with events, all with the same columns."
            )
    column, names = distinct_names([*first.frame.columns, column])[-1], list(parts)
    sizes = np.array([len(frame) for frame in frames])
    ends = sizes.cumsum()

    def where(row: int) -> str:
        part = int(np.searchsorted(ends, row, side="right"))
        return f"{parts[names[part]].where(row - int(ends[part] - sizes[part]))} of {shown(names[part])}"

    labels = pl.Series(column, names).gather(np.repeat(np.arange(len(names)), sizes))
    frame = _concatenated(frames).with_columns(labels)
    return replace(first, frame=frame, where=where, origin=Origin(column, list(tables)))


def times_by_name(value: Mapping, reading: Reading) -> Table | None:
    """The table of a dict from name to times, or None if the dict holds columns."""
    if not value or not all(isinstance(x, list | tuple) or is_vector(x) for x in value.values()):
        return None
    keys = [str(key) for key in value]
    named = [*reading.time_names, *(reading.type or []), *(reading.sequence or []), *(reading.marks or [])]
    asked = named == ["name"] and "name" not in map(name_key, keys)
    some_are_times = 0 < sum(map(rules.is_time_name, keys)) < len(keys)
    has_time_column = some_are_times or any(re.fullmatch(rules.SURE_TIME, words(key)) for key in keys)
    equal_lengths = len({len(x) for x in value.values()}) == 1
    could_be_columns = (
        named or len(keys) < 2 or has_time_column or (equal_lengths and any(map(rules.is_known_name, keys)))
    )
    if could_be_columns and not asked:
        return None
    names = distinct_names(key.encode(errors="replace").decode() for key in keys)
    tables = {name: from_columns(["time"], [x]) for name, x in zip(names, value.values(), strict=True)}
    columns = [Column("time", table) for table in tables.values() if len(table.frame)]
    if not asked and not all(column.is_timelike for column in columns):
        return None
    # Lists of one length are times only if they look alike, and each is in order.
    alike = (
        len({(x.sample.str.contains(r"\.").any() and x.is_numeric, x.has_dates, x.has_unix_times) for x in columns})
        == 1
    )
    if not asked and equal_lengths and not (alike and all(x.is_sorted or len(x.sample) == 1 for x in columns)):
        return None
    return stacked(tables, "name")


def _concatenated(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """Where the files disagree on a column's kind, it becomes text. polars would turn date-times into numbers."""
    kinds = {name: {frame[name].dtype for frame in frames} for name in frames[0].columns}
    mixed = [name for name, found in kinds.items() if len(found) > 1 and not all(x.is_numeric() for x in found)]
    try:
        return pl.concat([frame.cast(dict.fromkeys(mixed, pl.String)) for frame in frames], how="vertical_relaxed")
    except POLARS_ERRORS:
        raise InputError(f"The values of {listed(mixed)} differ in kind from file to file. Write them alike.") from None
