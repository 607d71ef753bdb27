"""Gauss's and Lobatto's quadrature."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

_LARGEST_PANEL = 23
_ODD_SHARE = 0.1  # the odd null rule is of a lower degree, and would overstate a smooth integrand's error
_GRID_POINTS = 230  # enough to integrate products of exponentials over twenty decades


def log_grid(rate: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on `[0, end]`, evenly spread in `log(1 + rate * t)`."""
    fractions, weights = gauss_legendre(_GRID_POINTS, rate.device)
    span = (end * rate).log1p()
    times = (span * fractions).expm1() / rate
    return times, (times + 1 / rate) * span * weights


@lru_cache(maxsize=256)
def gauss_legendre(points: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], in several panels if there are many."""
    return _composite_rule(points, device, with_ends=False)


@lru_cache(maxsize=256)
def gauss_lobatto_pair(points: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Rising nodes on [0, 1], `[J]`, and `[3, J]`: the weights of an integral, and two null rules for its error.

    Gauss's rule of so many `points` and Lobatto's of one more err in opposite directions. Their difference bounds
    the error of their weighted mean. Lobatto's nodes include both ends, so no corner lies outside the nodes.
    At a corner the two may agree by chance, and then the difference in their first moments shows the error.
    """
    with torch.inference_mode(False):
        inner_nodes, gauss = gauss_legendre(points, device)
        outer_nodes, lobatto = _composite_rule(points, device, with_ends=True)
        share = len(gauss) / (len(gauss) + len(lobatto))
        nodes, order = torch.cat([inner_nodes, outer_nodes.clamp(0, 1)]).sort()
        mean = torch.cat([(1 - share) * gauss, share * lobatto])[order]
        difference = torch.cat([gauss, -lobatto])[order]
        return nodes, torch.stack([mean, difference, _ODD_SHARE * (nodes - 0.5) * difference])


def _composite_rule(points: int, device: torch.device, with_ends: bool) -> tuple[Tensor, Tensor]:
    """Gauss's rule, or Lobatto's of the same degree, by Golub and Welsch's eigenvalues."""
    # The caches outlive Lightning's inference mode, whose tensors can't take part in a gradient.
    with torch.inference_mode(False):
        panels = -(-points // _LARGEST_PANEL)
        size = -(-points // panels)
        degrees = torch.arange(1, size, dtype=torch.float64, device=device)
        recurrence = degrees / (4 * degrees**2 - 1).sqrt()
        if with_ends:
            recurrence = torch.cat([recurrence, recurrence.new_full((1,), math.sqrt(size / (2 * size - 1)))])
        nodes, vectors = torch.linalg.eigh(torch.diag(recurrence, -1))
        starts = torch.arange(panels, dtype=torch.float64, device=device)[:, None]
        return (starts + (nodes + 1) / 2).flatten() / panels, (vectors[0] ** 2).repeat(panels) / panels
