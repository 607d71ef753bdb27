"""Gauss-Legendre quadrature."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

_LARGEST_PANEL = 23
_GRID_POINTS = 230  # enough to integrate products of exponentials over twenty decades


def log_grid(rate: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights on `[0, end]`, evenly spread in `log(1 + rate * t)`."""
    fractions, weights = gauss_legendre(_GRID_POINTS, rate.device)
    span = (end * rate).log1p()
    times = (span * fractions).expm1() / rate
    return times, (times + 1 / rate) * span * weights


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
