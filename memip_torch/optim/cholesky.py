"""Batched Cholesky factorisation that survives rounding."""

from __future__ import annotations

import torch
from torch import Tensor


def factorize(matrices: Tensor, jitters: tuple[float, ...] = (1e-12, 1e-9)) -> tuple[Tensor, Tensor]:
    """The lower factors of `[..., P, P]` matrices, and which of them failed all the same.

    Those that fail at first are tried again with each diagonal entry raised by a share `jitter` of itself.
    """
    factors, failed = _attempt(matrices)
    for jitter in jitters:
        if not failed.any():
            break
        retried = matrices[failed]
        retried.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter)
        again = failed.clone()
        factors[again], failed[again] = _attempt(retried)
    return factors, failed


def _attempt(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """CUDA reports no error for a matrix that holds NaN. A bad entry always reaches its row of the diagonal."""
    factors, errors = torch.linalg.cholesky_ex(matrices)
    return factors, (errors != 0) | ~factors.diagonal(dim1=-2, dim2=-1).isfinite().all(-1)


def rough_inverse(matrices: Tensor) -> Tensor:
    """Positive definite inverses of `[..., K, K]` matrices that may be singular, for a preconditioner."""
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    lift = 1e-9 * diagonal + (diagonal < 1e-200)  # each entry by its own size, since their units may differ
    factors, failed = factorize(matrices + torch.diag_embed(lift), (1e-4, 1.0))
    identity = torch.diag(matrices.new_ones(matrices.shape[-1]))
    inverse = torch.linalg.solve_triangular(factors.where(~failed[..., None, None], identity), identity, upper=False)
    return inverse.mT @ inverse
