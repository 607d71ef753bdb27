"""Likelihood ratios by fitting again without an edge, for the few edges whose curvature can't be trusted.

Where a maximum leaves some event almost no intensity, the curvature there overstates the ratio many times. Where it
rules out events altogether, as in a process with a fixed order of steps, the curvature understates it.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.analysis.inference.maximum import minimise
from memip_torch.analysis.inference.unpenalised import Unpenalised
from memip_torch.estimation.objective.integrals import ExactIntegral
from memip_torch.estimation.objective.quadrature import node_count

_HESSIANS = 6  # that a fit takes
_CURVES = 4e5  # events times types times rounds, for the exact integral


def likelihood_ratios(model: Unpenalised, tested: Tensor, doubts: Tensor, max_work: float) -> Tensor:
    """`[d, m]`: twice the log-likelihood lost without the `tested` coordinates, `[d, m, W]`, of each edge.

    It is NaN for an edge whose `doubts` are not positive. A round refits one edge of every target, the most doubtful
    first, for as many rounds as `max_work` allows.
    """
    objective, x = replace(model.objective, information=None), model.x
    design, ratios = objective.design, torch.full_like(doubts, torch.nan)
    points = len(design.events) + x.numel() + (0 if objective.is_relaxed else len(x) * node_count(design))
    rounds = max_work / (_HESSIANS * points * x.shape[1] ** 2)
    if isinstance(objective.integral, ExactIntegral):
        rounds = min(rounds, _CURVES / (len(design.events) * len(x)) - 1)
    if (rounds := min(int(rounds), int((doubts > 0).sum(1).max()))) < 1:
        return ratios
    best = objective(x, (doubts > 0).any(1)).value
    targets, ranked = torch.arange(len(x), device=x.device), doubts.topk(rounds)
    for sizes, rows in zip(ranked.values.T, ranked.indices.T, strict=True):
        kept = torch.ones_like(objective.free).scatter_(1, model.places[rows], ~tested[targets, rows])
        newton = minimise(replace(objective, free=objective.free & kept), x * kept, sizes > 0)
        assert newton.current is not None
        ratios[targets, rows] = 2 * (newton.current.value - best).where((sizes > 0) & newton.converged, torch.nan)
    return ratios
