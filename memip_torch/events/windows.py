"""When events were observed, as a user states it: windows, gaps, and opening hours."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from memip_torch._arrays import as_floats, first_true
from memip_torch.errors import InputError
from memip_torch.events.calendar import Calendar
from memip_torch.events.clocks import DAY, DAY_NAMES, FIRST_WEEKDAY, SECONDS_PER_UNIT, WEEK, as_times, find_zone
from memip_torch.events.intervals import union

_FORMS = "gaps must be a list of (start, end) pairs, or opening hours such as 'Mon-Fri 09:30-16:00 Europe/Paris'"
_DAY = "(?:" + "|".join(f"{name}|{name[:3]}" for name in DAY_NAMES) + r")\b"
_CLOCK = r"\d\d?:\d\d(?::\d\d)?"
_TO = r"\s*(?:-|\u2013|to)\s*"
_PART = re.compile(
    rf"[\s,;]*(?:(?P<stretch>({_DAY})\s+({_CLOCK}){_TO}({_DAY})\s+({_CLOCK}))"
    rf"|(?P<days>{_DAY}(?:{_TO}{_DAY})?)|(?P<hours>{_CLOCK}{_TO}{_CLOCK})"
    r"|(?P<zone>[a-z+-][\w/+:-]*)[\s,;]*$)",
    re.IGNORECASE,
)
_EXAMPLE = "Write them as 'Mon-Fri 09:30-12:00 13:00-16:00, Sat 10:00-14:00 Europe/Paris'."
_LATEST = 1e11  # seconds from 1970, some 3,000 years: a larger time is not a date in its unit


def checked_windows(times: Tensor, sequences: Tensor, count: int, start: Any, end: Any) -> tuple[Tensor, Tensor]:
    """The checked `[S]` starts and ends. An empty sequence with a missing bound gets a window of length zero."""

    def given(value: Any, name: str) -> Tensor:
        bound = as_floats(value, name).to(times.device)
        if bound.ndim > 1 or bound.numel() not in (1, count):
            raise InputError(f"{name} must be a scalar or one per sequence ({count}), got shape {tuple(bound.shape)}.")
        if not bound.isfinite().all():
            raise InputError(f"{name} must be finite. Pass {name}=None to take it from the events.")
        return bound.expand(count).contiguous()

    if start is None:
        empty = times.new_zeros(count) if end is None else given(end, "end")
        start = empty.scatter_reduce(0, sequences, times, "amin", include_self=False)
    start = given(start, "start")
    end = start.scatter_reduce(0, sequences, times, "amax") if end is None else given(end, "end")
    if (bad := first_true(end < start)) is not None:
        raise InputError(f"Sequence {bad} has end={end[bad].item()} before start={start[bad].item()}. Swap them?")
    inside_all = not len(times) or bool((times.min() >= start.max()) & (times.max() <= end.min()))
    if not inside_all and (row := first_true((times < start[sequences]) | (times > end[sequences]))) is not None:
        raise InputError(
            f"times[{row}] = {times[row].item()} lies outside its window [{start[sequences[row]].item()}, "
            f"{end[sequences[row]].item()}]. Widen start and end, or remove that row."
        )
    return start, end


def read_gaps(gaps: Any, time_unit: str | None, time_zone: str | None) -> tuple[Tensor, OpeningHours | None]:
    """The `[G, 2]` intervals and the opening hours among `gaps`."""
    hours = None
    if isinstance(gaps, OpeningHours):
        gaps, hours = [], gaps
    elif isinstance(gaps, str) or (isinstance(gaps, Iterable) and not hasattr(gaps, "shape")):
        items = [gaps] if isinstance(gaps, str) else list(gaps)
        if texts := [item for item in items if isinstance(item, str)]:
            hours = OpeningHours.parse(texts, time_zone)
        gaps = [item for item in items if not isinstance(item, str)]
        if any(not hasattr(item, "__len__") or len(item) != 2 for item in gaps):
            raise InputError(f"{_FORMS}. A single gap is gaps=[(start, end)].")
    intervals = as_times(gaps, "gaps", time_unit, time_zone or (hours.time_zone if hours else None)).detach()
    if not intervals.numel():
        return torch.empty(0, 2, dtype=torch.float64, device=intervals.device), hours
    if intervals.ndim != 2 or intervals.shape[1] != 2:
        raise InputError(f"{_FORMS}; got shape {tuple(intervals.shape)}.")
    if (row := first_true(~intervals.isfinite().all(1) | (intervals[:, 1] < intervals[:, 0]))) is not None:
        raise InputError(f"Gap {row} is {tuple(intervals[row].tolist())}. Give a finite start, then a later end.")
    return intervals, hours


@dataclass(frozen=True)
class OpeningHours:
    """The times of the week at which events are observed."""

    text: str
    ranges: tuple[tuple[float, float], ...]  # sorted and disjoint, in seconds from Thursday 00:00 on the local clock
    time_zone: str | None = None

    def __str__(self) -> str:
        return self.text

    @classmethod
    def parse(cls, texts: Sequence[str], time_zone: str | None = None) -> OpeningHours:
        """Open whenever one of `texts` says so. `time_zone` holds if they name none."""
        parsed = [_parse(text) for text in texts]
        if len(zones := {zone for _, zone in parsed if zone}) > 1:
            raise InputError(f"The opening hours name several time zones, {sorted(zones)}. Give them all in one.")
        # A range that runs past the week's end goes on at its start.
        ranges = torch.tensor([pair for pairs, _ in parsed for pair in pairs], dtype=torch.float64, device="cpu")
        joined = union(ranges.clamp_max(WEEK), (ranges - WEEK).clamp_min(0))
        assert joined is not None
        return cls(", ".join(texts), tuple(map(tuple, joined.tolist())), zones.pop() if zones else time_zone)

    def within(self, other: OpeningHours | None) -> OpeningHours:
        """Open only when both are."""
        if other is None or other == self:
            return self
        if (self.time_zone or "UTC") != (other.time_zone or "UTC"):
            raise InputError(f"The events already have the opening hours {other.text!r}. Use the same time zone.")
        both = [(max(a, c), min(b, d)) for a, b in self.ranges for c, d in other.ranges if max(a, c) < min(b, d)]
        if not both:
            raise InputError(
                f"{self.text!r} is never open together with the events' hours, {other.text!r}. "
                "To be open during either, give both in one call."
            )
        return OpeningHours(f"{self.text} within {other.text}", tuple(both), self.time_zone)

    def gaps(self, low: float, high: float, time_unit: str | None, device: torch.device) -> Tensor | None:
        """`[G, 2]`: each whole stretch of closed time that reaches into `low` to `high`."""
        if time_unit not in SECONDS_PER_UNIT or not max(abs(low), abs(high)) * SECONDS_PER_UNIT[time_unit] < _LATEST:
            raise InputError(
                f"The opening hours {self.text!r} need events with dates, or Unix times with their time_unit "
                f"({', '.join(SECONDS_PER_UNIT)}). Otherwise give the gaps as intervals: gaps=[(start, end), ...]."
            )
        unit = SECONDS_PER_UNIT[time_unit]
        edges = sorted({0.0, float(WEEK), *(edge for pair in self.ranges for edge in pair)})
        closed = torch.tensor([pair not in self.ranges for pair in pairwise(edges)], device=device)
        calendar = Calendar(WEEK, torch.tensor(edges, dtype=torch.float64, device=device), self.time_zone, "s")
        cuts = calendar.breakpoints(low * unit - 2 * WEEK, high * unit + 2 * WEEK)
        gaps = union(torch.stack([cuts[:-1], cuts[1:]], 1)[closed[calendar.bins(cuts[:-1])]] / unit)
        return None if gaps is None else union(gaps[(gaps[:, 1] > low) & (gaps[:, 0] < high)])


def _parse(text: str) -> tuple[list[tuple[int, int]], str | None]:
    """The open ranges, which may run past the week's end, and the zone. Hours apply to the days before them."""
    groups: list[tuple[list[int], list[tuple[int, int]]]] = [([], [])]  # days, and their (opening, length)
    zone = None
    position = 0
    while text[position:].strip(" \t\n,;"):
        if (part := _PART.match(text, position)) is None:
            raise InputError(f"Can't read the opening hours {text!r} from {text[position:].strip()!r} on. {_EXAMPLE}")
        position = part.end()
        if part["zone"]:
            zone = part["zone"]
        elif part["stretch"]:
            first = _day(part[2])
            opens = _second(part[3])
            last = _day(part[4])
            closes = _second(part[5])
            groups += [([first], [(opens, ((last - first) * DAY + closes - opens) % WEEK or WEEK)]), ([], [])]
        elif part["days"]:
            days = [_day(name) for name in re.findall(_DAY, part["days"], re.IGNORECASE)]
            if groups[-1][1] and not groups[-1][0]:
                raise InputError(f"In the opening hours {text!r}, put the days before their hours. {_EXAMPLE}")
            if groups[-1][1] or ";" in part[0]:
                groups.append(([], []))
            groups[-1][0].extend((days[0] + step) % 7 for step in range((days[-1] - days[0]) % 7 + 1))
        else:
            opens, closes = map(_second, re.findall(_CLOCK, part["hours"]))
            groups[-1][1].append((opens, (closes - opens) % DAY or DAY))
    ranges = [
        (opening := (day * DAY + opens) % WEEK, opening + length)
        for days, hours in groups
        if days or hours
        for day in days or range(7)
        for opens, length in hours or [(0, DAY)]
    ]
    if not ranges:
        raise InputError(f"The opening hours {text!r} name no days and no hours. {_EXAMPLE}")
    if zone is not None:
        find_zone(zone)
    return ranges, zone


def _day(name: str) -> int:
    return ([day[:3] for day in DAY_NAMES].index(name[:3].title()) - FIRST_WEEKDAY) % 7


def _second(clock: str) -> int:
    hour, minute, second = (*map(int, clock.split(":")), 0)[:3]
    if max(minute, second) > 59 or (total := 3600 * hour + 60 * minute + second) > DAY:
        raise InputError(f"{clock!r} in the opening hours is not a time of day. Use 00:00 to 24:00.")
    return total
