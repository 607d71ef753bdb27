"""`read_events`: from a user's file, frame or lists to `Events`. The formats and rules are in docs/data.md."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from memip_torch.errors import InputError
from memip_torch.events import Events
from memip_torch.io import _cascades, _memetracker, _nested, _text, _window

if TYPE_CHECKING:
    from memip_torch.io._table import Table

__all__ = ["read_events"]

_FORMATS = ["csv", "tsv", "parquet", "json", "jsonl"]
_FORMATS += ["easytpp", "tick", "cascades", "infopath", "memetracker", "memetracker_posts", "clusters"]
_REFUSED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
    b"BZh91AY": "packed with bzip2. Unpack it, or use gzip",
    b"\x93NUMPY": "a NumPy file. Load it, and pass the arrays to Events.from_arrays",
    b"version https://git-lfs": "a Git LFS pointer. Fetch its data with `git lfs pull`",
    **dict.fromkeys(
        (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"),
        "a pickle, which could run code and is never opened. Save the events as CSV, Parquet or JSON",
    ),
}


@dataclass
class _Reading:
    """What the caller asked for, and what the parsers found out on the way."""

    time: str | None
    kind: str | Literal[False] | None
    sequence: str | Literal[False] | None
    format: str | None
    day_first: bool | None
    notes: list[str] = field(default_factory=list)
    where: Callable[[int], str] | None = None  # names a row, if the source was a table


def read_events(
    source: Any,
    time: str | None = None,
    type: str | Literal[False] | None = None,
    sequence: str | Literal[False] | None = None,
    *,
    start: Any = None,
    end: Any = None,
    time_unit: str | None = None,
    top_types: int | None = None,
    type_names: Sequence[str] | None = None,
    format: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
) -> Events:
    """Read events from a path, a pandas or polars frame, records, a dict of columns, or tick's nested lists.

    Whatever is guessed is listed in the result's `notes`. What can't be guessed safely raises `InputError`.

    Args:
        time, type, sequence: a table's column names, guessed when omitted. `False` says there is no such column.
        start, end: the window, as numbers or date-times: one for all sequences, or one each. A missing `end` is each
            sequence's last event. A missing `start` is its first, or 0 for plain numbers that begin near 0.
        time_unit: ns, us, ms, s, min, h, d or w. Date-times are converted to it (seconds by default), and so are Unix
            times. Other numbers are only labelled with it.
        top_types: keep this many of the most frequent types.
        type_names: number the types as in this list, such as a model's, matching by name. Other types are refused,
            unless `top_types` is given too: then their events are left out.
        format: csv, tsv, parquet, json, jsonl, easytpp, tick, cascades, infopath, memetracker (links),
            memetracker_posts or clusters. By default the content decides.
        day_first: whether 01/02/2024 is the 1st of February. Needed only when no date settles it.
        encoding: of a text file that is neither Unicode nor Windows-1252.
    """
    if format is not None and format not in _FORMATS:
        raise InputError(f"format={format!r} is unknown. Choose among {', '.join(_FORMATS)}.")
    if top_types is not None and (not hasattr(top_types, "__index__") or top_types < 1):
        raise InputError(f"top_types must be a whole number of at least 1, got {top_types!r}.")
    names = None if type_names is None else [str(name) for name in type_names]
    if names is not None and (isinstance(type_names, str) or not names or len(set(names)) < len(names)):
        raise InputError(f"type_names must be a list of distinct names, got {_text.shown(type_names)}.")
    reading = _Reading(None if time is None else str(time), type, sequence, format, day_first)
    if isinstance(source, str | os.PathLike):
        events = _from_file(Path(os.path.expanduser(source)), reading, encoding, top_types, names)
    else:
        events = _from_object(source, reading)
    if reading.where is None:
        if any(name is not None for name in (time, type, sequence)):
            raise InputError(
                f"The source has the format {reading.format!r}, with no columns. Omit time, type and sequence."
            )
        if format is None:
            reading.notes.append(f"Read the source as format={reading.format!r}.")
    reading.notes += events.notes
    events = _on_clock(events, reading, start, end, time_unit)
    events = replace(events, notes=reading.notes)
    if names is not None and reading.format == "tick" and len(names) == events.num_types:
        return events.with_types(names) if set(names) == set(events.type_names) else replace(events, type_names=names)
    if names is not None:
        return events.with_types(names, drop_unknown=top_types is not None)
    return events if top_types is None else events.top_types(top_types)


def _on_clock(events: Events, reading: _Reading, start: Any, end: Any, time_unit: str | None) -> Events:
    events = _window.with_unit(events, time_unit, reading.notes)
    if reading.format != "memetracker":  # whose window runs from the first post to the last
        if start is None:
            like_tick = reading.format == "tick" and not events.dated and bool((events.times >= 0).all())
            if like_tick or (reading.where is not None and _window.starts_at_zero(events)):
                start = 0.0
            reading.notes.append(
                f"No start was given: each sequence starts at {'its first event' if start is None else 0}."
            )
        if end is None:
            reading.notes.append("No end was given: each sequence ends at its last event.")
    return _window.with_window(events, start, end, reading.where, reading.day_first)


def _from_file(
    path: Path, reading: _Reading, encoding: str | None, top_types: int | None, type_names: list[str] | None
) -> Events:
    if path.parts[:1] in (("http:",), ("https:",), ("s3:",)):
        raise InputError("read_events does not download. Save the file first, and give its path.")
    with _text.opened(path) as file:
        magic = file.read(100_000)
    for mark, what in _REFUSED.items():
        if magic.startswith(mark):
            raise InputError(f"{path} is {what}.")
    head = magic.decode(_text.marked_encoding(magic) or "utf-8", "ignore").replace("\r\n", "\n").replace("\r", "\n")
    if reading.format is None and magic.startswith(b"PAR1"):
        reading.format = "parquet"
    elif reading.format is None and _memetracker.looks_like_posts(head.lstrip("\ufeff")):
        reading.format = "memetracker"
    elif reading.format is None and _memetracker.looks_like_clusters(head):
        reading.format = "clusters"
    match reading.format:
        case "memetracker":
            return _memetracker.read_links([path], top_types, type_names if top_types else None)
        case "memetracker_posts":
            return _memetracker.read_posts(path)
        case "clusters":
            return _memetracker.read_clusters(path)
        case "parquet":
            from memip_torch.io._table import from_parquet

            return _from_table(from_parquet(_text.read_bytes(path)), reading)
    return _from_text(_text.to_utf8(_text.read_bytes(path), encoding, reading.notes), path, reading)


def _from_text(data: bytes, path: Path, reading: _Reading) -> Events:
    if reading.format is None:
        head = data[:10_000_000].decode(errors="ignore").lstrip()
        named_table = bool({".csv", ".tsv"} & set(Path(path.name.lower()).suffixes))
        if head.startswith(("{", "[{", "[[", "[\n") if named_table else ("{", "[")):
            reading.format = "json"
        elif reading.time is None and _cascades.looks_like_infopath(head):
            reading.format = "infopath"
        elif reading.time is None and _cascades.looks_like_cascades(head):
            reading.format = "cascades"
    match reading.format:
        case "cascades":
            return _cascades.parse_cascades(data.decode())
        case "infopath":
            return _cascades.parse_infopath(data.decode())
        case "json" | "jsonl" | "easytpp" | "tick":
            return _from_object(_nested.parse_json(data.decode()), reading)
    from memip_torch.io._delimited import read_delimited

    separator = "\t" if reading.format == "tsv" else None
    return _from_table(read_delimited(data, reading.time, separator, reading.notes), reading)


def _from_object(source: Any, reading: _Reading) -> Events:
    if reading.format == "easytpp" or _nested.is_easytpp(source):
        reading.format = "easytpp"
        return _nested.from_easytpp(source)
    is_frame = source.__class__.__module__.partition(".")[0] in ("polars", "pandas") or hasattr(source, "iloc")
    if is_frame or isinstance(source, Mapping) or _nested.is_rows(source):
        from memip_torch.io._table import from_frame, from_records

        return _from_table(from_frame(source) if is_frame else from_records(source), reading)
    if reading.format != "tick":
        _nested.check_not_pairs(source)
    reading.format = "tick"
    return _nested.from_tick(source)


def _from_table(table: Table, reading: _Reading) -> Events:
    from memip_torch.io._tabular import table_events

    if "time_since_start" in table.frame.columns and table.frame["time_since_start"].dtype.is_nested():
        reading.format = "easytpp"
        return _nested.from_easytpp(table.frame.to_dicts())
    events, reading.where, reading.day_first = table_events(
        table, reading.time, reading.kind, reading.sequence, reading.day_first, reading.notes
    )
    return events
