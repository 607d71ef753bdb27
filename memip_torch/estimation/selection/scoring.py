"""The log-likelihood of the validation events."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.objective.design import Design
from memip_torch.estimation.objective.integrals import Timeline
from memip_torch.estimation.problem import Problem
from memip_torch.model.batches import product
from memip_torch.model.history.chunks import ChunkPlan
from memip_torch.model.links.exp import CappedExp, Exp
from memip_torch.model.statistics.base import Statistics

# As shares of a type's typical intensity. A floor keeps every event possible. The clip's acts only where z is below
# it, while a smooth link's is added everywhere and has to be lower.
CLIP_FLOOR, SMOOTH_FLOOR = 0.01, 0.001
_CLIP_FLOORS = (0.1, CLIP_FLOOR, 0.001)  # a relaxed fit may be wrong so often that it needs the highest
_SCORED_CURVES = 1.5e6  # (stretch, type) pairs on which a score measures what clipping costs


def with_ceiling(problem: Problem, solution: Solution) -> Solution:
    """The log link is known only up to the highest intensity at a training event. Beyond that it would blow up."""
    link = solution.candidate.description.link
    if not isinstance(link, Exp):
        return solution
    highest = problem.objective(solution.candidate).extreme_z(solution.x, highest=True)
    return replace(solution, ceiling=link.curve(highest).maximum(problem.mean_rates))


def scored(problem: Problem, solution: Solution) -> Solution:
    """The solution with its validation score, if there are such events, and the floor that goes with it."""
    solution = with_ceiling(problem, solution)
    candidate, x, learning = solution.candidate, solution.x, solution.learning
    link, features = candidate.description.link, candidate.description.features
    if solution.ceiling is not None:
        link = CappedExp(link.scale, link.floor, solution.ceiling)
    constant = not candidate.order and sum(feature.shape[1] for feature in features if not feature.is_influence) == 1
    positive = (constant or candidate.pooling is not None) and link.is_linear
    shares = (
        (0.0,) if positive else (SMOOTH_FLOOR,) if not link.is_linear else (CLIP_FLOOR,) if learning else _CLIP_FLOORS
    )
    if problem.validation is None:
        return replace(solution, floor=shares[len(shares) // 2])
    design = problem.design(candidate, validation=True)
    typical = problem.mean_rates if learning is None else problem.typical_rates
    # A floor of zero could make every score minus infinity, and the choice blind.
    floors = torch.stack([problem.per_type("floor", share * typical).maximum(1e-9 * typical) for share in shares])

    def of_chunk(statistics: Statistics) -> Tensor:
        at_events = replace(link[statistics.targets], floor=floors[:, statistics.targets])
        return at_events(statistics.apply(x, list(range(len(x))))).log().sum(1)

    scores = design.total(sum(design.over_statistics(of_chunk), floors.new_zeros(len(floors)))) + design.log_exposure
    if link.is_linear:
        scores -= (design.exposure * x).sum()
        scores -= 0 if positive else clipping_costs(design, x, floors, _SCORED_CURVES).sum(1)
    else:
        floored = replace(candidate.description, link=replace(link, floor=floors[0]))
        integral = problem.integral(replace(candidate, description=floored), design)
        scores -= integral.value(x, torch.arange(len(x), device=x.device)).sum()
    best = int(scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf).argmax())
    return replace(solution, score=float(scores[best]), floor=shares[best])


def clipping_costs(design: Design, x: Tensor, floors: Tensor, curves: float) -> Tensor:
    """`[m, d]`: the integral of `max(z, floor) - z` for `floors`, `[m, d]`, on about so many (stretch, type) pairs."""
    stride, factor = design.subsample(curves)
    weights = design.coordinates.weights(x)
    types = torch.arange(len(x), device=x.device)

    def of_chunk(_: int, plan: ChunkPlan) -> Tensor:
        costs = torch.zeros_like(floors)
        for block, coefficients, risk in Timeline(design.description, plan()).at(weights, types):
            values, widths = block.nodes
            z = product(values, coefficients)
            stretch, node, target = (z < floors.amax(0)).nonzero().unbind(1)
            width = widths[stretch, node] * (1 if risk is None else risk[stretch, target])
            costs.index_add_(1, target, (floors[:, target] - z[stretch, node, target]).clamp_min(0) * width)
        return costs

    return (
        design.total(sum(design.over_chunks(of_chunk, design.timeline_plans, stride), torch.zeros_like(floors)))
        * factor
    )
