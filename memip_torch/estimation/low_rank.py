"""A low-rank matrix from noisy entries of unequal weight."""

from __future__ import annotations

import torch
from torch import Tensor


def weighted_low_rank(weights: Tensor, pull: Tensor, rank: int, shrinkage: float = 1.0) -> Tensor:
    """The `[d, d]` matrix `L` of this rank that maximises `sum(pull * L - weights * L^2 / 2)` less a nuclear norm.

    With `shrinkage` 1 the norm's weight is about the largest singular value that noise alone would give.
    """
    ridge = shrinkage * (weights.sum() / len(weights)).sqrt().clamp_min(1e-12)
    _, values, right = torch.linalg.svd(pull)
    factors = right[:rank].T * (values[:rank] / weights.mean().clamp_min(1e-12)).sqrt()
    for _ in range(10):
        left = best_factors(weights, pull, factors, ridge)
        factors = best_factors(weights.T, pull.T, left, ridge)
    return left @ factors.T


def best_factors(weights: Tensor, pull: Tensor, others: Tensor, ridge: Tensor) -> Tensor:
    """`[d, rank]`: the rows' factors, given the columns' (`others`), by ridge regression. `ridge` is 1 or `[rank]` numbers."""
    rank = others.shape[1]
    normal = (weights @ (others[:, :, None] * others[:, None]).flatten(1)).unflatten(1, (rank, rank))
    return torch.linalg.solve(normal + torch.diag(ridge.expand(rank)), pull @ others)
