"""Settle whether events have a cycle, with which period, and on which clock."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.estimation.rivals.cycles.bins import FoundCycle, binned
from memip_torch.estimation.rivals.cycles.folding import HOURS, Observed, fold, pool, ticks_per_period
from memip_torch.estimation.rivals.cycles.profile import estimate_profile
from memip_torch.events import SECONDS_PER_UNIT, Calendar, Events
from memip_torch.events.clocks import DAY, FIRST_WEEKDAY, ROUNDING, WEEK, zone_offsets

_USUAL_UNITS = ("ms", "s", "min", "h", "d")  # without dates, a period is taken for a week if it is one in any of these
_MINUTES = 1440  # cells of a day, and of most other periods
_FINE_CLOCK = 50 * _MINUTES  # ticks in a period: with more, one tick more or less in a cell doesn't show
_FEW_PERIODS = 3  # in the span of all sequences: too few rows to measure the noise by

_FALSE_ALARMS = 1e-3  # the level of each test for a rhythm
_TEST_CELLS = 144  # of a period: ten minutes of a day
_HARMONICS_PER_ROW = 4  # with more, two bursts that fall on the same phase by chance would pass for a rhythm
_FEW_WEEKS = 30  # with more, whole weeks confirm one another well enough
_OUTAGE = 4  # empty days in a row that are no weekend

# One zone for each of the common rules of summer time. Any zone that changes on the same days fits as well.
_ZONES = ("America/New_York", "Europe/London", "Australia/Sydney")
_HALF_HOURS = 48  # the cells of a day in which zones are compared
_CLEARLY_BETTER = 60.0  # deviance: about four standard deviations of what chance gives with these cells
_ENOUGH_FOR_A_ZONE = 50_000  # events


@torch.no_grad()
def find_cycle(events: Events, period: float | None = None) -> FoundCycle | None:
    """The rhythm that repeats with `period`, or else with the days or weeks of dated events. None if none does."""
    if period is not None and not 0 < period < math.inf:
        raise InputError(f"period must be a positive length of time in the events' unit, got {period}.")
    dated = (events.dated or events.time_zone is not None) and events.time_unit in SECONDS_PER_UNIT
    zone, unit = (events.time_zone, events.time_unit) if dated else (None, None)
    day = DAY / SECONDS_PER_UNIT[unit] if unit else math.nan
    if period is None:
        base = day
        choices = [7, 1]
    elif any(math.isclose(period * SECONDS_PER_UNIT[name], WEEK) for name in ([unit] if unit else _USUAL_UNITS)):
        base, choices = period / 7, [7]  # a week, whose days may be alike
    else:
        base = period
        choices = [1]
    if period is not None:
        events = _end_to_end(events, period)
    if math.isnan(base) or (observed := Observed.of(events, zone)) is None:
        return None

    cells = _cells(observed.times, base)
    days = _repeating_days(observed, base, cells, choices)
    notes = []
    if days and math.isclose(base, day) and zone is None and (zone := zone_by_summer_time(events, day, cells)):
        notes.append(
            f"The daily rhythm moves with summer time, on the same dates as in {zone}, so that zone's clock is used. "
            "Give the events' own time zone to see their local times."
        )
        # On that clock the times may turn out to be mere dates, which have no daily rhythm.
        observed = Observed.of(events, zone) or observed
        cells = _cells(observed.times, base)
        days = _repeating_days(observed, base, cells, choices)
    if days is None:
        return None

    profile = estimate_profile(fold(observed, days * base, days * cells, days * cells), days)
    if profile.is_flat:
        return None
    clock = Calendar(days * base, events.times.new_tensor([0, days * base]), zone, unit)
    cycle = binned(profile, clock, observed)
    return replace(cycle, notes=cycle.notes + notes)


def _end_to_end(events: Events, period: float) -> Events:
    """Move many short sequences apart by whole periods, so that they can confirm one another."""
    turns = math.ceil(float(events.end.max() - events.start.min()) / period)
    if turns > _FEW_PERIODS or not events.has_many_sequences or events.gaps is not None or events.time_zone is not None:
        return events
    moves = torch.arange(events.num_sequences, dtype=torch.float64, device=events.device) * (turns * period)
    times = events.times + moves[events.sequences]
    return replace(events, times=times, start=events.since + moves, end=events.end + moves, scored_from=None)


def _cells(times: Tensor, period: float) -> int:
    """How many fine cells to cut a period into. Each holds equally many ticks of the clock that gave the `times`."""
    ticks = ticks_per_period(times, period)
    if ticks is None or ticks > _FINE_CLOCK:
        return _MINUTES
    cells = next(count for count in range(min(_MINUTES, ticks), 0, -1) if ticks % count == 0)
    return cells if cells >= min(ticks, _MINUTES / 10) else min(ticks, 5 * _MINUTES)


def _repeating_days(observed: Observed, day: float, cells: int, choices: list[int]) -> int | None:
    """The first of the `choices` of days over which there is a rhythm. A daily one counts as weekly only if it must."""
    for days in choices:
        beyond = days if days > min(choices) else None
        if chance_of_rhythm(observed, days * day, days * cells, beyond) < _FALSE_ALARMS:
            return days
        if days > 1 and _chance_of_days_off(observed, day) < _FALSE_ALARMS:
            return days
    return None


def chance_of_rhythm(observed: Observed, period: float, resolution: int, beyond: int | None = None) -> float:
    """A p-value: the chance that rows agree so well on a pattern, in any busy type or in all, if there is no rhythm.

    With `beyond`, whatever repeats that many times in a period is ignored, as the days of a week do.
    """
    low, high = observed.span
    count = min(resolution, _TEST_CELLS if beyond is None else _TEST_CELLS // beyond * beyond)
    if count < 2 or high - low < 1.75 * period:
        return 1.0
    folded = fold(observed, period, resolution, count, math.floor(low / period * resolution))
    if (rows := len(folded.exposure)) < 2:
        return 1.0
    expected = folded.exposure * folded.levels * folded.growth
    # Relative to the expected count, but cells that expect little are mostly noise, and weigh less.
    floor = folded.counts.sum(2, keepdim=True).clamp_min(1) / (3 * count)
    residuals = (folded.counts - expected) / expected.maximum(floor)

    waves = torch.view_as_real(torch.fft.rfft(residuals)[..., 1:])  # [groups, rows, harmonics, 2]
    # For Gaussian noise this is an exact F test of each harmonic. The constant keeps rounding errors from agreeing.
    agreement = waves.sum(1).square().sum(2) / (rows * waves.square().sum(1).sum(2) + 1e-9)
    surprise = -(rows - 1) * (-agreement).log1p()  # -log p
    if count % 2 == 0:
        surprise[:, -1] /= 2  # the last harmonic has no sine
    if beyond is not None:
        surprise = surprise[:, torch.arange(1, surprise.shape[1] + 1, device=surprise.device) % beyond != 0]

    # A sharp peak shows a little in many harmonics, so also add up the first 2, 4, 8 ... of them. They are
    # independent only as far as the noise is spread evenly over the period.
    harmonics = torch.arange(1, surprise.shape[1] + 1, device=surprise.device)
    chances = [(-surprise).exp() * harmonics * (1 + math.log(len(harmonics)))]
    noise = (residuals - residuals.mean(1, keepdim=True)).square().sum(1) + 1e-30
    evenness = noise.mean(1, keepdim=True).square() / noise.square().mean(1, keepdim=True)
    sums = harmonics[(harmonics & (harmonics - 1) == 0) & (harmonics <= _HARMONICS_PER_ROW * rows)]
    independent = (sums * evenness).clamp_min(1)
    chances.append(
        len(sums) * torch.special.gammaincc(independent, surprise.cumsum(1)[:, sums - 1] * independent / sums)
    )
    return min(2 * len(surprise) * float(torch.cat(chances, 1).min()), 1.0)


def _chance_of_days_off(observed: Observed, day: float) -> float:
    """A p-value: the chance that the weekend, or one or two quiet weekdays, stand out so far if all days are alike.

    A few weeks are too few to confirm one another, but their days are enough to measure the noise.
    """
    first, last = (math.floor(x / day) for x in observed.span)
    if not 7 <= last - first <= 7 * _FEW_WEEKS:
        return 1.0
    days = torch.arange(first, last + 1, dtype=torch.float64, device=observed.times.device)
    exposure = observed.exposure(day, days.new_tensor([0, 1]), days)[:, 0]
    rows = torch.bucketize(observed.times * (1 + 2 * ROUNDING) / day, days[1:], right=True)
    counts = observed.counts(rows, len(days)).T
    runs = (counts[:, 0] > 0).cumsum(0)  # each day with events, and the empty days after it
    in_outage = (counts[:, 0] == 0) & (runs.bincount()[runs] > _OUTAGE)
    used = (exposure > 0.9 * exposure[exposure > 0].median()) & ~in_outage
    if used.sum() < 7:
        return 1.0
    days = days[used]
    roots = (counts[used] / exposure[used, None]).sqrt()

    # t tests, after a trend is taken out: a polynomial with one more term for every two weeks.
    angles = ((days - first + 0.5) / (last - first + 1) * 2 - 1).acos()
    orders = torch.arange(2 + len(days) // 14, device=days.device)
    trend = torch.linalg.qr((angles[:, None] * orders).cos()).Q
    single = torch.nn.functional.one_hot((days.long() + FIRST_WEEKDAY - 5) % 7, 7).double()  # from Saturday on
    off = torch.cat([single + single.roll(-1, 1), single], 1)  # [days, 14], the weekend first
    contrasts, rest = (x - trend @ (trend.T @ x) for x in (off, roots))
    correlation = contrasts.T @ rest / (contrasts.norm(dim=0)[:, None] * rest.norm(dim=0) + 1e-6)
    # Busy days may be bursts, and quiet ones a lull. Only the weekend is likely enough to be trusted early.
    sizes = off.sum(0)
    strength = (-correlation).clamp_min(0) * (sizes >= 4)[:, None]
    strength[0] = correlation[0].abs() if sizes[0] >= 4 else (-correlation[0]).clamp_min(0) * (sizes[0] >= 2)
    # With n degrees of freedom, -(n - 1/2) log(1 - r^2) is very nearly the square of a standard normal.
    squares = -(len(days) - len(orders) - 1.5) * (-strength.square().amax(1)).log1p()
    chances = (squares / 2).sqrt().erfc()
    return min(counts.shape[1] * min(float(chances[0]), len(chances) * float(chances.min())), 1.0)


def zone_by_summer_time(events: Events, day: float, cells: int) -> str | None:
    """A zone on whose clock the days agree clearly better than on the events' own, which has `cells` in a day.

    Local habits move by an hour twice a year in times that were recorded in UTC.
    """
    low = float(events.since.min())
    high = float(events.end.max())
    try:
        changes = {zone: zone_offsets(zone, events.time_unit, low, high, events.device)[0] for zone in _ZONES}
    except InputError:  # this machine has no database of zones, and the user has asked for none
        return None
    zones = [zone for zone, times in changes.items() if ((times > low) & (times < high)).any()]
    if not zones or cells % HOURS:
        return None
    events = events._rows(torch.arange(0, len(events), 1 + len(events) // _ENOUGH_FOR_A_ZONE, device=events.device))
    folds, deviances = {}, {}
    for zone in (None, *zones):
        if (observed := Observed.of(events, zone)) is None:
            return None
        folds[zone] = fold(observed, day, cells, min(cells, _HALF_HOURS))
        counts = folds[zone].counts[0].sum(0)
        exposure = folds[zone].exposure.sum(0)
        deviances[zone] = -2 * float(counts.xlogy(counts / exposure)[exposure > 0].sum())
    best = min(deviances, key=deviances.__getitem__)
    dispersion = pool(folds[best], 1)[2]
    return best if deviances[None] - deviances[best] > _CLEARLY_BETTER * dispersion else None
