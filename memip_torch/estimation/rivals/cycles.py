"""Find a daily or weekly rhythm in the rate, closing hours included, or a rhythm with a given period.

Types that share a rhythm occur together, and a model without it would call that influence.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import combinations

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.rivals.cycle_notes import cycle_notes
from memip_torch.estimation.rivals.folding import (
    Fold,
    Observed,
    chance_of_rhythm,
    chance_of_weekends,
    fold,
    ticks_per_period,
)
from memip_torch.estimation.rivals.periods import find_period
from memip_torch.estimation.rivals.profiles import find_pieces, piece_sums, smooth_ratio, steps_of
from memip_torch.events import SECONDS_PER_UNIT, Calendar, Events
from memip_torch.events.clocks import DAY

__all__ = ["FoundCycle", "find_cycle", "find_period"]

_FALSE_ALARMS = 1e-3  # the level of each test for a rhythm
_MINUTES = 1440  # cells of a day, and of most other periods
_HOURS = 24  # coarse cells of a day, in which noise is measured and days are compared
_NOISIEST = 2.0  # times the median row: a noisier row, such as one with a swarm, gets less weight
_DAYS_DIFFER = 3.5  # standard deviations of the chi-square between two days' patterns
_LEVELS_DIFFER = 1.25  # days with one pattern share their labels unless their rates differ by this factor
_CLOSED_RATE = 0.01  # of the rate while open
_MOST_STRAGGLERS = 0.02  # the share of all events that may fall in closed time
_FEWEST_MISSING = 25  # events expected in a stretch, for it to count as closed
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
    if period is None or math.isclose(period, 7 * day):
        base, choices = day, ((7, 1) if period is None else (7,))
    else:
        base, choices = period, (1,)
        events = _end_to_end(events, period)
    if math.isnan(base) or (observed := Observed.of(events, zone)) is None:
        return None
    cells = _cells(events.times, base)
    for days in choices:
        beyond = days if days > 1 and period is None else None
        if chance_of_rhythm(observed, days * base, days * cells, beyond) < _FALSE_ALARMS:
            break
        if days > 1 and chance_of_weekends(observed, day) < _FALSE_ALARMS:
            break
    else:
        return None

    folded = fold(observed, days * base, days * cells, days * cells)
    counts, expected, dispersion = _pool(folded, days)
    kinds, levels = _kinds_of_day(counts / dispersion, expected)
    rates, shares, closed = _profiles(counts / dispersion, expected * levels[:, None], kinds, levels)
    labels = _labels(rates, shares, closed, kinds, levels)
    low, high = observed.span
    most = max(int((len(observed.times) + _FREE_BREAKPOINTS) / (high - low) * days * base), days * _HOURS)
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
    calendar = Calendar(days * base, edges / len(bins) * (days * base), zone, unit)
    if len(labels := labels.flatten()[firsts].unique(return_inverse=True)[1]) < 2:
        return None
    varied = bool((_change(shares) > 0).any())
    return FoundCycle(calendar, heights, labels, exposure, cycle_notes(calendar, heights, exposure < 1, varied))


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
    # A period such as 168 or 7 is likely a week, and its hours should be whole cells.
    most = 7 * 288 if period % 7 == 0 else _MINUTES
    ticks = ticks_per_period(times, period)
    if ticks is None or ticks > 50 * most:
        return most
    cells = next(count for count in range(min(most, ticks), 0, -1) if ticks % count == 0)
    return cells if cells >= min(ticks, most / 10) else min(ticks, 5 * most)


def _coarse(values: Tensor, count: int) -> Tensor:
    """Sums of the last axis over at most `count` cells."""
    size = values.shape[-1]
    count = min(count, size)
    cells = torch.arange(size, device=values.device) * count // size
    return values.new_zeros(*values.shape[:-1], count).index_add_(-1, cells, values)


def _pool(folded: Fold, days: int) -> tuple[Tensor, Tensor, float]:
    """Add up the rows: counts `[G, days, F]`, those expected with no rhythm `[days, F]`, and their variance / mean."""
    exposure = folded.exposure * folded.growth[0]
    counts, seen = _coarse(folded.counts[0], days * _HOURS), _coarse(exposure, days * _HOURS)
    weights, pattern = torch.ones_like(counts[:, :1]), torch.ones_like(counts[0])
    for _ in range(4):  # each row's level and weight, and the pattern, depend on one another
        levels = counts.sum(1, keepdim=True) / (seen * pattern).sum(1, keepdim=True).clamp_min(1e-300)
        pattern = (weights * counts).sum(0) / (weights * levels * seen).sum(0).clamp_min(1e-300)
        fitted = levels * seen * pattern
        # By events rather than by cells, so that closed and quiet hours don't dilute it.
        noise = (counts - fitted).square().sum(1, keepdim=True) / fitted.sum(1, keepdim=True).clamp_min(1)
        weights = (_NOISIEST * noise.quantile(0.5).clamp_min(1) / noise).clamp_max(1)
    dispersion = (weights * (counts - fitted)).square().sum() / (weights * fitted).sum() / (1 - 1 / max(len(counts), 2))
    pooled = (weights * folded.counts).sum(1).unflatten(1, (days, -1))
    expected = (weights * levels * exposure).sum(0).view(days, -1)
    # An event on the very edge of a gap falls in a cell that was not observed.
    return pooled * (expected > 0), expected * pooled[0].sum() / expected.sum(), max(float(dispersion), 1.0)


def _kinds_of_day(counts: Tensor, expected: Tensor) -> tuple[list[list[int]], Tensor]:
    """The days that share a pattern, and each day's level `[days]` relative to the others of its kind."""
    table, seen = _coarse(counts[1:] if len(counts) > 1 else counts, _HOURS), _coarse(expected, _HOURS)
    totals = counts[0].sum(1)
    rates = totals / expected.sum(1).clamp_min(1e-300)
    shut = ((rates <= _CLOSED_RATE * rates.max()) & (expected.sum(1) > 0)).tolist()
    kinds = [[day] for day, is_shut in enumerate(shut) if not is_shut]

    def distance(pair: tuple[list[int], list[int]]) -> float:
        (a, seen_a), (b, seen_b) = ((table[:, kind].sum(1), seen[kind].sum(0)) for kind in pair)
        both = (a + b) * ((seen_a > 0) & (seen_b > 0))
        odds = (seen_a / seen_b.clamp_min(1e-300)).clamp(1e-9, 1e9).log().expand_as(a)[both > 0]
        a, both = a[both > 0], both[both > 0]
        if len(a) < 2:
            return 0.0
        for _ in range(4):  # match the two days' levels
            odds = odds + ((a.sum() + 0.5) / ((both - a).sum() + 0.5)).log()
            odds = odds - ((both * odds.sigmoid()).sum() + 0.5).log() + ((both * (-odds).sigmoid()).sum() + 0.5).log()
        share = odds.sigmoid()
        # The added event keeps nearly empty cells from dominating.
        variance = both * share * (1 - share)
        terms, usual = (a - both * share).square() / (variance + 1), variance / (variance + 1)
        return float((terms - usual).sum() / (2 * usual.square().sum() + 1).sqrt())

    while len(kinds) > 1:
        least, (first, second) = min((distance(pair), pair) for pair in combinations(kinds, 2))
        if least > _DAYS_DIFFER:
            break
        kinds = sorted([sorted(first + second), *(kind for kind in kinds if kind not in (first, second))])
    levels = torch.ones_like(totals)
    for kind in kinds:
        pattern = _coarse(counts[0, kind].sum(0), _HOURS) / seen[kind].sum(0).clamp_min(1e-300)
        raw = (totals[kind] + 1) / (seen[kind] @ pattern + 1)
        # Days whose levels are within noise of the median day's take their common level.
        usual = (raw / raw.median()).log().abs() * (totals[kind] + 1).sqrt() < _DAYS_DIFFER
        levels[kind] = torch.where(
            usual, (totals[kind][usual].sum() + 1) / ((seen[kind][usual] @ pattern).sum() + 1), raw
        )
    return kinds + ([[day for day, is_shut in enumerate(shut) if is_shut]] if any(shut) else []), levels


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
    busy = raw > _LOW_RATE
    open_rate = counts[0][busy].sum() / expected[busy].sum()
    closed = (raw <= _CLOSED_RATE * open_rate).flatten()
    closed &= piece_sums(open_rate * expected.flatten() * closed, _runs(closed)) >= _FEWEST_MISSING
    closed = closed.view_as(raw)
    if counts[0][closed].sum() > _MOST_STRAGGLERS * counts[0].sum():
        closed = torch.zeros_like(closed)
    # Where nothing was ever observed, assume the mean.
    unseen = torch.zeros_like(closed)
    for kind in kinds:
        unseen[kind] = expected[kind].sum(0) == 0
    return rates.masked_fill(unseen | closed, rates[~unseen & ~closed].mean()), shares, closed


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
    grades = (levels / levels.median()).log().div(2 * math.log(_LEVELS_DIFFER)).round().sign().tolist()
    groups = [days for kind in kinds for grade in (0, -1, 1) if (days := [day for day in kind if grades[day] == grade])]
    # The heights already follow the common rate, so its changes count for less.
    change = _change(shares) + _change(rates[None]) / 4 + _STEP * _HOURS / 2 / rates.shape[1]
    change = change * ~(closed | closed.roll(1, 1))
    steps = steps_of(change[[days[0] for days in groups]], _STEP, _MOST_LABELS)
    labels, used = torch.zeros_like(closed, dtype=torch.long), 0
    for days, row in zip(groups, steps, strict=True):
        # Days that are closed throughout need no label of their own.
        if not closed[days].all():
            labels[days], used = used + row, used + int(row[-1]) + 1
    return labels
