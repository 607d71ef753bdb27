"""The softplus's scale, as a share of a typical intensity. It is learned beside the prior, in the same loop.

The sharpest stands in for the paper's clip. Soft ones also curve upwards, so that effects begin to multiply.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.nodes import Nodes
from memip_torch.estimation.objective.objective import Objective
from memip_torch.estimation.objective.quadrature import Quadrature
from memip_torch.estimation.priors.relevance import Quadratic
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.model.links.softplus import Softplus
from memip_torch.model.statistics.base import Statistics

SHARPEST = 0.05  # nodes can't follow a sharper corner
USUAL = 0.3  # where the loop starts, since it is the easiest for a solver
_SOFTEST = 10.0  # a softer one is the log link in all but name
_LONGEST_STEP = 1.4  # e-folds in one round


def with_softness(problem: Problem, candidate: Candidate, folds: float = 0.0) -> Candidate:
    """The candidate with a link that is softer by so many e-folds, if it has a softness."""
    if candidate.softness is None:
        return candidate
    softness = min(max(candidate.softness * math.exp(folds), SHARPEST), _SOFTEST)
    link = problem.link(Softplus, softness * problem.typical_rates)
    return replace(candidate, softness=softness, description=replace(candidate.description, link=link))


def softness_step(candidate: Candidate, slope: float, last: tuple[float, float] | None) -> float:
    """E-folds along the `slope`: to where it would vanish, by the secant through the `last` softness and its slope."""
    if candidate.softness is None or not slope:
        return 0.0
    length = _LONGEST_STEP
    last_softness, last_slope = last or (candidate.softness, slope)
    moved = math.log(candidate.softness / last_softness)
    if moved and (fall := (last_slope - slope) / moved) > 0:
        length = min(abs(slope) / fall, length)
    return math.copysign(length, slope)


def softness_price(candidate: Candidate) -> float:
    """Each e-fold has to gain the margin, so that effects add up unless the data say that they don't."""
    return 0.0 if candidate.softness is None else MARGIN * math.log(candidate.softness / SHARPEST)


def softness_slope(candidate: Candidate, objective: Objective, near: Quadratic) -> float:
    """Nats for each e-fold of the scale, at the weights' optimum and after its price; 0 if it can't move that way."""
    if candidate.softness is None or candidate.stands_for_clip:
        return 0.0
    design, link = objective.design, objective.link
    everyone = list(range(len(near.x)))

    def of_events(statistics: Statistics) -> Tensor:
        z = statistics.apply(near.x, everyone)
        return statistics.total(1 - z * link[statistics.targets].log_slope(z))

    def of_time(nodes: Nodes, z: Tensor) -> Tensor:
        return link[nodes.targets].curve(z) - z * link[nodes.targets].slope(z)

    slopes = design.total(sum(design.over_statistics(of_events), torch.zeros_like(near.dispersion)))
    slopes -= Quadrature.of(design).integral(near.x, of_time)
    slope = float((slopes / near.dispersion).sum()) - MARGIN
    return 0.0 if math.isclose(candidate.softness, _SOFTEST if slope > 0 else SHARPEST) else slope
