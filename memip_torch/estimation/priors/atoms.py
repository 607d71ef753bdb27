"""Atoms: the shapes that a learned prior builds a kernel from. Each is a sum of exponentials that is never negative."""

from __future__ import annotations

import torch
from torch import Tensor

_BUMPS = 2, 4  # neighbouring rates in a bump, which then draws the delay of so many steps in a row
_LARGEST_CANCELLATION = 1e6  # rates that are so close draw no bump that float64 could hold


def convolutions(rates: Tensor, members: Tensor) -> Tensor:
    """`[K, n]`: the weights of the convolutions of the exponentials that `members`, `[K, n]` bool, flag.

    Each is the density of a sum of exponential waits, so its integral is 1.
    """
    ratios = (rates[:, None] / (rates[:, None] - rates)).fill_diagonal_(1)
    return ratios[..., None].where(members[:, None], 1).prod(0).where(members, 0) * rates[:, None]


def kernel_atoms(rates: Tensor) -> Tensor:
    """`[K, n]`: the `K` exponentials, and then a bump for each run of neighbouring rates."""
    ranks = rates.argsort().argsort()[:, None]
    runs = []
    for size in _BUMPS:
        firsts = torch.arange(max(len(rates) - size + 1, 0), device=rates.device)
        runs.append((ranks >= firsts) & (ranks < firsts + size))
    bumps = convolutions(rates, torch.cat(runs, 1))
    return torch.cat([torch.diag(rates), bumps[:, _are_sound(bumps, rates)]], 1)


def mean_lags(rates: Tensor) -> Tensor:
    """`[n]`: those of the `kernel_atoms`."""
    return rates**-2 @ kernel_atoms(rates)


def chains(rates: Tensor) -> Tensor:
    """`[K, K]`: each exponential convolved with all faster ones; for rates that nearly coincide, the exponentials.

    Every atom is a mix of these with weights of zero or more (Cumani's canonical form), and no such mix is negative.
    """
    found = convolutions(rates, rates[:, None] >= rates)
    return found if _are_sound(found, rates).all() else torch.diag(rates)


def _are_sound(atoms: Tensor, rates: Tensor) -> Tensor:
    return ((atoms / rates[:, None]).abs() < _LARGEST_CANCELLATION).all(0)
