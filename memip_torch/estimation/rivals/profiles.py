"""Estimate how a rate varies over one period, from counts in fine cells: sharp at jumps, and smooth between them."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_FIRST_PASS = 288  # the most places for a jump that the first pass tries: every five minutes of a day
_MOST_PLACES = 600  # in the second pass, whose cost grows with their square
_ODD_TIME = 4.0  # extra deviance for a jump at none of the round times
_ROUND_PARTS = (288, 96, 48, 24)  # schedules tend to change at these fractions of a period
_PER_PARAMETER = (
    3.0  # deviance that a parameter must gain. A little above Akaike's 2: missing a bump is the worse error.
)
_ANY_SHAPE = 6.0  # deviance that any shape must gain over a constant, beyond the price of its parameters
_HARMONICS = (1, 2, 3, 4, 6)
_NEWTON_STEPS = 6


def find_pieces(counts: Tensor, expected: Tensor) -> tuple[Tensor, float]:
    """`[F]`: the piece of each cell, where the log of counts / expected, both `[G, F]`, is a line on each piece.

    Also gives what the pieces cost, in deviance. Counts are to be scaled so that they are as noisy as Poisson counts.
    """
    size = counts.shape[1]
    places = torch.arange(size + 1, device=counts.device)
    # Naming one place among n costs 2 log n, so round times are cheaper.
    prices = counts.new_full((size + 1,), 2 * math.log(size) + _ODD_TIME * (size % _ROUND_PARTS[0] == 0))
    for parts in _ROUND_PARTS:
        if size % parts == 0:
            prices[:: size // parts] = 2 * math.log(parts)
    prices[0] = 0
    stride = math.ceil(size / _FIRST_PASS * (2 if len(counts) > 1 else 1))  # several rows cost more
    cuts, cost = _best_cuts(counts, expected, torch.cat([places[:-1:stride], places[-1:]]), prices)
    near = (cuts[:, None] + torch.arange(-stride, stride + 1, device=cuts.device)).clamp(0, size).unique()
    if stride > 1 and len(near) <= _MOST_PLACES:
        cuts, cost = _best_cuts(counts, expected, near, prices)
    return torch.bucketize(places[:-1], cuts[1:], right=True), cost


def _moments(counts: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's place `[F]`, and the terms `[5, G, F]` whose sums over a piece give its line."""
    x = torch.linspace(-1, 1, counts.shape[1], dtype=counts.dtype, device=counts.device)
    return x, torch.stack([counts, counts * x, expected, expected * x, expected * x * x])


