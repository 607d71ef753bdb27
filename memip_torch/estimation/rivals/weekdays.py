"""Sort the days of the week into kinds that share a daily pattern, such as working days and weekends."""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor

from memip_torch.estimation.rivals.folding import HOURS, coarse

CLOSED_RATE = 0.01  # of the rate while open
_FALSE_SPLITS = 1e-4  # the level of the test between two kinds. It is strict, since the most unlike days are left last.
_LEVELS_DIFFER = 3.5  # standard errors from the median day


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
