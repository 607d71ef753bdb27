"""Estimate the rate in each fine cell of a period: which days are alike, their shape, and their closed hours.

A shape is a penalised Poisson regression of `counts` on `expected`, both `[G, F]` for `G` curves on `F` fine cells.
Counts are scaled to be as noisy as Poisson's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from memip_torch.estimation.rivals.cycles.folding import HOURS, Fold, coarse, pool
from memip_torch.optim.regression import poisson_regression

LOW_RATE = 0.1  # of the mean: changes far below this rate involve too few events to matter
_FALSE_SPLITS = 1e-4  # the level of the test between two kinds of day: strict, since the most unlike are left last
_LEVELS_DIFFER = 3.5  # standard errors from the median day
_MIXES_DIFFER = 0.1  # a smaller relative change in a type's share is not worth a word

_PER_PARAMETER = 3.0  # deviance that a parameter must gain: a little above Akaike's 2
_ANY_SHAPE = 6.0  # deviance that any shape must gain over a constant, beyond the price of its parameters
_ROUND_PARTS = (288, 96, 48, 24)  # schedules tend to change at these fractions of a period
_ODD_TIME = 4.0  # extra deviance for a jump at none of them
_FIRST_PASS = 288  # the most places for a jump that the first pass tries: every five minutes of a day
_MOST_PLACES = 600  # in the second pass, whose cost grows with their square
_HARMONICS = (1, 2, 3, 4, 6)  # the numbers of them that are tried
_NEWTON_STEPS = 6  # for the harmonics, from a flat start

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
        ratio, pieces = _smooth_ratio(found[:1], exposure[None])
        rates[kind] = ratio * levels[kind, None]
        step_rates[kind] = piece_sums(found[0], pieces) / piece_sums(exposure, pieces).clamp_min(1e-300)
        unseen[kind] = exposure == 0
        if len(found) > 1 and found[0].sum() > 0:
            shares[1:, kind] = _smooth_ratio(found[1:], found[:1].expand_as(found[1:]))[0][:, None]
    closed = _closed(counts[0], expected, step_rates, rates)
    rates = rates.masked_fill(unseen | closed, rates[~unseen & ~closed].mean())
    return Profile(totals[0], usual, kinds, levels, rates, shares, closed)


def piece_sums(values: Tensor, pieces: Tensor) -> Tensor:
    """`[..., F]`: for each cell, the sum of `values` over its piece."""
    return values.new_zeros(*values.shape[:-1], int(pieces.max()) + 1).index_add_(-1, pieces, values)[..., pieces]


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
        chance, best = _chance_alike(tables, exposures).max(0)
        if chance < _FALSE_SPLITS:
            break
        first, second = pairs[:, int(best)].tolist()
        kinds[first] = sorted(kinds[first] + kinds.pop(second))
    return [*kinds, days_off] if days_off else kinds


def _chance_alike(counts: Tensor, exposure: Tensor) -> Tensor:
    """`[pairs]`: chi-square tests of whether two tables differ in more than their level.

    `counts` are `[2, pairs, types, hours]`, as noisy as Poisson counts, and `exposure` is `[2, pairs, 1, hours]`.
    """
    used = (counts.sum(0) > 0) & (exposure > 0).all(0)
    odds = (exposure[0] / exposure[1]).log().where(used, 0).flatten(1)
    first, second = (counts * used).flatten(2)
    both = first + second
    wanted = ((first.sum(1) + 0.5) / (second.sum(1) + 0.5)).log()
    for _ in range(4):  # match the two levels
        fitted = (both * odds.sigmoid()).sum(1)
        odds = odds + (wanted - ((fitted + 0.5) / (both.sum(1) - fitted + 0.5)).log())[:, None]
    share = odds.sigmoid()
    # The added 1 keeps nearly empty cells from dominating. Satterthwaite's degrees of freedom make up for it.
    variance = both * share * (1 - share) + 1e-9
    statistic = ((first - both * share).square() / (variance + 1)).sum(1)
    means = variance / (variance + 1)
    scale = means.square().sum(1) / means.sum(1)
    chances = torch.special.gammaincc(means.sum(1) / scale / 2, statistic / scale / 2)
    return chances.where(used.sum((1, 2)) > 1, 1.0)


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


def _smooth_ratio(counts: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """The positive estimate `[G, F]` of counts / expected, and the piece `[F]` that each cell is in under steps.

    It is a constant, sloping steps or a few harmonics: whichever has the least penalised deviance.
    """
    mean = counts.sum(1, keepdim=True).clamp_min(0.5) / expected.sum(1, keepdim=True)
    pieces, prices = _best_pieces(counts, expected)
    slopes = _slopes(counts, expected, pieces)
    # Half an event at the mean rate keeps an empty piece positive.
    steps = slopes * (piece_sums(counts, pieces) + 0.5) / (piece_sums(slopes * expected, pieces) + 0.5 / mean)
    prices += _PER_PARAMETER * float(((slopes != 1) / piece_sums(torch.ones_like(slopes), pieces)).sum())
    harmonics = [count for count in _HARMONICS if 4 * count <= int((expected.sum(0) > 0).sum())]
    ratios = torch.stack([mean.expand_as(steps), steps, *(_waves(counts, expected * mean, harmonics) * mean)])
    per_parameter = _PER_PARAMETER * len(counts)
    flat = per_parameter - _ANY_SHAPE * len(counts) ** 0.5
    penalties = counts.new_tensor([flat, prices, *(per_parameter * (2 * count + 1) for count in harmonics)])
    deviances = 2 * (ratios * expected - counts * ratios.log()).sum((1, 2))
    return ratios[int((deviances + penalties).argmin())], pieces


def _best_pieces(counts: Tensor, expected: Tensor) -> tuple[Tensor, float]:
    """The piece of each cell, `[F]`, and the price of them all. A second, fine pass times the jumps."""
    size = counts.shape[1]
    places = torch.arange(size + 1, device=counts.device)
    # Naming one place among n costs 2 log n, so round times are cheaper.
    prices = counts.new_full((size + 1,), 2 * math.log(size) + _ODD_TIME * (size % _ROUND_PARTS[0] == 0))
    for parts in _ROUND_PARTS:
        if size % parts == 0:
            prices[:: size // parts] = 2 * math.log(parts)
    prices[0] = 0
    prices += _PER_PARAMETER * len(counts)
    stride = math.ceil(size / _FIRST_PASS * (2 if len(counts) > 1 else 1))  # several rows cost more
    cuts = _best_cuts(counts, expected, torch.cat([places[:-1:stride], places[-1:]]), prices)
    near = (cuts[:, None] + torch.arange(-stride, stride + 1, device=cuts.device)).clamp(0, size).unique()
    if stride > 1 and len(near) <= _MOST_PLACES:
        cuts = _best_cuts(counts, expected, near, prices)
    return torch.bucketize(places[:-1], cuts[1:], right=True), float(prices[cuts[:-1]].sum())


def _best_cuts(counts: Tensor, expected: Tensor, places: Tensor, prices: Tensor) -> Tensor:
    """The cheapest cuts among `places`, by dynamic programming. A piece that starts at cell `i` costs `prices[i]`."""
    size = len(places)
    last, first = torch.tril_indices(size, size, -1, device=places.device)
    running = pad(torch.stack([counts, expected]).cumsum(2), (1, 0))[..., places]
    found, usual = (running.index_select(2, last) - running.index_select(2, first)).clamp_min_(1e-12)
    costs = prices[places][first] - 2 * (found * (found / usual).log()).sum(0)
    best = costs.new_zeros(size)
    before = places.new_zeros(size)
    for end, row in enumerate(costs.split(list(range(1, size))), 1):
        best[end], before[end] = (best[:end] + row).min(0)
    steps = before.tolist()
    chosen = [size - 1]
    while chosen[-1]:
        chosen.append(steps[chosen[-1]])
    return places[chosen[::-1]]


def _slopes(counts: Tensor, expected: Tensor, pieces: Tensor) -> Tensor:
    """`[G, F]`: a factor that tilts each piece whose events lie clearly off its middle, by one step of Newton's."""
    cells = torch.arange(counts.shape[1], dtype=counts.dtype, device=counts.device)
    shares = expected / piece_sums(expected, pieces).clamp_min(1e-300)
    offsets = cells - piece_sums(shares * cells, pieces)
    offsets = offsets / piece_sums(shares * offsets.square(), pieces).sqrt().clamp_min(0.5)  # two cells' spread
    found = piece_sums(counts, pieces).clamp_min(1e-12)
    tilts = piece_sums(counts * offsets, pieces) / found
    tilts = tilts * (found * tilts.square() > _PER_PARAMETER)
    return (tilts * offsets.clamp(-2, 2)).exp()  # cells that were never observed may lie far off


def _waves(counts: Tensor, expected: Tensor, harmonics: list[int]) -> Tensor:
    """`[H, G, F]`: the regression with a log link on each of `H` numbers of `harmonics`, all in one batch."""
    size = counts.shape[1]
    phases = (torch.arange(size, dtype=counts.dtype, device=counts.device) + 0.5) * (2 * math.pi / size)
    orders = torch.arange(max(harmonics, default=0) + 1, device=counts.device)
    basis = torch.cat([(phases[:, None] * orders).cos(), (phases[:, None] * orders[1:]).sin()], 1)
    used = torch.cat([orders, orders[1:]]) <= orders.new_tensor(harmonics)[:, None, None]
    weights = poisson_regression(counts, expected, basis, used, _NEWTON_STEPS, reach=2.0)[0]
    return (weights @ basis.T).exp()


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
