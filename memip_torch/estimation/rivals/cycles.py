"""Find a daily or weekly rhythm in the rate, closing hours included, or a rhythm with a given period.

Types that share a rhythm occur together, and a model without it would call that influence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.rivals.cycle_notes import cycle_notes
from memip_torch.estimation.rivals.folding import (
    HOURS,
    Observed,
    chance_of_rhythm,
    fold,
    pool,
    ticks_per_period,
)
from memip_torch.estimation.rivals.periods import find_period
from memip_torch.estimation.rivals.profiles import find_pieces, piece_sums, smooth_ratio, steps_of
from memip_torch.estimation.rivals.summer_time import zone_by_summer_time
from memip_torch.estimation.rivals.weekdays import CLOSED_RATE, chance_of_days_off, kinds_of_day
from memip_torch.events import SECONDS_PER_UNIT, Calendar, Events
from memip_torch.events.clocks import DAY, WEEK

__all__ = ["FoundCycle", "find_cycle", "find_period"]

_FALSE_ALARMS = 1e-3  # the level of each test for a rhythm
_USUAL_UNITS = ("ms", "s", "min", "h", "d")  # without dates, a period is taken for a week if it is one in any of these
_MINUTES = 1440  # cells of a day, and of most other periods
_OWN_LABELS = 1.25  # days with one pattern share their labels unless their rates differ by this factor
_MIXES_DIFFER = 0.1  # a smaller relative change in a type's share is not worth a word
_MOST_STRAGGLERS = 0.02  # the share of all events that may fall in closed time
_FEWEST_MISSING = 25  # events expected in a stretch, for it to count as closed
_NIGHT = 0.25  # of a period: an empty stretch this long counts as closed even if the rate tapers into it
_STEP = 0.04  # of the log rate from bin to bin, which leaves a sawtooth of 2% either way
_LOW_RATE = 0.1  # of the mean: changes far below this rate involve too few events to need steps
_FREE_BREAKPOINTS = 30_000  # beyond these and one for each event, bins get wider, since each costs the fit time
_MOST_LABELS = 64


@dataclass(frozen=True, eq=False)
class FoundCycle:
    calendar: Calendar  # B bins
    heights: Tensor  # [B]: the rate of all types together. Its mean over open time is 1, and it is 1 in closed bins.
    labels: Tensor  # [B] int64: bins that may share a parameter, by kind of day and then by time of day
    exposure: Tensor  # [B]: 1 in open bins; in closed ones, the small share of the expected events that occurred
    notes: list[str]


@torch.no_grad()
def find_cycle(events: Events, period: float | None = None) -> FoundCycle | None:
    """The rhythm that repeats with `period`, or else with the days or weeks of dated events. None if none does."""
    if period is not None and not 0 < period < math.inf:
        raise InputError(f"period must be a positive length of time in the events' unit, got {period}.")
    dated = (events.dated or events.time_zone is not None) and events.time_unit in SECONDS_PER_UNIT
    zone, unit = (events.time_zone, events.time_unit) if dated else (None, None)
    day = DAY / SECONDS_PER_UNIT[unit] if unit else math.nan
    if period is None:
        base, choices = day, [7, 1]
    elif any(math.isclose(period * SECONDS_PER_UNIT[name], WEEK) for name in ([unit] if unit else _USUAL_UNITS)):
        base, choices = period / 7, [7]  # a week, whose days may be alike
    else:
        base, choices = period, [1]
    if period is not None:
        events = _end_to_end(events, period)
    if math.isnan(base) or (observed := Observed.of(events, zone)) is None:
        return None
    cells = _cells(events.times, base)
    days = next((days for days in choices if _repeats(observed, base, cells, days, period is None)), None)
    if days is None:
        return None
    notes = []
    if math.isclose(base, day) and zone is None and (zone := zone_by_summer_time(events, day, cells)):
        observed = Observed.of(events, zone) or observed
        notes.append(
            f"The daily rhythm moves with summer time, on the same dates as in {zone}, so that zone's clock is used. "
            "Give the events' own time zone to see their local times."
        )
    clock = Calendar(days * base, events.times.new_tensor([0, days * base]), zone, unit)
    cycle = _estimate(observed, clock, days, cells)
    return None if cycle is None else replace(cycle, notes=cycle.notes + notes)


def _repeats(observed: Observed, base: float, cells: int, days: int, beyond_daily: bool) -> bool:
    """Whether there is a rhythm over `days` times `base`. With `beyond_daily`, a daily one doesn't count as weekly."""
    beyond = days if days > 1 and beyond_daily else None
    if chance_of_rhythm(observed, days * base, days * cells, beyond) < _FALSE_ALARMS:
        return True
    return days > 1 and chance_of_days_off(observed, base) < _FALSE_ALARMS


