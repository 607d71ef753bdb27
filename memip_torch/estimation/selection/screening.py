"""Many types in long sequences: one pass over the events picks the few sources that each target may listen to."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.scales import covering
from memip_torch.estimation.solving import Progress, Steps
from memip_torch.model.coordinates import Coordinates
from memip_torch.model.features.excitation import ScreenedExcitation
from memip_torch.model.links.clip import Clip

_RATIO, _MOST_RATES = 8.0, 6  # an exponential still sees most of a kernel that is three times as fast or slow
MOST_SOURCES = 12  # of a target, itself included
_FALSE_SOURCES = 0.2  # that chance may let through for each target


def screened(problem: Problem, candidate: Candidate, pause: Progress) -> Steps[Candidate]:
    """The candidate with its kernels cut down to the edges that pass a test against independence."""
    types, rates = problem.train.num_types, candidate.description.rates
    coarse = covering(float(rates.min()), float(rates.max()), _RATIO, _MOST_RATES)
    description = problem.describe(coarse, (0.0,), problem.link(Clip))
    coordinates = Coordinates.plain(description.features, types)
    design = Design(problem.train, description, coordinates, problem.protocols, problem.budget, keeps=False)
    seen = torch.zeros_like(design.exposure)
    for part in design.over_statistics(lambda s: s.apply_transposed((s.targets >= 0).double(), list(range(types)))):
        seen += part
        yield pause
    observed = coordinates.split(design.total(seen))[-1]
    expected = (coordinates.split(design.exposure)[-1] * design.mean_rates[:, None, None]).clamp_min(1e-300)
    deviances = _deviance(observed, expected)
    p_values = ((deviances.amax(2) / 2).sqrt().erfc() * len(coarse)).clamp_max(1)

    # P-values underflow to zero, so the sources are ranked by their deviance. A type always listens to itself.
    allowed = p_values < _FALSE_SOURCES / types
    allowed = (allowed if problem.settings.mask is None else allowed & problem.settings.mask).fill_diagonal_(True)
    ranks = (deviances.amax(2) * allowed).fill_diagonal_(math.inf)
    chosen = ranks.topk(min(int(allowed.sum(1).max()), MOST_SOURCES)).indices
    kernels = ScreenedExcitation(rates, types, chosen, allowed.gather(1, chosen), p_values)
    features = *candidate.description.features[:-1], kernels
    return replace(candidate, description=replace(candidate.description, features=features))


def _deviance(observed: Tensor, expected: Tensor) -> Tensor:
    """An exponential's sum over independent events has half its mean as its variance: twice it is like a count."""
    return 4 * (torch.xlogy(observed, observed / expected) - (observed - expected)).clamp_min(0)
