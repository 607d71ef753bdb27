"""Gauss-Legendre quadrature in log time, for the integral of a smooth link."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from memip_torch.model.basis import Basis
from memip_torch.model.stretches import Stretches

_LARGEST_PANEL = 23


def quadrature(basis: Basis, stretches: Stretches, points: int) -> tuple[Tensor, Tensor]:
    """The functions at about `points` nodes of each stretch, `[n, J, M]`, and the nodes' weights, `[n, J]`."""
    fractions, weights = gauss_legendre(points, stretches.begin.device)
    offsets, widths = stretches.spread(basis, fractions)
    return stretches.values(basis, offsets), widths * weights


@lru_cache(maxsize=256)
def gauss_legendre(points: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [0, 1], in several panels if there are many. By Golub and Welsch's eigenvalues."""
    # The cache outlives Lightning's inference mode, whose tensors can't take part in a gradient.
    with torch.inference_mode(False):
        panels = -(-points // _LARGEST_PANEL)
        degrees = torch.arange(1, -(-points // panels), dtype=torch.float64, device=device)
        nodes, vectors = torch.linalg.eigh(torch.diag(degrees / (4 * degrees**2 - 1).sqrt(), -1))
        starts = torch.arange(panels, dtype=torch.float64, device=device)[:, None]
        return (starts + (nodes + 1) / 2).flatten() / panels, (vectors[0] ** 2).repeat(panels) / panels