def _estimate(observed: Observed, clock: Calendar, days: int, cells: int) -> FoundCycle | None:
    """Cut the one bin of `clock` into many. Its period has `days` parts of `cells` fine cells each."""
    counts, expected, dispersion = pool(fold(observed, clock.period, days * cells, days * cells), days)
    kinds, levels = kinds_of_day(counts / dispersion, expected)
    rates, shares, closed = _profiles(counts / dispersion, expected * levels[:, None], kinds, levels)
    mixes = [shares[:, kind[0]] for kind in kinds if not closed[kind].all()]
    types_differ = any(not torch.allclose(mix, mixes[0][:, :1], rtol=_MIXES_DIFFER) for mix in mixes)
    if not (types_differ or closed.any() or rates.max() > (1 + 1e-9) * rates.min()):
        return None
    labels = _labels(rates, shares, closed, kinds, levels)
    low, high = observed.span
    most = max(int((len(observed.times) + _FREE_BREAKPOINTS) / (high - low) * clock.period), days * HOURS)
    steps = steps_of(_change(rates[None]), _STEP, most)

    keys = torch.stack([steps * ~closed, labels, closed, (levels[:, None] * ~closed)]).flatten(1)
    opens = torch.cat([closed.new_ones(1), (keys.diff() != 0).any(0)])
    bins, firsts = opens.cumsum(0) - 1, opens.nonzero()[:, 0]
    edges = torch.cat([firsts, firsts.new_tensor([len(bins)])]).double()
    rates, closed = rates.flatten(), closed.flatten()
    mean = rates[~closed].mean()
    heights = (piece_sums(rates, bins)[firsts] / edges.diff() / mean).masked_fill(closed[firsts], 1.0)
    stragglers, missing = (piece_sums(x.flatten() * closed, _runs(closed)) for x in (counts[0], mean * expected))
    exposure = ((stragglers + 0.5) / missing).masked_fill(~closed, 1.0)[firsts]
    calendar = replace(clock, edges=edges / len(bins) * clock.period)
    labels = labels.flatten()[firsts].unique(return_inverse=True)[1]
    return FoundCycle(calendar, heights, labels, exposure, cycle_notes(calendar, heights, exposure < 1, types_differ))


def _end_to_end(events: Events, period: float) -> Events:
    """Move many short sequences apart by whole periods, so that they can confirm one another."""
    turns = math.ceil(float(events.end.max() - events.start.min()) / period)
    if turns > 3 or not events.has_many_sequences or events.gaps is not None or events.time_zone is not None:
        return events
    moves = torch.arange(events.num_sequences, dtype=torch.float64, device=events.device) * (turns * period)
    times = events.times + moves[events.sequences]
    return replace(events, times=times, start=events.since + moves, end=events.end + moves, scored_from=None)


def _cells(times: Tensor, period: float) -> int:
    """How many fine cells to cut a period into. Each holds equally many ticks of the clock."""
    ticks = ticks_per_period(times, period)
    if ticks is None or ticks > 50 * _MINUTES:
        return _MINUTES
    cells = next(count for count in range(min(_MINUTES, ticks), 0, -1) if ticks % count == 0)
    return cells if cells >= min(ticks, _MINUTES / 10) else min(ticks, 5 * _MINUTES)


