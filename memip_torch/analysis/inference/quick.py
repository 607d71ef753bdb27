"""Tests for effects that are quicker than `max_lag`, under a drive that the types share.

A shared drive bends a pair's correlogram smoothly, on both sides of lag 0, and slow influence adds a step there. Quick
influence adds a bump or a dip just after 0. So each correlogram gets a smooth background, and a bank of shapes that
peak within `max_lag` is tested against that. Kernels can't do this as well: they see no negative lags.

Two things are learned from all pairs together: how much the backgrounds vary at each time scale, and which shapes the
edges have. So `max_lag` only bounds the search, and the answer hardly depends on it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from memip_torch._text import listed_pairs
from memip_torch.analysis.inference.correlograms import Correlograms
from memip_torch.optim.regression import poisson_regression

# Widths are in units of max_lag, and spreads are of the log of a correlogram.
_BUMP_WIDTHS = 0.25, 0.5, 1.0, 2.0, 4.0
_BUMPS_A_SIDE = 4  # of each width, one width apart
_FIRST_VARIANCE = 0.02  # of a bump's height
_WIDE_SPREAD = 3.0  # of the level and of a step: it only keeps empty correlograms finite
_SUPPORT = 0.1  # of a shape's peak: where it has fallen to this, its effect ends
_LEARNING_PAIRS = 1000
_ROUNDS, _UPDATES, _STEPS = 3, 3, 4  # of learning the variances, of MacKay's update in each, and of Newton's method
_NOTABLE = 2.75  # standard deviations, which the best of a pair's shapes exceeds by chance in about one pair of ten
_CLEAR = 4.2  # the same in about one of a thousand
_CLEAR_STEP = 3.0  # standard deviations, from which a background gets a step
_AS_GOOD = 2.0  # deviance, within which two explanations can't be told apart
_RELAY_ERROR = 0.25  # relative, of what an edge is reckoned to add to other pairs as if its effect were linear
_TYPICAL_Z = 4.0  # of an edge on the brink of being found, for which the test is most powerful
_PRIOR_ODDS = 0.1  # of an edge
_PRIOR_EDGES = 5.0  # spread evenly over all shapes, beside the edges that the data show
_DRAWS = 8000  # from which the tail of the statistic is known to a few percent
_LEVEL_WITH = 2.0  # standard deviations of a count, within which a bin may be as high as the highest
_MOST_SOURCES = 12  # of a target, whose effects are taken out of the other correlograms
_LEAST_VISIBLE = 0.1  # of a bin's noise: what changes a correlogram by less is ignored
_BULK = 50  # pairs, from which their bulk shows how the statistics of absent edges scatter
_NORMAL_MEDIAN = 0.6745  # of the absolute value
_BATCH = 1024  # pairs


@dataclass(frozen=True, eq=False)
class _Lags:
    """What all correlograms share: the bumps of their backgrounds, and `n` shapes to test."""

    quick: int
    zero: int
    like: Tensor

    @cached_property
    def centres(self) -> Tensor:
        """`[2 L]`, in units of max_lag."""
        return (torch.arange(-self.zero, self.zero).to(self.like) + 0.5) / self.quick

    @cached_property
    def bumps(self) -> Tensor:
        """`[2 L, width, place]`: Gaussians around lag 0. None is narrower than two bins."""
        widths = self.like.new_tensor([width for width in _BUMP_WIDTHS if width * self.quick >= 2])
        places = torch.arange(-_BUMPS_A_SIDE, _BUMPS_A_SIDE + 1).to(self.like)
        return (-(self.centres[:, None, None] / widths[:, None] - places).square() / 2).exp()

    @cached_property
    def shapes(self) -> Tensor:
        """`[n, 2 L]`: alpha functions with a peak of 1. Their rise times double from half a bin."""
        rises = [2.0**power / 2 for power in range(self.quick.bit_length() + 1) if 2**power / 2 < self.quick]
        timings = [(onset, rise) for rise in rises for onset in range(0, int(self.quick - rise) + 1, math.ceil(rise))]
        onset, rise = self.like.new_tensor(timings).T[..., None]
        ages = ((self.centres * self.quick - onset) / rise).clamp_min(0)
        shapes = ages * (-ages).exp()
        return shapes / shapes.amax(1, keepdim=True)

    def functions(self, variances: Tensor, level: float) -> tuple[Tensor, Tensor]:
        """`[2 L, B]`: functions with standard normal weights, and `[B - 2, bumps]`: the bumps that make up each.

        They are the principal components of bumps with these `variances`, `[width, 1]`, as far as they would show in
        a correlogram with `level` pairs in a bin; then a constant, and last a step at lag 0.
        """
        directions, spreads, mixes = torch.linalg.svd((self.bumps * variances.sqrt()).flatten(1), full_matrices=False)
        shows = spreads * math.sqrt(level) > _LEAST_VISIBLE
        wide = torch.stack([torch.ones_like(self.centres), self.centres.sign() / 2], 1)
        return torch.cat([(directions * spreads)[:, shows], _WIDE_SPREAD * wide], 1), mixes[shows]

    def supports(self, z: Tensor) -> Tensor:
        """`[a, 2 L]` bool: the bins from lag 0 to the end of each pair's best shape, from their `z`, `[a, n]`."""
        to_come = self.shapes.flip(1).cummax(1).values.flip(1)
        return ((to_come > _SUPPORT) & (self.centres > 0))[z.abs().argmax(1)]


