"""What a source is, which format's reader gets it, and how several become one table. Content decides, not names."""

from __future__ import annotations

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import polars as pl

from memip_torch._progress import tally
from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io.columns import rules
from memip_torch.io.columns.rules import Column, name_key, words
from memip_torch.io.files import (
    NUMPY_MAGIC,
    PARQUET_MAGIC,
    File,
    archive_files,
    folder_files,
    marked_encoding,
    require_room_for,
    to_utf8,
)
from memip_torch.io.formats import frames, memetracker, nested, phy
from memip_torch.io.formats.delimited import read_delimited
from memip_torch.io.formats.workbook import workbook_table
from memip_torch.io.formats.xes import xes_table
from memip_torch.io.reading import Reading, listed, shown
from memip_torch.io.table import POLARS_ERRORS, Origin, Table, distinct_names
from memip_torch.io.times.column import looks_like_time

_REFUSED = {
    rb"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or use gzip",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.){257}ustar[\x00 ]": "a 7z, rar or tar archive. Unpack it, or use zip",
    rb"\x89HDF|MATLAB \d": "an HDF5, NWB or MATLAB file. Load it, and pass a dict from name to times",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch its data with `git lfs pull`",
    rb"\x80[\x02-\x05]": "a pickle, which could run code and is never opened. Save the events as CSV, Parquet or JSON",
}
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
_HEAD = 100_000  # bytes that show what a file is
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_XML = r"\ufeff?\s*(<\?xml|(<!(?s:.)*)?<log[\s/>])"
_LOG_LINE = r"\[[^\[\]{\"\n]*\d:\d\d[^\]\n]*\]"  # starts with [Mon Jun 14 20:30:41 2021], which is no JSON


def load(source: Any, reading: Reading) -> Table | Events:
    """A table, or the events of a format that has no columns. `reading.format` is filled in for those."""
    if isinstance(source, str | os.PathLike):
        path = _path(source)
        path = path.parent if path.name == "params.py" and path.is_file() else path  # as Phy itself is started
        if os.path.isdir(path):
            found = _from_files(folder_files(path, reading.notes), str(path), reading)
        else:
            found = _from_file(File.at(path), reading)
    elif _is_list_of_paths(source):
        paths = [_path(x) for x in source]
        if len({path.absolute() for path in paths}) < len(paths):
            raise InputError("The list names a file twice. Give each file once.")
        found = _from_files({str(path.absolute()): File.at(path) for path in paths}, "The list", reading)
    else:
        found = _from_object(source, reading)
    if (
        isinstance(found, Table)
        and "time_since_start" in found.frame
        and found.frame["time_since_start"].dtype.is_nested()
    ):
        reading.format = "easytpp"
        return nested.from_easytpp(found.frame.to_dicts())
    return found


def _path(source: str | os.PathLike) -> Path:
    path = Path(os.path.expanduser(source))
    if path.parts[:1] in (("http:",), ("https:",), ("s3:",)):
        raise InputError("read_events does not download. Save the file first, and give its path.")
    return path


def _is_list_of_paths(source: Any) -> bool:
    """A list of text is one of times if its first entry reads as a time, and is no file."""
    if not isinstance(source, list | tuple) or not source or not all(isinstance(x, str | os.PathLike) for x in source):
        return False
    return not isinstance(source[0], str) or os.path.isfile(source[0]) or not looks_like_time(source[0])


def _from_files(files: Mapping[str, File], name: str, reading: Reading) -> Table | Events:
    """A folder, an archive or a list."""
    if reading.format == "phy" or phy.is_phy(files):
        return phy.phy_table(files, reading)
    if not files:
        raise InputError(f"Can't read {name}: it holds no file. Hidden files and a folder's folders don't count.")
    require_room_for(list(files.values()), name)
    if len(files) == 1:
        return _from_file(next(iter(files.values())), reading)
    tables = {}
    notes = dict[str, str]()
    for stem, file in zip(stems(list(files)), tally.over(files.values(), "files"), strict=True):
        own = replace(reading, notes=[])
        tables[stem] = _part(file, own)
        notes |= {note: f"{stem}: {note}" for note in own.notes if note not in notes}
    reading.notes += notes.values()
    return stacked(tables, "file")


def _part(file: File, reading: Reading) -> Table | None:
    """One of several files. None if it has nothing but comments."""
    head = file.head(_HEAD)
    if len(head) < _HEAD and not re.search(rb"(?m)^\s*[^#\s]", head):
        return None
    try:
        found = _from_file(file, reading)
    except InputError as error:
        raise type(error)(str(error) if file.name in str(error) else f"{file.name}: {error}") from None
    if isinstance(found, Table) and found.origin is None:
        return found
    if isinstance(found, Events) and found.num_types == found.num_sequences == 1 and reading.format == "tick":
        return frames.from_columns(["time"], [found.times])
    raise InputError(f"{file.name} is not a plain table or list of times. Read such files one at a time.")


