"""Many small Poisson regressions with a log link, in one batch."""

from __future__ import annotations

import torch
from torch import Tensor


def poisson_regression(
    counts: Tensor, exposure: Tensor, basis: Tensor, is_free: Tensor, steps: int, reach: float
) -> tuple[Tensor, Tensor]:
    """The weights, `[..., B]`, of `counts ~ exposure * exp(basis @ weights)`, and their covariances, `[..., B, B]`.

    `counts` and `exposure` are `[..., n]`, and `basis` is `[n, B]`. A weight has a standard normal prior if it
    `is_free`, `[..., B]`, and is else zero. Each of Newton's `steps` moves no log mean by more than `reach`.
    """
    size = basis.shape[1]
    products = (basis[..., None] * basis[:, None]).flatten(1)
    prior = torch.diag(basis.new_ones(size))
    weights = torch.zeros_like(counts[..., :1] * is_free)
    for _ in range(steps):
        means = exposure * (weights @ basis.T).exp()
        information = (means @ products).unflatten(-1, (size, size)) * is_free[..., None, :] * is_free[..., None]
        covariances = torch.linalg.inv(information + prior) * is_free[..., None, :]
        step = (covariances @ ((counts - means) @ basis - weights)[..., None])[..., 0]
        weights = weights + step / ((step @ basis.T).abs().amax(-1, keepdim=True) / reach).clamp_min(1)
    return weights, covariances