class _Pairs(NamedTuple):
    """`a` correlograms."""

    counts: Tensor  # [a, 2 L]
    relayed: Tensor  # [a, 2 L]: the part of them that other edges account for
    seen: Tensor  # [a, 2 L] bool: the bins that show the background
    has_step: Tensor  # [a] bool
    overdispersion: Tensor  # [a, 1]: the variance of a bin's count over its mean

    @property
    def trust(self) -> Tensor:
        """`[a, 2 L]`: each bin's weight in the quasi-likelihood, which is less where much was relayed."""
        return self.seen / (self.overdispersion + (_RELAY_ERROR * self.relayed).square() / self.counts.clamp_min(1))

    def __call__(self, *index: Tensor) -> _Pairs:
        return _Pairs(*(field[index] for field in self))


def quick_p_values(correlograms: Correlograms, wanted: Tensor) -> Tensor:
    """`[target, source]`; NaN for an edge that is not `wanted`, and for a pair that looks counted twice.

    An edge shows in other pairs too: in its reverse, and between its target and whatever goes with its source. So each
    target's clearest edges are taken out of those, one after another.
    """
    counts = correlograms.counts
    zero = correlograms.zero
    quick = correlograms.quick
    types = len(wanted)
    lags = _Lags(quick, zero, counts)
    everyone = torch.arange(types, device=counts.device)
    is_own = everyone[:, None] == everyone
    seen = torch.ones_like(counts, dtype=torch.bool)
    relayed = torch.zeros_like(counts)
    seen[is_own, :zero] = False  # a type's correlogram with itself has the same pairs on both sides
    fano = correlograms.fano_factors
    pairs = _Pairs(counts, relayed, seen, torch.zeros_like(wanted), (fano[:, None] * fano)[..., None])
    bursts = correlograms.burstiness(lags.shapes.sum(1).square() / lags.shapes.square().sum(1))
    dispersion = torch.where(is_own[..., None], 1.0, bursts[:, None] * bursts)
    unordered = (~is_own if types > 1 else is_own).triu().nonzero()
    sample = unordered[:: math.ceil(len(unordered) / _LEARNING_PAIRS)].unbind(1)
    functions = _learned_functions(lags, pairs(*sample), dispersion[sample])

    raw = torch.zeros_like(dispersion)
    taken = torch.zeros_like(wanted)
    stale = wanted
    for _ in range(_MOST_SOURCES + 1):
        for batch in stale.nonzero().split(_BATCH):
            index = batch.unbind(1)
            raw[index], pairs.has_step[index] = _statistics(lags, functions, pairs(*index), dispersion[index])
        z = raw / _scatter(raw[wanted & ~is_own & ~taken & ~taken.T])
        largest = z.abs().amax(2)
        clear = largest * (wanted & ~taken & (largest > _CLEAR))
        sizes, sources = (clear * (clear >= clear.T)).max(1)
        if not len(targets := sizes.nonzero()[:, 0]):
            break
        edges = targets, sources[targets]
        support = lags.supports(z[edges])
        background = _background(functions, pairs(*edges)._replace(seen=seen[edges] & ~support))[0]
        excess = ((counts[edges] - relayed[edges] - background) * support)[:, zero : zero + quick]
        # An event that the source adds is counted again with each of the source's tied events.
        added = correlograms.relayed(edges[1], excess / (correlograms.totals * fano)[edges[1], None])
        # Only what is not smooth matters. An edge's own echo is part of its evidence, and stays.
        added = (added - added.mean(2, keepdim=True)) * (everyone != edges[1][:, None])[..., None]
        relayed[targets] += added
        relayed[:, targets] += added.transpose(0, 1).flip(2) * (everyone[:, None] != targets)[..., None]
        taken[edges] = True
        seen[edges[1], targets] &= ~support.flip(1)
        changed = torch.zeros_like(wanted)
        changed[targets] = added.abs().amax(2) > _LEAST_VISIBLE * counts[targets].mean(2).sqrt()
        changed[edges] = True
        stale = wanted & (changed | changed.T)

    p_values = counts.new_full(wanted.shape, math.nan)
    correlations = _correlations(lags, functions, float((counts[sample] / pairs.overdispersion[sample]).mean()))
    for alike in wanted & is_own, wanted & ~is_own:
        p_values[alike] = _mixture_p_values(z[alike], correlations)
    return p_values.masked_fill(_straddle_zero(correlograms, z[..., 0]), math.nan)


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
    peaks_at_once = (first_z > _NOTABLE) & (after[..., 0] >= highest - _LEVEL_WITH * highest.sqrt())
    return (peaks_at_once & peaks_at_once.T).fill_diagonal_(False)