def _profiles(
    counts: Tensor, expected: Tensor, kinds: list[list[int]], levels: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each cell `[days, F]`: the rate, each busy type's share of it `[G, days, F]`, and whether it is closed."""
    expected = expected * counts[0].sum() / expected.sum()
    rates, raw = torch.ones_like(expected), torch.ones_like(expected)
    shares = torch.ones_like(counts)
    for kind in kinds:
        found, exposure = counts[:, kind].sum(1), expected[kind].sum(0, keepdim=True)
        pieces, cost = find_pieces(found[:1], exposure)
        rates[kind] = smooth_ratio(found[:1], exposure, pieces, cost) * levels[kind, None]
        raw[kind] = piece_sums(found[0], pieces) / piece_sums(exposure[0], pieces).clamp_min(1e-300)
        if len(found) > 1 and found[0].sum() > 0:
            total = found[:1].expand_as(found[1:])
            shares[1:, kind] = smooth_ratio(found[1:], total, *find_pieces(found[1:], total))[:, None]
    closed = _closed(counts[0], expected, raw, rates)
    # Where nothing was ever observed, assume the mean.
    unseen = torch.zeros_like(closed)
    for kind in kinds:
        unseen[kind] = expected[kind].sum(0) == 0
    return rates.masked_fill(unseen | closed, rates[~unseen & ~closed].mean()), shares, closed


def _closed(counts: Tensor, expected: Tensor, raw: Tensor, rates: Tensor) -> Tensor:
    """`[days, F]`: the runs of cells with next to no events where many were expected. `raw` is each piece's rate."""
    open_rate = counts[raw > _LOW_RATE].sum() / expected[raw > _LOW_RATE].sum()
    closed, cells = (raw <= CLOSED_RATE * open_rate).flatten(), raw.shape[1]
    runs = _runs(closed)
    closed &= piece_sums(open_rate * expected.flatten(), runs) >= _FEWEST_MISSING
    # The bottom of a smooth wave is not closed time: events there still have their effects.
    busy = (rates > 2 * _LOW_RATE * open_rate).flatten() & ~closed
    abrupt = piece_sums((busy.roll(1) | busy.roll(-1)).double(), runs) > 0
    closed &= abrupt | (piece_sums(closed.double(), runs) >= _NIGHT * cells)
    return closed.view_as(raw) & (counts.flatten()[closed].sum() <= _MOST_STRAGGLERS * counts.sum())


def _runs(flags: Tensor) -> Tensor:
    """A number for each run of equal flags, around a circle."""
    changes = (flags != flags.roll(1)).cumsum(0)
    return changes % changes[-1].clamp_min(1)


def _change(curves: Tensor) -> Tensor:
    """`[days, F]`: the largest relative change of any of `curves`, `[G, days, F]`, from the cell before."""
    logs = (curves + _LOW_RATE * curves.mean(2, keepdim=True)).log()
    return logs.diff(prepend=logs[..., :1]).abs().amax(0)


def _labels(rates: Tensor, shares: Tensor, closed: Tensor, kinds: list[list[int]], levels: Tensor) -> Tensor:
    """`[days, F]`: labels that change about hourly, and faster where the mix of types or the rate does."""
    grades = (levels / levels.median()).log().div(2 * math.log(_OWN_LABELS)).round().sign().tolist()
    groups = [days for kind in kinds for grade in (0, -1, 1) if (days := [day for day in kind if grades[day] == grade])]
    # The heights already follow the common rate, so its changes count for less.
    change = _change(shares) + _change(rates[None]) / 4 + _STEP * HOURS / 2 / rates.shape[1]
    change = change * ~(closed | closed.roll(1, 1))
    steps = steps_of(change[[days[0] for days in groups]], _STEP, _MOST_LABELS)
    labels, used = torch.zeros_like(closed, dtype=torch.long), 0
    for days, row in zip(groups, steps, strict=True):
        # Days that are closed throughout need no label of their own.
        if not closed[days].all():
            labels[days], used = used + row, used + int(row[-1]) + 1
    return labels
