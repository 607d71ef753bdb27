"""Say in plain words what rhythm was found."""

from __future__ import annotations

import math
from itertools import groupby

from torch import Tensor

from memip_torch.events import SECONDS_PER_UNIT, Calendar
from memip_torch.events.calendar import time_of_day
from memip_torch.events.clocks import DAY, DAY_NAMES, FIRST_WEEKDAY, WEEK

_MOST_RANGES = 6  # of opening hours, in a note
_NEAR_PEAK = 0.95  # of the highest rate
_WORTH_SAYING = 1.1  # the ratio of the highest rate to the lowest


def cycle_notes(calendar: Calendar, heights: Tensor, closed: Tensor, types_differ: bool) -> list[str]:
    """One note on the opening hours and the rhythm within them."""
    seconds = calendar.period * SECONDS_PER_UNIT.get(calendar.time_unit or "", 0.0)
    name = "weekly" if math.isclose(seconds, WEEK) else "daily" if math.isclose(seconds, DAY) else None
    cycle = f"a {name} cycle" if name else f"a cycle with period {calendar.period:g} {calendar.time_unit or ''}".strip()
    sentences = []
    if closed.any():
        sentences.append(f"Events occur only {_opening_hours(calendar, closed, name)}; other times count as closed.")
    lowest, highest = (float(x) for x in heights[~closed].aminmax())
    if highest > _WORTH_SAYING * lowest or not (sentences or types_differ):
        sentences.append(
            f"The rate follows {cycle}, from {lowest:.2g} to {highest:.2g} times its mean, and is highest from "
            f"{calendar.describe(*_peak(heights * ~closed))}."
        )
    if types_differ:
        sentences.append(f"The mix of types follows {cycle}.")
    return [
        " ".join(
            [*sentences, "The fit allows for this, so that it isn't taken for influence; cycles=False turns that off."]
        )
    ]


def _peak(heights: Tensor) -> tuple[int, int]:
    """The first and last edge of the run of bins around the highest one. It may pass the period's end."""
    top, size = int(heights.argmax()), len(heights)
    high = (heights >= _NEAR_PEAK * heights.max()).roll(-top).long()
    return (top - int(high.flip(0).cumprod(0).sum())) % size, (top + int(high.cumprod(0).sum()) - 1) % size + 1


def _opening_hours(calendar: Calendar, closed: Tensor, name: str | None) -> str:
    edges = calendar.edges
    opens = edges[:-1][~closed & closed.roll(1)].tolist()
    closes = edges[1:][~closed & closed.roll(-1)].tolist()
    if closes[0] <= opens[0]:  # the last range runs over the period's end
        closes = closes[1:] + closes[:1]
    ranges = list(zip(opens, closes, strict=True))
    words = [calendar.describe(*pair) for pair in ranges]
    ending = f" {calendar.time_zone or 'UTC'}" if name else words[0][words[0].index(" of each") :]
    if name == "weekly":
        seconds = [[round(x / calendar.period * WEEK) for x in pair] for pair in ranges]
        if all((last - first) % WEEK < DAY for first, last in seconds):
            words = _by_weekday(seconds)
    listed = ", ".join(word.removesuffix(ending) for word in words[:_MOST_RANGES])
    return listed + (f" and {len(words) - _MOST_RANGES} more times" if len(words) > _MOST_RANGES else "") + ending


def _by_weekday(ranges: list[list[int]]) -> list[str]:
    """Such as "Mon-Fri 09:30 to 16:00", from seconds after Thursday 00:00."""
    hours: list[list[str]] = [[] for _ in DAY_NAMES]
    for first, last in ranges:
        hours[(first // DAY + FIRST_WEEKDAY) % 7].append(
            f"{time_of_day(first % DAY)} to {time_of_day(last % DAY or DAY)}"
        )
    words = []
    for same, group in groupby(range(7), hours.__getitem__):
        days = [DAY_NAMES[day][:3] for day in group]
        if same:
            words.append(f"{days[0]}{f'-{days[-1]}' if days[1:] else ''} {' and '.join(same)}")
    return words
