"""Put events on their clock and in their windows, the same way for every format."""

from __future__ import annotations

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from memip_torch._arrays import as_floats, first_true
from memip_torch.errors import InputError
from memip_torch.events import SECONDS_PER_UNIT, Events, sequence_sizes
from memip_torch.io.formats.frames import from_columns
from memip_torch.io.reading import Reading, shown
from memip_torch.io.times.column import parse_like_events

_UNIX_SECONDS = (3e8, 4.2e9)  # from 1979 to 2103
_RECENT_SPREADSHEET_DAYS = (36_526, 54_789)  # from 2000 to 2049
_UNIT_NAMES = {
    "ns": "nanosecond",
    "us": "microsecond µs μs",
    "ms": "millisecond",
    "s": "second sec",
    "min": "minute",
    "h": "hour hr",
    "d": "day",
    "w": "week",
}


def on_clock(events: Events, reading: Reading, start: Any, end: Any, time_unit: str | None, crop: bool) -> Events:
    events = with_unit(events, time_unit, reading.notes)
    if reading.time_zone is not None and not events.dated and not reading.zone_is_of_hours:
        raise InputError(f"time_zone={reading.time_zone!r} needs dates or Unix times, and these times are neither.")
    if reading.format != "memetracker" and not reading.counts:  # whose windows span all the posts, or all the rows
        if start is None:
            like_tick = reading.format == "tick" and not events.dated and bool((events.times >= 0).all())
            if like_tick or (reading.where is not None and starts_at_zero(events)):
                start = 0.0
            reading.notes.append(
                f"No start was given: each sequence starts at {'its first event' if start is None else 0}."
            )
        if end is None:
            reading.notes.append("No end was given: each sequence ends at its last event.")
    events = with_window(events, start, end, crop, reading)
    return replace(events, time_zone=reading.time_zone if events.dated else None, notes=reading.notes)


def with_unit(events: Events, time_unit: str | None, notes: list[str]) -> Events:
    """Times with a known unit are converted to `time_unit`. Plain numbers are only labelled with it."""
    wanted = None if time_unit is None else _short_unit(str(time_unit))
    unit = _unix_unit(events.times) if events.time_unit is None else None
    # 1.7e9 may well count milliseconds from some other zero, but hardly hours.
    if unit is not None and SECONDS_PER_UNIT.get(wanted or unit, 0) >= SECONDS_PER_UNIT[unit]:
        notes.append(f"Took the numbers for Unix times in {_UNIT_NAMES[unit].split()[0]}s.")
        events = replace(events, time_unit=unit, dated=True)
    if events.time_unit is None:
        first, last = _RECENT_SPREADSHEET_DAYS
        if wanted is None and len(events) and first < events.times.min() <= events.times.max() < last:
            notes.append("The times could be a spreadsheet's dates, which count days. If so, give time_unit='d'.")
        return replace(events, time_unit=wanted)
    if wanted is None:
        name = _UNIT_NAMES[events.time_unit].split()[0]
        notes.append(f"Time is counted in {name}s. Choose another unit with time_unit=.")
        return events
    if wanted not in SECONDS_PER_UNIT:
        raise InputError(f"time_unit={time_unit!r} is unknown. Choose among {', '.join(SECONDS_PER_UNIT)}.")
    times, start, end = (_convert(x, events.time_unit, wanted) for x in (events.times, events.start, events.end))
    return replace(events, times=times, start=start, end=end, time_unit=wanted)


def starts_at_zero(events: Events) -> bool:
    """Whether the wait from 0 to the earliest event is like the other waits: at most 20 of them, and half the time."""
    if events.dated or not len(events):
        return not events.dated
    earliest, latest = (float(x) for x in events.times.aminmax())
    return 0 <= earliest <= latest * min(0.5, 20 * events.num_sequences / len(events))


def with_window(events: Events, start: Any, end: Any, crop: bool, reading: Reading) -> Events:
    """Set the bounds that are given. Events outside them are refused or, with `crop`, left out."""
    bounds = {"start": events.start, "end": events.end}
    where = reading.where
    left_out = torch.zeros_like(events.times, dtype=torch.bool)
    for name, value, outside in (("start", start, torch.lt), ("end", end, torch.gt)):
        if value is None:
            continue
        bounds[name] = bound = _bound(value, name, events, reading)
        left_out |= outside(events.times, bound[events.sequences])
        if not crop and (row := first_true(left_out)) is not None:
            source = row if events.input_rows is None else int(events.input_rows[row])
            place = where(source) if where else f"Sequence {int(events.sequences[row])}"
            raise InputError(
                f"{place} has {'a count' if reading.counts else 'an event'} "
                f"at {_spelled(float(events.times[row]), events)}, "
                f"{'before' if name == 'start' else 'after'} {name}={shown(value)}. Move {name}, or give crop=True to "
                "leave out such events."
            )
    if start is not None and end is not None and (bounds["end"] < bounds["start"]).any():
        raise InputError(f"end={shown(end)} is before start={shown(start)}. Swap them?")
    # An empty sequence has no event to take a missing bound from: its window shrinks to the given one.
    empty = sequence_sizes(events) == 0
    if start is None:
        bounds["start"] = torch.where(empty, bounds["end"], bounds["start"])
    elif end is None:
        bounds["end"] = torch.where(empty, bounds["start"], bounds["end"])
    windowed = replace(events, start=bounds["start"], end=bounds["end"])
    return _cropped(windowed, left_out, events, reading) if left_out.any() else windowed


