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
from memip_torch.io.reading import Reading, column_names, shown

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
        time, type, sequence: a table's column names, guessed when omitted. `False` says there is no such column. A
            list joins several: ["Date", "Time"], or ["Kind", "Side"]. Of several files, each one's name is in "file".
        start, end: the window, as numbers or date-times: one for all sequences, or one each. A missing `end` is each
            sequence's last event. A missing `start` is its first, or 0 for plain numbers that begin near 0.
        time_unit: ns, us, ms, s, min, h, d or w. Date-times are converted to it (seconds by default), and so are Unix
            times. Other numbers are only labelled with it.
        top_types: keep this many of the most frequent types.
        type_names: number the types as in this list, such as a model's, matching by name. Other types are refused,
            unless `top_types` is given too: then their events are left out.
        format: such as "csv", "excel", "xes" or "tick". By default the content decides.
        day_first: whether 01/02/2024 is the 1st of February. Needed only when no date settles it.
        encoding: of a text file that is neither Unicode nor Windows-1252.
        marks: columns of numbers that scale an event's influence, such as a magnitude.
        covariates: a second file or frame, with a time, perhaps a sequence, and a column for each outside signal.
        constants: columns that keep one value within each sequence, such as a patient's age.
        gaps: time that was not observed: a list of (start, end), or opening hours such as "Mon-Fri 09:30-16:00".
        merge_ties: make one event of the rows of one type that share a time, or follow within this long.
        crop: leave out the events outside `start` and `end`, rather than refuse them.
        skip_bad_rows: leave out the rows with a missing or unreadable value, rather than refuse them.
        time_zone: of the local clock, such as "Europe/Paris". Date-times with no offset of their own are read on it.
        time_format: how the times, or just their dates, are written, in `strptime`'s codes: "%y/%m/%d".
        year: of the earliest date, where the dates have none.
        sampling_rate: in Hz, where the times count samples.
        sheet: the name of a workbook's sheet.
        counts: the column that says how many events a row stands for, or a list with one for each type.
        clusters: the labels of a Phy folder's clusters to keep, such as "good". By default all but "noise".
    """
    # polars is loaded only now, to keep `import memip_torch` quick.
    from memip_torch.io import window
    from memip_torch.io.columns.counts import expanded
    from memip_torch.io.covariates import with_covariates_from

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
        reading.time_zone, reading.zone_is_of_hours = zone, True
    if crop and start is None and end is None:
        raise InputError("crop=True keeps the events in a window. Give start=, end= or both.")
    try:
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
    names, top_types = reading.type_names, reading.top_types
    if names is None:
        return events if top_types is None else events.top_types(top_types)
    if reading.format == "tick" and len(names) == events.num_types and set(names) != set(events.type_names):
        return replace(events, type_names=names)
    return events.with_types(names, drop_unknown=top_types is not None)
