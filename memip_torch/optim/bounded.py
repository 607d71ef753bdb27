"""Newton's step where some variables may not go below zero."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.optim.cholesky import factorize

_MOST_ROUNDS = 50  # ten are usual; wherever they end, the step is feasible and leads downhill
_SHARES = 20  # of a round's move: the whole, a half, a quarter and so on
_SETTLED = 1e-6  # of the gain so far: a round that adds less is the last


def bounded_step(hessians: Tensor, gradient: Tensor, least: Tensor) -> Tensor:
    """`[a, P]`: the minimum of each quadratic model, among the steps that are at `least`, `[a, P]`, so large.

    It is found by Bertsekas's projected Newton method, which here needs no further look at the data.
    """
    step, value = torch.zeros_like(gradient), torch.zeros_like(gradient[:, 0])
    diagonal = hessians.diagonal(dim1=1, dim2=2)
    shares = 0.5 ** torch.arange(_SHARES, dtype=step.dtype, device=step.device)[:, None]
    rows = torch.arange(len(step), device=step.device)
    for _ in range(_MOST_ROUNDS):
        slope = gradient + (hessians @ step[..., None])[..., 0]
        free = step - slope.clamp_min(0) / diagonal > least
        free |= slope <= 0
        reduced = torch.where(free[:, None] & free[..., None], hessians, torch.diag_embed(diagonal))
        move = torch.cholesky_solve(slope[..., None], factorize(reduced, (1e-12, 1e-9, 1e-6))[0]).mT
        tried = (step[:, None] - shares * move).maximum(least[:, None])
        tried = torch.cat([step[:, None], tried], 1)
        values, best = vecdot(tried, gradient[:, None] + tried @ hessians / 2).nan_to_num(torch.inf).min(1)
        step, gain, value = tried[rows, best], value - values, values
        if (gain <= -_SETTLED * value).all():
            break
    return step
