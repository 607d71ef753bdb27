"""The p-values by which a rhythm is accepted, and by which days are told apart."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from memip_torch.estimation.rivals.cycles.folding import Observed, fold
from memip_torch.events.clocks import FIRST_WEEKDAY, ROUNDING

_TEST_CELLS = 144  # of a period: ten minutes of a day
_HARMONICS_PER_ROW = 4  # with more, two bursts that fall on the same phase by chance would pass for a rhythm
_LOUDEST = 1.5  # times the median row: a row that varies more is scaled down to this
_FEW_WEEKS = 30  # with more, whole weeks confirm one another well enough
_OUTAGE = 4  # empty days in a row that are no weekend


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
    totals = folded.counts.sum(2, keepdim=True)
    # Relative to the expected count, but cells and rows that expect little are mostly noise, and weigh less.
    floor = totals.maximum(totals.median(1, keepdim=True).values).clamp_min(1) / (3 * count)
    residuals = (folded.counts - expected) / expected.maximum(floor)
    sizes = residuals.norm(dim=2, keepdim=True).clamp_min(1e-9)
    residuals = residuals * (_LOUDEST * sizes.quantile(0.5, 1, keepdim=True) / sizes).clamp_max(1)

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
    return min(groups * min(float(chances[0]), len(chances) * float(chances.min())), 1.0)


def chance_alike(counts: Tensor, exposure: Tensor) -> Tensor:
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
