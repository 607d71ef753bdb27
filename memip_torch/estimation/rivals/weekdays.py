"""Sort the days of the week into kinds that share a daily pattern, such as working days and weekends."""

from __future__ import annotations

import math
from itertools import combinations

import torch
from torch import Tensor

from memip_torch.estimation.rivals.folding import HOURS, Observed, coarse
from memip_torch.events.clocks import FIRST_WEEKDAY, ROUNDING

CLOSED_RATE = 0.01  # of the rate while open
_FALSE_SPLITS = 1e-4  # the level of the test between two kinds. It is strict, since the most unlike days are left last.
_LEVELS_DIFFER = 3.5  # standard errors from the median day
_FEW_WEEKS = 30  # with more, whole weeks confirm one another well enough
_OUTAGE = 4  # empty days in a row that are no weekend


def chance_of_days_off(observed: Observed, day: float) -> float:
    """A p-value: the chance that the weekend, or one or two quiet weekdays, stand out so far if all days are alike.

    A few weeks are too few to confirm one another, but their days are enough to measure the noise.
    """
    first, last = (math.floor(x / day) for x in observed.span)
    if not 7 <= last - first <= 7 * _FEW_WEEKS:
        return 1.0
    days = torch.arange(first, last + 1, dtype=torch.float64, device=observed.times.device)
    exposure = observed.exposure(day, days.new_tensor([0, 1]), days)[:, 0]
    groups = observed.num_busy + 1
    rows = torch.bucketize(observed.times * (1 + 2 * ROUNDING) / day, days[1:], right=True)
    counts = (rows * groups + observed.groups).bincount(minlength=len(days) * groups).view(-1, groups)
    counts = torch.cat([counts.sum(1, keepdim=True), counts[:, :-1]], 1)
    runs = (counts[:, 0] > 0).cumsum(0)  # each day with events, and the empty days after it
    in_outage = (counts[:, 0] == 0) & (runs.bincount()[runs] > _OUTAGE)
    used = (exposure > 0.9 * exposure[exposure > 0].median()) & ~in_outage
    if used.sum() < 7:
        return 1.0
    days, roots = days[used], (counts[used] / exposure[used, None]).sqrt()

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
    return min(groups * min(float(chances[0]), len(chances) * float(chances.min())), 1.0)


def kinds_of_day(counts: Tensor, expected: Tensor) -> tuple[list[list[int]], Tensor]:
    """The days of each kind, and each day's level `[days]` relative to the others of its kind.

    `counts` are `[1 + busy types, days, F]`, as noisy as Poisson counts, and `expected` is `[days, F]`.
    """
    table, seen = coarse(counts[1:] if len(counts) > 1 else counts, HOURS), coarse(expected, HOURS)
    totals = counts[0].sum(1)
    rates = totals / expected.sum(1).clamp_min(1e-300)
    shut = ((rates <= CLOSED_RATE * rates.max()) & (expected.sum(1) > 0)).nonzero()[:, 0].tolist()
    kinds = [[day] for day in range(len(expected)) if day not in shut]

    def likeness(pair: tuple[list[int], list[int]]) -> float:
        first, second = pair
        return _chance_alike(table[:, first].sum(1), seen[first].sum(0), table[:, second].sum(1), seen[second].sum(0))

    while len(kinds) > 1:
        chance, pair = max((likeness(pair), pair) for pair in combinations(kinds, 2))
        if chance < _FALSE_SPLITS:
            break
        kinds = sorted([sorted(pair[0] + pair[1]), *(kind for kind in kinds if kind not in pair)])
    levels = torch.ones_like(totals)
    for kind in kinds:
        pattern = coarse(counts[0, kind].sum(0), HOURS) / seen[kind].sum(0).clamp_min(1e-300)
        found, usual = totals[kind] + 1, seen[kind] @ pattern + 1
        own = found / usual
        # Days whose levels are within noise of the median day's take their common level.
        alike = (own / own.median()).log().abs() * found.sqrt() < _LEVELS_DIFFER
        levels[kind] = torch.where(alike, found[alike].sum() / usual[alike].sum(), own)
    return [*kinds, shut] if shut else kinds, levels


def _chance_alike(first: Tensor, first_seen: Tensor, second: Tensor, second_seen: Tensor) -> float:
    """A chi-square test of whether two tables of counts `[types, hours]` differ in more than their level."""
    used = (first + second > 0) & (first_seen > 0) & (second_seen > 0)
    odds = (first_seen / second_seen).log().expand_as(first)[used]
    first, second = first[used], second[used]
    both = first + second
    if len(both) < 2:
        return 1.0
    for _ in range(4):  # match the two levels
        fitted = (both * odds.sigmoid()).sum()
        odds = odds + ((first.sum() + 0.5) / (second.sum() + 0.5) * (both.sum() - fitted + 0.5) / (fitted + 0.5)).log()
    share = odds.sigmoid()
    # The added 1 keeps nearly empty cells from dominating. Satterthwaite's degrees of freedom make up for it.
    variance = both * share * (1 - share) + 1e-9
    statistic, means = ((first - both * share).square() / (variance + 1)).sum(), variance / (variance + 1)
    scale = means.square().sum() / means.sum()
    return float(torch.special.gammaincc(means.sum() / scale / 2, statistic / scale / 2))
