"""From a profile's fine cells to the bins of a calendar: as few as will draw it, and a note that describes them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.estimation.rivals.cycles.folding import HOURS, Observed
from memip_torch.estimation.rivals.cycles.profile import LOW_RATE, Profile, piece_sums, runs_of
from memip_torch.events import Calendar, Events
from memip_torch.events.calendar import time_of_day
from memip_torch.events.clocks import DAY, DAY_NAMES, FIRST_WEEKDAY, WEEK
from memip_torch.model.features.profile import Rhythm

_STEP = 0.04  # of the log rate from bin to bin, which leaves a sawtooth of 2% either way
_FREE_BREAKPOINTS = 30_000  # beyond these and one for each event, bins get wider, since each costs the fit time
_MOST_LABELS = 64  # each is a parameter of every type
_OWN_LABELS = 1.25  # days with one pattern share their labels unless their rates differ by this factor
_STEPS_PER_EVENT = 24  # between two events, on average. Only sequences that are silent for whole periods have more.
_ALIKE = 1 + 1e-6  # losses within this ratio are the same but for rounding, as those of the days of a week are

_MOST_RANGES = 6  # of opening hours, in a note
_NEAR_PEAK = 0.95  # of the highest rate
_WORTH_SAYING = 1.1  # the ratio of the highest rate to the lowest


@dataclass(frozen=True, eq=False)
class FoundCycle:
    calendar: Calendar  # B bins
    heights: Tensor  # [B]: the rate of all types together. Its mean over open time is 1, and it is 1 in closed bins.
    labels: Tensor  # [B] int64: bins that may share a parameter, by kind of day and then by time of day
    exposure: Tensor  # [B]: 1 in open bins; in closed ones, the small share of the expected events that occurred
    notes: list[str]


def binned(profile: Profile, clock: Calendar, observed: Observed) -> FoundCycle:
    """Cut the one bin of `clock` wherever the rate has changed by a step, or a label or the opening hours change."""
    low, high = observed.span
    affordable = int((len(observed.times) + _FREE_BREAKPOINTS) / (high - low) * clock.period)
    steps = _steps(_change(profile.rates[None]), max(affordable, len(profile.rates) * HOURS))
    labels = _labels(profile)
    is_open = ~profile.closed
    keys = torch.stack([steps * is_open, labels, is_open, profile.levels[:, None] * is_open]).flatten(1)
    opens_bin = torch.cat([is_open.new_ones(1), (keys.diff() != 0).any(0)])
    bins = opens_bin.cumsum(0) - 1
    firsts = opens_bin.nonzero()[:, 0]
    edges = torch.cat([firsts, firsts.new_tensor([len(bins)])]).double()

    rates, closed = profile.rates.flatten(), profile.closed.flatten()
    mean = rates[~closed].mean()
    heights = (piece_sums(rates, bins)[firsts] / edges.diff() / mean).masked_fill(closed[firsts], 1.0)
    stragglers = piece_sums(profile.counts.flatten() * closed, runs_of(closed))
    missing = piece_sums(mean * profile.expected.flatten() * closed, runs_of(closed))
    exposure = ((stragglers + 0.5) / missing).masked_fill(~closed, 1.0)[firsts]
    calendar = replace(clock, edges=edges / len(bins) * clock.period)
    notes = [_note(calendar, heights, exposure < 1, profile.types_differ)]
    return FoundCycle(calendar, heights, labels.flatten()[firsts].unique(return_inverse=True)[1], exposure, notes)


def _labels(profile: Profile) -> Tensor:
    """`[days, F]`: labels that change about hourly, and faster where the mix of types or the rate does."""
    closed = profile.closed
    levels = profile.levels
    grades = (levels / levels.median()).log().div(2 * math.log(_OWN_LABELS)).round().sign().tolist()
    groups = [[day for day in kind if grades[day] == grade] for kind in profile.kinds for grade in (0, -1, 1)]
    groups = [days for days in groups if days]
    # The heights already follow the common rate, so its changes count for less.
    change = _change(profile.shares) + _change(profile.rates[None]) / 4 + _STEP * HOURS / 2 / closed.shape[1]
    change = change * ~(closed | closed.roll(1, 1))
    steps = _steps(change[[days[0] for days in groups]], _MOST_LABELS)
    labels = torch.zeros_like(closed, dtype=torch.long)
    used = 0
    for days, row in zip(groups, steps, strict=True):
        if not closed[days].all():  # days that are closed throughout need no label of their own
            labels[days] = used + row
            used += int(row[-1]) + 1
    return labels


def _change(curves: Tensor) -> Tensor:
    """`[days, F]`: the largest relative change of any of `curves`, `[G, days, F]`, from the cell before."""
    logs = (curves + LOW_RATE * curves.mean(2, keepdim=True)).log()
    return logs.diff(prepend=logs[..., :1]).abs().amax(0)


def _steps(change: Tensor, most: int) -> Tensor:
    """`[rows, F]`: a number for each cell, which goes up each time that `change`, `[rows, F]`, adds up to a step.

    The step grows until the numbers of all rows together are at most `most`.
    """
    step = _STEP
    while True:
        # A jump takes one step however high it is, and starts the count afresh.
        jumps = change >= step / 2
        total = (change * ~jumps).cumsum(1)
        level = ((total - (total * jumps).cummax(1).values) / step).floor()
        opens = jumps | (level.diff(prepend=level[:, :1]) > 0)
        opens[:, 0] = True
        if int(opens.sum()) <= max(most, len(change)):
            return opens.cumsum(1) - 1
        step *= 1.1


def coarsened(rhythm: Rhythm, events: Events) -> Rhythm:
    """With neighbouring bins joined, the most alike first, until they are few enough. Closed hours stay as they are.

    An integral has to stop at each bin in every sequence, so this bounds the work that a rhythm makes.
    """
    periods = float((events.end - events.since).sum()) / rhythm.calendar.period
    while rhythm.calendar.num_bins * periods > _STEPS_PER_EVENT * len(events):
        losses = _losses(rhythm)
        if not losses.isfinite().any():
            break
        joins = losses <= _ALIKE * losses.min() + 1e-12
        rhythm = _joined(rhythm, joins)
    return rhythm


def _losses(rhythm: Rhythm) -> Tensor:
    """`[B - 1]`: the log-likelihood for each event that is lost if a bin is joined to the next."""
    shares = rhythm.calendar.edges.diff() / rhythm.calendar.period
    masses = shares * rhythm.heights
    apart = masses.xlogy(rhythm.heights)
    together = masses[1:] + masses[:-1]
    losses = apart[1:] + apart[:-1] - together.xlogy(together / (shares[1:] + shares[:-1]))
    return losses.clamp_min(0).masked_fill(rhythm.exposure.diff() != 0, torch.inf)


def _joined(rhythm: Rhythm, joins: Tensor) -> Rhythm:
    """`joins`, `[B - 1]`, flags the inner edges that go. A joined bin has the label of its first part."""
    stays = ~pad(joins, (1, 1))
    edges = rhythm.calendar.edges
    masses = pad((edges.diff() * rhythm.heights).cumsum(0), (1, 0))
    heights = masses[stays].diff() / edges[stays].diff()
    labels = rhythm.labels[stays[:-1]].unique(return_inverse=True)[1]
    return Rhythm(replace(rhythm.calendar, edges=edges[stays]), heights, labels, rhythm.exposure[stays[:-1]])


def _note(calendar: Calendar, heights: Tensor, closed: Tensor, types_differ: bool) -> str:
    """The opening hours and the rhythm within them, in plain words."""
    name = calendar.name
    cycle = f"a {name} cycle" if name else f"a cycle with period {calendar.period:g} {calendar.time_unit or ''}".strip()
    sentences = []
    if closed.any():
        sentences.append(f"Events occur only {_opening_hours(calendar, closed)}; other times count as closed.")
    lowest, highest = (float(x) for x in heights[~closed].aminmax())
    if highest > _WORTH_SAYING * lowest or not (sentences or types_differ):
        sentences.append(
            f"The rate follows {cycle}, from {lowest:.2g} to {highest:.2g} times its mean, and is highest from "
            f"{calendar.describe(*_peak(heights * ~closed))}."
        )
    if types_differ:
        sentences.append(f"The mix of types follows {cycle}.")
    sentences.append("The fit allows for this, so that it isn't taken for influence; cycles=False turns that off.")
    return " ".join(sentences)


def _peak(heights: Tensor) -> tuple[int, int]:
    """The first and last edge of the run of bins around the highest one. It may pass the period's end."""
    top = int(heights.argmax())
    size = len(heights)
    high = (heights >= _NEAR_PEAK * heights.max()).roll(-top).long()
    return (top - int(high.flip(0).cumprod(0).sum())) % size, (top + int(high.cumprod(0).sum()) - 1) % size + 1


def _opening_hours(calendar: Calendar, closed: Tensor) -> str:
    edges = calendar.edges
    opens = edges[:-1][~closed & closed.roll(1)].tolist()
    closes = edges[1:][~closed & closed.roll(-1)].tolist()
    if closes[0] <= opens[0]:  # the last range runs over the period's end
        closes = closes[1:] + closes[:1]
    ranges = list(zip(opens, closes, strict=True))
    words = [calendar.describe(*pair) for pair in ranges]
    ending = f" {calendar.time_zone or 'UTC'}" if calendar.name else words[0][words[0].index(" of each") :]
    if calendar.name == "weekly":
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
