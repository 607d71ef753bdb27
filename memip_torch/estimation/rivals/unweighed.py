"""Warn of the rivals of influence that a plain model has no place for. These are quick checks, and fit nothing."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.rivals.cycles import find_cycle, find_period
from memip_torch.estimation.rivals.outages import describe_outages, exposure_until, find_outages, without_long_outages
from memip_torch.estimation.rivals.steps import are_steps
from memip_torch.estimation.rivals.ties import find_ties
from memip_torch.estimation.settings import Settings
from memip_torch.events import Events, intervals
from memip_torch.model.features.profile import Rhythm
from memip_torch.model.layer import HawkesExpBasis

_FEWEST_EVENTS = 100
_SLOW_WAVES, _WAVES = 2, 16  # half turns over the time observed: those of a trend, and those that it is compared with
_TREND_RATIO = 13.0  # of their mean squares, which F(2, 14) exceeds once in 1,500 times
_LEAST_TREND = 0.05  # the spread of the rate over time, as a share of its mean, that is worth a warning
_LEAST_LEVELS = 0.3  # the same over sequences
_LEVELS_Z = 3.5  # standard errors, which chance exceeds once in 4,000 times
_MEMORIES = 30  # of the slowest kernel: in a shorter window, influence alone can make a trend or unequal sequences
_PARTS = 3  # of a window. The first and the last are compared, and the middle lets influence between them die out.


@torch.no_grad()
def unweighed_rivals(events: Events, model: HawkesExpBasis, settings: Settings) -> list[str]:
    """Notes for a fit that weighs no rivals by default, on those that the caller has said nothing about."""
    names = "ties", "cycles", "outages", "drift", "levels"
    wanted = {name for name in names if getattr(settings, name) is None and not settings.weighs(name)}
    if not wanted or len(events) < _FEWEST_EVENTS:
        return []
    found, rhythm = [], None
    if "ties" in wanted and ((ties := find_ties(events)).snap or ties.merge):
        found.append("Some rows look like " + ("repeats of one event" if ties.merge else "ties that were spread apart"))
    apart = without_long_outages(events, settings.period)
    period = settings.period or (None if events.dated else find_period(events))
    if (cycle := find_cycle(apart, period)) is not None:
        rhythm = Rhythm(cycle.calendar, cycle.heights, cycle.labels, cycle.exposure)
        closes = (cycle.exposure < 1).any()
        if "cycles" in wanted and (settings.period is None or closes):
            kind = f"a cycle with period={period:.6g}" if period else "a daily or weekly cycle"
            found.append(f"The rate follows {kind}" + ", with closing hours" * bool(closes))
    if (outages := find_outages(events, rhythm, local=False)) is not None:
        found += [describe_outages(events, outages)] * ("outages" in wanted)
        events = replace(events, gaps=intervals.union(events.gaps, outages))
    if settings.repeats:
        is_long = bool(model.rates.min() * (events.end - events.since).median() >= _MEMORIES)
        if "drift" in wanted and (is_long or events.num_sequences == 1) and _has_trend(events, rhythm):
            found.append("The rate has a trend")
        may_differ = events.num_sequences > 1 and not are_steps(events)
        if "levels" in wanted and may_differ and _has_levels(events, None if is_long else model):
            found.append("Some sequences are busier than others throughout")
    if not found:
        return []
    return [
        f"{'. '.join(found)}. This fit is the plain model, which takes that for influence, so edges may be false. "
        "Leave penalty out, and the fit allows for it."
    ]


def _has_trend(events: Events, rhythm: Rhythm | None) -> bool:
    """Whether the rate's slowest waves are far larger than the next ones. Bursts raise both alike."""
    if events.num_sequences > 1:  # influence builds up after each start, and many sequences would show that clearly
        events = replace(events, scored_from=events.since.lerp(events.end, 1 / _PARTS))
    times = torch.cat([events.since.min()[None], events.times[events.scored()], events.end.max()[None]]).sort().values
    exposure = exposure_until(events, rhythm, times)
    angles = math.pi * exposure[1:-1] / exposure[-1]
    squares = torch.stack([2 * (turns * angles).cos().mean().square() for turns in range(1, _WAVES + 1)])
    slow = squares[:_SLOW_WAVES]
    noise = squares[_SLOW_WAVES:].mean().clamp_min(1 / len(angles))
    return bool(slow.mean() > _TREND_RATIO * noise and slow.sum() > _LEAST_TREND**2)


def _has_levels(events: Events, model: HawkesExpBasis | None) -> bool:
    """Whether a sequence that is busy early is busy late too. With a `model`: busier than that explains."""
    lengths = events.end - events.since
    scored = events.scored()
    opens, closes = events.since + lengths / _PARTS, events.end - lengths / _PARTS

    def counts(rows: Tensor) -> Tensor:
        return events.sequences[rows & scored].bincount(minlength=events.num_sequences).double()

    early, late = counts(events.times < opens[events.sequences]), counts(events.times >= closes[events.sequences])
    shares = events.observed_time() / events.observed_time().sum()
    usual_early, usual_late = early.sum() * shares, late.sum() * shares
    products = (early - usual_early) * (late - usual_late)
    if not products.sum() > _LEAST_LEVELS**2 * (usual_early @ usual_late):
        return False
    # A few sequences can't confirm one another, but each shows its own noise: early and late would be alike.
    variances = (early - late * early.sum() / late.sum()).square().sum() / (early.sum() * 2)
    noise = (usual_early @ usual_late).sqrt() * variances.clamp_min(1)
    if model is None:
        return bool(products.sum() > _LEVELS_Z * noise * (1 + _LEVELS_Z**2 / (events.num_sequences - 1)))
    expected = model.compensator(replace(events, scored_from=closes))[1].sum(1).double()
    surprises = (early - usual_early) * (late - expected * late.sum() / expected.sum())
    return bool(surprises.sum() > _LEVELS_Z * surprises.square().sum().sqrt())
