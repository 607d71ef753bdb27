"""Tests for effects that are quicker than `max_lag`, under a drive that the types share.

A shared drive bends a pair's correlogram smoothly, on both sides of lag 0, and slow influence adds a step there. Quick
influence adds a bump or a dip just after 0. So each correlogram gets a smooth curve with a step as its background, and
windows of lags up to `max_lag` are tested against that. Kernels can't do this as well: they see no negative lags.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from memip_torch.analysis._text import listed_pairs
from memip_torch.analysis.inference.correlograms import REACH, Correlograms

_KNOTS = (0.5, 1, 1.5, 2, 3, 4, 6, REACH)  # of the background, on either side of one at 0, in units of max_lag
_ROUNDS, _STEPS = 8, 6  # of learning the background's roughness, and of Newton's method for a background
_FIRST_ROUGHNESS = 0.08  # the variance that the slope of its log gains over one max_lag
_ROUGHNESS_PAIRS = 1000  # from which that is learned
_STEP_SPREAD = 3.0  # of the log background: so wide that it only keeps empty correlograms finite
_CLEAR = 1e-3  # the p-value below which an edge's effect is taken out of the other correlograms
_LEVEL_WITH = 2.0  # standard deviations of a count, within which a bin may be as high as the highest
_MOST_SOURCES = 12  # of a target, for which that is done
_NEGLIGIBLE = 0.1  # of a bin's noise: a pair whose bins change by less is not tested again
_BULK = 50  # pairs, from which their bulk shows how the statistics of absent edges scatter
_NORMAL_MEDIAN = 0.6745  # of the absolute value
_BATCH = 4096  # pairs


@dataclass(frozen=True, eq=False)
class _Lags:
    """What all correlograms share: `B` functions for the background, and `n` windows to test."""

    quick: int
    zero: int
    like: Tensor

    @cached_property
    def centres(self) -> Tensor:
        """`[2 L]`, in units of max_lag."""
        return (torch.arange(-self.zero, self.zero).to(self.like) + 0.5) / self.quick

    @cached_property
    def knots(self) -> Tensor:
        return self.like.new_tensor([*(-knot for knot in reversed(_KNOTS)), 0, *_KNOTS])

    @cached_property
    def functions(self) -> Tensor:
        """`[2 L, B]`: a hat at each knot, and last the step."""
        ramps = ((self.centres[:, None] - self.knots[:-1]) / self.knots.diff()).clamp(0, 1)
        hats = -ramps.diff(prepend=torch.ones_like(ramps[:, :1]), append=torch.zeros_like(ramps[:, :1]))
        return torch.cat([hats, (self.centres[:, None] > 0).to(hats)], 1)

    @cached_property
    def bends(self) -> Tensor:
        """`[B - 3, B]`: the changes of slope at the knots, scaled to be alike in a random walk of the slope."""
        slopes = torch.diag(torch.ones_like(self.functions[0]))[:-1].diff(dim=0) / self.knots.diff()[:, None]
        return slopes.diff(dim=0) / ((self.knots[2:] - self.knots[:-2]) / 2).sqrt()[:, None]

    def precision(self, roughness: float) -> Tensor:
        """`[B, B]`: of the background's prior."""
        wide = torch.full_like(self.functions[0], 1e-3 / _STEP_SPREAD**2)
        wide[-1] = 1 / _STEP_SPREAD**2
        return self.bends.T @ self.bends / roughness + torch.diag(wide)

    @cached_property
    def windows(self) -> Tensor:
        """`[n, 2 L]`: boxes of 1, 2, 4, ... bins, which overlap by half or more."""
        bins, boxes = torch.arange(-self.zero, self.zero, device=self.like.device), []
        for width in sorted({min(2**power, self.quick) for power in range(self.quick.bit_length() + 1)}):
            starts = range(0, self.quick - width + 1, max(width // 4, 1))
            boxes += [(bins >= start) & (bins < start + width) for start in starts]
        return torch.stack(boxes).to(self.like)

    def p_values(self, z: Tensor) -> Tensor:
        """Of the largest absolute `z` among the windows, by Hunter and Worsley's bound for correlated normals."""
        windows = self.windows / self.windows.norm(dim=1, keepdim=True)
        length = (windows @ windows.T).tril(-1).amax(1)[1:].acos().sum()
        return ((z / math.sqrt(2)).erfc() + length / math.pi * (-z.square() / 2).exp()).clamp_max(1)


def quick_p_values(correlograms: Correlograms, wanted: Tensor) -> Tensor:
    """`[target, source]`; NaN for an edge that is not `wanted`, and for a pair that looks counted twice.

    An edge shows in other pairs too: in its reverse, and between its target and whatever goes with its source. So each
    target's clearest edges are taken out of those, one after another.
    """
    counts, zero, quick, types = correlograms.counts, correlograms.zero, correlograms.quick, len(wanted)
    lags, everyone = _Lags(quick, zero, counts), torch.arange(types, device=counts.device)
    is_own = everyone[:, None] == everyone
    seen, relayed = torch.ones_like(counts, dtype=torch.bool), torch.zeros_like(counts)
    seen[is_own, :zero] = False  # a type's correlogram with itself has the same pairs on both sides
    bursts = correlograms.burstiness(lags.windows.sum(1))
    dispersion = torch.where(is_own[..., None], (1 + correlograms.ties[:, None]) ** 2, bursts[:, None] * bursts)
    others = ~is_own if types > 1 else is_own
    roughness = _roughness(lags, counts[others], seen[others])

    z, taken, stale = torch.zeros_like(dispersion), torch.zeros_like(wanted), wanted
    for _ in range(_MOST_SOURCES + 1):
        for batch in stale.nonzero().split(_BATCH):
            pairs = batch.unbind(1)
            found = _window_statistics(lags, roughness, counts[pairs], relayed[pairs], seen[pairs])
            z[pairs] = found / dispersion[pairs].sqrt()
        largest = (z / _scatter(z[wanted & ~is_own])).abs().amax(2)
        clear = largest * (wanted & ~taken & (lags.p_values(largest) < _CLEAR))
        sizes, sources = (clear * (clear >= clear.T)).max(1)
        if not len(targets := sizes.nonzero()[:, 0]):
            break
        edges = targets, sources[targets]
        beside = seen[edges].index_fill(1, torch.arange(zero, zero + quick, device=counts.device), False)
        background = _background(lags, roughness, counts[edges], relayed[edges], beside)[0]
        excess = (counts[edges] - relayed[edges] - background)[:, zero : zero + quick]
        added = correlograms.relayed(edges[1], excess / correlograms.totals[edges[1], None])
        # Only what is not smooth matters. An edge's own echo is part of its evidence, and stays.
        added = (added - added.mean(2, keepdim=True)) * (everyone != edges[1][:, None])[..., None]
        relayed[targets] += added
        relayed[:, targets] += added.transpose(0, 1).flip(2) * (everyone[:, None] != targets)[..., None]
        taken[edges], seen[edges[1], targets, zero - quick : zero] = True, False
        changed = torch.zeros_like(wanted)
        changed[targets] = added.abs().amax(2) > _NEGLIGIBLE * counts[targets].mean(2).sqrt()
        changed[edges] = True
        stale = wanted & (changed | changed.T)
    return lags.p_values(largest).where(wanted & ~_straddle_zero(correlograms, z[..., 0]), math.nan)


def double_counting(doubled: Tensor, names: list[str]) -> list[str]:
    """A note on the pairs, `[target, source]` bool, that got no test since they peak on both sides of lag 0."""
    if not doubled.any():
        return []
    return [
        f"No tests between {listed_pairs(doubled, names)}: one peak lies on both sides of lag zero. That is likely "
        "double counting, as when a spike is sorted into two units, or else a sharp shared input. It is not two "
        "connections."
    ]


def _straddle_zero(correlograms: Correlograms, first_z: Tensor) -> Tensor:
    """`[target, source]` bool: the pairs with one peak on both sides of lag 0. `first_z` is the first bin's statistic.

    Influence takes time, so two edges would leave a trough between their peaks. One spike in two units leaves none.
    """
    after = correlograms.counts[..., correlograms.zero : correlograms.zero + correlograms.quick]
    highest = after.amax(2)
    peaks_at_once = (first_z > NormalDist().inv_cdf(1 - _CLEAR)) & (
        after[..., 0] >= highest - _LEVEL_WITH * highest.sqrt()
    )
    return (peaks_at_once & peaks_at_once.T).fill_diagonal_(False)


def _scatter(z: Tensor) -> Tensor:
    """`[n]`: how much wider than normal the bulk of the pairs' `z`, `[pairs, n]`, is. Efron's empirical null."""
    return (z.abs().median(0).values / _NORMAL_MEDIAN).clamp_min(1) if len(z) >= _BULK else z.new_ones(z.shape[1])


def _background(
    lags: _Lags, roughness: float, counts: Tensor, relayed: Tensor, seen: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A Poisson regression on the `seen` bins of each of `a` correlograms, beside what other edges `relayed` there.

    Returns its means `[a, 2 L]`, its weights `[a, B]` and their covariances `[a, B, B]`.
    """
    functions, precision = lags.functions, lags.precision(roughness)
    squares, rest = (functions[..., None] * functions[:, None]).flatten(1), (counts - relayed) * seen
    level = (rest.sum(1).clamp_min(0.5) / seen.sum(1))[:, None]
    weights = level.new_zeros(len(level), len(precision))
    for _ in range(_STEPS):
        means = level * (weights @ functions.T).exp()
        covariances = torch.linalg.inv(((means * seen) @ squares).unflatten(1, precision.shape) + precision)
        step = (covariances @ ((rest - means * seen) @ functions - weights @ precision)[..., None])[..., 0]
        weights += step / step.abs().amax(1, keepdim=True).clamp_min(1)
    return level * (weights @ functions.T).exp(), weights, covariances


def _roughness(lags: _Lags, counts: Tensor, seen: Tensor) -> float:
    """By MacKay's update over all pairs, without the quick lags, whose bumps are no background."""
    stride, roughness = -(-len(counts) // _ROUGHNESS_PAIRS), _FIRST_ROUGHNESS
    counts, seen = counts[::stride], seen[::stride] * (lags.centres.abs() > 1)
    for _ in range(_ROUNDS):
        _, weights, covariances = _background(lags, roughness, counts, 0 * counts, seen)
        left = (lags.bends @ covariances * lags.bends).sum(2) / roughness
        # One bend of the first size is added, so that few pairs can't make the background straight.
        roughness = float(((weights @ lags.bends.T).square().sum() + _FIRST_ROUGHNESS) / ((1 - left).sum() + 1))
    return roughness


def _window_statistics(lags: _Lags, roughness: float, counts: Tensor, relayed: Tensor, seen: Tensor) -> Tensor:
    """`[a, n]`: for each window, the excess over the background as a standard normal."""
    background, _, covariances = _background(lags, roughness, counts, relayed, seen)
    windows = lags.windows
    observed, smooth = counts @ windows.T, background @ windows.T
    expected = (smooth + relayed @ windows.T).maximum(smooth / 2)
    # The background has followed the window's counts in part, which leaves the excess only a share of its variance.
    overlaps = (background[:, None] * windows) @ lags.functions
    share = (1 - (overlaps @ covariances * overlaps).sum(2) / smooth).clamp_min(1e-3)
    # Small counts are skewed, which the deviance allows for.
    deviances = 2 * (torch.xlogy(observed, observed / expected) - (observed - expected)).clamp_min(0)
    return (observed - expected).sign() * (deviances / share).sqrt()
