"""Learn a Gamma prior from a fit, for networks in which an edge sees only a few events, and mostly excites.

There a Gaussian prior sends every edge that happened to see no event below zero. Here a kernel is an amplitude, its
integral, times a common shape. The events that an edge is credited with are Poisson, given its amplitude and exposure;
the amplitudes are Gamma, around means whose logarithms are a row effect plus a column effect plus a low-rank matrix.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.low_rank import best_factors
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import Family
from memip_torch.estimation.prior_learning import Evidence
from memip_torch.optim.cholesky import rough_inverse


@dataclass(frozen=True, eq=False)
class Credit:
    """How a fit shares out the events among the edges."""

    shape: Tensor  # [K], of amplitude 1
    amplitude: Tensor  # [K]: a kernel's amplitude is its product with this
    counts: Tensor  # [d, source]
    exposures: Tensor  # [d, source]: the count that amplitude 1 would lead to; zero for an edge that is no member


def credit(objective: Objective, x: Tensor, evidence: Evidence) -> Credit | None:
    """From the optimum `x` of a relaxed fit. None if the cross-kernels don't excite on the whole."""
    assert objective.prior is not None
    split, family = objective.design.coordinates.split, objective.prior.cross
    members, kernels = family.precision > 0, split(x)[1]
    exposure = split(objective.design.exposure)[1] * members[..., None]
    shares = -split(objective.event_terms(x, list(range(len(x))))[1])[1] * members[..., None]
    amplitude = exposure.sum((0, 1)) / exposure.sum((0, 1)).norm()
    if family.skew:
        # Move the common shape by a Newton step, with each edge's own departure from it following along.
        sizes = (kernels @ amplitude)[members]
        information, bends = evidence.information[members], family.blocks(kernels)[members]
        net = information @ rough_inverse(information + bends) @ bends
        shape = (family.mean[members].sum(0)) / (family.mean[members].sum(0) @ amplitude)
        pull = ((shares - exposure)[members] * sizes[:, None]).sum(0)
        others = _others(amplitude).T
        curvature = others.T @ (net * sizes[:, None, None] ** 2).sum(0) @ others
        if len(curvature):
            shape = shape + others @ rough_inverse(curvature) @ (others.T @ pull)
        counts = vecdot(kernels, shares).clamp_min(0)
    else:
        shape = (family.mean.expand_as(kernels) * exposure.norm(dim=-1, keepdim=True)).sum((0, 1))
        if not shape @ amplitude > 0:
            return None
        shape = shape / (shape @ amplitude)
        counts = vecdot(kernels, shares).clamp_min(0)
    exposures = (exposure @ shape).clamp_min(0)
    return Credit(shape, amplitude, counts * (exposures > 0), exposures) if (counts * exposures).sum() > 0 else None


def mean_amplitudes(known: Credit, concentration: float, rank: int = 0, shrinkage: float = 1.0) -> Tensor:
    """`[d, source]`, by Fisher scoring on the counts' negative binomial law, rows and columns in turn."""
    counts, exposures = known.counts, known.exposures
    level = (counts.sum() / exposures.sum()).log()
    ones, effects = torch.ones_like(counts[:, :1]), [torch.zeros_like(counts[:, :1])] * 2
    factors = [counts[:, :0]] * 2
    logs = level.expand_as(counts)
    for step in range(20 if rank else 6):
        for side in 0, 1:
            expected = logs.exp() * exposures
            weights = expected / (1 + expected / concentration)
            slopes = (counts - expected) / (1 + expected / concentration)
            # Where the count is far above its mean the observed curvature is the larger, and keeps the step short.
            weights = weights.maximum(weights * (concentration + counts) / (concentration + expected))
            noise = (weights.sum() / len(weights)).sqrt()
            if rank and step == 5 and not side:
                left, values, right = torch.linalg.svd(slopes)
                factors = [0.3 * vectors[:, :rank] * (values[:rank] / weights.mean()).sqrt() for vectors in (left, right.T)]
            ridge = torch.cat([ones[0], (shrinkage * noise).expand(factors[0].shape[1])])
            if side:
                weights, slopes, logs = weights.T, slopes.T, logs.T
            fixed = level + effects[1 - side].T
            new = best_factors(weights, slopes + weights * (logs - fixed), torch.cat([ones, factors[1 - side]], 1), ridge)
            effects[side], factors[side] = new[:, :1], new[:, 1:]
            logs = (level + effects[0] + effects[1].T + factors[0] @ factors[1].T).clamp(level - 15, level + 15)
    return logs.exp() * (exposures > 0)


def gamma_family(known: Credit, means: Tensor, concentration: float, rigidity: float) -> Family:
    """`concentration` is the prior's worth in events for an edge's amplitude, and `rigidity` that for its shape."""
    others = _others(known.shape) / known.shape.norm()
    whitening = torch.cat([known.amplitude[None] * concentration**0.5, others * rigidity**0.5])
    return Family(means[..., None] * known.shape, torch.where(means > 0, 1 / means, 0), whitening, concentration**-0.5)


def _others(direction: Tensor) -> Tensor:
    """`[K - 1, K]`: orthonormal rows at right angles to `direction`."""
    return torch.linalg.svd(direction[None]).Vh[1:]
