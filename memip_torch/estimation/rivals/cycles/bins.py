"""Join a profile's fine cells into the bins of a calendar, which are as few as will draw it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from memip_torch.estimation.rivals.cycles.folding import HOURS, Observed
from memip_torch.estimation.rivals.cycles.notes import cycle_notes
from memip_torch.estimation.rivals.cycles.profile import LOW_RATE, Profile, runs_of
from memip_torch.estimation.rivals.cycles.smoothing import piece_sums
from memip_torch.events import Calendar

_STEP = 0.04  # of the log rate from bin to bin, which leaves a sawtooth of 2% either way
_FREE_BREAKPOINTS = 30_000  # beyond these and one for each event, bins get wider, since each costs the fit time
_MOST_LABELS = 64  # each is a parameter of every type
_OWN_LABELS = 1.25  # days with one pattern share their labels unless their rates differ by this factor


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
    labels, is_open = _labels(profile), ~profile.closed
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
    notes = cycle_notes(calendar, heights, exposure < 1, profile.types_differ)
    return FoundCycle(calendar, heights, labels.flatten()[firsts].unique(return_inverse=True)[1], exposure, notes)


def _labels(profile: Profile) -> Tensor:
    """`[days, F]`: labels that change about hourly, and faster where the mix of types or the rate does."""
    closed, levels = profile.closed, profile.levels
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
