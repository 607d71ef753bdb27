"""How good a solution is: its validation score and, where that is too close to call, what the training events say."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from memip_torch.estimation.candidate import Solution
from memip_torch.estimation.design import Design
from memip_torch.estimation.integrals import SoftplusIntegral, clipping_costs
from memip_torch.estimation.problem import Problem
from memip_torch.model.links import Link
from memip_torch.model.statistics import Statistics
from memip_torch.optim.cholesky import rough_inverse

FLOORS = (0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-4)  # the floors tried, as shares of each type's mean rate
_USUAL_FLOOR = 0.01
_SCORED_CURVES = 1.5e6  # (stretch, type) pairs on which a score measures what clipping costs
_CLEAR_LEAD = 15.0  # nats
_FEW_TYPES = 12  # with more, needless parameters are so many that they can't win on validation data by luck
_TRAINING_WEIGHT = 0.5
_PRICE = 1.25  # in nats, of an effective parameter. Akaike's is 1, which is too little if the model is wrong.

_corrected: WeakKeyDictionary[Solution, float] = WeakKeyDictionary()


def validation_score(problem: Problem, solution: Solution) -> tuple[float, float]:
    """The exact log-likelihood of the validation events, and the floor (see `FLOORS`) that goes with it."""
    return _log_likelihood(problem, solution, problem.designs(solution.candidate)[1])


def lead(problem: Problem, solution: Solution, rival: Solution) -> float:
    """By how many nats `solution` is the better.

    Whatever the number of events, a few needless parameters can win several nats on validation data by luck, and slow
    ones then ruin the kernels' integrals. So a close call also goes by the more numerous training events.
    """
    difference = solution.score - rival.score
    if not is_close(problem, difference):
        return difference
    first, second = (_corrected_training_score(problem, contender) for contender in (solution, rival))
    return difference + _TRAINING_WEIGHT * (first - second)


def is_close(problem: Problem, difference: float) -> bool:
    return abs(difference) < _CLEAR_LEAD and has_few_types(problem)


def has_few_types(problem: Problem) -> bool:
    return problem.train.num_types <= _FEW_TYPES


def clipping(problem: Problem, solution: Solution) -> float:
    """The integral of the negative part of `z`, per training event: what the relaxed objective was wrongly paid."""
    design, zero = problem.designs(solution.candidate)[0], 0 * problem.mean_rates[None]
    return float(clipping_costs(design, solution.x, zero, _SCORED_CURVES / 5)) / len(problem.train)


def _corrected_training_score(problem: Problem, solution: Solution) -> float:
    """The training log-likelihood, less a price for each parameter that the events rather than the prior determine."""
    if solution not in _corrected:
        objective, x = problem.objective(solution.candidate), solution.x
        parameters = objective.free.sum().double()
        if objective.prior is not None:
            everyone = torch.ones_like(objective.free[:, 0])
            from_prior = objective.with_prior(x.new_zeros(*x.shape, x.shape[1]), x, everyone)
            covariance = rough_inverse(objective.hessian(x, everyone))
            parameters = x.numel() - (covariance * from_prior).sum()
        _corrected[solution] = _log_likelihood(problem, solution, objective.design)[0] - _PRICE * float(parameters)
    return _corrected[solution]


def _log_likelihood(problem: Problem, solution: Solution, design: Design) -> tuple[float, float]:
    candidate, x = solution.candidate, solution.x
    soft = candidate.kind == "softplus"
    constant = candidate.depth == 0 and candidate.baseline_rates == (0.0,) and problem.settings.period is None
    positive = constant or candidate.pooling is not None
    # The softplus's floor is added everywhere, so a high one would bias every rate.
    shares = (0.0,) if positive else FLOORS[2 * soft :]
    # A floor of zero would make every score minus infinity, and the choice blind.
    floors = torch.stack([problem.floor(share).maximum(1e-9 * problem.mean_rates) for share in shares])
    scale, scores = problem.link_scale(candidate), floors.new_zeros(len(floors))

    def of_chunk(statistics: Statistics) -> Tensor:
        link = Link("softplus" if soft else "relu", scale[statistics.targets], floors[:, statistics.targets])
        return link(statistics.apply(x, list(range(len(x))))).log().sum(1)

    scores = design.total(sum(design.over_statistics(of_chunk), scores))
    if soft:
        scores -= SoftplusIntegral(design, scale).evaluate(x, torch.arange(len(x), device=x.device))[0].sum()
        scores -= floors @ design.durations
    else:
        scores -= (design.exposure * x).sum()
        scores -= 0 if positive else clipping_costs(design, x, floors, _SCORED_CURVES)
    # Of floors that score alike, a high one is the better insurance against the next surprise, but one that is too high
    # would show in the next quiet spell.
    scores = scores.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    alike = (scores >= scores.max() - 0.1).nonzero()[:, 0].tolist()
    choice = next((index for index in alike if shares[index] <= _USUAL_FLOOR), alike[-1])
    return float(scores[choice]), shares[choice]
