"""Upper bounds on baselines and kernels that are easy to sample from.

They bound the functions themselves: a fitted `X` can hold huge entries of alternating sign that nearly cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from memip_torch.errors import InputError
from memip_torch.model.batches import product
from memip_torch.model.blocks import Block

DENSITY = 2.0  # points per e-fold of time, which resolve a mixture of exponentials whose terms don't nearly cancel
FINEST = 64 * DENSITY  # a grid that still seems too coarse at this density is so by rounding errors
_GRID_BUDGET = 2**24  # function values spent on one step envelope
_LADDER_RATIO = 3.0  # between neighbouring rates of an exponential envelope


@dataclass(frozen=True)
class Steps:
    """A step function above each member of a family of functions on `[0, span]`."""

    edges: Tensor  # [B + 1]
    heights: Tensor  # [..., B], never negative
    lowest: Tensor  # [...]: a lower bound on each function

    @property
    def masses(self) -> Tensor:
        return self.heights * self.edges.diff()


def step_envelope(
    function: Callable[[Tensor], Tensor], size: int, span: float, device: torch.device, smooth: bool = False
) -> Steps:
    """Bound the `size` functions that `function` maps from `[T]` times to `[..., T]`.

    `smooth` ones, such as sums of decays, can hide no peak within a bin, and so take the fewest samples.
    """
    per_bin = 8 if smooth else min(max(_GRID_BUDGET // (size * 128), 8), 128)
    count = min(max(_GRID_BUDGET // (size * per_bin * 2), 12), 256)
    # Even bins follow cycles, and halving bins follow what happens just after zero.
    even = torch.arange(count + 1, dtype=torch.float64, device=device) / count
    halving = 0.5 ** torch.arange(1, min(count, 48), dtype=torch.float64, device=device)
    edges = span * torch.cat([even, halving]).unique()
    # Uneven samples can't fall in step with a cycle and so miss its peaks.
    within = torch.linspace(0, 1, per_bin, dtype=torch.float64, device=device) ** 1.1
    highs, lows = [], []
    for bins in torch.arange(len(edges) - 1, device=device).split(max(2**20 // (size * per_bin), 1)):
        times = edges[bins, None].lerp(edges[bins + 1, None], within)
        values = function(times.flatten()).unflatten(-1, times.shape)
        if not values.isfinite().all():
            raise InputError("The model's kernels or baselines are not finite in this window. Check its parameters.")
        highs.append(_upper(values))
        lows.append(-_upper(-values).amax(-1))
    return Steps(edges, torch.cat(highs, -1).clamp(min=0), torch.stack(lows).amin(0))


def cell_bounds(block: Block, coefficients: Tensor, density: float) -> tuple[Tensor, Tensor, Tensor]:
    """Cut each of `n` stretches into `J` cells: their edges, `[n, J + 1]`, bounds above `z`, `[n, J, d]`, and `z`."""
    count = math.ceil(density * (float(block.folds.max()) + 1))
    edges = block.spread(torch.linspace(0, 1, count + 1, dtype=torch.float64, device=coefficients.device))[0]
    z = product(block.values(edges), coefficients)
    return edges, above_cells(z), z


def above_cells(z: Tensor) -> Tensor:
    """`[n, J, d]`: bounds on smooth functions between their values `z`, `[n, J + 1, d]`, on an even grid.

    Between two points such a function rises above both by an eighth of its second difference. This allows twice that.
    """
    bends = z.diff(n=2, dim=1).abs_()
    bends = torch.cat([bends[:, :1], bends[:, 1:].maximum(bends[:, :-1]), bends[:, -1:]], 1)
    return z[:, 1:].maximum(z[:, :-1]).add_(bends, alpha=0.25)


def exponential_envelope(weights: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """Non-negative mixtures of exponentials above the kernels with `[d, d, K]` weights and `[K]` rates.

    Returns `[d, d, M]` weights and `[M]` rates: the given rates, then a geometric ladder.
    """
    count = math.ceil(math.log(float(2 * rates.max() / rates.min())) / math.log(_LADDER_RATIO)) + 1
    ladder = 0.6 * rates.min() * _LADDER_RATIO ** torch.arange(count, dtype=rates.dtype, device=rates.device)
    # Each rung, slowest first, covers what is left in its own band of lags. Past 80 decay times nothing is left.
    bands = [80 / float(rates.min()), *(1.5 / ladder[1:]).tolist(), 0.0]
    cover = weights.new_zeros(*weights.shape[:2], count)
    signed = (weights < 0).flatten(1).any(1).nonzero()[:, 0].tolist()  # the other targets' kernels need no cover
    for rung in range(count):
        within = torch.linspace(0, 1, 128 if rung == 0 else 48, dtype=rates.dtype, device=rates.device) ** 2
        lags = bands[rung + 1] + (bands[rung] - bands[rung + 1]) * within
        kernels, rungs = (((ladder[rung] - x[:, None]) * lags).exp() for x in (rates, ladder[:rung]))
        for target in signed:
            uncovered = weights[target] @ kernels - cover[target, :, :rung] @ rungs
            cover[target, :, rung] = _local_upper(uncovered).clamp(min=0)
    # Dropping the negative terms is a bound too, and an exact one for kernels that have none.
    plain = weights.clamp(min=0)
    is_plain = ((plain / rates).sum(-1) <= (cover / ladder).sum(-1)) | (weights >= 0).all(-1)
    return torch.cat([plain * is_plain[..., None], cover * ~is_plain[..., None]], -1), torch.cat([rates, ladder])


def markov_envelope(weights: Tensor, rates: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Mixtures `G >= max(g, 0)`, `[d, d, M]`; non-negative ones above those, to propose from; and their `[M]` rates.

    No mixture of exponentials with positive weights is close to a kernel that rises before it falls. The kernel
    itself is, once its negative part is covered. That matters where the slack would make a stable process explode.
    """
    above, ladder = exponential_envelope(weights, rates)
    if (weights >= 0).all():
        return above, above, ladder
    below = exponential_envelope(-weights, rates)[0]
    lifted = below + torch.nn.functional.pad(weights, (0, len(ladder) - len(rates)))
    tighter = (((lifted - above) / ladder).sum(-1) < 0) & (weights < 0).any(-1) & (weights > 0).any(-1)
    return torch.where(tighter[..., None], lifted, above), above + below * tighter[..., None], ladder


def _upper(values: Tensor) -> Tensor:
    """Bound functions sampled along the last axis: between samples a peak rises by under their second difference."""
    return values.amax(-1) + values.diff(n=2).abs().amax(-1)


def _local_upper(values: Tensor) -> Tensor:
    """The same for smooth functions, where a bend far below the highest point doesn't count."""
    nearby = values[..., 2:].maximum(values[..., 1:-1]).maximum(values[..., :-2])
    return (nearby + values.diff(n=2).abs() / 2).amax(-1)