def _from_file(file: File, reading: Reading) -> Table | Events:
    magic = file.head(_HEAD)
    for mark, what in _REFUSED.items():
        if re.match(mark, magic):
            raise InputError(f"{file.name} is {what}.")
    if magic.startswith(_ZIP_MAGIC):
        return _from_archive(file, reading)
    if magic.startswith(_OLD_EXCEL_MAGIC) or reading.format == "excel":
        return workbook_table(file, reading)
    if magic.startswith(NUMPY_MAGIC) or reading.format == "numpy":
        array = frames.load_array(file)
        return nested.from_tick(array) if reading.format == "tick" else frames.array_table(array)
    if reading.sheet is not None:
        raise InputError(f"{file.name} is not a workbook. Leave out sheet=.")
    head = magic.decode(marked_encoding(magic) or "utf-8", "ignore").replace("\r\n", "\n").replace("\r", "\n")
    if reading.format == "xes" or (reading.format is None and re.match(_XML, head)):
        return xes_table(file, reading)
    if reading.format is None and magic.startswith(PARQUET_MAGIC):
        reading.format = "parquet"
    elif reading.format is None and memetracker.looks_like_posts(head.lstrip("\ufeff")):
        reading.format = "memetracker"
    elif reading.format is None and memetracker.looks_like_clusters(head):
        reading.format = "clusters"
    if reading.format in ("memetracker", "memetracker_posts", "clusters"):
        return _from_memetracker(file, reading)
    if reading.format == "parquet":
        return frames.from_parquet(file.read())
    if reading.format == "phy":
        raise InputError(f"{file.name} is one file. For format='phy' give the folder.")
    return _from_text(to_utf8(file.read(), reading.encoding, reading.notes), file.name, reading)


def _from_archive(file: File, reading: Reading) -> Table | Events:
    passed_over: list[str] = []
    with archive_files(file, passed_over) as members:
        require_room_for(list(members.values()), file.name)
        if _WORKBOOK_PARTS & set(members):
            return workbook_table(file, reading)
        reading.notes += passed_over
        is_npz = bool(members) and all(name.endswith(".npy") and "/" not in name for name in members)
        if file.path is None and not is_npz:  # or archives could nest without end
            raise InputError(f"{file.name} is an archive within an archive. Unpack it first.")
        if not is_npz or (phy.is_phy(members) and not phy.has_seconds(members)):
            return _from_files(members, file.name, reading)
        found = {name.removesuffix(".npy"): frames.load_array(member) for name, member in members.items()}
    if len(found) == 1 and reading.time is None:
        return frames.array_table(next(iter(found.values())))
    # An .npz file is a dict. Its single numbers, such as a duration, are neither columns nor times.
    if single := [name for name, array in found.items() if not array.ndim]:
        reading.notes.append(f"Not used: {listed(single)}.")
    return _from_object({name: array for name, array in found.items() if array.ndim}, reading)


def _from_memetracker(file: File, reading: Reading) -> Events:
    if file.path is None:
        raise InputError(f"MemeTracker's files are read as a stream. Unpack {file.name}, or use gzip.")
    if reading.format == "memetracker":
        return memetracker.read_links([file.path], reading.top_types, reading.type_names if reading.top_types else None)
    return memetracker.read_clusters(file.path) if reading.format == "clusters" else memetracker.read_posts(file.path)


def _from_text(data: bytes, name: str, reading: Reading) -> Table | Events:
    reading.begin("cells")
    if reading.format is None:
        head = data[:10_000_000].decode(errors="ignore").lstrip()
        named_table = re.search(r"\.[ct]sv(\.\w+)*( in .*)?$", name, re.IGNORECASE)
        if head.startswith(("{", "[{", "[[", "[\n") if named_table else ("{", "[")) and not re.match(_LOG_LINE, head):
            reading.format = "json"
        elif reading.time is None and nested.looks_like_infopath(head):
            reading.format = "infopath"
        elif reading.time is None and nested.looks_like_cascades(head):
            reading.format = "cascades"
    match reading.format:
        case "cascades":
            return nested.parse_cascades(data.decode())
        case "infopath":
            return nested.parse_infopath(data.decode())
        case "json" | "jsonl" | "easytpp" | "tick":
            text = data.decode()
            value = nested.parse_json_lines(text, reading.notes) if reading.skip_bad_rows else nested.parse_json(text)
            return _from_object(value, reading)
    return read_delimited(data, "\t" if reading.format == "tsv" else None, reading)


def _from_object(source: Any, reading: Reading) -> Table | Events:
    if reading.format == "easytpp" or nested.is_easytpp(source):
        reading.format = "easytpp"
        return nested.from_easytpp(source)
    if source.__class__.__module__.partition(".")[0] in ("polars", "pandas") or hasattr(source, "iloc"):
        return frames.from_frame(source)
    if isinstance(source, Mapping):
        return times_by_name(source, reading) or frames.from_records(source)
    if nested.is_rows(source):
        return frames.from_records(source)
    if reading.format != "tick":
        if _is_one_column(source) or (frames.is_vector(source) and reading.sampling_rate is not None):
            return frames.from_columns(["time"], [source])
        if isinstance(source, np.ndarray) and (source.dtype.names or (source.ndim == 2 and reading.time is not None)):
            return frames.array_table(source)
        if isinstance(source, list | tuple) and any(frames.is_vector(x) and _holds_dates(x) for x in source):
            return stacked({str(u): frames.from_columns(["time"], [x]) for u, x in enumerate(source)}, "list")
        nested.check_not_pairs(source)
    reading.format = "tick"
    return nested.from_tick(source)


def _is_one_column(source: Any) -> bool:
    """Whether these are times that tick's flat list of numbers doesn't cover: `[N, 1]`, date-times or text."""
    if frames.is_vector(source):
        return not getattr(source.dtype, "names", None) and (source.ndim == 2 or _holds_dates(source))
    return isinstance(source, list | tuple) and _holds_dates(source)


def _holds_dates(values: Any) -> bool:
    return len(values) > 0 and isinstance(
        values[0], str | datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    )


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
    first_name, first = next(iter(parts.items()))
    frames = []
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
    column = distinct_names([*first.frame.columns, column])[-1]
    names = list(parts)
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
    if not value or not all(isinstance(x, list | tuple) or frames.is_vector(x) for x in value.values()):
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
    tables = {name: frames.from_columns(["time"], [x]) for name, x in zip(names, value.values(), strict=True)}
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
