"""Penalised Poisson regression over one period: as sloping steps or as harmonics, whichever costs less deviance.

`counts` and `expected` are `[G, F]`, for `G` curves on `F` fine cells. Counts are scaled to be as noisy as Poisson's.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

_PER_PARAMETER = 3.0  # deviance that a parameter must gain: a little above Akaike's 2
_ANY_SHAPE = 6.0  # deviance that any shape must gain over a constant, beyond the price of its parameters
_ROUND_PARTS = (288, 96, 48, 24)  # schedules tend to change at these fractions of a period
_ODD_TIME = 4.0  # extra deviance for a jump at none of them
_FIRST_PASS = 288  # the most places for a jump that the first pass tries: every five minutes of a day
_MOST_PLACES = 600  # in the second pass, whose cost grows with their square
_HARMONICS = (1, 2, 3, 4, 6)  # the numbers of them that are tried
_NEWTON_STEPS = 6


def smooth_ratio(counts: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """The positive estimate `[G, F]` of counts / expected, and the piece `[F]` that each cell is in under steps."""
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


def piece_sums(values: Tensor, pieces: Tensor) -> Tensor:
    """`[..., F]`: for each cell, the sum of `values` over its piece."""
    return values.new_zeros(*values.shape[:-1], int(pieces.max()) + 1).index_add_(-1, pieces, values)[..., pieces]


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
    best, before = costs.new_zeros(size), places.new_zeros(size)
    for end, row in enumerate(costs.split(list(range(1, size))), 1):
        best[end], before[end] = (best[:end] + row).min(0)
    steps, chosen = before.tolist(), [size - 1]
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
    products = (basis[:, :, None] * basis[:, None]).flatten(1)
    used = (torch.cat([orders, orders[1:]]) <= orders.new_tensor(harmonics)[:, None, None]).to(counts.dtype)
    ridge = torch.eye(basis.shape[1], dtype=counts.dtype, device=counts.device)  # for cells that were never observed
    weights = counts.new_zeros(len(harmonics), len(counts), basis.shape[1])
    for _ in range(_NEWTON_STEPS):
        fitted = expected * (weights @ basis.T).exp()
        hessians = (fitted @ products).unflatten(2, ridge.shape) * used[..., None] * used[..., None, :] + ridge
        step = torch.linalg.solve(hessians, ((counts - fitted) @ basis * used - weights)[..., None])[..., 0]
        weights = weights + step / (step @ basis.T).abs().amax(2, keepdim=True).div(2).clamp_min(1)
    return (weights @ basis.T).exp()