def on_clock_of(events: Events, times: Tensor, unit: str | None, dated: bool) -> Tensor | None:
    """`times` in the unit of `events`, or None if they are on another clock. Plain numbers are in that unit already."""
    if unit is not None and (dated != events.dated or events.time_unit not in SECONDS_PER_UNIT):
        return None
    if unit is None and events.dated and events.time_unit:
        unit = _unix_unit(times)
    return times if unit is None or events.time_unit is None else _convert(times, unit, events.time_unit)


def with_gaps(events: Events, gaps: Any, reading: Reading) -> Events:
    """The ends of an interval are written like `start` and `end`. `with_gaps` checks the rest."""
    items = list(gaps) if isinstance(gaps, list | tuple) or getattr(gaps, "ndim", 0) == 2 else [gaps]
    is_pair = [not isinstance(item, str) and hasattr(item, "__len__") and len(item) == 2 for item in items]
    if not all(is_pair) and any(isinstance(item, str) for item in items) and not events.dated:
        raise InputError(f"gaps={shown(gaps)} needs dated events. For these, give intervals: gaps=[(start, end)].")
    if not any(is_pair):
        return events.with_gaps(gaps)
    others = [item for item, pair in zip(items, is_pair, strict=True) if not pair]
    pairs = [item for item, pair in zip(items, is_pair, strict=True) if pair]
    return events.with_gaps([*others, *stated_times(pairs, "gaps", events, reading).tolist()])


def stated_times(value: Any, name: str, events: Events, reading: Reading) -> Tensor:
    """Numbers, date-times or text that the caller gave as an argument, in their shape and the unit of `events`."""
    try:
        array = None if isinstance(value, Tensor) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} holds lists of unequal lengths: {shown(value)}.") from None
    if array is None or array.dtype.kind not in "OUM" or not array.size:
        times = on_clock_of(events, as_floats(value, name).cpu(), None, False)
    else:
        table = replace(from_columns([name], [[str(x) for x in array.ravel()]]), where=lambda _: name)
        like_the_file = replace(reading, notes=[], sampling_rate=None)
        parsed = parse_like_events({"whole": name}, table, like_the_file, reading.time_format, telling=array.size)
        times = on_clock_of(events, torch.tensor(parsed.values).reshape(array.shape), parsed.unit, parsed.dated)
    if times is None:
        kind = "a date-time" if events.dated else "a number"
        raise InputError(f"{name}={shown(value)} is not on the clock of the events. Give it as {kind}.")
    return times


def unix_unit(time: float) -> str | None:
    """The unit in which a number is a Unix time of our era, if there is one."""
    low, high = _UNIX_SECONDS
    return next((unit for unit in ("s", "ms", "us", "ns") if low < time * SECONDS_PER_UNIT[unit] < high), None)


def _cropped(events: Events, left_out: Tensor, before: Events, reading: Reading) -> Events:
    """Without the events that are `left_out`, and the sequences that lie outside the window altogether."""
    if left_out.all():
        first, last = (_spelled(float(x), before) for x in before.times.aminmax())
        raise InputError(f"No event lies between start and end. The events run from {first} to {last}.")
    events = events._rows(~left_out)
    observed = events.end >= events.start
    dropped = "" if observed.all() else f", and {int((~observed).sum()):,} sequence(s) with them"
    noun = "rows" if reading.counts else "events"
    reading.notes.append(f"Left out {int(left_out.sum()):,} of {len(before):,} {noun} outside the window{dropped}.")
    reading.sequence_constants = {name: x[observed.numpy()] for name, x in reading.sequence_constants.items()}
    return events.select(observed.nonzero()[:, 0]) if dropped else events


def _short_unit(name: str) -> str:
    word = name.strip().lower()
    known = (unit for unit, names in _UNIT_NAMES.items() if word == unit or word.removesuffix("s") in names.split())
    return next(known, name)


def _unix_unit(times: Tensor) -> str | None:
    if not times.numel():
        return None
    low, high = (unix_unit(float(x)) for x in times.aminmax())
    if low and high and low != high:
        seconds = times * SECONDS_PER_UNIT[low], times * SECONDS_PER_UNIT[high]
        if ((seconds[0] < _UNIX_SECONDS[1]) | (seconds[1] > _UNIX_SECONDS[0])).all() and times.numel() > 10:
            raise InputError(
                f"The times run from {float(times.min()):.0f} to {float(times.max()):.0f}, like Unix times in {low} "
                f"mixed with others in {high}. Write them all in one unit."
            )
    return low if low == high else None


def _convert(times: Tensor, unit: str, wanted: str) -> Tensor:
    """Multiply or divide by a whole number, so that whole hours come out whole."""
    ratio = SECONDS_PER_UNIT[unit] / SECONDS_PER_UNIT[wanted]
    return times * float(round(ratio)) if ratio >= 1 else times / float(round(1 / ratio))


def _bound(value: Any, name: str, events: Events, reading: Reading) -> Tensor:
    """`[S]` bounds in the unit of `events`."""
    bound = stated_times(value, name, events, reading)
    if bound.ndim > 1 or bound.numel() not in (1, events.num_sequences) or not bound.isfinite().all():
        raise InputError(f"{name} must be one finite time, or one for each of the {events.num_sequences:,} sequences.")
    return bound.expand(events.num_sequences).contiguous()


def _spelled(time: float, events: Events) -> str:
    if not events.dated or events.time_unit is None:
        return repr(time)
    since = datetime.timedelta(seconds=time * SECONDS_PER_UNIT[events.time_unit])
    try:
        return f"{datetime.datetime(1970, 1, 1) + since} UTC"
    except OverflowError:
        return repr(time)