def _line(sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From sums of `_moments`: a piece's middle, its spread, and how many spreads its events lie off the middle."""
    count, count_x, exposure, exposure_x, exposure_xx = sums
    exposure = exposure.clamp_min(1e-12)
    middle = exposure_x / exposure
    spread = (exposure_xx / exposure - middle.square()).clamp_min(1e-8).sqrt()
    tilt = (count_x / count.clamp_min(1e-12) - middle) / spread
    return middle, spread, tilt.clamp(-1.5, 1.5)  # evenly spread cells can't give more than sqrt(3)


def _best_cuts(counts: Tensor, expected: Tensor, places: Tensor, prices: Tensor) -> tuple[Tensor, float]:
    """The cheapest cuts among `places`, by dynamic programming."""
    size = len(places)
    last, first = torch.tril_indices(size, size, -1, device=places.device)
    costs = prices[places][first]
    for running in torch.nn.functional.pad(_moments(counts, expected)[1].cumsum(2), (1, 0))[..., places].unbind(1):
        sums = running.index_select(1, last) - running.index_select(1, first)
        count = sums[0].clamp_min(1e-12)
        slope_gain = (count * _line(sums)[2].square() - _PER_PARAMETER).clamp_min(0)
        costs = costs + _PER_PARAMETER - 2 * count * (count / sums[2].clamp_min(1e-12)).log() - slope_gain
    best, before = costs.new_zeros(size), places.new_zeros(size)
    for end, row in enumerate(costs.split(list(range(1, size))), 1):
        best[end], before[end] = (best[:end] + row).min(0)
    steps, chosen = before.tolist(), [size - 1]
    while chosen[-1]:
        chosen.append(steps[chosen[-1]])
    return places[chosen[::-1]], float(best[-1])


def piece_sums(values: Tensor, pieces: Tensor) -> Tensor:
    """`[..., F]`: for each cell, the sum of `values` over its piece."""
    return values.new_zeros(*values.shape[:-1], int(pieces.max()) + 1).index_add_(-1, pieces, values)[..., pieces]


def smooth_ratio(counts: Tensor, expected: Tensor, pieces: Tensor, cost: float) -> Tensor:
    """`[G, F]`, positive: counts / expected as lines on the pieces, or as a few harmonics if those cost less."""
    x, terms = _moments(counts, expected)
    sums = piece_sums(terms, pieces)
    middle, spread, tilt = _line(sums)
    tilt = tilt * (sums[0] * tilt.square() > _PER_PARAMETER)
    # The slope of the exponential that has this tilt, by Cohen's approximation to the inverse Langevin function.
    slope = tilt * (1 - tilt.square() / 9) / (1 - tilt.square() / 3)
    shape = (slope * ((x - middle) / spread).clamp(-2, 2)).exp()
    mean = counts.sum(1, keepdim=True).clamp_min(0.5) / expected.sum(1, keepdim=True)
    # Half an event at the mean rate keeps an empty piece positive.
    ratio = shape * (sums[0] + 0.5) / (piece_sums(shape * expected, pieces) + 0.5 / mean)
    for harmonics in _HARMONICS:
        if 4 * harmonics <= int((expected.sum(0) > 0).sum()):
            waves = _fit_waves(counts, expected * mean, harmonics) * mean
            price = _PER_PARAMETER * len(counts) * (2 * harmonics + 1)
            waves_cost = price + 2 * float((waves * expected - counts - counts * waves.log()).sum())
            if waves_cost < cost:
                ratio, cost = waves, waves_cost
    flat_cost = _PER_PARAMETER * len(counts) - 2 * float((counts * mean.log()).sum())
    return ratio if cost < flat_cost - _ANY_SHAPE * len(counts) ** 0.5 else mean.expand_as(ratio)


def _fit_waves(counts: Tensor, expected: Tensor, harmonics: int) -> Tensor:
    """`[G, F]`: Poisson regression on sines and cosines, with a log link."""
    size = counts.shape[1]
    steps = torch.arange(size, dtype=counts.dtype, device=counts.device)
    angles = torch.outer(steps + 0.5, steps[: harmonics + 1]) * (2 * math.pi / size)
    basis = torch.cat([angles.cos(), angles[:, 1:].sin()], 1)
    ridge = torch.eye(basis.shape[1], dtype=counts.dtype, device=counts.device)  # for cells that were never observed
    weights = counts.new_zeros(len(counts), basis.shape[1])
    for _ in range(_NEWTON_STEPS):
        fitted = expected * (weights @ basis.T).exp()
        step = torch.linalg.solve((basis.T * fitted[:, None]) @ basis + ridge, (counts - fitted) @ basis - weights)
        weights = weights + step / (step @ basis.T).abs().amax(1, keepdim=True).div(2).clamp_min(1)
    return (weights @ basis.T).exp()


def steps_of(change: Tensor, step: float, most: int) -> Tensor:
    """`[..., F]`: a number for each cell, which goes up each time that `change`, `[..., F]`, adds up to a step.

    The step grows until the numbers of all rows together are at most `most`.
    """
    while True:
        # A jump takes one step however high it is, and starts the count afresh.
        jumps = change >= step / 2
        total = (change * ~jumps).cumsum(-1)
        level = ((total - (total * jumps).cummax(-1).values) / step).floor()
        opens = jumps | (level.diff(prepend=level[..., :1]) > 0)
        opens[..., 0] = True
        if int(opens.sum()) <= max(most, opens[..., 0].numel()):
            return opens.cumsum(-1) - 1
        step *= 1.1
