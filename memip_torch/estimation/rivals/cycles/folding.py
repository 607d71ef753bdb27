"""Fold events onto one period: count them, and the time observed, in its cells.

Bursts make counts far noisier than Poisson counts. So the noise is measured here, as the disagreement between rows:
each row is one period, or several in a row where events are few.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.events import Events, intervals
from memip_torch.events.clocks import ROUNDING, zone_offsets

FEWEST_EVENTS = 50  # for a rhythm to show, in all or in one type
HOURS = 24  # coarse cells of a day, in which noise is measured and days are compared
_NOISIEST = 2.0  # times the median row: a noisier row, such as one with a swarm, gets less weight
_MOST_TYPES = 8  # the busiest types are also looked at one by one
_MOST_ROWS = 48  # more would hardly measure the noise better
_TICK_SAMPLE = 2000  # events, enough to show a clock's ticks


@dataclass(frozen=True)
class Observed:
    """The scored events, and the pieces of time in which they could occur, on the local clock."""

    times: Tensor  # [n]
    groups: Tensor  # [n]: 0 .. num_busy - 1 for the busiest types, and num_busy for all others
    num_busy: int
    pieces: Tensor  # [m, 2]
    at_risk: Tensor  # [m]: how many sequences are observed during each piece

    @classmethod
    def of(cls, events: Events, time_zone: str | None = None) -> Observed | None:
        """None if there are too few events."""
        times, since, end = events.times, events.since, events.end
        # A window may have been drawn around its events. Those on its edges then say nothing of the rate.
        kept = events.scored() & (times > since[events.sequences]) & (times < end[events.sequences])
        times, types = times[kept], events.types[kept]
        if len(times) < FEWEST_EVENTS:
            return None
        sizes, busiest = types.bincount(minlength=events.num_types).sort(descending=True, stable=True)
        num_busy = min(int((sizes >= FEWEST_EVENTS).sum()), _MOST_TYPES) if sizes[0] < len(times) else 0
        span = float(since.min()), float(end.max())
        changes, offsets = zone_offsets(time_zone, events.time_unit, *span, events.device)
        cuts = torch.cat([since, end, changes, times[:0] if events.gaps is None else events.gaps.flatten()]).unique()
        middles = (cuts[:-1] + cuts[1:]) / 2
        at_risk = torch.bucketize(middles, since.sort().values) - torch.bucketize(middles, end.sort().values)
        if events.gaps is not None:
            at_risk = at_risk * ~intervals.inside(events.gaps, middles)
        if not (used := at_risk > 0).any():
            return None
        pieces = torch.stack([cuts[:-1], cuts[1:]], 1) + offsets[torch.bucketize(middles, changes)][:, None]
        if time_zone is not None:
            times = times + offsets[torch.bucketize(times, changes, right=True)]
        return cls(times, busiest.argsort().clamp_max(num_busy)[types], num_busy, pieces[used], at_risk[used].double())

    @property
    def span(self) -> tuple[float, float]:
        return float(self.pieces.min()), float(self.pieces.max())

    def shifted(self, by: float) -> Observed:
        return replace(self, times=self.times + by, pieces=self.pieces + by)

    def counts(self, cells: Tensor, size: int) -> Tensor:
        """`[1 + busy types, size]`: the events in each cell, first of all types together. `cells` are `[n]`."""
        counts = (self.groups * size + cells).bincount(minlength=(self.num_busy + 1) * size).view(-1, size)
        return torch.cat([counts.sum(0, keepdim=True), counts[:-1]]).double()

    def exposure(self, period: float, cells: Tensor, firsts: Tensor) -> Tensor:
        """`[rows, C]`: the time observed between the phases `cells`, `[C + 1]` from 0 to 1, in periods.

        Row `r` begins with period number `firsts[r]`. The time in a piece is that before its end, less that before
        its start.
        """
        position = (self.pieces / period).T.flatten()
        signs = torch.cat([-self.at_risk, self.at_risk])
        turn = position.floor()
        phase = position - turn
        count = len(cells) - 1
        row = torch.bucketize(turn, firsts[1:], right=True)
        cell = torch.bucketize(phase, cells[1:-1], right=True)

        def table(values: Tensor) -> Tensor:
            return values.new_zeros(len(firsts), count).index_put_((row, cell), values, accumulate=True)

        ends = table(signs)
        in_row = ends.sum(1)
        whole = table(signs * (turn - firsts[row])).sum(1) - in_row.cumsum(0) * firsts.diff(append=firsts[-1:])
        covering = (whole + in_row)[:, None] - ends.cumsum(1)
        exposure = covering * cells.diff() + table(signs * (phase - cells[cell]))
        # What the subtraction leaves of time that was never observed is rounding error.
        return exposure * (exposure > 4 * ROUNDING * float((position.abs() * signs.abs()).sum()))


@dataclass(frozen=True)
class Fold:
    counts: Tensor  # [1 + busy types, rows, cells]: first all types together
    exposure: Tensor  # [rows, cells], in periods
    levels: Tensor  # [1 + busy types, rows, 1]: the mean rate, per period
    growth: Tensor  # [1 + busy types, 1, cells]: the factor by which the trend alone changes the rate within a period


def fold(observed: Observed, period: float, resolution: int, count: int, origin: int = 0) -> Fold:
    """Cut the period into `resolution` steps, and count in `count` cells of whole steps, from step `origin` on."""
    width = period / resolution
    low, high = (x / period - origin / resolution for x in observed.span)
    times = observed.times
    steps = ((times + 2 * ROUNDING * (times.abs() + period)) / width).floor() - origin
    turns = (steps / resolution).floor()
    # Rows hold about equally many events. A last period that is far from whole joins the row before it.
    sample = turns[:: 1 + len(turns) // (100 * _MOST_ROWS)].sort().values
    firsts = sample[:: math.ceil(len(sample) / _MOST_ROWS)].unique()
    firsts = torch.cat([firsts.new_tensor([math.floor(low)]), firsts[1:][firsts[1:] + 0.75 < high]])
    row = torch.bucketize(turns, firsts[1:], right=True)
    cell = ((steps - turns * resolution) * count / resolution).long()
    counts = observed.counts(row * count + cell, len(firsts) * count).unflatten(1, (-1, count))
    cells = (torch.arange(count + 1, dtype=times.dtype, device=times.device) * resolution / count).ceil() / resolution
    exposure = observed.shifted(-origin * width).exposure(period, cells, firsts)
    # A row that covers some cells more often than others must not lean towards them.
    evenly = 1 / exposure.maximum(exposure.amax(1, keepdim=True) / 2).clamp_min(1e-12)
    seen = (exposure * evenly).sum(1).clamp_min(1e-12)
    levels = ((counts * evenly).sum(2) + 0.5 * evenly.amin(1)) / seen
    # Folded, a trend is a sawtooth. Its slope is taken from the first and last rows that are as good as whole.
    whole = ((exposure > 0).sum(1) >= 0.75 * (exposure > 0).sum(1).max()).nonzero()[[0, -1], 0]
    middles = (firsts + torch.cat([firsts[1:], firsts.new_tensor([high])]))[whole] / 2
    slope = (levels[:, whole].log().diff() / middles.diff().clamp_min(1)).clamp(-1, 1)
    growth = (slope[..., None] * ((cells[1:] + cells[:-1]) / 2 - 0.5)).exp()
    return Fold(counts, exposure, levels[..., None], growth / growth.mean(2, keepdim=True))


def coarse(values: Tensor, count: int) -> Tensor:
    """Sums of the last axis over at most `count` cells."""
    width = math.ceil(values.shape[-1] / count)
    return pad(values, (0, -values.shape[-1] % width)).unflatten(-1, (-1, width)).sum(-1)


def pool(folded: Fold, days: int) -> tuple[Tensor, Tensor, float]:
    """Add up the rows: counts `[G, days, F]`, those expected with no rhythm `[days, F]`, and their variance / mean."""
    exposure = folded.exposure * folded.growth[0]
    counts = coarse(folded.counts[0], days * HOURS)
    seen = coarse(exposure, days * HOURS)
    weights = torch.ones_like(counts[:, :1])
    pattern = torch.ones_like(counts[0])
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


def ticks_per_period(times: Tensor, period: float) -> int | None:
    """Into how many ticks the clock cuts a period, if the times were rounded to ticks. A rhythm is never finer.

    Phases show a tick that `clock_step` misses: among events that are many ticks apart, or beside a few stray times.
    """
    times = times[:: 1 + len(times) // _TICK_SAMPLE]
    phases = ((times - times[0]) / period).remainder(1).sort().values
    error = 8 * ROUNDING * (float(times.abs().max()) / period + 1)
    steps = phases.diff(append=phases[:1] + 1)
    steps = steps[steps > error]
    if not len(steps):
        return 1
    # The commonest step, not the least, so that a few stray times don't hide the clock.
    ticks = round(1 / float(steps.quantile(0.25, interpolation="lower")))
    for count in (ticks, round(1 / float(steps.min()))):
        if count * error < 0.01 and ((phases * count - (phases * count).round()).abs() < 0.02).double().mean() > 0.99:
            return count
    return None
