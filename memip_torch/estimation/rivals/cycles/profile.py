"""Estimate the rate in each fine cell of a period: which days are alike, their shape, and their closed hours."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from memip_torch.estimation.rivals.cycles.folding import HOURS, Fold, coarse, pool
from memip_torch.estimation.rivals.cycles.significance import chance_alike
from memip_torch.estimation.rivals.cycles.smoothing import piece_sums, smooth_ratio

LOW_RATE = 0.1  # of the mean: changes far below this rate involve too few events to matter
_FALSE_SPLITS = 1e-4  # the level of the test between two kinds of day: strict, since the most unlike are left last
_LEVELS_DIFFER = 3.5  # standard errors from the median day
_MIXES_DIFFER = 0.1  # a smaller relative change in a type's share is not worth a word
_CLOSED_RATE = 0.01  # of the rate while open
_FEWEST_MISSING = 25  # events expected in a stretch, for it to count as closed
_NIGHT = 0.25  # of a period: an empty stretch this long counts as closed even if the rate tapers into it
_MOST_STRAGGLERS = 0.02  # the share of all events that may fall in closed time


@dataclass(frozen=True, eq=False)
class Profile:
    """A period of one or seven `days`, each of `F` cells."""

    counts: Tensor  # [days, F]: of all types
    expected: Tensor  # [days, F]: the same with no rhythm
    kinds: list[list[int]]  # the days that share a shape, such as working days
    levels: Tensor  # [days]: each day's rate relative to the others of its kind
    rates: Tensor  # [days, F]: of all types, in any unit. It is the mean where closed or never observed.
    shares: Tensor  # [1 + busy types, days, F]: of that rate, after a row of ones
    closed: Tensor  # [days, F] bool

    @cached_property
    def types_differ(self) -> bool:
        mixes = [self.shares[:, kind[0]] for kind in self.kinds if not self.closed[kind].all()]
        return any(not torch.allclose(mix, mixes[0][:, :1], rtol=_MIXES_DIFFER) for mix in mixes)

    @property
    def is_flat(self) -> bool:
        return not (self.types_differ or self.closed.any() or self.rates.max() > (1 + 1e-9) * self.rates.min())


def estimate_profile(folded: Fold, days: int) -> Profile:
    totals, usual, dispersion = pool(folded, days)
    counts = totals / dispersion
    kinds = _kinds_of_day(counts, usual)
    levels = _levels(counts[0], usual, kinds)
    expected = usual * levels[:, None]
    expected = expected * counts[0].sum() / expected.sum()

    rates, step_rates = torch.ones_like(expected), torch.ones_like(expected)
    shares = torch.ones_like(counts)
    unseen = torch.zeros_like(expected, dtype=torch.bool)
    for kind in kinds:
        found = counts[:, kind].sum(1)
        exposure = expected[kind].sum(0)
        ratio, pieces = smooth_ratio(found[:1], exposure[None])
        rates[kind] = ratio * levels[kind, None]
        step_rates[kind] = piece_sums(found[0], pieces) / piece_sums(exposure, pieces).clamp_min(1e-300)
        unseen[kind] = exposure == 0
        if len(found) > 1 and found[0].sum() > 0:
            shares[1:, kind] = smooth_ratio(found[1:], found[:1].expand_as(found[1:]))[0][:, None]
    closed = _closed(counts[0], expected, step_rates, rates)
    rates = rates.masked_fill(unseen | closed, rates[~unseen & ~closed].mean())
    return Profile(totals[0], usual, kinds, levels, rates, shares, closed)


def runs_of(flags: Tensor) -> Tensor:
    """A number for each run of equal flags, around a circle."""
    changes = (flags != flags.roll(1)).cumsum(0)
    return changes % changes[-1].clamp_min(1)


def _kinds_of_day(counts: Tensor, expected: Tensor) -> list[list[int]]:
    """Join the two most alike until all differ. `counts` are `[1 + busy types, days, F]`. Days off come last."""
    table = coarse(counts[1:] if len(counts) > 1 else counts, HOURS).transpose(0, 1)
    seen = coarse(expected, HOURS)[:, None]
    rates = counts[0].sum(1) / expected.sum(1).clamp_min(1e-300)
    days_off = ((rates <= _CLOSED_RATE * rates.max()) & (expected.sum(1) > 0)).nonzero()[:, 0].tolist()
    kinds = [[day] for day in range(len(expected)) if day not in days_off]
    while len(kinds) > 1:
        pairs = torch.triu_indices(len(kinds), len(kinds), 1, device=counts.device)
        tables, exposures = (torch.stack([x[kind].sum(0) for kind in kinds])[pairs] for x in (table, seen))
        chance, best = chance_alike(tables, exposures).max(0)
        if chance < _FALSE_SPLITS:
            break
        first, second = pairs[:, int(best)].tolist()
        kinds[first] = sorted(kinds[first] + kinds.pop(second))
    return [*kinds, days_off] if days_off else kinds


def _levels(counts: Tensor, expected: Tensor, kinds: list[list[int]]) -> Tensor:
    """`[days]`, from `[days, F]`. Days whose levels are within noise of their kind's median day take a common one."""
    counts, expected = coarse(counts, HOURS), coarse(expected, HOURS)
    levels = counts.new_ones(len(counts))
    for kind in kinds:
        pattern = counts[kind].sum(0) / expected[kind].sum(0).clamp_min(1e-300)
        found = counts[kind].sum(1) + 1
        usual = expected[kind] @ pattern + 1
        own = found / usual
        alike = (own / own.median()).log().abs() * found.sqrt() < _LEVELS_DIFFER
        levels[kind] = torch.where(alike, found[alike].sum() / usual[alike].sum(), own)
    return levels


def _closed(counts: Tensor, expected: Tensor, step_rates: Tensor, rates: Tensor) -> Tensor:
    """`[days, F]`: the runs of cells with next to no events where many were expected."""
    open_rate = counts[step_rates > LOW_RATE].sum() / expected[step_rates > LOW_RATE].sum()
    closed = (step_rates <= _CLOSED_RATE * open_rate).flatten()
    runs = runs_of(closed)
    closed &= piece_sums(open_rate * expected.flatten(), runs) >= _FEWEST_MISSING
    # The bottom of a smooth wave is not closed time: events there still have their effects.
    busy = (rates > 2 * LOW_RATE * open_rate).flatten() & ~closed
    abrupt = piece_sums((busy.roll(1) | busy.roll(-1)).double(), runs) > 0
    closed &= abrupt | (piece_sums(closed.double(), runs) >= _NIGHT * rates.shape[1])
    return closed.view_as(rates) & (counts.flatten()[closed].sum() <= _MOST_STRAGGLERS * counts.sum())
