"""Learn a Gaussian prior from a fit: the kernels' common shapes, their spread, and a low-rank mean."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import vecdot

from memip_torch.estimation.low_rank import weighted_low_rank
from memip_torch.estimation.objective import Objective
from memip_torch.estimation.prior import Family, GaussianPrior, diagonal
from memip_torch.optim.cholesky import factorize, rough_inverse

_ROUNDS = 4
_LARGEST_INVERTED = 3e7  # numbers in all targets' Hessians
_TAIL_DEGREES = 3.0  # of the Student law that lets single edges stray from the rest


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the data alone say of each function: a log-likelihood of about `score' x - x' information x / 2`."""

    information: Tensor  # [..., K, K]
    score: Tensor  # [..., K]

    def __getitem__(self, index: Tensor) -> Evidence:
        return Evidence(self.information[index], self.score[index])


def kernel_evidence(objective: Objective, x: Tensor) -> Evidence:
    """At the optimum `x`, for each edge `[d, source]`: the curvature with the prior's part taken out."""
    assert objective.prior is not None
    coordinates, everyone = objective.design.coordinates, torch.ones_like(objective.free[:, 0])
    if len(x) * coordinates.size**2 <= _LARGEST_INVERTED and objective.design.layout == "dense":
        # In long sequences the sources overlap, so that an edge's own block would overstate what is known of it.
        covariance = torch.cholesky_inverse(factorize(objective.hessian(x, everyone), (1e-9, 1e-4, 1.0))[0])
        size, shape = coordinates.baseline_size, (len(x), coordinates.order)
        blocks = covariance[:, size:, size:].unflatten(2, shape).unflatten(1, shape).diagonal(dim1=1, dim2=3)
        values, vectors = torch.linalg.eigh(
            rough_inverse(blocks.movedim(-1, 1)) - objective.prior.blocks(x, everyone)[1]
        )
        information = (vectors * values.clamp_min(0)[..., None, :]) @ vectors.mT
    else:
        information = objective.likelihood_blocks(x, everyone)[1]
    information = information * coordinates.split(objective.free)[1][..., :1, None]
    kernels, pull = coordinates.split(x)[1], coordinates.split(objective.prior.evaluate(x)[1])[1]
    return Evidence(information, (information @ kernels[..., None])[..., 0] + pull)


def learn_gaussian(start: GaussianPrior, evidence: Evidence, heavy_tails: bool = False) -> GaussianPrior:
    """From the ridge `start`, the prior that makes the evidence most likely, roughly."""
    own = _learn(start.own, Evidence(diagonal(evidence.information), diagonal(evidence.score)), heavy_tails)
    return replace(start, own=own, cross=_learn(start.cross, evidence, heavy_tails))


def around_common_shape(start: GaussianPrior, x: Tensor, spread: float) -> GaussianPrior:
    """From a ridge `start` and positive kernels `x`: kernels that are their mean shape times a Gaussian amplitude.

    An edge's expected amplitude is its target's mean times its source's. `spread` is the share by which it varies.
    """
    kernels = start.coordinates.split(x)[1].clone()
    own = diagonal(kernels).mean(0)
    diagonal(kernels).zero_()
    shape = kernels.sum((0, 1)) / (len(x) * (len(x) - 1))
    sizes = (kernels @ shape).clamp_min(0) / (shape @ shape).clamp_min(1e-300)
    units = (sizes.sum(1, keepdim=True) * sizes.sum(0) / (len(x) - 1) ** 2).clamp_min(1e-3)

    def family(mean: Tensor, units: Tensor) -> Family:
        slack = (0.03 * mean.norm()).clamp_min(1e-9) ** 2 * torch.diag(torch.ones_like(mean))
        whitening = torch.linalg.inv(factorize(spread**2 * torch.outer(mean, mean) + slack)[0])
        return Family(units[..., None] * mean, 1 / units, whitening)

    cross = family(shape, units)
    cross.precision.fill_diagonal_(0)
    return replace(start, own=family(own, torch.ones_like(units[0])), cross=cross)


def with_low_rank_mean(prior: GaussianPrior, evidence: Evidence, rank: int) -> GaussianPrior:
    """Add to the cross-kernels' mean a `[d, d]` matrix of this rank, times the shape along which they differ most."""
    family = prior.cross
    members, root = family.precision > 0, torch.linalg.inv(family.whitening)
    information, residual = _whitened(family, evidence, root, members)
    shape = torch.linalg.svd(root).Vh[0]
    gain = rough_inverse(information + torch.diag(torch.ones_like(shape))) @ shape
    weights, pull = torch.zeros_like(family.precision), torch.zeros_like(family.precision)
    weights[members], pull[members] = vecdot(gain, information @ shape).clamp_min(0), vecdot(gain, residual)
    explained = weighted_low_rank(weights, pull, rank)
    units = torch.where(members, 1 / family.precision, 0)
    family = replace(family, mean=family.mean + (explained * units)[..., None] * (root @ shape))
    return replace(prior, cross=_learn(family, evidence, False))


def _learn(family: Family, evidence: Evidence, heavy_tails: bool) -> Family:
    members = family.precision > 0
    if not (count := int(members.sum())):
        return family
    units, order = torch.where(members, 1 / family.precision, 0), len(family.whitening)
    identity, root = torch.diag(units.new_ones(order)), torch.linalg.inv(family.whitening)
    for _ in range(_ROUNDS):
        information, residual = _whitened(family, evidence, root, members)
        covariance = rough_inverse(information + identity)
        # The mean by generalised least squares, as though it were one more member, drawn around zero.
        relative = (units * family.precision)[members][:, None]
        learned = (identity - covariance) * relative[..., None] ** 2
        deviations = (covariance @ residual[..., None])[..., 0]
        shift = torch.linalg.solve(learned.sum(0) + 0.3 * identity, (deviations * relative).sum(0))
        deviations -= (learned @ shift) / relative
        family = replace(family, mean=family.mean + units[..., None] * (root @ shift))
        if heavy_tails:
            size = vecdot(deviations, deviations) + covariance.diagonal(dim1=-2, dim2=-1).sum(-1)
            precision = torch.zeros_like(units)
            precision[members] = (
                (_TAIL_DEGREES + order) / (_TAIL_DEGREES + size / relative[:, 0] ** 2)
            ).sqrt() / units[members]
            family = replace(family, precision=precision)

        # MacKay's update, many times faster than EM: the spread grows by the ratio of the deviations seen to those
        # expected. Few members say little of K * K numbers, so the result is drawn towards a sphere.
        values, vectors = torch.linalg.eigh((identity - covariance).sum(0) + identity)
        scaled = deviations @ (vectors * values.rsqrt()) @ vectors.T
        values, vectors = torch.linalg.eigh(scaled.T @ scaled + (vectors / values) @ vectors.T)
        root = root @ (vectors * values.clamp(0.2, 10).sqrt())
        spread, sphere = root @ root.T, min(order / (count + order) / 2, 0.5) + 1e-4
        root = factorize((1 - sphere) * spread + sphere * spread.trace() / order * identity)[0]
        family = replace(family, whitening=torch.linalg.inv(root))
    return family


def _whitened(family: Family, evidence: Evidence, root: Tensor, members: Tensor) -> tuple[Tensor, Tensor]:
    """The members' information and score at their mean, in coordinates where the prior is a standard normal."""
    spread, known = 1 / family.precision[members], evidence[members]
    mean = family.mean.expand_as(evidence.score)[members]
    residual = (known.score - (known.information @ mean[..., None])[..., 0]) @ root * spread[:, None]
    return ((known.information @ root).mT @ root) * spread[:, None, None] ** 2, residual