def _scatter(z: Tensor) -> Tensor:
    """`[n]`: how much wider than normal the bulk of the pairs' `z`, `[pairs, n]`, is. Efron's empirical null."""
    return (z.abs().median(0).values / _NORMAL_MEDIAN).clamp_min(1) if len(z) >= _BULK else z.new_ones(z.shape[1])


def _background(functions: Tensor, pairs: _Pairs) -> tuple[Tensor, Tensor, Tensor]:
    """A Poisson regression of each correlogram on the `functions`.

    Returns its means `[a, 2 L]`, its weights `[a, B]` and their covariances `[a, B, B]`.
    """
    trust = pairs.trust
    rest = (pairs.counts - pairs.relayed) * trust
    level = (rest.sum(1).clamp_min(0.5) / trust.sum(1).clamp_min(1e-12))[:, None]
    is_free = level.new_ones(len(level), functions.shape[1])
    is_free[:, -1] = pairs.has_step
    weights, covariances = poisson_regression(rest, level * trust, functions, is_free, _STEPS, reach=1.0)
    return level * (weights @ functions.T).exp(), weights, covariances


def _learned_functions(lags: _Lags, pairs: _Pairs, dispersion: Tensor) -> Tensor:
    """`[2 L, B]`: the principal functions of the backgrounds, with the variance of each width learned from the `pairs`.

    Edges are no background. So the first round leaves out all quick lags, and later ones those where a pair stands out.
    """
    bumps = lags.bumps
    both_ways = (pairs, pairs._replace(counts=pairs.counts.flip(1), seen=pairs.seen.flip(1)))
    level = float((pairs.counts / pairs.overdispersion).mean(1).max())
    variances = bumps.new_full((bumps.shape[1], 1), _FIRST_VARIANCE)
    beside_edges = pairs._replace(seen=pairs.seen & (lags.centres.abs() > 1), has_step=~pairs.has_step)
    for _ in range(_ROUNDS):
        for _ in range(_UPDATES):
            functions, mixes = lags.functions(variances, level)
            _, weights, covariances = _background(functions, beside_edges)
            explained = len(weights) * torch.diag(torch.ones_like(weights[0])) - covariances.sum(0)
            squares = (weights[:, :-2] @ mixes).square().sum(0).view_as(bumps[0]).sum(1, keepdim=True)
            shares = (explained[:-2, :-2] @ mixes * mixes).sum(0).view_as(bumps[0]).sum(1, keepdim=True)
            # One bump of the first size is added, so that few pairs can't make the background flat.
            variances = (variances * squares + _FIRST_VARIANCE) / (shares + 1)
        functions, _ = lags.functions(variances, level)
        (forward, has_step), (backward, _) = (_statistics(lags, functions, way, dispersion) for way in both_ways)
        scatter = _scatter(torch.cat([forward, backward]))
        forward, backward = (
            lags.supports(z) & ((z / scatter).abs().amax(1, keepdim=True) > _NOTABLE) for z in (forward, backward)
        )
        beside_edges = pairs._replace(seen=pairs.seen & ~forward & ~backward.flip(1), has_step=has_step)
    return functions


def _statistics(lags: _Lags, functions: Tensor, pairs: _Pairs, dispersion: Tensor) -> tuple[Tensor, Tensor]:
    """`[a, n]`: each shape's excess over the background, as a standard normal. And `[a]`: which backgrounds step.

    A step costs the test much of its power, so a pair gets one only if it is clear beside the best shape, or is clear
    alone and explains about as much.
    """
    z, step_z = _excesses(lags, functions, pairs._replace(has_step=torch.zeros_like(pairs.has_step)))
    largest, best = z[:, :-1].abs().max(1, keepdim=True)
    alone = z[:, -1:].abs() * (z[:, -1:].square() > largest.square() - _AS_GOOD)
    has_step = (step_z.gather(1, best).abs().maximum(alone) > _CLEAR_STEP * dispersion.gather(1, best).sqrt())[:, 0]
    z[has_step] = _excesses(lags, functions, pairs._replace(has_step=has_step)(has_step))[0]
    return z[:, :-1] / dispersion.sqrt(), has_step


