"""Batched Cholesky factorisation that survives rounding."""

from __future__ import annotations

import torch
from torch import Tensor

_SWEPT, _SMALL = 4000, 16  # so many matrices, of up to so many rows, fit a CPU's cache
_SOLVED_WHOLE = 128  # rows, up to which one triangular solve is the quickest way to an inverse
_FEWEST_SWEPT = 1024  # below which the calls of a sweep cost more than LAPACK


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


def lower_inverse(lower: Tensor) -> Tensor:
    """Of lower triangular `[..., P, P]` matrices. Large ones go by halves, so that the zeros cost nothing."""
    size = lower.shape[-1]
    if size <= _SOLVED_WHOLE:
        return torch.linalg.solve_triangular(lower, torch.diag(lower.new_ones(size)), upper=False)
    head = slice(size // 2)
    tail = slice(size // 2, None)
    inverse = torch.zeros_like(lower)
    first = inverse[..., head, head] = lower_inverse(lower[..., head, head])
    last = inverse[..., tail, tail] = lower_inverse(lower[..., tail, tail])
    inverse[..., tail, head] = -(last @ lower[..., tail, head] @ first)
    return inverse


def rough_inverse(matrices: Tensor) -> Tensor:
    """Positive definite inverses of `[..., K, K]` matrices that may be singular, for a preconditioner."""
    flat = matrices.flatten(0, -3)
    if matrices.device.type != "cpu" or len(flat) < _FEWEST_SWEPT or flat.shape[-1] > _SMALL:
        return _by_factors(matrices)
    inverses = torch.empty_like(flat)
    for part, inverse in zip(flat.split(_SWEPT), inverses.split(_SWEPT), strict=True):
        if (failed := _sweep(part, inverse)).any():
            inverse[failed] = _by_factors(part[failed])
    return inverses.view_as(matrices)


def _lift(matrices: Tensor) -> Tensor:
    """What is added to the diagonals: to each entry by its own size, since their units may differ."""
    diagonal = matrices.diagonal(dim1=-2, dim2=-1)
    return 1e-9 * diagonal + (diagonal < 1e-200)


def _sweep(matrices: Tensor, inverses: Tensor) -> Tensor:
    """Write the `inverses`, `[n, K, K]`, by the sweep operator, and return which failed.

    With `n` innermost it is several times quicker than a call of LAPACK for each small matrix.
    """
    swept = matrices.permute(1, 2, 0).clone(memory_format=torch.contiguous_format)
    pivots = []
    swept.diagonal().add_(_lift(matrices))
    for k in range(len(swept)):
        row = swept[k].clone()
        scaled = row / row[k]
        swept.addcmul_(row[:, None], scaled, value=-1)
        swept[k], swept[:, k] = scaled, scaled
        swept[k, k] = -1 / row[k]
        pivots.append(row[k])
    torch.neg(swept.permute(2, 0, 1), out=inverses)
    return ~(torch.stack(pivots) > 0).all(0)


def _by_factors(matrices: Tensor) -> Tensor:
    factors, failed = factorize(matrices + torch.diag_embed(_lift(matrices)), (1e-4, 1.0))
    identity = torch.diag(matrices.new_ones(matrices.shape[-1]))
    inverse = lower_inverse(factors.where(~failed[..., None, None], identity))
    return inverse.mT @ inverse
