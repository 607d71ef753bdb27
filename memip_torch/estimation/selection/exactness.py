"""When the true integral can take the place of the sampled one, and by how much the two differ."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.sampled import SampledIntegral
from memip_torch.estimation.problem import Problem
from memip_torch.model.features.screened import ScreenedExcitation

_EXACT_CURVES = 1.5e6  # (stretch, type) pairs up to which the true integral takes a second or less, for an effort of 1
_CURVED = 10  # times the cost, under a link that is straight nowhere
_IN_PASSING = 10.0  # times as often as the last solve: how often a fit may want the sample's error


def has_exact(problem: Problem, candidate: Candidate) -> bool:
    """On a coarse clock the sampled integral is the right one: it counts whole ticks."""
    return problem.protocols.tick is None and candidate.description.find(ScreenedExcitation) is None


def affords_exact(problem: Problem, candidate: Candidate, dearness: float = 1.0) -> bool:
    if not has_exact(problem, candidate):
        return False
    curves = dearness * problem.design(candidate).num_stretches * problem.train.num_types
    return curves * (1 if candidate.description.link.is_additive else _CURVED) < _EXACT_CURVES * problem.settings.effort


def sampling_error(problem: Problem, candidate: Candidate, sampled: SampledIntegral, x: Tensor) -> float:
    """The sampled integral less the true one, which could decide between two models; 0 if it is small or too dear."""
    targets = (~sampled.centred).nonzero()[:, 0]
    if not (len(targets) and candidate.description.link.is_additive and affords_exact(problem, candidate, _IN_PASSING)):
        return 0.0
    exact = problem.integral(replace(candidate, sampled=False), sampled.design)
    errors = sampled.evaluate(x, targets)[0] - exact.evaluate(x, targets)[0]
    return float(errors[targets].sum())