def _excesses(lags: _Lags, functions: Tensor, pairs: _Pairs) -> tuple[Tensor, Tensor]:
    """Score statistics: `[a, n + 1]`, of each shape and of a step at lag 0, and `[a, n]`, of the step beside each."""
    background, _, covariances = _background(functions, pairs)
    shapes = torch.cat([lags.shapes, (lags.centres > 0)[None]])
    trust = pairs.trust
    expected = (background + pairs.relayed).maximum(background / 2) * trust
    background = background * trust
    scores = (pairs.counts * trust - expected) @ shapes.T
    sums = expected @ shapes.T
    variances = (expected @ shapes.square().T).clamp_min(1e-12)
    # The background has followed the counts in part, which leaves a score only a share of its variance.
    overlaps = (background @ (shapes.T[..., None] * functions[:, None]).flatten(1)).unflatten(1, (len(shapes), -1))
    followed = overlaps @ covariances
    shares = (1 - torch.linalg.vecdot(followed, overlaps) / (background @ shapes.square().T)).nan_to_num(1.0)
    left = variances * shares.clamp_min(1e-3)
    # Small counts are skewed. The deviance of a count with the same mean and variance allows for that.
    mean = (sums.square() / variances).clamp_min(1e-12)
    count = (mean + scores * sums / variances).clamp_min(0)
    deviances = 2 * (torch.xlogy(count, count / mean) - (count - mean)).clamp_min(0)
    z = scores.sign() * (deviances * variances / left).sqrt()
    with_step = sums - (followed @ overlaps[:, -1, :, None])[..., 0]
    step_variances = (left[:, -1:] - with_step.square() / left).clamp_min(1e-3 * left[:, -1:])
    step_z = (scores[:, -1:] - with_step / left * scores) / step_variances.sqrt()
    return z, step_z[:, :-1]


def _correlations(lags: _Lags, functions: Tensor, level: float) -> Tensor:
    """`[n, n]`: of the shapes' statistics, for a flat correlogram with `level` pairs in each bin."""
    smooth = functions[:, :-1]
    noise = level * smooth @ smooth.T + torch.diag(torch.ones_like(lags.centres))
    covariances = lags.shapes @ torch.linalg.solve(noise, lags.shapes.T)
    spreads = covariances.diagonal().sqrt()
    return covariances / spreads / spreads[:, None]


def _mixture_p_values(z: Tensor, correlations: Tensor) -> Tensor:
    """`[a]`, from `z`, `[a, n]`: of the likelihood ratio of a mixture over all shapes and both signs.

    The mixture's weights are the shares that the shapes have among the other pairs' edges. Its tail under the null
    comes from importance sampling.
    """
    ratios = _likelihood_ratios(z, _TYPICAL_Z)
    memberships = ratios / (ratios.sum(1, keepdim=True) + ratios.shape[1] / _PRIOR_ODDS)
    weights = memberships.sum(0) + _PRIOR_EDGES / ratios.shape[1]
    of_others = weights - memberships
    statistics = torch.linalg.vecdot(ratios, of_others) / of_others.sum(1)
    weights = weights / weights.sum()

    # Equally many draws have an edge of each of these sizes, the first of which is none.
    sizes = _TYPICAL_Z * torch.arange(4).to(z) / 2
    generator = torch.Generator(z.device).manual_seed(0)
    values, vectors = torch.linalg.eigh(correlations)
    noise = torch.randn(_DRAWS, len(values), generator=generator, dtype=z.dtype, device=z.device)
    which = torch.searchsorted(weights.cumsum(0), (torch.arange(_DRAWS).to(z) + 0.5) / _DRAWS)
    edges = torch.cat([correlations, -correlations])[which] * sizes.repeat(_DRAWS // len(sizes))[:, None]
    draws = noise @ (vectors * values.clamp_min(0).sqrt()).T + edges
    densities = torch.stack([_likelihood_ratios(draws, size) @ weights for size in sizes]).mean(0)
    falling, order = (_likelihood_ratios(draws, _TYPICAL_Z) @ weights).sort(descending=True)
    tails = (1 / densities[order]).cumsum(0)
    return tails[torch.searchsorted(-falling, -statistics).clamp_max(_DRAWS - 1)] / tails[-1]


def _likelihood_ratios(z: Tensor, size: float | Tensor) -> Tensor:
    """`[a, 2 n]`: of a mean of `size`, and then of minus that, against none. Huge ones are cut, to stay finite."""
    return (size * torch.cat([z, -z], 1) - size**2 / 2).clamp_max(300).exp()
