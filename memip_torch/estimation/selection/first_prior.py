"""The learned prior before any learning, and how what was learned carries over to another description."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate, Solution
from memip_torch.estimation.priors.atoms import kernel_atoms, mean_lags
from memip_torch.estimation.priors.relevance import Relevance
from memip_torch.estimation.problem import Problem
from memip_torch.model.coordinates import join
from memip_torch.model.features.base import Feature
from memip_torch.model.features.excitation import Excitation

_FREE_CONSTANT = 1e3  # the spread of a baseline's constant, in what would double the intensity: no penalty to speak of
# Atoms with lags beyond this share of the window start narrower, so that a drift gets the first chance at a trend.
_SLOW = 1 / 30
_APART = 1000.0  # e-folds between atoms of different kinds: further than any two lags
_LEANING = 1e-3  # e-folds: an atom that lies midway between two others is like the slower, whatever the rounding


def first_prior(problem: Problem, candidate: Candidate) -> Relevance:
    """Each feature could about double the intensity. Under `prior="ridge"` all kernels share one factor."""
    design = problem.design(candidate)
    coordinates, rates = design.coordinates, design.mean_rates
    doubling = candidate.description.link.unit(rates)[:, None, None]
    targets = torch.arange(len(rates), device=rates.device)[:, None, None]
    variances: list[Tensor] = []
    groups, atoms = [], None
    for frame in coordinates.frames:
        feature, (rows, width) = frame.feature, frame.shape
        sizes = feature.typical_sizes(rates)
        by_row, shared = feature.groups(rates)
        if isinstance(feature, Excitation) and not candidate.orthonormal:
            atoms = frame.matrices(rates)[1] @ kernel_atoms(feature.rates)
            width = atoms.shape[1]
            shared = torch.arange(width, device=rates.device)
            # An atom has the integral 1, so it adds about its source's rate.
            sizes = rates[feature.sources(rates), None] * (1 + mean_lags(feature.rates) / (_SLOW * problem.horizon))
        if (sources := feature.sources(rates)) is not None:
            shared = 2 * shared + (sources[..., None] == targets)
        shape = len(rates), rows, width
        variance = ((doubling / sizes).square() / (rows * width)).expand(shape)
        numbers = torch.stack([(targets * rows + by_row).expand(shape), shared.expand(shape)])
        if isinstance(feature, Excitation) and candidate.prior_name == "ridge":
            ridge = problem.ridge(replace(candidate, penalty=1.0))
            variance = coordinates.split(ridge.variances(coordinates, design.exposure))[-1]
            numbers = 0 * numbers
        groups.append(numbers + 1 + 2 * sum(earlier.numel() for earlier in variances))
        variances.append(variance)

    first, numbers = join(variances), join(groups)
    constant = candidate.description.baseline.rates.argmin()
    first[:, constant] = (_FREE_CONSTANT * doubling[:, 0, 0]).square()
    numbers[..., constant] = 0
    return Relevance(first, first, numbers, tuple((part.shape[1], part.shape[2]) for part in variances), atoms)


def prior_near(problem: Problem, candidate: Candidate, near: Solution | None) -> Relevance:
    """The first prior, changed as learning changed the most similar atoms of the solution `near`."""
    first = first_prior(problem, candidate)
    if near is None or not isinstance(learned := near.candidate.prior, Relevance):
        return first
    parts = zip(near.candidate.description.features, learned.split(learned.variances / learned.first), strict=True)
    known = {feature.name: (feature, part) for feature, part in parts}
    changes = torch.ones_like(first.variances)
    for feature, part in zip(candidate.description.features, first.split(changes), strict=True):
        earlier, change = known.get(feature.name, (feature, part))
        if not feature.is_influence or feature.exponents() is None:
            part.copy_(change if change.shape == part.shape else part)
        elif near.candidate.orthonormal == candidate.orthonormal:
            distances = _places(feature, part.shape[2])[:, None] + _LEANING - _places(earlier, change.shape[2])
            part.copy_(change[..., distances.abs().argmin(1)])
    return first.scaled(changes)


def _places(feature: Feature, count: int) -> Tensor:
    """`[count]`: each atom's mean lag on a log scale. Each kind of bump, and each of the marks' sizes, lies apart."""
    rates = feature.exponents()
    assert rates is not None
    if isinstance(feature, Excitation) and count > len(rates):
        return mean_lags(rates).log() + _APART * (kernel_atoms(rates).count_nonzero(0) - 1)
    return _APART * (torch.arange(count, device=rates.device) // getattr(feature, "order", len(rates))) - rates.log()
