"""Which parts of a fitted model its evidence supports, judged on the likelihood's quadratic model."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Support
from memip_torch.estimation.priors.atoms import kernel_atoms
from memip_torch.estimation.priors.relevance import Posterior, Quadratic, Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.description import Description
from memip_torch.model.features.covariates import CovariateDelays
from memip_torch.model.features.delays import Delays
from memip_torch.model.features.drift import Drift
from memip_torch.model.features.excitation import Excitation
from memip_torch.model.features.level import Level
from memip_torch.model.features.marks import Marks

_SURE = 1 - 1e-9  # the most of an amplitude that counts as determined, so that its strength stays finite


def find_support(problem: Problem, candidate: Candidate, near: Quadratic) -> Support:
    """Each part is left out in turn, and stays out unless that loses the margin. A single rate needs half of it."""
    coordinates = problem.coordinates(candidate)
    prior, settings = candidate.prior, problem.settings
    assert isinstance(prior, Relevance)
    posterior = Posterior(prior, near)
    evidence = float(posterior.evidence.sum())
    left_out = torch.zeros_like(prior.variances[0], dtype=torch.bool)

    def leaves_out(atoms: Tensor, margin: float = MARGIN) -> bool:
        nonlocal evidence, left_out
        without = float(Posterior(prior.scaled(~(left_out | atoms)), near).evidence.sum())
        if evidence - without >= margin:
            return False
        evidence = without
        left_out = left_out | atoms
        return True

    optional = [f.name for f in coordinates.features if isinstance(f, Drift | Level | CovariateDelays | Delays)]
    unsupported = tuple(name for name in optional if leaves_out(_atoms_of(prior, coordinates, name)))

    members = _members(prior, coordinates, len(candidate.description.rates))
    used = list(range(len(members)))
    if not (settings.fixes_rates or settings.order):
        # The best of many edges and rates gains something by chance, so the kernels pay for the choice among them.
        if leaves_out(members.any(0), MARGIN + math.log(len(near.x) ** 2 * len(members))):
            used = [] if Delays.name in unsupported else _beside_delays(candidate.description)
        for end in (-1, 0) if settings.leaves_rates_free else (-1,):  # multiples of alpha begin with alpha
            while len(used) > 1 and not candidate.orthonormal and leaves_out(members[used[end]], MARGIN / 2):
                used.pop(end)

    by_atom = -(-posterior.parameters.clamp_max(_SURE)).log1p().sum(0) * ~left_out
    strengths = members.to(by_atom) @ (by_atom / members.sum(0).clamp_min(1))
    return Support(unsupported, tuple(used), strengths)


def _beside_delays(description: Description) -> list[int]:
    """Delays are part of a layer's kernels, which have at least one rate: the one that dies out with them."""
    if (delays := description.find(Delays)) is None:
        return []
    return [int((description.rates * delays.longest).log().abs().argmin())]


def _atoms_of(prior: Relevance, coordinates: Coordinates, name: str) -> Tensor:
    """`[A]` bool: those of one feature."""
    chosen = torch.zeros_like(prior.variances[0], dtype=torch.bool)
    for feature, part in zip(coordinates.features, prior.split(chosen), strict=True):
        part.fill_(feature.name == name)
    return chosen


def _members(prior: Relevance, coordinates: Coordinates, order: int) -> Tensor:
    """`[K, A]` bool: whether each rate is in each atom, among those of the kernels and their marks."""
    members = torch.zeros(order, prior.variances.shape[1], dtype=torch.bool, device=prior.variances.device)
    ranks = torch.arange(order, device=members.device)[:, None]
    for feature, part in zip(coordinates.features, prior.split(members), strict=True):
        if isinstance(feature, Excitation) and prior.atoms is not None:
            part.copy_(kernel_atoms(feature.rates)[:, None] != 0)
        elif isinstance(feature, Excitation | Marks):
            part.copy_((torch.arange(part.shape[2], device=members.device) % order == ranks)[:, None])
    return members
