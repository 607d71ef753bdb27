"""Likelihood ratios by fitting again without an edge, for the few edges whose curvature can't be trusted.

Where a maximum leaves some event almost no intensity, the curvature there overstates the ratio many times.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.analysis.inference.unpenalised import feasible_near
from memip_torch.estimation.objective.objective import Objective
from memip_torch.optim.newton import Newton

_STEPS, _TOLERANCE = 25, 0.05
_HESSIANS = 4  # that a fit takes
_CURVES = 4e5  # events times types times rounds, for the exact and softplus objectives


def likelihood_ratios(objective: Objective, x: Tensor, doubts: Tensor, max_work: float) -> Tensor:
    """`[d, source]`: twice the log-likelihood lost without each edge whose `doubts` are positive; NaN for the others.

    A round refits one edge of every target, the most doubtful first, for as many rounds as `max_work` allows.
    """
    design, ratios = objective.design, torch.full_like(doubts, torch.nan)
    rounds = max_work / (_HESSIANS * (len(design.events) + x.numel()) * x.shape[1] ** 2) - 1
    if objective.kind != "relaxed":
        rounds = min(rounds, _CURVES / (len(design.events) * len(x)) - 1)
    if (rounds := min(int(rounds), int((doubts > 0).sum(1).max()))) < 1:
        return ratios
    best, x = _minimum(objective, x, (doubts > 0).any(1))
    targets, ranked = torch.arange(len(x), device=x.device), doubts.topk(rounds)
    for sizes, sources in zip(ranked.values.T, ranked.indices.T, strict=True):
        free, start = objective.free.clone(), x.clone()
        design.coordinates.split(free)[1][targets, sources] = False
        design.coordinates.split(start)[1][targets, sources] = 0
        ratios[targets, sources] = 2 * (_minimum(replace(objective, free=free), start, sizes > 0)[0] - best)
    return ratios


def _minimum(objective: Objective, x: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """The values, NaN for a target that is not `wanted` or did not converge, and the points."""
    newton = Newton([x])
    newton.restart(feasible_near(objective, x, wanted), _TOLERANCE, wanted)
    values = torch.full_like(x[:, 0], torch.nan)
    while not newton.done and newton.steps < _STEPS:
        values = newton.step(lambda: objective(newton.x, newton.active))
    return values.where(wanted & newton.converged, torch.nan), newton.x
