"""The softplus's scale, as a share of a typical intensity. It is learned beside the prior, in the same loop.

The sharpest stands in for the paper's clip. Soft ones also curve upwards, so that effects begin to multiply.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from memip_torch.estimation.candidate import Candidate
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.priors.relevance import Quadratic
from memip_torch.estimation.problem import Problem
from memip_torch.estimation.selection.rule import MARGIN
from memip_torch.model.links.softplus import Softplus
from memip_torch.optim.base import Evaluation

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


def softness_slope(candidate: Candidate, design: Design, near: Quadratic, evaluation: Evaluation) -> float:
    """Nats for each e-fold of the scale, at the weights' optimum and after its price; 0 if it can't move that way.

    The scale and the weights, multiplied alike, multiply the intensity. That gains the events' number less the
    integral. What the weights' gradient does not explain of it is the scale's, so this needs no pass over the events.
    """
    if candidate.softness is None or candidate.stands_for_clip:
        return 0.0
    assert evaluation.integral is not None
    by_weights = torch.linalg.vecdot(near.x, near.gradient - evaluation.gradient)
    slopes = design.counts - evaluation.integral - by_weights
    if (link := candidate.description.link).floor.any():  # it would have to be multiplied too
        everyone = list(range(len(near.x)))
        sums = design.over_statistics(lambda part: part.total(1 / link[part.targets](part.apply(near.x, everyone))))
        slopes -= link.floor * (design.total(sum(sums, torch.zeros_like(slopes))) - design.durations)
    slope = float((slopes / near.dispersion)[design.counts > 0].sum()) - MARGIN  # the other types are not fitted
    return 0.0 if math.isclose(candidate.softness, _SOFTEST if slope > 0 else SHARPEST) else slope
