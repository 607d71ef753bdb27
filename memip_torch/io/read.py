"""`read_events`: from a user's files, frame or lists to `Events`. The formats and rules are in docs/data.md."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Literal

from memip_torch.errors import FitWarning, InputError, TooLargeError
from memip_torch.events import Events
from memip_torch.events.clocks import find_zone
from memip_torch.events.windows import OpeningHours
from memip_torch.io.reading import Reading, column_names, progress, shown

__all__ = ["read_events"]

_FORMATS = ["csv", "tsv", "parquet", "json", "jsonl", "excel", "numpy", "phy", "xes"]
_FORMATS += ["easytpp", "tick", "cascades", "infopath", "memetracker", "memetracker_posts", "clusters"]


def read_events(
    source: Any,
    time: str | Sequence[str] | None = None,
    type: str | Sequence[str] | Literal[False] | None = None,
    sequence: str | Sequence[str] | Literal[False] | None = None,
    *,
    start: Any = None,
    end: Any = None,
    time_unit: str | None = None,
    top_types: int | None = None,
    type_names: Sequence[str] | None = None,
    format: str | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    marks: str | Sequence[str] | Literal[False] | None = None,
    covariates: Any = None,
    constants: str | Sequence[str] | None = None,
    gaps: Any = None,
    merge_ties: bool | float = False,
    crop: bool = False,
    skip_bad_rows: bool = False,
    time_zone: str | None = None,
    time_format: str | None = None,
    year: int | None = None,
    sampling_rate: float | None = None,
    sheet: str | None = None,
    counts: str | Sequence[str] | Literal[False] | None = None,
    clusters: str | Sequence[str] | None = None,
) -> Events:
    """Read events from a file, a folder, a list of files, a frame, records, arrays, or a dict of columns or of times.

    Whatever is guessed is listed in the result's `notes`. What can't be guessed safely raises `InputError`,
    and a result that looks misread gives a `FitWarning`.

    Args:
        source: a file may be packed with gzip, bzip2, xz or zip. Several files are one table, with each one's name in
            the column "file"; a dict of times has the column "name". By default that is the type, if the rows have none
            and the names aren't like "trial_3", and else the sequence. Files that hold different sequences are parts of
            one record. Hidden files, READMEs, licences and subfolders are passed over with a note.
        time, type, sequence: a table's column names, in any case, guessed when omitted. `False` says that there is no
            such column. A list joins several as they are: ["Date", "Time"], or ["Kind", "Side"] for types such as
            "limit/buy". A date and its clock time are joined even if only one is named. With no header the columns are
            "column_1" and so on, and nested JSON fields are "outer.inner".
        start, end: the window, as numbers or date-times: one for all sequences, or one each, in the order of
            `sequence_names`. A missing `end` is each sequence's last event. A missing `start` is its first, or 0 for
            tick's lists and for plain numbers that begin within 20 mean gaps of 0.
        time_unit: ns, us, ms, s, min, h, d or w. Date-times are converted to it (seconds by default), and so are Unix
            times. Other numbers are only labelled with it, and then it can be any word.
        top_types: keep this many of the most frequent types. MemeTracker's posts are ranked as in `memetracker_links`.
        type_names: number the types as in this list, such as a model's, matching by name. Other types are refused,
            unless `top_types` is given too: then their events are left out.
        format: by default the content decides.
            "csv", "tsv": parted by commas, semicolons, tabs, bars or spaces. Titles, comments, footers and repeated
                headers are skipped with a note. A row of units or totals is refused.
            "parquet", "excel": a workbook is read in a second process, which is stopped at half the free memory.
            "json", "jsonl": records, at the top or under one key; lists of columns; pandas' `to_json`.
            "xes": a trace is a sequence, and its attributes are the columns "case:...". Nested attributes and global
                defaults are not read. A DOCTYPE is refused, so that no entity is expanded or fetched.
            "numpy": times `[N]`, rows `[N, k]` or a structured array; in .npz, a dict of columns or of times.
            "phy": a Kilosort or Phy folder, or its params.py. A type is a cluster, and "amplitude" may be a mark.
            "tick": times as `[type][event]` or `[realization][type][event]`.
            "easytpp": a record for each sequence, with `time_since_start`, `type_event` and perhaps `dim_process`.
            "cascades": a line for each sequence, `site,time site,time ...`.
            "infopath": `id,name` lines, a blank line, then a line for each sequence, `meme;id,time,id,time...`.
            "memetracker", "memetracker_posts": raw posts, where an event is a link to another site, or a post.
            "clusters": MemeTracker's phrase clusters, each a sequence. These three are streamed, so they can't be
                zipped, and their malformed records are skipped and counted.
        day_first: whether 01/02/2024 is the 1st of February. Needed only when no date settles it; dotted dates are day
            first. It also says that a two-digit year is last. Such years are from 1970 to 2069, or a century earlier
            if that is nearer to the rest.
        encoding: of a text file that is neither Unicode nor Windows-1252, such as "cp1251".
        marks: columns of numbers that scale an event's influence, such as a magnitude. None is used unasked.
        covariates: a second file or frame, with a time, perhaps a sequence, and a column for each outside signal. A
            value holds until the next row, and must have begun by `start`. Plain times count the events' `time_unit`.
        constants: columns that keep one value within each sequence, such as a patient's age. Text gives an indicator
            for each value but the first, so a test file needs the same values.
        gaps: time that was not observed: a list of (start, end), or opening hours such as "Mon-Fri 09:30-16:00".
        merge_ties: make one event, with their largest marks, of the rows of one type that share a time (True), or
            that follow within so long (a number).
        crop: leave out the events outside `start` and `end`, rather than refuse them.
        skip_bad_rows: leave out the rows with a missing or unreadable value, unless they are most of the file.
        time_zone: of the local clock, such as "Europe/Paris" or "+01:00"; by default that of the opening hours, or
            UTC. Date-times with no offset are read on it, and daily cycles follow it. The rows' order settles an hour
            that came twice. Names such as CST need it, and times with and without a zone can't be mixed.
        time_format: how the times, or just their dates, are written, in `strptime`'s codes: "%y/%m/%d".
        year: of the earliest date, where the dates have none. By default 2001, or 2000 with a leap day.
        sampling_rate: in Hz, where the times count samples. They become seconds.
        sheet: the name of a workbook's sheet, where several have times.
        counts: the column that says how many events a row stands for, or a list with one for each type. `False` says
            that regular rows are events. Months need `time` and `time_format="%Y-%m"`; give a week by its first date.
        clusters: the labels of a Phy folder's clusters to keep, such as "good". By default all but "noise".

    Returns:
        `Events`, sorted by sequence and time. Types and sequences are text, so "007" and "7" differ. They are trimmed,
        and sorted: by value, if all are integers.
    """
    # polars is loaded only now, to keep `import memip_torch` quick.
    from memip_torch.io.columns.counts import expanded
    from memip_torch.io.covariates import with_covariates_from
    from memip_torch.io.times import window

    reading = Reading(
        time=(column_names(time, "time") or None) if isinstance(time, list | tuple) or time is None else str(time),
        type=column_names(type, "type"),
        sequence=column_names(sequence, "sequence"),
        marks=column_names(marks, "marks"),
        constants=column_names(constants, "constants"),
        counts=column_names(counts, "counts"),
        clusters=column_names(clusters, "clusters"),
        format=format,
        encoding=encoding,
        sheet=None if sheet is None else str(sheet),
        day_first=day_first,
        time_format=time_format,
        time_zone=time_zone,
        year=year,
        sampling_rate=sampling_rate,
        skip_bad_rows=skip_bad_rows,
        top_types=top_types,
        type_names=None if type_names is None else [str(name) for name in type_names],
    )
    if (names := reading.type_names) is not None and (
        isinstance(type_names, str) or not 0 < len(names) == len({*names})
    ):
        raise InputError(f"type_names must be a list of distinct names, got {shown(type_names)}.")
    _check(reading, merge_ties)
    if time_zone is None and (zone := _zone_of_hours(gaps)) is not None:
        reading.time_zone = zone
        reading.zone_is_of_hours = True
    if crop and start is None and end is None:
        raise InputError("crop=True keeps the events in a window. Give start=, end= or both.")
    try:
        with progress(100, "work") as reading.note_percent:
            events = _read(source, reading)
    except MemoryError as error:
        if isinstance(error, TooLargeError):
            raise
        raise TooLargeError("Reading ran out of memory. Keep only the rows and columns that you need.") from None
    events = window.on_clock(events, reading, start, end, time_unit, crop)
    if reading.counts:
        events = expanded(events, reading.counts, reading)
    for doubt in reading.doubts:
        warnings.warn(doubt, FitWarning, stacklevel=2)
    events = _with_types(replace(events, notes=[*reading.doubts, *events.notes]), reading)
    if merge_ties is not False and merge_ties is not None:
        events = events.merge_ties(0.0 if merge_ties is True else merge_ties)
    if gaps is not None:
        events = window.with_gaps(events, gaps, reading)
    if covariates is not None:
        events = with_covariates_from(covariates, events, reading)
    return events.with_constants(reading.sequence_constants) if reading.sequence_constants else events


def _check(reading: Reading, merge_ties: Any) -> None:
    from memip_torch.io.times.dates import check_format

    if reading.format is not None and reading.format not in _FORMATS:
        raise InputError(f"format={reading.format!r} is unknown. Choose among {', '.join(_FORMATS)}.")
    if (count := reading.top_types) is not None and (not hasattr(count, "__index__") or count < 1):
        raise InputError(f"top_types must be a whole number of at least 1, got {count!r}.")
    if (year := reading.year) is not None and not (isinstance(year, Integral) and 1000 <= year < 9999):
        raise InputError(f"year must have four digits, got {year!r}.")
    if (rate := reading.sampling_rate) is not None and not (isinstance(rate, Real) and 0 < rate < math.inf):
        raise InputError(f"sampling_rate must be a positive number of samples a second, got {rate!r}.")
    if merge_ties is not None and not (isinstance(merge_ties, Real) and 0 <= float(merge_ties) < math.inf):
        raise InputError(f"merge_ties must be True, or a length of time in the events' unit; got {merge_ties!r}.")
    if reading.time_format is not None:
        check_format(reading.time_format)
    if reading.time_zone is not None:
        find_zone(str(reading.time_zone))


def _zone_of_hours(gaps: Any) -> str | None:
    """The zone that any opening hours among the `gaps` name."""
    texts = [item for item in (gaps if isinstance(gaps, list | tuple) else [gaps]) if isinstance(item, str)]
    return OpeningHours.parse(texts).time_zone if texts else None


def _read(source: Any, reading: Reading) -> Events:
    from memip_torch.io.columns.events import table_events
    from memip_torch.io.sources import load

    stated_format = reading.format
    found = load(source, reading)
    if reading.clusters:  # a Phy folder's reader takes them
        raise InputError("clusters= chooses among those of a Kilosort or Phy folder, and this is none. Leave it out.")
    if not isinstance(found, Events):
        return table_events(found, reading)
    options = ("time", "type", "sequence", "marks", "constants", "counts", "time_format", "sampling_rate")
    if given := [name for name in options if getattr(reading, name)]:
        raise InputError(f"The source has the format {reading.format!r}, with no columns. Omit {' and '.join(given)}.")
    if stated_format is None:
        reading.notes.append(f"Read the source as format={reading.format!r}.")
    reading.notes += found.notes
    return found


def _with_types(events: Events, reading: Reading) -> Events:
    names = reading.type_names
    top_types = reading.top_types
    if names is None:
        return events if top_types is None else events.top_types(top_types)
    if reading.format == "tick" and len(names) == events.num_types and set(names) != set(events.type_names):
        return replace(events, type_names=names)
    return events.with_types(names, drop_unknown=top_types is not None)
